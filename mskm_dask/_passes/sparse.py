"""Sparse rows in the forms that kernels take: scaled without filling them in, summed by cluster, and inverted."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mskm_dask._kernels import portable
from mskm_dask._kernels import sparse as kernels
from mskm_dask._runtime.chunk import frozen
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows

_LINE_SHARE = 8  # a feature gets a line if its list would be longer than the line over this
_FAR_OFFSET = 64  # in scaled units
BLOCK_VALUES = 2**17


def row_spans(n: int, d: int) -> Iterator[slice]:
    """Cut n rows of d values into spans so small that their temporaries do not count."""
    step = max(1, BLOCK_VALUES // d)
    return (slice(at, min(at + step, n)) for at in range(0, n, step))


def csr_arrays(rows: SparseRows) -> tuple[Array, Array, Array]:
    """Return `indptr`, `indices` and `data` in the types that kernels take."""
    return frozen(rows.indptr, np.int64), frozen(rows.indices, np.int32), frozen(rows.data, np.float64)


def padded_width(k: int) -> int:
    """Round a number of clusters up to whole vectors."""
    return -(-k // kernels.LANES) * kernels.LANES


def column_counts(rows: SparseRows) -> Array:
    """Count the entries in each column."""
    counts = np.zeros(rows.shape[1], np.int64)
    np.add.at(counts, rows.indices, 1)
    return counts


def inverted(rows: SparseRows, counts: Array, weights: Array, labels: Array, k: int) -> tuple[Array, ...]:
    """Build the inverted index of weighted rows in k clusters, given their `column_counts`. A spare column is empty."""
    width = padded_width(k)
    counts = np.append(counts, [0, 0])
    has_line = counts > max(2, width // _LINE_SHARE)
    line_of = np.where(has_line, np.cumsum(has_line) - 1, -1).astype(np.int32)
    ends = np.cumsum(counts * ~has_line)
    lines = np.zeros((np.count_nonzero(has_line), width))
    index = (ends, np.empty(ends[-1], np.int32), np.empty(ends[-1]), line_of, lines)
    kernels.fill_index(csr_arrays(rows), frozen(weights, np.float64), frozen(labels, np.int32), index)
    return index


def squared_lengths(rows: SparseRows) -> Array:
    """Return each row's squared length."""
    lengths = np.empty((2, len(rows)))
    kernels.squared_lengths(csr_arrays(rows), lengths)
    return np.asarray(lengths[0])


def summed(rows: SparseRows, weights: Array, labels: Array, k: int) -> Any:
    """Return the weighted sum of each cluster, as a SciPy array. Rows with a negative label are left out."""
    if rows.shape[1] > 32 * rows.nnz + 2**16:  # SciPy's work space is as wide as the rows
        columns = rows.used_columns()
        sums = summed(rows.narrowed(columns), weights, labels, k)
        sums.sort_indices()
        return SparseRows(sums.indptr, columns[sums.indices], sums.data, rows.shape[1]).matrix()
    members = np.flatnonzero(labels >= 0).astype(np.int32)
    ones = np.ones(len(members), weights.dtype)
    membership = scipy.sparse.csr_array((ones, (labels[members], members)), (k, len(rows)))
    if (weights != 1).any():
        rows = rows.with_data(rows.data * rows.by_entry(weights))
    return membership @ rows.matrix()  # portable: products with 1 are exact, whether or not SciPy fuses them


class ScaledRows(NamedTuple):
    """Scaled rows, each as its entries plus a multiple of `SparseScaling.base`. Without `shares`, that is 1."""

    rows: SparseRows
    shares: Array | None = None

    def part(self, at: slice) -> "ScaledRows":
        """Return some of the rows."""
        if self.shares is None:
            return ScaledRows(self.rows[at])
        return ScaledRows(self.rows[at], self.shares[at])


class SparseScaling:
    """A scaling that keeps rows sparse. `base` is where it takes a row of zeros; None stands for the origin.

    A column with a far offset would cancel against the base. It has a value in nearly every row, and gets one in all.
    """

    def __init__(self, scaling: Scaling) -> None:
        self.scaling = scaling
        self.base: Array | None = None
        self._filled = np.empty(0, np.int32)
        if scaling.kind != "none" and scaling.offset.any():
            base = -scaling.offset * scaling.factor
            self._filled = np.flatnonzero(np.abs(base) > _FAR_OFFSET).astype(np.int32)
            base[self._filled] = 0
            self.base = base
        # At unit length each row has a share of its own in the base. Otherwise centres can be seen from it.
        self._unit_length = scaling.geometry.unit_length
        self.shared_base = self.base if self._unit_length else None
        self.origin = None if self._unit_length else self.base

    def __call__(self, rows: SparseRows) -> ScaledRows:
        """Scale rows, and prepare them for the metric."""
        rows = self._with_filled_columns(rows)
        if self.scaling.kind != "none":
            data = (rows.data - self.scaling.offset[rows.indices]) * self.scaling.factor[rows.indices]
            if self.base is not None:
                data = data - self.base[rows.indices]
            rows = rows.with_data(data)
        if self._unit_length:
            return self._at_unit_length(rows)
        return ScaledRows(rows)

    def dense(self, entries: Any, shares: Array) -> Array:
        """Return scaled rows, or sums of them, as a dense array."""
        result: Array = entries.toarray()
        if self.base is None:
            return result
        return np.asarray(result + shares[:, None] * self.base)

    def _with_filled_columns(self, rows: SparseRows) -> SparseRows:
        """Return the rows in float64, with an entry in each column that has a far offset."""
        n = len(rows)
        count = len(self._filled)
        if count == 0:
            return rows.astype(np.float64)
        numbers = np.append(rows.by_entry(np.arange(n)), np.repeat(np.arange(n), count))
        columns = np.append(rows.indices, np.tile(self._filled, n))
        data = np.append(rows.data, np.zeros(n * count))
        return SparseRows.viewing(scipy.sparse.coo_array((data, (numbers, columns)), rows.shape).tocsr())

    def _at_unit_length(self, rows: SparseRows) -> ScaledRows:
        """Divide each scaled row, with its part of the base, by its length."""
        if self.base is None:
            data = rows.data / rows.by_entry(rows.by_row(np.abs(rows.data), np.maximum))  # squares might overflow
            data /= rows.by_entry(np.sqrt(squared_lengths(rows.with_data(data))))
            return ScaledRows(rows.with_data(data))
        covered = self.base[rows.indices]
        outside = np.maximum(np.square(self.base).sum() - rows.by_row(np.square(covered)), 0)
        shares = 1 / np.sqrt(rows.by_row(np.square(rows.data + covered)) + outside)
        return ScaledRows(rows.with_data(rows.data * rows.by_entry(shares)), shares)


def pairwise(rows: SparseRows, scaling: Scaling) -> Array:
    """Return the distances between some rows, from their products, which is good enough for a picture or a score."""
    scale = SparseScaling(scaling)
    scaled, shares = scale(rows)
    products = portable.sparse_gram(scaled)
    if shares is not None and scale.base is not None:
        along = np.outer(portable.sparse_dots(scaled, scale.base) + shares * np.square(scale.base).sum() / 2, shares)
        products += along + along.T
    lengths = products.diagonal().copy()
    products *= -2
    products += lengths[:, None]
    products += lengths
    return np.asarray(np.sqrt(np.maximum(products, 0, out=products), out=products))
