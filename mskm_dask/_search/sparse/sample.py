"""The rows of a sparse search, by row and by column, in a form that extreme values cannot blur."""

import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.sparse

from mskm_dask._kernels.sparse import fill_index
from mskm_dask._passes.index.sparse import SparseIndex
from mskm_dask._passes.points import Points, itself
from mskm_dask._passes.sparse import ScaledRows, SparseScaling, column_counts, csr_arrays, squared_lengths
from mskm_dask._runtime.chunk import frozen
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._types import Array
from mskm_dask._types.sparse import SparseRows

T = TypeVar("T")
_LARGE = 2.0**14  # times the largest value of a typical column; products then keep half of their digits
_DENSE_VALUES = 2**22  # that the large columns may always take
_HEAVY = 2.0**12  # times the weight of all but the k heaviest rows, which is enough to pin a centre
_BLOCK_ENTRIES = 2**16  # in a thread's share of the columns, at least
_MOST_BLOCKS = 64


class SparseSample:
    """All rows of positive weight of some points: scaled, shuffled, and near 1 in size and in weight.

    `rows` lacks the large columns, such as a timestamp or one with a huge cell. `large` has those, dense.
    """

    def __init__(self, points: Points, k: int, key: int) -> None:
        chunks = points.collect("gather", itself)
        weights = np.concatenate([chunk.mass() for chunk in chunks])
        order = np.random.default_rng(key).permutation(np.flatnonzero(weights > 0))
        self.threads = points.scheduler.threads()
        self._scale = SparseScaling(points.scaling)
        self._scaled = self._scale(SparseRows.stacked([chunk.rows for chunk in chunks]).take(order)).rows

        weights = _capped(weights[order], k)
        mean_weight = float(weights.mean())
        self.weights = frozen(np.maximum(weights / mean_weight, 1e-100), np.float64)

        self._zoom = _zoom_for(self._scaled)
        zoomed = self._scaled if self._zoom == 1 else self._scaled.with_data(self._scaled.data * self._zoom)
        self._large_columns = _large_columns(zoomed)
        self.rows, self.large = _split(zoomed, self._large_columns)
        self.lengths = squared_lengths(self.rows)
        self.unit_cost = mean_weight * points.scaling.cost_per_square / self._zoom / self._zoom
        # Beside a large column all rows point nearly one way, and there the sphere is flat.
        self.unit = points.scaling.unit and not len(self._large_columns)

        self.counts = column_counts(self.rows)
        self.columns = _by_column(self.rows, self.counts, self.weights)
        self._blocks = _column_blocks(self.columns[0])

    def over_columns(self, work: Callable[[int, int], T]) -> list[T]:
        """`work(first, stop)` for blocks of columns, side by side. The blocks do not depend on the threads."""
        return side_by_side(lambda block: work(*block), self._blocks, self.threads)

    def nearest(self, centers: Array) -> tuple[Array, Array]:
        """Each row's nearest of these dense centres, and its squared distance in the sample's units."""
        index = SparseIndex(centers, self._scale.scaling)
        parts = [ScaledRows(self._scaled[at]) for at in even_slices(len(self.rows), self.threads)]
        labels, squares = zip(*side_by_side(index.nearest_scaled, parts, self.threads), strict=True)
        return np.concatenate(labels), np.concatenate(squares) * self._zoom * self._zoom

    def write_centers(self, means: SparseRows, large_means: Array, centers: Array) -> None:
        """Overwrite dense centres, which may be larger than the data. With too few means, some repeat."""
        base = self._scale.base
        for c, center in enumerate(centers):
            own = c % len(means)
            mean = means[own : own + 1]
            center[:] = 0
            center[mean.indices] = mean.data / self._zoom
            center[self._large_columns] = large_means[own] / self._zoom
            if base is not None:
                center += base
            if not (self.unit and mean.nnz):  # others are at unit length already
                center[:] = self._scale.scaling.project(center[None])[0]


def even_slices(n: int, count: int) -> list[slice]:
    """Up to `count` slices that share out `range(n)`."""
    count = max(1, min(n, count))
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


def _capped(weights: Array, k: int) -> Array:
    """The weights, with none so large that the others vanish from a sum. Lloyd has the true ones."""
    n_light = len(weights) - k
    if n_light <= 0 or weights.max() <= _HEAVY * weights.min():
        return weights
    return np.asarray(np.minimum(weights, _HEAVY * np.sort(weights)[:n_light].sum()))


def _zoom_for(rows: SparseRows) -> float:
    """A power of two that keeps the squares of sums within range."""
    extent = max(rows.data.max(initial=0), -rows.data.min(initial=0))
    if 1e-30 < extent < 1e60:
        return 1.0
    return math.ldexp(1, min(100 - math.frexp(extent)[1], 500))


def _large_columns(rows: SparseRows) -> Array:
    """The columns whose values dwarf those of a typical one: as many as can be held dense, the largest first."""
    sizes = np.abs(rows.data)
    if not rows.nnz or sizes.max() <= _LARGE * sizes.min():
        return np.empty(0, np.int64)
    extents = np.zeros(rows.shape[1])
    np.maximum.at(extents, rows.indices, sizes)
    used = np.sort(extents[extents > 0])
    large = np.flatnonzero(extents > _LARGE * used[(len(used) - 1) // 2])
    most = max(_DENSE_VALUES, 4 * rows.nnz) // len(rows)
    return large[np.argsort(-extents[large], kind="stable")[:most]]


def _split(rows: SparseRows, columns: Array) -> tuple[SparseRows, Array]:
    """The rows without some columns, and those columns as a dense array."""
    if not len(columns):
        return rows, np.empty((len(rows), 0))
    taken = np.isin(rows.indices, columns)
    rest = scipy.sparse.csr_array(rows.with_data(np.where(taken, 0, rows.data)).matrix(), copy=True)
    rest.eliminate_zeros()
    return SparseRows.viewing(rest), np.ascontiguousarray(rows.matrix()[:, columns].toarray())


def _by_column(rows: SparseRows, counts: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Where each column starts, the row of each entry, and its value times that row's weight."""
    starts = np.cumsum(np.append(counts, 0))
    members = np.empty(rows.nnz, np.int32)
    entries = np.empty(rows.nnz)
    no_lines = (np.full(len(starts), -1, np.int32), np.empty((0, 0)))
    no_labels = frozen(np.full(len(rows), -1), np.int32)
    fill_index(csr_arrays(rows), weights, no_labels, (starts, members, entries, *no_lines))
    return starts, members, entries


def _column_blocks(starts: Array) -> list[tuple[int, int]]:
    """The first and the stop of blocks of columns with about as many entries each."""
    count = min(max(starts[-1] // _BLOCK_ENTRIES, 1), _MOST_BLOCKS)
    firsts = starts.searchsorted(starts[-1] * np.arange(count) // count)
    return list(itertools.pairwise([*firsts.tolist(), len(starts) - 1]))
