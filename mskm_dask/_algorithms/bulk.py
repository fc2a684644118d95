"""Look-ahead search for many centres: one swap of up to k centres or more, made over a few sweeps of a held sample.

Centres are added by splitting the clusters that gain most. Once the rows have settled, the pairs that lose least are
merged until k are left. Every sweep on the way also makes all the single swaps that gain.
"""

import math
from dataclasses import dataclass

import numpy as np

from mskm_dask._algorithms.partition import NO_SWAPS, Halves, Partition, squares
from mskm_dask._algorithms.seeding import kmeans_plusplus
from mskm_dask._algorithms.track import Track
from mskm_dask._passes.assignment import assign
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.held import Held
from mskm_dask._passes.lens import Frame
from mskm_dask._passes.nearby import Nearby
from mskm_dask._passes.points import Points
from mskm_dask._passes.sweeps import Sweep
from mskm_dask._types import Array

_FIRST_CENTERS = 32
_MOMENTUM = 0.6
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
    "high": Effort(256, 1.3, 2, 3, 14, 6, 1.4, 1e-4, 3e7, 6),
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

    def share_for(self, k: int, wanted: float, cheap: float) -> float:
        fewest = max(cheap / row_work(self.frame.width), _ROWS_PER_CENTER * k)
        return min(self.share, max(wanted * self.share, fewest / self.held.n_rows))


class _Search:
    def __init__(self, space: Space, effort: Effort, partition: Partition, cost: float, key: int) -> None:
        self.space, self.effort, self.partition, self.cost, self.key = space, effort, partition, cost, key

    @property
    def k(self) -> int:
        return len(self.partition.masses)

    def _nearby(self, reach: float, key: int) -> Nearby:
        centers, masses = self.partition.centers, self.partition.masses
        blurred = (
            masses[squares(centers) / 400 > np.float64(self.cost)].sum() > 0.02
        )  # 16 bits would misjudge them by over 1%
        return Nearby(centers, masses, reach, key, quantise=not blurred, unit=self.space.frame.unit)

    def sweep(self, step: int, share: float, reach: float) -> tuple[Halves, Nearby]:
        space, before, nearby = self.space, self.partition, self._nearby(reach, subkey(self.key, step, "groups"))
        planes, share = (
            np.stack([before.centers, before.axes], axis=1),
            space.share_for(self.k, share, self.effort.cheap),
        )
        far_cost = self.cost * max(_FAR_CLUSTERS / self.k, _FAR_ROWS / (share * space.held.n_rows))
        rows = (space.frame, space.total_weight, share, subkey(self.key, "rows"), subkey(self.key, step))
        sums, labels, far = Sweep(*rows, nearby, planes, before.cuts, far_cost).run(
            space.held, before.labels, self.cost
        )
        halves = Halves.summed(before, sums, labels, far, space.frame.unit, subkey(self.key, step, "far"))
        self.means, self.cost = halves.whole.centers[halves.whole.masses > 0], halves.cost
        return halves, nearby

    def step(self, step: int, share: float, target: int, most: int, min_gain: float = -math.inf) -> bool:
        """A sweep, then swaps that lead to `target` centres, if they gain enough. Says whether they did."""
        halves, nearby = self.sweep(step, share, self.effort.reach)
        swaps = halves.best_swaps(nearby, target, most)
        if not (worthwhile := swaps.gain > min_gain * self.cost):
            swaps = NO_SWAPS if len(self.means) == target else halves.best_swaps(nearby, target, 0)
        sizes = halves.whole.masses * self.space.held.n_rows * self.space.share
        momenta = _MOMENTUM * np.clip(sizes / 16 - 0.5, 0, 1)  # the mean of a few rows jumps, and does not drift
        self.partition = halves.after(swaps, momenta, subkey(self.key, step, "axes"))
        return worthwhile

    def settle(self, step: int, share: float, reach: float) -> float:
        """A sweep with no swaps. Gives the cost of the centres that it began with."""
        halves = self.sweep(step, share, reach)[0]
        self.partition = halves.after(NO_SWAPS, 0, subkey(self.key, step, "axes"))
        return halves.measured

    def merge_down(self, k: int) -> None:
        while self.k > k:
            self.partition = self.partition._replace(centers=self.partition.means)
            halves, key = Halves.uncut(self.partition, self.space.frame.unit), subkey(self.key, self.k, "merge")
            self.partition = halves.after(halves.best_swaps(self._nearby(2, key), k, 0), 0, key)


