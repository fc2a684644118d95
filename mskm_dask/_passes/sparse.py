"""How kernels see sparse rows and their centres. `_kernels/sparse.py` explains the index."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from mskm_dask._kernels import sparse as kernels
from mskm_dask._runtime.chunk import frozen
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows

_LINE_SHARE = 8  # a feature gets a line if its list would be longer than the line over this
_FAR_OFFSET = 64  # in scaled units
BLOCK_VALUES = 2**17
_NO_SHIFTS = np.empty((2, 0))


def few_rows(n: int, d: int) -> Iterator[slice]:
    """Spans of a wide array, small enough that their temporaries do not count."""
    step = max(1, BLOCK_VALUES // d)
    return (slice(at, min(at + step, n)) for at in range(0, n, step))


def arrays(rows: SparseRows) -> tuple[Array, Array, Array]:
    return frozen(rows.indptr, np.int64), frozen(rows.indices, np.int32), frozen(rows.data, np.float64)


def padded_width(k: int) -> int:
    return -(-k // kernels.LANES) * kernels.LANES


def column_counts(rows: SparseRows) -> Array:
    counts = np.zeros(rows.shape[1], np.int64)
    np.add.at(counts, rows.indices, 1)
    return counts


def inverted(rows: SparseRows, counts: Array, weights: Array, labels: Array, k: int) -> tuple[Array, ...]:
    """The index of weighted rows in k clusters, with the `counts` of their columns. A spare column is empty."""
    width, counts = padded_width(k), np.append(counts, [0, 0])
    lined = counts > max(2, width // _LINE_SHARE)
    line_of, ends = np.where(lined, np.cumsum(lined) - 1, -1).astype(np.int32), np.cumsum(counts * ~lined)
    lines = np.zeros((np.count_nonzero(lined), width))
    index = (ends, np.empty(ends[-1], np.int32), np.empty(ends[-1]), line_of, lines)
    kernels.fill_index(arrays(rows), frozen(weights, np.float64), frozen(labels, np.int32), index)
    return index


def squared_lengths(rows: SparseRows) -> Array:
    kernels.squared_lengths(arrays(rows), lengths := np.empty((2, len(rows))))
    return np.asarray(lengths[0])


def summed(rows: SparseRows, weights: Array, labels: Array, k: int) -> Any:
    """The weighted sum of each cluster, as a SciPy array. SciPy's work space is as wide as the rows."""
    if rows.shape[1] > 32 * rows.nnz + 2**16:
        columns = rows.used_columns()
        sums = summed(rows.narrowed(columns), weights, labels, k)
        sums.sort_indices()
        return SparseRows(sums.indptr, columns[sums.indices], sums.data, rows.shape[1]).matrix()
    members = np.flatnonzero(labels >= 0).astype(np.int32)
    return scipy.sparse.csr_array((weights[members], (labels[members], members)), (k, len(rows))) @ rows.matrix()


class Folded(NamedTuple):
    """Scaled rows, each as its entries plus a multiple of the `Fold`'s base. Without `shares`, that is 1."""

    rows: SparseRows
    shares: Array | None = None


class Fold:
    """A scaling that keeps rows sparse. `base` is where it takes a row of zeros; None stands for the origin.

    A column with a far offset would cancel against the base. It has a value in nearly every row, and gets one in all.
    """

    def __init__(self, scaling: Scaling) -> None:
        self.scaling, self.base, self._filled = scaling, None, np.empty(0, np.int32)
        if scaling.kind != "none" and scaling.offset.any():
            base = -scaling.offset * scaling.factor
            self._filled = np.flatnonzero(np.abs(base) > _FAR_OFFSET).astype(np.int32)
            base[self._filled] = 0
            self.base = base

    def _with_filled_columns(self, rows: SparseRows) -> SparseRows:
        n, count = len(rows), len(self._filled)
        at = np.append(rows.by_entry(np.arange(n)), np.repeat(np.arange(n), count))
        columns, data = np.append(rows.indices, np.tile(self._filled, n)), np.append(rows.data, np.zeros(n * count))
        return SparseRows.viewing(scipy.sparse.coo_array((data, (at, columns)), rows.shape).tocsr())

    def __call__(self, rows: SparseRows) -> Folded:
        scaling, base = self.scaling, self.base
        rows = self._with_filled_columns(rows) if len(self._filled) else rows.astype(np.float64)
        if scaling.kind != "none":
            data = (rows.data - scaling.offset[rows.indices]) * scaling.factor[rows.indices]
            rows = rows.with_data(data if base is None else data - base[rows.indices])
        if not scaling.unit:
            return Folded(rows)
        if base is None:
            data = rows.data / rows.by_entry(rows.by_row(np.abs(rows.data), np.maximum))  # squares might overflow
            data /= rows.by_entry(np.sqrt(squared_lengths(rows.with_data(data))))
            return Folded(rows.with_data(data))
        covered = base[rows.indices]
        outside = np.maximum(np.square(base).sum() - rows.by_row(np.square(covered)), 0)
        shares = 1 / np.sqrt(rows.by_row(np.square(rows.data + covered)) + outside)
        return Folded(rows.with_data(rows.data * rows.by_entry(shares)), shares)

    @property
    def origin(self) -> Array | None:
        """What centres are seen from: the base, unless each row has a share of its own in it."""
        return None if self.scaling.unit else self.base

    def dense(self, entries: Any, shares: Array) -> Array:
        result: Array = entries.toarray()
        return result if self.base is None else result + shares[:, None] * self.base


