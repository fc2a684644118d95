"""Approximate labels: a row meets only some groups of the centres. `_kernels/probe.py` explains which."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mskm_dask._kernels.panels import LANES
from mskm_dask._kernels.probe import measure_listed
from mskm_dask._passes.index.base import Nearest, RelabellingIndex, Totals
from mskm_dask._passes.index.dense import DenseIndex, unfilled
from mskm_dask._passes.nearby import Nearby, Panels, grouped
from mskm_dask._passes.precisions import Precision
from mskm_dask._passes.screen import view_of
from mskm_dask._passes.sparse import row_spans
from mskm_dask._passes.tiles import Frame
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array

_SPARE_PLACES = 5  # in a row's list, for centres that the scores may have put in the wrong order
_DOUBT = 6  # times a row's length and scale: about five standard deviations of the rounding of two scores
_BATCH_ROWS = 4096  # that share one reading of a group's centres
_USUAL_CENTERS = 47  # that tell where the centres lie, and how close together


class GroupedCenters(NamedTuple):
    """The centres of an exact index, as panels in groups."""

    exact: DenseIndex
    order: Array  # the centre that each number in the panels stands for
    frame: Frame
    precision: Precision
    panels: Panels

    @classmethod
    def of(cls, exact: DenseIndex, order: Array) -> Self:
        """Group the centres. Their `order` must look random, and nothing else of their numbering matters."""
        usual = order[:_USUAL_CENTERS]
        frame = Frame(exact.scaling, *view_of(exact.centers, usual))
        gaps = exact.cheapest(Chunk(exact.scaling.undo(exact.centers[usual])), 2).squares[:, 1]
        row_cost = float(np.median(gaps)) * frame.zoom * frame.zoom / 2  # a guess, since no rows may have a say
        points = frame.of_scaled(exact.centers, order)
        nearby = Nearby(points, row_cost, grouped(points, row_cost, 0))
        return cls(exact=exact, order=order, frame=frame, precision=nearby.precision, panels=nearby.panels)


@dataclass(frozen=True)
class _SomeSums:
    """The sums of the clusters that have rows. Of very many centres a chunk has few, and all sums would be large."""

    clusters: Array  # ascending
    table: Array

    def __add__(self, other: "_SomeSums") -> "_SomeSums":
        clusters = np.union1d(self.clusters, other.clusters)
        table = self.spread_over(clusters)
        places = clusters.searchsorted(other.clusters)
        for at in row_spans(*other.table.shape):
            table[places[at]] += other.table[at]
        return _SomeSums(clusters, table)

    def spread_over(self, clusters: Array) -> Array:
        """Return a table with a line for each of some clusters, among which are these."""
        table = np.zeros((len(clusters), self.table.shape[1]), self.table.dtype)
        table[clusters.searchsorted(self.clusters)] = self.table
        return table


class NearbyIndex(RelabellingIndex):
    """A row gets the nearest centre that it meets. With a greater `width` it meets more."""

    def __init__(self, groups: GroupedCenters, width: float) -> None:
        super().__init__(groups.exact)
        self.groups = groups
        self.width = width

    def labels(self, chunk: Chunk) -> Array:
        return self.nearest(chunk).labels

    def nearest(self, chunk: Chunk) -> Nearest:
        labels, squares = self.cheapest(chunk, 1)
        return Nearest(labels[:, 0], squares[:, 0])

    def cheapest(self, chunk: Chunk, m: int, prices: Array | None = None) -> Nearest:
        """A row meets the same groups whatever m is, so its first centre is its label."""
        if prices is not None:  # the groups know nothing of prices
            return self.exact.cheapest(chunk, m, prices)
        return self._search(chunk, m, ignored=0)

    def neighbours(self, centers: Chunk) -> Nearest:
        """Return the two nearest centres of rows that are centres themselves, and look as far as if they were not."""
        return self._search(centers, 2, ignored=1)

    def totals_for(self, chunk: Chunk, labels: Array) -> tuple[Totals, Nearest]:
        exact = self.groups.exact
        clusters, places = np.unique(labels, return_inverse=True)
        some, measured = DenseIndex(exact.centers[clusters], self.scaling).totals_for(chunk, places)
        sums = _SomeSums(clusters, some.sums.astype(exact.sums_dtype(chunk), copy=False))
        found = Nearest(labels, measured.squares)
        return Totals.of(sums, chunk, found, self.k), found

    def residuals(self, totals: Totals) -> Any:
        return self.exact.residuals(totals._replace(sums=totals.sums.spread_over(np.arange(self.k))))

    def work(self, chunk: Chunk) -> float:
        """Return how many centres and guides a row scores, on average."""
        rows = self.groups.precision.rows(self.groups.frame(chunk.rows))
        _, scored = self.groups.panels.probed(rows, self.width, 1, 0)
        return LANES * scored / len(chunk.rows)

    def _search(self, chunk: Chunk, m: int, ignored: int) -> Nearest:
        """Return the m nearest of each row's listed centres. A row with too short a list meets all centres."""
        n = len(chunk.rows)
        listed = np.empty((n, m + _SPARE_PLACES), np.int32)
        counts = np.empty((n, 2), np.int32)
        n_batches = -(-n // _BATCH_ROWS)
        for batch in range(n_batches):
            at = slice(n * batch // n_batches, n * (batch + 1) // n_batches)
            listed[at], counts[at] = self._shortlists(chunk.rows[at], m, ignored)
        found = unfilled((n, m))
        for tile, centers in self.kernel_inputs(chunk):
            at = tile.at
            measure_listed(tile.rows, tile.affine, centers, listed[at], counts[at], found.labels[at], found.squares[at])
        short = np.flatnonzero(found.squares[:, -1] == np.inf)
        if len(short):
            found.labels[short], found.squares[short] = self.exact.cheapest(Chunk(chunk.rows[short]), m)
        return found

    def _shortlists(self, batch: Array, m: int, ignored: int) -> tuple[Array, Array]:
        """Return each row's list of centres, and how many of them may be its nearest, and among its m nearest.

        The first count does not depend on m. A row that the scores are too coarse for gets an empty list.
        """
        groups = self.groups
        rows = groups.precision.rows(groups.frame(batch))
        (places, scores), _ = groups.panels.probed(rows, self.width, m + _SPARE_PLACES, ignored)
        with np.errstate(invalid="ignore", over="ignore"):  # a row may be too far for float32
            doubt = _DOUBT * np.sqrt(rows.norms) * rows.scales
            rivals = (scores[:, : 1 + _SPARE_PLACES] <= (scores[:, 0] + doubt)[:, None]).sum(axis=1)
            wanted = (scores <= (scores[:, m - 1] + doubt)[:, None]).sum(axis=1)
            blurred = rows.norms / groups.precision.blur > rows.norms + scores[:, 0]
        places[~np.isfinite(doubt) | (blurred & (rivals > _SPARE_PLACES))] = -1
        return np.where(places < 0, -1, groups.order[places]), np.stack([rivals, wanted], axis=1)
