"""Lloyd's algorithm under bounds, on rows that the driver holds."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from mskm_dask._bounded.balance import balance, balance_roughly, search_goal
from mskm_dask._bounded.bounds import Bounds
from mskm_dask._bounded.choices import Choices
from mskm_dask._bounded.priced import NONE_LISTED, Listed, PricedIndex, grain_for
from mskm_dask._kernels import portable
from mskm_dask._kernels.tolls import add_tolls, hartigan_costs
from mskm_dask._passes.assignment import Clusters, assign
from mskm_dask._passes.points import Points
from mskm_dask._passes.sparse import row_spans
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array

_MOMENTUM = 0.6
_DEAR_VALUES = 2**14  # of all centres
_HOT_SHARE = 0.75
_FULL_STEP_EVERY = 3  # steps, if the others are quick ones


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Centres, and the clusters that they are the means of. Costs and prices are in squared distances."""

    centers: Array
    prices: Array
    sizes: Array
    costs: Array
    owed: float = 0.0  # what it would cost to bring the sizes exactly to their bounds, to first order
    fixed_grain: float | None = None  # once the prices are final, since they part equal rows only with this one
    listed: Listed = NONE_LISTED  # every row that has weight, once a step is taken on these rows
    losses: Array | None = None  # by cluster: what it would cost to send its rows to their rivals, at these prices

    @property
    def cost(self) -> float:
        return float(self.costs.sum()) + self.owed

    @property
    def grain(self) -> float:
        return self.fixed_grain or grain_for(self.centers, self.sizes, self.costs, self.prices)

    def in_units(self, factor: float) -> "Solution":
        """Return the solution for other rows, which weigh `factor` times as much."""
        return replace(self, sizes=self.sizes * factor, costs=self.costs * factor, owed=0.0, listed=NONE_LISTED)


@dataclass(eq=False, kw_only=True)
class _HartiganIndex(PricedIndex):
    """Costs that allow for a row's own pull on a centre. Without that, wide rows cling to their clusters."""

    last: Solution
    heat: float

    def choices(self, chunk: Chunk) -> Choices:
        choices = super().choices(chunk)
        rows, labels, _ = self.last.listed.within(chunk)
        hartigan_costs(rows, labels, chunk.mass().take(rows), self.last.sizes, self.heat, *choices)
        return choices


@dataclass(eq=False, kw_only=True)
class _TwoChoiceIndex(_HartiganIndex):
    """Each row chooses between its last label and its rival, and meets no other centre. All rows must be listed."""

    def _cheapest_choices(self, chunk: Chunk) -> Choices:
        _, labels, rivals = self.last.listed.within(chunk)
        centers = np.stack([labels, rivals], axis=1)
        costs = np.stack([self.exact.squares_for(chunk, labels), self.exact.squares_for(chunk, rivals)], axis=1)
        add_tolls(centers, self.grain, chunk.positions(np.arange(len(labels))), costs)
        return Choices(centers=centers, costs=costs)


def means_of(points: Points, centers: Array, clusters: Clusters) -> tuple[Array, Array]:
    """Return the best centres for some clusters, and the sums of squared distances to those. An empty one stays."""
    means = centers.copy()
    squares = clusters.costs / points.scaling.cost_per_square
    for at in row_spans(*centers.shape):
        with np.errstate(invalid="ignore", divide="ignore"):
            found = np.where(clusters.weights[at, None] > 0, clusters.means(centers, at), centers[at])
        means[at] = points.scaling.project(found)
        gains = portable.row_squares(found - centers[at]) - portable.row_squares(found - means[at])
        squares[at] -= clusters.weights[at] * gains
    return means, np.maximum(squares, 0)


def step(
    points: Points, last: Solution, centers: Array, bounds: Bounds, heat: float, *, strict: bool, quick: bool = False
) -> Solution:
    """Assign the rows to `centers` and take the means.

    Unless `strict`, bounds that are hard to meet may be missed. If `quick`, rows first try with two choices only.
    """
    exact = points.index(centers)
    found = None
    if quick:
        two = _TwoChoiceIndex(exact, last.prices, last.grain, last.listed, width=2, last=last, heat=heat)
        found = balance_roughly(points, two, bounds)
    # Two choices say too little of the other centres for their prices to be handed on.
    prices = last.prices
    if found is None or not found.met:
        index = _HartiganIndex(exact, last.prices, last.grain, last.listed, last=last, heat=heat)
        found = balance_roughly(points, index, bounds)
        if strict and not found.met:
            found = balance(points, index, bounds, search_goal(points.n_rows))
        prices = found.prices
    clusters = assign(points, found.index)
    means, costs = means_of(points, centers, clusters)
    rows = found.border.rows
    ranked = rows.choices.ranked(found.prices)
    # A centre that has come nearer to its rows needs less of a discount to keep them.
    gains = (clusters.costs / points.scaling.cost_per_square - costs) / np.maximum(clusters.weights, 1)
    return Solution(
        centers=means,
        prices=np.where(prices < 0, np.minimum(prices + gains, 0), prices),
        sizes=clusters.weights,
        costs=costs,
        owed=-bounds.around(clusters.weights).slackness(clusters.weights, found.prices),
        listed=found.index.listed,
        losses=np.bincount(ranked.labels, ranked.leads * rows.weights, len(means)),
    )


@dataclass(frozen=True, kw_only=True)
class Descent:
    """How to take Lloyd's steps.

    A `heat` above 1 makes rows leave their clusters too readily, which shakes the centres out of shallow minima. It
    falls to 1 over the first steps. After that, a step that changes the cost by less than a share `tol` is the last.
    """

    n_steps: int
    tol: float
    heat: float = 1
    strict: bool = True  # see `step`
    deadline: float = math.inf


def has_quick_steps(points: Points, last: Solution) -> bool:
    """Say whether meeting all centres takes so long that most steps had better be quick ones."""
    all_listed = len(last.listed.labels) == points.n_rows
    return all_listed and not points.sparse and last.centers.size >= _DEAR_VALUES


def descend(points: Points, start: Solution, bounds: Bounds, how: Descent) -> Solution:
    """Take at least one step, and the others with momentum."""
    last = step(points, start, start.centers, bounds, how.heat, strict=how.strict)
    centers = last.centers
    for number in range(1, how.n_steps):
        if time.monotonic() >= how.deadline:
            break
        warmth = max(0.0, 1 - number / (_HOT_SHARE * how.n_steps)) * (how.heat - 1)
        quick = has_quick_steps(points, last) and number % _FULL_STEP_EVERY > 0
        new = step(points, last, centers, bounds, 1 + warmth, strict=how.strict, quick=quick)
        if not warmth and abs(last.cost - new.cost) <= how.tol * new.cost:
            return new
        centers = points.scaling.project(new.centers + _MOMENTUM * (new.centers - last.centers))
        last = new
    return last
