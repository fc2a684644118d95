"""The search for centres that suit the bounds. It starts from those of the free fit."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mskm_dask._algorithms.track import Track
from mskm_dask._bounded.balance import (
    balance,
    balance_roughly,
    better_prices,
    border_rows,
    close_prices_goal,
    prices_goal,
    search_goal,
)
from mskm_dask._bounded.border import find_border
from mskm_dask._bounded.bounds import Bounds
from mskm_dask._bounded.efforts import Effort, Level
from mskm_dask._bounded.lloyd import Descent, Solution, descend, has_quick_steps, means_of
from mskm_dask._bounded.priced import PricedIndex
from mskm_dask._bounded.sampling import Sample, calibrated, thinned, whole
from mskm_dask._bounded.swaps import reallocated, with_fewer_centers, with_more_centers
from mskm_dask._passes.assignment import Clusters, assign
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import OnChunk
from mskm_dask._types import Array

# Fixed, and not a share of the memory limit, so that a laptop and a cluster draw the same sample.
_SAMPLE_BYTES = 160 * 2**20
_SAMPLE_ROWS = 2**18
_CHOICES_BYTES = 500  # for each row of a sample, with the copies that shortest paths make
_FEWEST_ROWS = 8  # for each cluster, whatever they take
_FEWEST_CLUSTERS = 100  # samples are sized for so many at least
_ENOUGH_ROWS = 256  # for each cluster, with which steps on all rows have little left to gain
_MARGIN = 1.5  # times the cost of a sample's noise, which the bounds must cost for a search on it to pay
_HEAT = 8  # see `Descent`
_QUICK_STEPS = 2.3  # that are taken for each hot step, where most can be quick ones
_HEAVY_BURDEN = 0.1  # the share of the cost that is due to the bounds, from which the free centres are a poor start


def _most_rows(k: int, row_bytes: int) -> int:
    """Return the size of the largest sample."""
    return max(min(_SAMPLE_ROWS, _SAMPLE_BYTES // row_bytes), _FEWEST_ROWS * k)


def has_thin_sample(k: int, n_rows: int, row_bytes: int) -> bool:
    """Say whether the driver has room for so few rows a cluster that the search ends with steps on all rows."""
    return _most_rows(k, row_bytes) < min(n_rows / 2, _ENOUGH_ROWS * k)


def driver_bytes(k: int, n_rows: int, row_bytes: int) -> int:
    """Return about the most memory that the samples and their choices take."""
    return min(n_rows, _most_rows(k, row_bytes)) * (row_bytes + _CHOICES_BYTES)


class _Plan(NamedTuple):
    """How to search from a kind of start."""

    work: float  # the share of a level's first steps and swaps that is made
    swap_share: float  # of the centres
    swap_heat: float


# Where bounds cost much, rows have few neighbouring clusters, and a large swap would send them far.
_FROM_SCRATCH = _Plan(work=1, swap_share=0.1, swap_heat=1)
_FROM_FREE_FIT = _Plan(work=0.5, swap_share=0.6, swap_heat=3)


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
        start = centers
        if self.max_iter > 0 and has_thin_sample(k, self.n_rows, self.row_bytes):  # a step that needs no pass
            start, squares = means_of(self.data.points, centers, free)
        solution = Solution(centers=start, prices=np.zeros(k), sizes=free.weights.copy(), costs=squares)
        plan = None
        previous = self.data
        for level, sample in zip(self.effort.levels, samples, strict=False):
            if sample is previous and plan and not level.swaps:
                continue
            if sample is not previous:
                solution = solution.in_units(previous.unit / sample.unit)
            if plan is None and sample is not previous:
                solution, plan = self._start(sample, solution)
            if plan:
                solution = self._improve(sample, solution, level, plan)
            previous = sample
        if previous.complete:
            return solution.in_units(previous.unit)
        solution, smooth = self._repriced(previous, solution)
        if smooth and plan is None:
            solution = self._closely_priced(previous, solution, centers, free)
        solution = solution.in_units(previous.unit)
        del samples, sample, previous  # before the passes need the room
        for _ in range(min(self.effort.full_steps, self.max_iter) if thin and smooth else 0):
            if not self.track.expired:
                solution = self._step_on_all_rows(solution)
        return solution

    def _repriced(self, sample: Sample, solution: Solution) -> tuple[Solution, bool]:
        """Find prices for the centres as they are now. Also says whether the sizes answer smoothly to prices.

        Among equal rows they do not, and prices would not outlast a move of the centres.
        """
        points = sample.points
        index = PricedIndex(points.index(solution.centers), solution.prices, solution.grain, solution.listed)
        rough = balance_roughly(points, index, self._bounds(sample))
        found = rough if rough.met else balance(points, index, self._bounds(sample), prices_goal(points.n_rows))
        return replace(solution, prices=found.prices, fixed_grain=index.grain), rough.met

    def _closely_priced(self, sample: Sample, solution: Solution, free_centers: Array, free: Clusters) -> Solution:
        """Improve the prices of centres that are at or near the free ones, whose clusters' sizes are known exactly."""
        points = calibrated(sample, free_centers, free.weights)
        index = PricedIndex(points.index(solution.centers), solution.prices, solution.grain)
        found = balance(points, index, self.bounds, close_prices_goal(points.n_rows))
        if math.isinf(found.cost):
            return solution
        return replace(solution, prices=found.prices)

    def _sample(self, rows: Sample, rows_per_cluster: int, k: int) -> Sample:
        """Return a sample of some rows; or all of them on the driver, if a sample would save little."""
        most = _most_rows(k, self.row_bytes)
        size = min(rows_per_cluster * max(k, _FEWEST_CLUSTERS), most)
        n_rows = self.n_rows if rows is self.data else rows.points.n_rows
        if n_rows > min(2 * size, most) and n_rows > 1.1 * size:
            return thinned(rows, self.rate, size, subkey(self.key, "sample", size))
        return whole(rows) if rows is self.data else rows

    def _bounds(self, sample: Sample) -> Bounds:
        if sample.unit == 1:
            return self.bounds
        return self.bounds.times(1 / sample.unit)

    def _start(self, sample: Sample, free: Solution) -> tuple[Solution, _Plan | None]:
        """Find prices for the free centres, or a better start. There is no plan if the centres had better stay."""
        points = sample.points
        k = len(free.centers)
        bounds = self._bounds(sample)
        exact = points.index(free.centers)
        index = PricedIndex(exact, np.zeros(k), free.grain)  # the prices of a smaller sample are mostly noise
        found = balance_roughly(points, index, bounds)
        may_move = self.max_iter > 0 and not self.track.expired
        if not may_move and not found.met:
            found = balance(points, index, bounds, search_goal(points.n_rows))
        clusters = assign(points, found.index)
        burden = 1 - assign(points, exact).cost / clusters.cost if clusters.cost else 0.0
        if may_move and (burden > _HEAVY_BURDEN or not found.met):
            return reallocated(points, free, bounds, subkey(self.key, "start")), _FROM_SCRATCH
        solution = Solution(
            centers=free.centers,
            prices=found.prices,
            sizes=clusters.weights.copy(),
            costs=clusters.costs / points.scaling.cost_per_square,
            listed=found.index.listed,
        )
        self._record(sample, solution)
        # The means of a sample are off by themselves, which must cost less than the bounds do.
        if may_move and (sample.complete or burden > _MARGIN * k / points.n_rows):
            return solution, _FROM_FREE_FIT
        return solution, None

    def _descend(self, sample: Sample, solution: Solution, n_steps: int, heat: float = 1) -> Solution:
        if self.track.expired:
            return solution
        k = len(self.track.centers)
        bounds = self._bounds(sample)
        grown = len(solution.centers) > k
        if grown:
            bounds = bounds.times(k / len(solution.centers))
        n_steps = min(n_steps, self.max_iter)
        how = Descent(n_steps=n_steps, tol=self.tol, heat=heat, strict=not grown, deadline=self.track.deadline)
        return descend(sample.points, solution, bounds, how)

    def _record(self, sample: Sample, solution: Solution) -> None:
        self.track.record(solution.centers, solution.cost * sample.unit * sample.points.scaling.cost_per_square)

    def _improve(self, sample: Sample, solution: Solution, level: Level, plan: _Plan) -> Solution:
        """Do a level's work. After a swap that fails, the next is of half as many centres."""
        solution = self._descend(sample, solution, math.ceil(level.first_steps * (plan.work if level.swaps else 1)))
        self._record(sample, solution)
        count = max(1, round(len(solution.centers) * plan.swap_share))
        n_swaps = math.ceil(level.swaps * plan.work)
        n_hot_steps = level.hot_steps
        if n_hot_steps and has_quick_steps(sample.points, solution):
            n_hot_steps = int(_QUICK_STEPS * n_hot_steps)
            if plan is _FROM_FREE_FIT:
                n_swaps -= 1  # near the free centres, the further steps gain more than a swap does
        for number in range(n_swaps):
            swapped = self._swapped(sample, solution, count, plan, subkey(self.key, "swap", level.rows, number))
            solution = self._cheaper(sample, solution, swapped)
            if solution is not swapped:
                count = max(1, count // 2)
        if n_hot_steps:
            cooled = self._descend(sample, solution, n_hot_steps, _HEAT)
            solution = self._cheaper(sample, solution, cooled)
        return solution

    def _swapped(self, sample: Sample, solution: Solution, count: int, plan: _Plan, key: int) -> Solution:
        """Add some centres, let all settle, and remove as many."""
        k = len(solution.centers)
        if self.track.expired:
            return solution
        grown = with_more_centers(sample.points, solution, count, key)
        grown = self._descend(sample, grown, self.effort.swap_steps, plan.swap_heat)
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
        prices = better_prices(border, index, self.bounds.around(border.sizes))
        solution = Solution(centers=means, prices=prices, sizes=clusters.weights, costs=squares)
        self._record(self.data, solution)
        return solution
