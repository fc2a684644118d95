"""The search for centres that suit the bounds. It starts from those of the free fit."""

from dataclasses import dataclass, replace

import numpy as np

from mskm_dask._algorithms.track import Track
from mskm_dask._bounded.balance import balance, balance_roughly, better_prices, border_rows, search_goal
from mskm_dask._bounded.border import find_border
from mskm_dask._bounded.bounds import Bounds
from mskm_dask._bounded.lloyd import Solution, descend, means_of
from mskm_dask._bounded.priced import PricedIndex
from mskm_dask._bounded.sampling import Sample, thinned, whole
from mskm_dask._bounded.swaps import reallocated, with_fewer_centers, with_more_centers
from mskm_dask._passes.assignment import Clusters, assign
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import OnChunk
from mskm_dask._types import Array

# Fixed, and not a share of the memory limit, so that a laptop and a cluster draw the same sample.
_SAMPLE_BYTES = 160 * 2**20
_SAMPLE_ROWS = 2**18
_FEWEST_ROWS = 8  # for each cluster, whatever they take
_FEWEST_CLUSTERS = 40  # samples are sized for so many at least
_ENOUGH_ROWS = 256  # for each cluster, with which steps on all rows have little left to gain
_MARGIN = 1.5
_HEAVY_BURDEN = 0.1  # the share of the cost that is due to the bounds, from which the free centres are a poor start


@dataclass(frozen=True, kw_only=True)
class Level:
    """The work on one sample."""

    rows: int  # for each cluster
    first_steps: int
    swaps: int = 0  # tries, each of several centres
    hot_steps: int = 0


@dataclass(frozen=True, kw_only=True)
class Effort:
    levels: tuple[Level, ...]
    swap_steps: int  # of Lloyd, before and again after the extra centres are removed
    heat: float  # see `descend`
    full_steps: int  # on all rows, if the largest sample is thin


EFFORTS = {
    "low": Effort(
        levels=(
            Level(rows=32, first_steps=8, swaps=1),
            Level(rows=128, first_steps=2, hot_steps=8),
            Level(rows=400, first_steps=3),
        ),
        swap_steps=3,
        heat=4,
        full_steps=1,
    ),
    "normal": Effort(
        levels=(
            Level(rows=40, first_steps=10, swaps=3),
            Level(rows=256, first_steps=4, swaps=2, hot_steps=16),
            Level(rows=1000, first_steps=6),
        ),
        swap_steps=4,
        heat=8,
        full_steps=1,
    ),
    "high": Effort(
        levels=(
            Level(rows=64, first_steps=20, swaps=8),
            Level(rows=600, first_steps=10, swaps=10, hot_steps=50),
            Level(rows=4000, first_steps=20),
        ),
        swap_steps=6,
        heat=8,
        full_steps=5,
    ),
}


def plain_lloyd(effort: Effort, max_iter: int) -> Effort:
    """Return the effort for Lloyd's steps alone."""
    levels = tuple(Level(rows=level.rows, first_steps=max_iter) for level in effort.levels[1:])
    return replace(effort, levels=levels)