def _sizes(start: int, stop: int, steps: int) -> list[int]:
    """Evenly on a log scale, after `start`."""
    return [round(start * (stop / start) ** (i / steps)) for i in range(1, steps + 1)]


def _growing(start: int, stop: int, effort: Effort) -> list[int | None]:
    """The number of centres after each sweep. None leaves them as they are."""
    sizes = _sizes(start, stop, math.ceil(math.log(stop / start, effort.growth)))
    return [size for target in sizes for size in (*[None] * (effort.dwell - 1), target)]


def grow(space: Space, pilot: Points, k: int, effort: Effort, key: int) -> Array:
    """A start: a few centres by k-means++, then more by splitting, on only as many rows as they need."""
    first = kmeans_plusplus(pilot, min(k, _FIRST_CENTERS), key)[0]
    partition = Partition.around(space.points_of(first), space.held.n_rows, key)
    search = _Search(space, effort, partition, assign(pilot, first).cost / space.unit_cost, key)
    targets = _growing(len(first), k, effort)
    for step, target in enumerate([*targets, *[k] * _SPARE_STEPS]):
        before, share = search.k, search.k / (4 * k * effort.peak)
        if target is None:
            search.settle(step, share, effort.reach)
        else:
            search.step(step, share * 2 ** max(0, step + 1 - len(targets)), target, k)
        if step >= len(targets) - 1 and (search.k >= k or search.k == before):
            break
    search.merge_down(k)
    return space.centers_of(search.partition.means, k)


def bulk_search(space: Space, track: Track, effort: Effort, most: int, key: int, *, guarded: bool) -> None:
    """The track keeps its centres and cost until there are k again. If `guarded`, it keeps them unless they are beaten.

    A step makes at `most` so many swaps. The track must hold an estimate of its cost.
    """
    k, saved = len(track.centers), track.state
    peak = max(k, min(round(k * effort.peak), k + most, round(space.held.n_rows * space.share / 4)))
    rising = _growing(k, peak, effort) if effort.merge_steps else []
    targets = [None, *rising[rising[:1] == [None] :], *_sizes(peak, k, effort.merge_steps)]
    if saved:
        search = _Search(
            space, effort, Partition(*(saved[name] for name in Partition._fields)), float(saved["cost"]), key
        )
    else:
        partition = Partition.around(space.points_of(track.centers), space.held.n_rows, key)
        search = _Search(space, effort, partition, track.cost / space.unit_cost, key)
    quiet, known = (int(saved.get(name, default)) for name, default in (("quiet", 0), ("known", guarded)))
    for step in track.steps(len(targets) + effort.last_steps + _SPARE_STEPS):
        merged = max(0, step + 1 + effort.merge_steps - len(targets))
        share = min(1, 4 ** (merged / max(1, effort.merge_steps - 1) - 1)) if merged else search.k / (4 * peak)
        if step == 0 and guarded:
            track.history[0] = search.settle(step, 1, math.inf) * space.unit_cost
        elif step >= len(targets):
            quiet = 0 if search.step(step, 1, k, most, effort.min_gain) else quiet + 1
        elif (target := targets[step]) is None:
            search.settle(step, share, effort.reach)
        else:
            search.step(step, share, target, most)
        centers, cost = track.centers, track.cost
        if step >= len(targets) and len(search.means) <= k and (search.cost * space.unit_cost < cost or not known):
            centers, cost, known = space.centers_of(search.means, k), search.cost * space.unit_cost, True
        counters = {"cost": search.cost, "quiet": quiet, "known": known}
        track.state = search.partition._asdict() | {name: np.array(value) for name, value in counters.items()}
        track.record(centers, cost, last=quiet >= effort.last_steps)
    if track.state and not known:  # time ran out
        search.merge_down(k)
        track.centers = space.centers_of(search.partition.means, k)
