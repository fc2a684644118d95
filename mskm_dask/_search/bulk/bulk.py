"""Look-ahead search for many centres: one swap of up to k centres or more, made over a few sweeps of a held sample.

Centres are added by splitting the clusters that gain most. Once the rows have settled, the pairs that lose least are
merged until k are left. Every sweep on the way also makes all the single swaps that gain.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mskm_dask._algorithms.seeding import kmeans_plusplus
from mskm_dask._algorithms.track import Track
from mskm_dask._passes.assignment import assign
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.nearby import Nearby
from mskm_dask._passes.tiles import Frame
from mskm_dask._runtime.held import Held
from mskm_dask._runtime.points import Points
from mskm_dask._search.bulk.partition import NO_SWAPS, Halves, Masses, Partition, squares
from mskm_dask._search.bulk.sweeps import Sweep
from mskm_dask._types import Array

_FIRST_CENTERS = 32
_MOMENTUM = 0.6
_BLURRED = 400  # 16 bits misjudge by over 1% a centre whose squared length is so many times a row's cost
_ROWS_PER_CENTER = 12  # that take part in a sweep, at least
_FAR_CLUSTERS, _FAR_ROWS = 0.25, 8  # a row that costs as much as both so many clusters and rows may deserve a centre
_SPARE_STEPS = 30  # for swaps that still gain much when the planned steps are over


@dataclass(frozen=True)
class Effort:
    rows_per_cluster: int
    growth: float  # of the number of centres, in a step
    dwell: int  # sweeps at each size while they grow
    peak: float  # the most centres, over k
    merge_steps: int
    last_steps: int  # in a row, on the whole sample, without a swap
    reach: float  # see `Nearby`
    min_gain: float  # the share of the cost that swaps must gain to be made in the last steps
    cheap: float  # work so little that a sweep does at least as much
    lloyd_steps: int  # on all rows, if the sample is less than those


EFFORTS = {
    "low": Effort(100, 1.6, 1, 1, 0, 2, 0.6, 3e-2, 1e6, 0),
    "normal": Effort(256, 1.42, 2, 2, 5, 3, 0.8, 1e-3, 5e6, 2),
    "high": Effort(256, 1.3, 2, 3, 12, 5, 1.4, 1e-4, 2e7, 6),
}


def row_work(n_features: int) -> int:
    """What a row takes in a sweep, in features."""
    return n_features + 64


@dataclass(frozen=True)
class Space:
    """A held sample, of which this search uses a `share`, as the float32 rows of `frame`."""

    held: Held
    share: float
    frame: Frame
    total_weight: float

    def points_of(self, centers: Array) -> Array:
        return np.clip(self.frame.of_scaled(centers), -(2.0**48), 2.0**48)  # given ones may lie anywhere

    def centers_of(self, points: Array, k: int) -> Array:
        """If there are too few, as there are with too few distinct rows, some repeat."""
        scaled = points[np.arange(k) % len(points), : len(self.frame.origin)] / np.float64(self.frame.zoom)
        return self.held.scaling.project(scaled + self.frame.origin)

    @property
    def unit_cost(self) -> float:
        """The true cost of one unit of a sweep's."""
        return self.total_weight * self.held.scaling.cost_per_square / self.frame.zoom / self.frame.zoom

    @property
    def n_rows(self) -> float:
        return self.share * self.held.n_weighted


class _Step(NamedTuple):
    """A sweep over a share of the rows; then swaps that lead to `target` centres, if there is a target."""

    share: float
    target: int | None = None
    min_gain: float = -math.inf  # the share of the cost that they must gain


class _Search:
    """`cost` is that of the last sweep, before its swaps."""

    def __init__(self, space: Space, effort: Effort, partition: Partition, cost: float, most: int, key: int) -> None:
        self.space, self.effort, self.most, self.key = space, effort, most, key
        self.partition, self.cost = partition, cost

    @property
    def k(self) -> int:
        return len(self.partition.masses)

    def _nearby(self, reach: float, key: int) -> Nearby:
        centers, masses = self.partition.centers, self.partition.masses
        blurred = masses[squares(centers) > np.float64(_BLURRED * self.cost)].sum()
        return Nearby(centers, masses, reach, key, quantise=blurred < 0.02, unit=self.space.frame.unit)

    def sweep(self, share: float, nearby: Nearby, key: int) -> Halves:
        space, before = self.space, self.partition
        fewest = max(self.effort.cheap / row_work(space.frame.width), _ROWS_PER_CENTER * self.k)
        share = min(1, max(share, fewest / space.n_rows))
        far_cost = self.cost * max(_FAR_CLUSTERS / self.k, _FAR_ROWS / (share * space.n_rows))
        rows = (space.frame, space.total_weight, share * space.share, subkey(self.key, "rows"))
        sweep = Sweep(*rows, key, nearby, before.centers, before.axes, before.cuts, far_cost)
        halves = Halves.summed(before, *sweep.run(space.held, before.labels, self.cost), space.frame.unit, key)
        self.cost = halves.cost
        return halves

    def take(self, number: int, step: _Step) -> tuple[Masses, bool]:
        """Gives the clusters before the swaps, and whether those gained enough to be made."""
        key, swaps, worthwhile, momenta = subkey(self.key, number), NO_SWAPS, False, np.zeros(1)
        nearby = self._nearby(self.effort.reach, subkey(key, "groups"))
        halves = self.sweep(step.share, nearby, key)
        if step.target is not None:
            swaps = halves.best_swaps(nearby, step.target, self.most)
            if not (worthwhile := swaps.gain > step.min_gain * self.cost):
                full = np.count_nonzero(halves.whole.masses) == step.target
                swaps = NO_SWAPS if full else halves.best_swaps(nearby, step.target, 0)
            # The mean of a few rows jumps about, and has no drift to follow.
            momenta = _MOMENTUM * np.clip(halves.whole.masses * self.space.n_rows / 16 - 0.5, 0, 1)
        self.partition = halves.after(swaps, momenta, subkey(key, "axes"))
        return halves.whole, worthwhile

    def measure(self) -> float:
        """The cost of the centres, from a sweep in which every row meets them all."""
        halves = self.sweep(1, self._nearby(math.inf, self.key), self.key)
        self.partition = halves.after(NO_SWAPS, np.zeros(1), self.key)
        return halves.measured * self.space.unit_cost

    def merged_down(self, k: int) -> Array:
        """k centres, without another sweep."""
        while self.k > k:
            self.partition = self.partition._replace(centers=self.partition.means)
            halves, key = Halves.uncut(self.partition, self.space.frame.unit), subkey(self.key, self.k, "merge")
            self.partition = halves.after(halves.best_swaps(self._nearby(2, key), k, 0), np.zeros(1), key)
        return self.space.centers_of(self.partition.means, k)


