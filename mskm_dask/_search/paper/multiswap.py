"""The paper's multi-swap local search: greedy (MSLS-G) and exhaustive (MSLS)."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from mskm_dask._algorithms.track import Track
from mskm_dask._errors import InputError
from mskm_dask._passes.draws import draw, subkey
from mskm_dask._passes.points import Points
from mskm_dask._passes.swaps import cheapest_removal, count_sets, masked_removals, single_removals
from mskm_dask._types import Array

_MAX_SETS = 5_000_000  # a table of 40 MB for each chunk in flight
_MAX_SHORTLIST = 16
_SPARE = 6  # shortlisted beyond those to remove, because a removal makes its neighbours dearer

# From k + p centres, the k to keep and their cost. Once the cost reaches the bound, any answer will do.
Removal = Callable[[Points, Array, int, float], tuple[Array, float]]


def with_draws(points: Points, centers: Array, key: int, size: int) -> Array:
    """The centres, then `size` rows drawn by D² without updating costs; none if no row has cost."""
    return np.concatenate([centers, points.scaling.apply(draw(points, centers, key, size).rows)])


def multiswap(points: Points, track: Track, remove: Removal, p: int, n_steps: int, key: int) -> None:
    """Each step adds p rows as centres and removes p centres. It is kept if the cost falls."""
    for step in track.steps(n_steps):
        grown = with_draws(points, track.centers, subkey(key, step), p)
        if len(grown) == len(track.centers):
            track.offer(track.centers, track.cost)
        else:
            centers, cost = remove(points, grown, p, track.to_beat)
            track.offer(centers, cost)


def remove_greedily(points: Points, centers: Array, count: int, bound: float = np.inf) -> tuple[Array, float]:
    """Remove the cheapest centre `count` times, updating costs in between. Ties go to the earliest centre.

    One pass prices each centre's removal alone, and a second every set of the cheapest.
    """
    cost = 0.0
    while count > 0 and cost < bound:
        cost, alone = single_removals(points, centers)
        if count == 1:
            cheapest = alone.argmin()
            return np.delete(centers, cheapest, axis=0), cost + alone[cheapest]
        removed = []
        for center, rise in _sure_removals(points, centers, alone, count):
            removed.append(center)
            cost += rise
        centers = np.delete(centers, removed, axis=0)
        count -= len(removed)
    return centers, cost


def _sure_removals(points: Points, centers: Array, alone: Array, count: int) -> Iterator[tuple[int, float]]:
    """Yield from one to `count` greedy removals, each with the rise in cost, from one pass over a shortlist.

    Removal costs only grow, so a pick from the shortlist is right while it is no dearer than the best left off it.
    """
    order = np.argsort(alone, kind="stable")
    size = min(_MAX_SHORTLIST, count + _SPARE, len(centers))
    shortlist = np.sort(order[:size])
    others = order[size:]
    best_left_off = (np.inf, 0)
    if len(others):
        best_left_off = (alone[others[0]], others[0])
    table = masked_removals(points, centers[np.concatenate([shortlist, others])], size, min(count, size))
    subsets = np.zeros(1, np.int64)  # of the centres removed so far, as bit masks of places in the shortlist
    remaining = np.arange(size)
    for n_removed in range(min(count, size)):
        rises = table[subsets | (1 << remaining)[:, None]].sum(axis=1)
        best = rises.argmin()
        center = shortlist[remaining[best]]
        if n_removed and (rises[best], center) > best_left_off:
            return
        yield center, rises[best]
        subsets = np.concatenate([subsets, subsets | 1 << remaining[best]])
        remaining = np.delete(remaining, best)


def remove_best(points: Points, centers: Array, count: int, bound: float) -> tuple[Array, float]:
    """The best of all ways to remove `count` centres, from one pass."""
    removed, cost = cheapest_removal(points, centers, count, bound)
    return np.delete(centers, removed, axis=0), cost


def check_exhaustive(k: int, p: int) -> None:
    """Refuse an exhaustive search whose table of subsets would be too large."""
    if p > 64 or count_sets(k + p, p) > _MAX_SETS:
        ways = math.comb(k + p, p)
        count = f"{ways:,}" if ways < 10**30 else f"about 10^{math.log10(ways):.0f}"  # portable: only a message
        raise InputError(
            f"Exhaustive search with k={k} and swap_size={p} has {count} subsets to try, and a table of those "
            f'and all smaller sets may hold {_MAX_SETS:,}. Use `method="greedy"`, or a smaller `swap_size`.'
        )