def pairwise(rows: SparseRows, scaling: Scaling) -> Array:
    """The distances between some rows, from their products, which is good enough for a picture or a score."""
    fold = Fold(scaling)
    folded, shares = fold(rows)
    products = (folded.matrix() @ folded.matrix().T).toarray()
    if shares is not None and fold.base is not None:
        along = np.outer(folded.matrix() @ fold.base + shares * np.square(fold.base).sum() / 2, shares)
        products += along + along.T
    lengths = products.diagonal().copy()
    products *= -2
    products += lengths[:, None]
    products += lengths
    return np.asarray(np.sqrt(np.maximum(products, 0, out=products), out=products))


def _entries(block: Array) -> SparseRows:
    at = np.flatnonzero(block != 0)
    indptr = np.searchsorted(at, np.arange(len(block) + 1) * block.shape[1])
    return SparseRows(indptr, at % block.shape[1], block.reshape(-1)[at].astype(np.float64), block.shape[1])


class Indexed:
    """Centres, ready for sparse rows. It is as small as they are sparse, so it is what travels to the workers."""

    def __init__(self, centers: Array, fold: Fold) -> None:
        (k, d), origin, self.fold = centers.shape, fold.origin, fold
        rows = SparseRows.stacked(
            [_entries(centers[at] if origin is None else centers[at] - origin) for at in few_rows(k, d)]
        )
        if fold.scaling.unit:  # a cosine ignores how float32 rounded their length
            rows = Fold(Scaling.identity(d, "cosine"))(rows).rows
        self.rows, self._lengths = rows, np.zeros((3, padded_width(k)))
        self._columns = rows.used_columns() if d > 4 * rows.nnz + 2**16 else None
        self._narrow = rows if self._columns is None else rows.narrowed(self._columns)
        self._index = inverted(self._narrow, column_counts(self._narrow), np.ones(k), np.arange(k), k)
        self._lengths[0] = np.inf
        kernels.squared_lengths(arrays(rows), self._lengths)
        if fold.scaling.unit and fold.base is not None:
            self._lengths[2, :k] = -2 * (rows.matrix() @ fold.base)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def size(self) -> int:
        return self.rows.nnz

    def _measure(self, folded: Folded, out: Array) -> tuple[Array, Array]:
        (rows, shares), shifts, base = folded, _NO_SHIFTS, self.fold.base
        if shares is not None and base is not None:
            shifts = np.array([shares * (2 * (rows.matrix() @ base) + shares * np.square(base).sum()), shares])
        rows = rows if self._columns is None else rows.narrowed(self._columns)
        labels, squares = np.empty(len(rows), np.int32), np.empty(len(rows))
        kernels.measure(arrays(rows), shifts, arrays(self._narrow), self._lengths, self._index, labels, squares, out)
        return labels, squares

    def nearest(self, folded: Folded) -> tuple[Array, Array]:
        """Each row's label and squared distance."""
        return self._measure(folded, np.empty((0, 0)))

    def squares(self, rows: SparseRows) -> Iterator[tuple[slice, Array]]:
        """The squared distances to all centres, some rows at a time."""
        folded, shares = self.fold(rows)
        for at in few_rows(len(rows), len(self) // 8 + 1):
            out = np.empty((at.stop - at.start, len(self)))
            self._measure(Folded(folded[at], None if shares is None else shares[at]), out)
            yield at, out


class Sums(NamedTuple):
    """Of folded rows, by cluster: the entries, and the multiples of the base."""

    entries: Any
    shares: Array

    @classmethod
    def of(cls, folded: Folded, weights: Array, labels: Array, k: int) -> Self:
        shares = weights if folded.shares is None else weights * folded.shares
        return cls(summed(folded.rows, weights, labels, k), np.bincount(labels, shares, k))

    def __add__(self, other: Any) -> Any:
        return Sums(self.entries + other.entries, self.shares + other.shares)


class Pull:
    """Stands for the dense pull of sparse clusters, and gives a few of its rows at a time."""

    def __init__(self, sums: Sums, centers: Indexed, weights: Array, costs: Array) -> None:
        self._sums, self._centers, self._fold = sums, centers.rows, centers.fold
        self._weights, self._settled = weights, costs == 0

    def _old(self, at: slice) -> Array:
        old, origin = self._centers[at].toarray(), self._fold.origin
        return old if origin is None else old + origin

    def means(self, at: slice, centers: Array) -> Array:
        """Straight from the sums, so that a feature that a cluster lacks is exactly at the base."""
        weights, entries = np.maximum(self._weights[at], 1e-300), self._sums.entries[at]
        entries.data /= np.repeat(weights, np.diff(entries.indptr))
        means = self._fold.dense(entries, self._sums.shares[at] / weights)
        means[self._settled[at]] = centers[at][self._settled[at]]
        return means

    def __getitem__(self, at: slice) -> Array:
        sums = self._fold.dense(self._sums.entries[at], self._sums.shares[at])
        return np.asarray((sums - self._weights[at, None] * self._old(at)) * ~self._settled[at, None])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self[:]
