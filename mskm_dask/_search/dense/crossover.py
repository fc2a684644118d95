"""Keeping the good parts of a swap: partition crossover (Whitley, Hains and Howe, 2009), for clusterings.

Heavy tails and separate groups make many problems of one. A swap of many centres mends some of them and harms others,
and judged as a whole it is nearly always lost. But where no cluster of either solution crosses the border of a region,
either solution's centres can be taken there, whatever is taken elsewhere, as long as k are taken in all.
"""

from typing import NamedTuple

import numpy as np

from mskm_dask._kernels.regions import join_regions
from mskm_dask._types import Array


class Labelled(NamedTuple):
    """Centres, the cost of each one's cluster, and the labels that give those costs."""

    centers: Array
    costs: Array
    labels: Array | None  # None for rows that are not on the driver, which count as one region

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


def crossover(best: Labelled, trial: Labelled) -> Labelled:
    """The cheapest solution that takes each region from one of the two."""
    if best.labels is None or trial.labels is None:
        return trial if trial.cost < best.cost else best
    k = len(best.centers)
    regions = np.arange(2 * k)
    join_regions(best.labels, trial.labels, regions)
    is_trial = np.arange(2 * k) >= k
    signs = np.where(is_trial, 1, -1)
    costs = np.concatenate([best.costs, trial.costs])
    extra_centers = np.bincount(regions, signs, 2 * k)
    extra_costs = np.bincount(regions, signs * costs, 2 * k)
    from_trial = _cheapest_choice(extra_centers.astype(int), extra_costs)[regions]
    if not from_trial.any():
        return best
    if from_trial.all():
        return trial
    kept = from_trial == is_trial
    numbers = (np.cumsum(kept) - 1).astype(best.labels.dtype)
    labels = np.where(kept.take(best.labels), numbers.take(best.labels), numbers[k:].take(trial.labels))
    centers = np.concatenate([best.centers, trial.centers])
    return Labelled(centers=centers[kept], costs=costs[kept], labels=labels)


def _cheapest_choice(extra_centers: Array, extra_costs: Array) -> Array:
    """Which regions to take, for the least extra cost with no extra centres: a small knapsack problem."""
    chosen = (extra_centers == 0) & (extra_costs < 0)
    cheapest: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}  # by the extra centres: their cost, and the regions
    for region in np.flatnonzero(extra_centers).tolist():
        more_centers = int(extra_centers[region])
        more_cost = float(extra_costs[region])
        for centers, (cost, regions) in list(cheapest.items()):
            known = cheapest.get(centers + more_centers)
            if known is None or cost + more_cost < known[0]:
                cheapest[centers + more_centers] = (cost + more_cost, [*regions, region])
    chosen[cheapest[0][1]] = True
    return np.asarray(chosen)
