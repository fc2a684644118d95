"""Many swaps at once: the centres that are cheapest to lose go, and others are added where they gain most.

An addition splits a cluster along its axis, or puts a centre on its dearest row. Swaps are priced one by one, so no
two of them share a cluster, and a centre's neighbour stays if that centre goes.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mskm_dask._kernels import portable
from mskm_dask._search.bulk.clusters import Clusters, random_axes
from mskm_dask._search.bulk.rows import SearchRows
from mskm_dask._types import Array


class Prices(NamedTuple):
    """By cluster, what would change the cost by how much."""

    losses: Array  # its removal
    split_gains: Array
    single_gains: Array  # a centre on its dearest row
    half_offsets: Array  # how far from the centre a split puts the two new ones

    @property
    def gains(self) -> Array:
        return np.asarray(np.maximum(self.split_gains, self.single_gains))


class Swaps(NamedTuple):
    """Clusters to remove, and clusters to add a centre to."""

    removed: Array
    divided: Array
    gain: float


def _best_additions(gains: Array, used: Array) -> Iterator[int]:
    """Yield clusters that would gain from another centre, best first, and mark them as used."""
    for cluster in np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)].tolist():
        if not used[cluster]:
            used[cluster] = True
            yield cluster


def _cheapest_removals(losses: Array, neighbours: Callable[[Array], Array], used: Array) -> Iterator[int]:
    """Yield clusters to remove, cheapest first, and mark them and their neighbours as used."""
    gone = np.zeros(len(losses), bool)
    order = np.argsort(losses, kind="stable")
    for some in np.array_split(order, 8):  # neighbours take a search, and the dear ones are seldom needed
        for cluster, neighbour in zip(some.tolist(), neighbours(some).tolist(), strict=True):
            if not (used[cluster] or gone[neighbour]):
                used[[cluster, neighbour]] = True
                gone[cluster] = True
                yield cluster


def best_swaps(prices: Prices, neighbours: Callable[[Array], Array], change: int, most: int) -> Swaps:
    """Choose the additions or removals that `change` the number of centres, and then up to `most` swaps that gain.

    `neighbours` gives the nearest other centre of some centres.
    """
    gains = prices.gains
    used = np.zeros(len(gains), bool)
    additions = _best_additions(gains, used)
    removals = _cheapest_removals(prices.losses, neighbours, used)
    divided = list(islice(additions, max(change, 0)))
    removed = list(islice(removals, max(-change, 0)))
    for added, lost in islice(zip(additions, removals, strict=False), most):
        if prices.losses[lost] >= gains[added]:
            break
        divided.append(added)
        removed.append(lost)
    gain = float(gains[divided].sum() - prices.losses[removed].sum())
    return Swaps(removed=np.array(removed, np.int64), divided=np.array(divided, np.int64), gain=gain)


def make_swaps(clusters: Clusters, swaps: Swaps, prices: Prices, rows: SearchRows, new_mass: float, key: int) -> None:
    """Change the clusters. New centres weigh at most `new_mass`, so that the next rows can place them."""
    divided = swaps.divided
    if not len(divided) and not len(swaps.removed):
        return
    kept = np.delete(np.arange(clusters.k), np.concatenate([swaps.removed, divided]))
    new_centers = _new_centers(clusters, divided, prices, rows)
    _renumber_rows(clusters, kept)

    def extended(values: Array, new: Array | None = None) -> Array:
        result = np.zeros((len(kept) + len(new_centers), *values.shape[1:]), values.dtype)
        values.take(kept, axis=0, out=result[: len(kept)], mode="clip")  # any other mode makes a copy first
        if new is not None:
            result[len(kept) :] = new
        return result

    clusters.centers = extended(clusters.centers, new_centers)
    clusters.masses = extended(clusters.masses, np.tile(np.minimum(clusters.masses[divided] / 4, new_mass), 2))
    clusters.axes = extended(clusters.axes, random_axes(new_centers.shape, key))
    clusters.tallies = extended(clusters.tallies)
    clusters.dearest = extended(clusters.dearest)
    clusters.groups = extended(clusters.groups, np.tile(clusters.groups[divided], 2))
    clusters.seen = extended(clusters.seen)


def _new_centers(clusters: Clusters, divided: Array, prices: Prices, rows: SearchRows) -> Array:
    """Return the two centres that take the place of each divided one: first the one of each, then the other."""
    centers = clusters.centers[divided]
    offsets = clusters.axes[divided]
    lengths = np.maximum(np.sqrt(portable.row_squares(offsets)), 1e-30)
    offsets *= np.minimum(prices.half_offsets[divided] / lengths, 1).astype(np.float32)[:, None]
    single = prices.single_gains[divided] > prices.split_gains[divided]
    offsets[single] = 0
    others = centers - offsets
    others[single] = rows.points_at(clusters.dearest[divided[single]])
    return np.concatenate([centers + offsets, others])


def _renumber_rows(clusters: Clusters, kept: Array) -> None:
    """Give rows the new numbers of the kept centres. A row loses its label if one of its two nearest is not kept."""
    labelled = np.flatnonzero(clusters.labels >= 0)
    numbers = np.full(clusters.k + 1, -1, np.int32)
    numbers[kept] = np.arange(len(kept))
    before = clusters.shortlists.take(labelled, axis=0)
    after = numbers.take(before)
    clusters.shortlists[labelled] = after
    unsure = ((after[:, :2] < 0) & (before[:, :2] >= 0)).any(axis=1)
    clusters.labels[labelled] = np.where(unsure, -1, numbers.take(clusters.labels[labelled]))