@dataclass(frozen=True, kw_only=True)
class Search:
    """What stays the same during a search. `track` gets the estimated cost as it goes, and has the deadline."""

    data: Sample  # all rows, wherever they are
    n_rows: int
    row_bytes: int
    rate: OnChunk[Array]  # the rows' sensitivities
    bounds: Bounds
    effort: Effort
    max_iter: int
    tol: float
    key: int
    track: Track

    def run(self, centers: Array, free: Clusters) -> Solution:
        """Return centres, with prices that bring the clusters near their bounds. Its sizes are the data's."""
        k = len(centers)
        samples = [self.data]
        for level in reversed(self.effort.levels):
            samples.insert(0, self._sample(samples[0], level.rows, k))
        thin = samples[-2].points.n_rows < min(self.n_rows, _ENOUGH_ROWS * k)
        squares = free.costs / self.data.points.scaling.cost_per_square
        solution = Solution(centers=centers, prices=np.zeros(k), sizes=free.weights.copy(), costs=squares)
        moved = False
        previous = self.data
        for level, sample in zip(self.effort.levels, samples, strict=False):
            if sample is not previous:
                solution = solution.in_units(previous.unit / sample.unit)
            if not moved and sample is not previous:
                solution, moved = self._start(sample, solution)
            if moved:
                solution = self._improve(sample, solution, level)
            previous = sample
        solution = solution.in_units(previous.unit)
        del samples, sample, previous  # before the passes need the room
        for _ in range(min(self.effort.full_steps, self.max_iter) if thin else 0):
            if not self.track.expired:
                solution = self._step_on_all_rows(solution)
        return solution

    def _sample(self, rows: Sample, rows_per_cluster: int, k: int) -> Sample:
        """Return a sample of some rows; or all of them on the driver, if a sample would save little."""
        most = max(min(_SAMPLE_ROWS, _SAMPLE_BYTES // self.row_bytes), _FEWEST_ROWS * k)
        size = min(rows_per_cluster * max(k, _FEWEST_CLUSTERS), most)
        n_rows = self.n_rows if rows is self.data else rows.points.n_rows
        if n_rows > min(2 * size, most) and n_rows > 1.1 * size:
            return thinned(rows, self.rate, size, subkey(self.key, "sample", size))
        return whole(rows) if rows is self.data else rows

    def _bounds(self, sample: Sample) -> Bounds:
        if sample.unit == 1:
            return self.bounds
        return self.bounds.times(1 / sample.unit)

    def _start(self, sample: Sample, free: Solution) -> tuple[Solution, bool]:
        """Find prices for the free centres, or a better start. Also says whether this sample can improve on them."""
        k = len(free.centers)
        bounds = self._bounds(sample)
        exact = sample.points.index(free.centers)
        index = PricedIndex(exact, free.prices, free.grain)
        found = balance_roughly(sample.points, index, bounds)
        if found is None and self.max_iter and not self.track.expired:
            return reallocated(sample.points, free, bounds, subkey(self.key, "start")), True
        found = found or balance(sample.points, index, bounds, search_goal(sample.points.n_rows))
        before = assign(sample.points, exact).cost
        after = assign(sample.points, found.index)
        solution = Solution(
            centers=free.centers,
            prices=found.prices,
            sizes=after.weights.copy(),
            costs=after.costs / exact.scaling.cost_per_square,
            listed=found.index.listed,
        )
        self._record(sample, solution)
        if not self.max_iter or self.track.expired:
            return solution, False
        burden = 1 - before / after.cost if after.cost else 0.0
        if burden > _HEAVY_BURDEN:
            return reallocated(sample.points, free, bounds, subkey(self.key, "start")), True
        # The means of a sample are off by themselves, which must cost less than the bounds do.
        return solution, sample.complete or burden > _MARGIN * k / sample.points.n_rows

    def _descend(self, sample: Sample, solution: Solution, n_steps: int, heat: float = 1) -> Solution:
        if self.track.expired:
            return solution
        k = len(self.track.centers)
        bounds = self._bounds(sample)
        if len(solution.centers) > k:
            bounds = bounds.times(k / len(solution.centers))
        return descend(sample.points, solution, bounds, min(n_steps, self.max_iter), self.tol, heat, self.track)

    def _record(self, sample: Sample, solution: Solution) -> None:
        self.track.record(solution.centers, solution.cost * sample.unit * sample.points.scaling.cost_per_square)

    def _improve(self, sample: Sample, solution: Solution, level: Level) -> Solution:
        """Do a level's work."""
        k = len(solution.centers)
        solution = self._descend(sample, solution, level.first_steps)
        self._record(sample, solution)
        count = max(1, k // 10)
        for number in range(level.swaps):
            swapped = self._swapped(sample, solution, count, subkey(self.key, "swap", level.rows, number))
            solution = self._cheaper(sample, solution, swapped)
            if solution is not swapped:
                count = max(1, count // 2)
        if level.hot_steps:
            solution = self._cheaper(
                sample, solution, self._descend(sample, solution, level.hot_steps, self.effort.heat)
            )
        return solution

    def _swapped(self, sample: Sample, solution: Solution, count: int, key: int) -> Solution:
        """Add some centres, let all settle, and remove as many."""
        k = len(solution.centers)
        if self.track.expired:
            return solution
        grown = self._descend(sample, with_more_centers(sample.points, solution, count, key), self.effort.swap_steps)
        if self.track.expired or len(grown.centers) == k:
            return solution
        return self._descend(sample, with_fewer_centers(grown, k), self.effort.swap_steps + 1)

    def _cheaper(self, sample: Sample, solution: Solution, other: Solution) -> Solution:
        """Return the cheaper one, and record it. Once time is up, the other may be unfinished."""
        if other.cost < solution.cost and not self.track.expired:
            solution = other
        self._record(sample, solution)
        return solution

    def _step_on_all_rows(self, solution: Solution) -> Solution:
        """Move the centres and the prices at once, in one pass."""
        points = self.data.points
        index = PricedIndex(points.index(solution.centers), solution.prices, solution.grain)
        border = find_border(points, index, self.bounds.high, border_rows(index.k), summed=True)
        assert border.totals
        costs = border.totals.squares * points.scaling.cost_per_square
        clusters = Clusters(index.residuals(border.totals), border.totals.weights, costs, float(costs.sum()))
        means, squares = means_of(points, solution.centers, clusters)
        prices = better_prices(border, solution.prices, self.bounds.around(border.sizes))
        solution = Solution(centers=means, prices=prices, sizes=clusters.weights, costs=squares)
        self._record(self.data, solution)
        return solution