def _sizes(start: int, stop: int, steps: int) -> list[int]:
    """Evenly on a log scale, after `start`."""
    return [round(start * (stop / start) ** (i / steps)) for i in range(1, steps + 1)]


def _growing(start: int, stop: int, peak: float, effort: Effort) -> list[_Step]:
    """The rows grow with the centres, up to a quarter of them at the peak."""
    sizes = _sizes(start, stop, math.ceil(math.log(stop / start, effort.growth)))
    return [
        _Step(size / (4 * peak), target)
        for size, grown in zip([start, *sizes], sizes, strict=False)
        for target in (*[None] * (effort.dwell - 1), grown)
    ]


def _shrinking(peak: int, k: int, steps: int) -> list[_Step]:
    """The rows go on growing, to all of them."""
    sizes = _sizes(peak, k, steps)
    return [_Step(min(1, 4 ** (i / max(1, steps - 1) - 1)), size) for i, size in enumerate(sizes, 1)]


def grow(space: Space, pilot: Points, k: int, effort: Effort, key: int) -> Array:
    """A start: a few centres by k-means++, then more by splitting."""
    first = kmeans_plusplus(pilot, min(k, _FIRST_CENTERS), key)[0]
    partition = Partition.around(space.points_of(first), space.held.n_rows, key)
    search = _Search(space, effort, partition, assign(pilot, first).cost / space.unit_cost, k, key)
    steps = _growing(len(first), k, k * effort.peak, effort)
    for number, step in enumerate(steps):
        search.take(number, step)
    for spare in range(_SPARE_STEPS):  # if many rows repeat, few clusters can be split at a time
        if (before := search.k) < k:
            search.take(len(steps) + spare, _Step(2**spare / 4, k))
        if search.k == before:
            break
    return search.merged_down(k)


def _start_of(space: Space, track: Track, key: int) -> tuple[Partition, float]:
    if saved := track.state:
        return Partition(*(saved[name] for name in Partition._fields)), float(saved["cost"])
    return Partition.around(space.points_of(track.centers), space.held.n_rows, key), track.cost / space.unit_cost


def bulk_search(space: Space, track: Track, effort: Effort, most: int, key: int, *, guarded: bool) -> None:
    """At `most` so many centres are added, or swapped in one step. The track must come with an estimate of its cost.

    It keeps its centres until a sweep of all rows has k again. If `guarded`, it keeps them until they are beaten.
    """
    k = len(track.centers)
    quiet, known = int(track.state.get("quiet", 0)), bool(track.state.get("known", guarded))
    peak = max(k, min(round(k * effort.peak), k + most, round(space.n_rows / 4))) if effort.merge_steps else k
    steps = [*(_growing(k, peak, peak, effort) or [_Step(1 / 4)]), *_shrinking(peak, k, effort.merge_steps)]
    search = _Search(space, effort, *_start_of(space, track, key), most, key)
    if guarded and not track.state and not track.expired:
        track.history[0] = search.measure()
    for number in track.steps(len(steps) + effort.last_steps + _SPARE_STEPS):
        centers, cost = track.centers, track.cost
        if number < len(steps):
            search.take(number, steps[number])
        else:
            (means, masses), swapped = search.take(number, _Step(1, k, effort.min_gain))
            quiet, means = 0 if swapped else quiet + 1, means[masses > 0]
            if len(means) <= k and (search.cost * space.unit_cost < cost or not known):
                centers, cost, known = space.centers_of(means, k), search.cost * space.unit_cost, True
            del means  # before the next sweep needs the room
        counters = {"cost": search.cost, "quiet": quiet, "known": known}
        track.state = search.partition._asdict() | {name: np.array(value) for name, value in counters.items()}
        track.record(centers, cost, last=quiet >= effort.last_steps)
    if track.state and not known:  # time ran out
        track.centers = search.merged_down(k)
    track.state = {}
