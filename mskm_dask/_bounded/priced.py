"""Labels by price: each row takes the centre at which its squared distance plus the centre's price is least."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mskm_dask._bounded.choices import Choices
from mskm_dask._kernels import portable
from mskm_dask._kernels import tolls as kernels
from mskm_dask._passes.index import CenterIndex, RelabellingIndex
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array

_CHOICES = 4
_TABLE_VALUES = 2**18


class Listed(NamedTuple):
    """Some rows in the order of their positions in the data, each with its label and its next cheapest centre."""

    positions: Array
    labels: Array
    rivals: Array

    def take(self, rows: Array) -> "Listed":
        """Return some of the rows."""
        return Listed(*(column[rows] for column in self))

    def within(self, chunk: Chunk) -> "Listed":
        """Return the rows that a chunk has, with their numbers in it for positions."""
        first, stop = np.searchsorted(self.positions, [chunk.start, chunk.start + chunk.size])
        rows = self.positions[first:stop] - chunk.start
        if len(chunk.kept):
            rows = np.searchsorted(chunk.kept, rows)
        return Listed(positions=rows, labels=self.labels[first:stop], rivals=self.rivals[first:stop])


NONE_LISTED = Listed(positions=np.empty(0, np.int64), labels=np.empty(0, np.int32), rivals=np.empty(0, np.int32))


def grain_for(centers: Array, sizes: Array, costs: Array, prices: Array) -> float:
    """Return the largest toll for clusters with these sums of squared distances.

    It is far less than a typical row's cost, so that it decides only ties, and far more than the prices' rounding.
    """
    spread = costs > 2.0**-80 * portable.row_squares(centers) * sizes  # the others have equal rows
    if spread.any():
        typical = min(float(np.median(costs[spread] / sizes[spread])), float(costs.sum() / sizes.sum()))
    else:
        typical = 2.0**-20 * float(portable.row_squares(centers - centers[0]).max())
    if typical == 0:  # all rows are equal, and prices have no scale but the tolls'
        return 1.0
    grain = max(2.0**-20 * typical, 2.0**-40 * float(np.abs(prices).max()))
    return math.ldexp(1, math.frexp(grain)[1])  # so that it seldom changes, which would upset the prices


def _rows_of(chunk: Chunk, rows: Array) -> Chunk:
    return Chunk(chunk.rows.take(rows, axis=0))


@dataclass(eq=False)
class PricedIndex(RelabellingIndex):
    """Centres with prices, in units of squared distance. Rows that are `listed` have their label whatever it costs.

    Tolls of up to `grain` part equal rows; `_kernels/tolls.py` explains them.
    """

    exact: CenterIndex
    prices: Array
    grain: float
    listed: Listed = NONE_LISTED
    width: int = _CHOICES  # of a row's choices

    def __post_init__(self) -> None:
        super().__init__(self.exact)
        self.width = min(self.width, self.k)

    @property
    def nbytes(self) -> int:
        """About what it takes to send to a worker."""
        return 8 * self.k * len(self.scaling.offset) + 16 * len(self.listed.labels)

    def labels(self, chunk: Chunk) -> Array:
        rows, listed_labels, _ = self.listed.within(chunk)
        if len(rows) == len(chunk.rows):
            return listed_labels
        choices = self._cheapest_choices(chunk)
        labels = choices.ranked(self.prices).labels
        labels[rows] = listed_labels
        return labels

    def choices(self, chunk: Chunk) -> Choices:
        """Return each row's `width` cheapest centres, and two more slots for those listed with it.

        The listed ones tie the clusters to their neighbours, however far off the prices are.
        """
        cheap = self._cheapest_choices(chunk)
        listed = self.listed.within(chunk)
        centers, costs, missing = kernels.with_listed(*cheap, listed.positions, listed.labels, listed.rivals)
        rows, slots = np.divmod(missing, centers.shape[1])
        if len(rows):
            added = centers[rows, slots]
            squares = self.exact.squares_for(_rows_of(chunk, rows), added)
            kernels.add_tolls(added[:, None], self.grain, chunk.positions(rows), squares[:, None])
            costs[rows, slots] = squares
        return Choices(centers=centers, costs=costs)

    def _cheapest_choices(self, chunk: Chunk) -> Choices:
        positions = chunk.positions(np.arange(len(chunk.rows)))
        choices = Choices(*self.exact.cheapest(chunk, self.width, self.prices))
        if self.width < self.k:
            first = choices.costs[:, 0] + self.prices.take(choices.centers[:, 0])
            last = choices.costs[:, -1] + self.prices.take(choices.centers[:, -1])
            self._choose_among_ties(chunk, np.flatnonzero(last <= first + self.grain), choices)
        kernels.add_tolls(choices.centers, self.grain, positions, choices.costs)
        return choices

    def _choose_among_ties(self, chunk: Chunk, tied: Array, choices: Choices) -> None:
        """Choose again for rows that tie at more centres than they have slots, so that only tolls can decide."""
        step = max(1, _TABLE_VALUES // self.k)
        for first in range(0, len(tied), step):
            rows = tied[first : first + step]
            squares = self.exact.squares(_rows_of(chunk, rows))
            chosen = kernels.cheapest_with_tolls(squares, self.prices, self.grain, chunk.positions(rows), self.width)
            choices.centers[rows] = chosen
            choices.costs[rows] = np.take_along_axis(squares, chosen, axis=1)


class CheapestIndex(RelabellingIndex):
    """Labels for new rows, by `prices` in units of cost. Without tolls, a row's label depends on the row alone."""

    def __init__(self, exact: CenterIndex, prices: Array) -> None:
        super().__init__(exact)
        self.prices = prices / exact.scaling.cost_per_square

    def labels(self, chunk: Chunk) -> Array:
        return self.exact.cheapest(chunk, 1, self.prices).labels.reshape(-1)
