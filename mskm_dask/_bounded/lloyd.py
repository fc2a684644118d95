"""Lloyd's algorithm under bounds, on rows that the driver holds."""

import math
import time
from dataclasses import dataclass

import numpy as np

from mskm_dask._bounded.balance import balance, balance_roughly, search_goal
from mskm_dask._bounded.bounds import Bounds
from mskm_dask._bounded.choices import Choices
from mskm_dask._bounded.priced import NONE_LISTED, Listed, PricedIndex, grain_for
from mskm_dask._kernels import portable
from mskm_dask._kernels.tolls import hartigan_costs
from mskm_dask._passes.assignment import Clusters, assign
from mskm_dask._passes.points import Points
from mskm_dask._passes.sparse import row_spans
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array

_MOMENTUM = 0.6
_HOT_SHARE = 0.75


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Centres, and the clusters that they are the means of. Costs and prices are in squared distances."""

    centers: Array
    prices: Array
    sizes: Array
    costs: Array
    owed: float = 0.0  # what it would cost to bring the sizes exactly to their bounds, to first order
    listed: Listed = NONE_LISTED  # every row that has weight, once a step is taken on these rows
    losses: Array | None = None  # by cluster: what it would cost to send its rows to their rivals, at these prices

    @property
    def cost(self) -> float:
        return float(self.costs.sum()) + self.owed

    @property
    def grain(self) -> float:
        return grain_for(self.centers, self.sizes, self.costs, self.prices)

    def in_units(self, factor: float) -> "Solution":
        """Return the solution for other rows, which weigh `factor` times as much."""
        return Solution(centers=self.centers, prices=self.prices, sizes=self.sizes * factor, costs=self.costs * factor)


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


def step(points: Points, last: Solution, centers: Array, bounds: Bounds, heat: float, *, strict: bool) -> Solution:
    """Assign the rows to `centers` and take the means. Unless `strict`, bounds that are hard to meet may be missed."""
    index = _HartiganIndex(points.index(centers), last.prices, last.grain, last.listed, last=last, heat=heat)
    found = balance_roughly(points, index, bounds)
    if strict and not found.met:
        found = balance(points, index, bounds, search_goal(points.n_rows))
    clusters = assign(points, found.index)
    means, costs = means_of(points, centers, clusters)
    rows = found.border.rows
    ranked = rows.choices.ranked(found.prices)
    # A centre that has come nearer to its rows needs less of a discount to keep them.
    gains = (clusters.costs / points.scaling.cost_per_square - costs) / np.maximum(clusters.weights, 1)
    return Solution(
        centers=means,
        prices=np.where(found.prices < 0, np.minimum(found.prices + gains, 0), found.prices),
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


def descend(points: Points, start: Solution, bounds: Bounds, how: Descent) -> Solution:
    """Take at least one step, and the others with momentum."""
    last = step(points, start, start.centers, bounds, how.heat, strict=how.strict)
    centers = last.centers
    for number in range(1, how.n_steps):
        if time.monotonic() >= how.deadline:
            break
        warmth = max(0.0, 1 - number / (_HOT_SHARE * how.n_steps)) * (how.heat - 1)
        new = step(points, last, centers, bounds, 1 + warmth, strict=how.strict)
        if not warmth and abs(last.cost - new.cost) <= how.tol * new.cost:
            return new
        centers = points.scaling.project(new.centers + _MOMENTUM * (new.centers - last.centers))
        last = new
    return last
