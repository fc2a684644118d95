"""Sparse rows, and the checks that an index array must pass before compiled code follows it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from mskm_dask._errors import InputError
from mskm_dask._types import Array


def is_sparse(value: Any) -> bool:
    """Of SciPy, of pydata sparse, or our own."""
    pydata = type(value).__module__.partition(".")[0] == "sparse" and hasattr(value, "fill_value")
    return pydata or isinstance(value, SparseRows | SparseSlices) or bool(scipy.sparse.issparse(value))


def damaged(name: str, cause: str) -> InputError:
    return InputError(f"{name} is a damaged sparse matrix: {cause}.")


def check_indices(indices: Array, limit: int, count: int, name: str, what: str = "column") -> None:
    """There must be `count` of them, all below `limit`."""
    if indices.shape != (count,) or indices.dtype.kind not in "iu":
        raise damaged(name, f"it has {count:,} values, but {indices.size:,} {what} indices of type {indices.dtype}")
    if count and not 0 <= int(indices.min()) <= int(indices.max()) < limit:
        bad = indices[((indices < 0) | (indices >= limit)).argmax()]
        raise damaged(name, f"it has {limit:,} {what}s, but a {what} index of {bad}")


def check_pointers(indptr: Array, lines: int, count: int, name: str, first: int = 0) -> None:
    """For so many rows from row `first` on, of a matrix with `count` values."""
    if indptr.shape != (lines + 1,) or indptr.dtype.kind not in "iu":
        raise damaged(name, f"its indptr has {indptr.size:,} values of type {indptr.dtype}, not {lines + 1:,} integers")
    bad = (indptr < 0) | (indptr > count)
    bad[1:] |= indptr[1:] < indptr[:-1]
    bad[0] |= first == 0 and indptr[0] != 0
    if bad.any():
        at = int(bad.argmax())
        raise damaged(name, f"indptr[{first + at}] is {indptr[at]}, but indptr must rise from 0 to at most {count:,}")


def _check_matrix(matrix: Any, name: str) -> None:
    """SciPy's conversions trust the indices."""
    shape, words = matrix.shape, ("row", "column")
    if matrix.format == "coo":
        for indices, limit, what in zip((matrix.row, matrix.col), shape, words, strict=True):
            check_indices(indices, limit, len(matrix.data), name, what)
    elif matrix.format in ("csr", "csc", "bsr"):
        shape = np.floor_divide(shape, getattr(matrix, "blocksize", 1))
        minor = int(matrix.format != "csc")
        check_pointers(matrix.indptr, shape[1 - minor], min(len(matrix.data), len(matrix.indices)), name)
        check_indices(matrix.indices[: matrix.indptr[-1]], shape[minor], int(matrix.indptr[-1]), name, words[minor])


def _from_pydata(array: Any, name: str) -> Any:
    if array.fill_value != 0:
        return scipy.sparse.csr_array(array.todense())
    if hasattr(array, "indptr"):
        kind = scipy.sparse.csr_array if tuple(array.compressed_axes) == (0,) else scipy.sparse.csc_array
        matrix = kind(array.shape, dtype=array.dtype)
        matrix.indptr, matrix.indices, matrix.data = array.indptr, array.indices, array.data
        _check_matrix(matrix, name)
        return kind((array.data, array.indices, array.indptr), array.shape)
    array = array.asformat("coo")
    for indices, limit, what in zip(array.coords, array.shape, ("row", "column"), strict=True):
        check_indices(indices, limit, len(array.data), name, what)
    return scipy.sparse.coo_array((array.data, tuple(array.coords)), array.shape)


class SparseRows:
    """CSR rows with checked indices, which passes handle like an array of rows. Slices share memory, unlike SciPy's."""

    ndim = 2

    def __init__(self, indptr: Array, indices: Array, data: Array, width: int) -> None:
        self.indptr, self.indices = indptr.astype(np.int64, copy=False), indices.astype(np.int32, copy=False)
        self.data, self.shape = data, (len(indptr) - 1, int(width))
        self.dtype, self.itemsize, self.nnz = data.dtype, data.itemsize, len(data)
        self.nbytes = self.indptr.nbytes + self.indices.nbytes + data.nbytes

    @classmethod
    def of(cls, block: Any, name: str = "X") -> "SparseRows":
        """Any matrix, with its entries in order, duplicates added up and zeros left out. It stays as it is."""
        if isinstance(block, SparseRows):
            return block
        if not is_sparse(block):
            block = np.asanyarray(block)
            if np.ma.is_masked(block) or block.dtype.kind not in "biu":  # SciPy has no masks and no narrow floats
                single = block.itemsize < 4 or block.dtype == np.float32
                block = np.ma.filled(block.astype(np.float32 if single else np.float64), np.nan)
            block = scipy.sparse.csr_array(block)
        elif scipy.sparse.issparse(block):
            _check_matrix(block, name)
        else:
            block = _from_pydata(block, name)
        block = block.tocsr()
        return cls.tidy(block.indptr, block.indices[: block.indptr[-1]], block.data[: block.indptr[-1]], block.shape[1])

    @classmethod
    def tidy(cls, indptr: Array, indices: Array, data: Array, width: int) -> Self:
        """The same for arrays that have been checked."""
        data = data.astype(scipy_dtype(data.dtype), copy=False)
        rows = cls(indptr, indices, data, width)
        if rows.matrix().has_canonical_format and data.all():
            return rows
        matrix = rows.matrix().copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return cls.viewing(matrix)

    @classmethod
    def empty(cls, n: int, width: int, dtype: Any) -> Self:
        return cls(np.zeros(n + 1, np.int64), np.empty(0, np.int32), np.empty(0, dtype), width)

    @classmethod
    def viewing(cls, matrix: Any) -> Self:
        """A CSR matrix of our own making."""
        return cls(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])

    @classmethod
    def stacked(cls, parts: Sequence["SparseRows"]) -> Self:
        ends = np.cumsum([0, *(part.nnz for part in parts)])
        indptr = np.concatenate([[0], *(part.indptr[1:] + end for part, end in zip(parts, ends, strict=False))])
        indices, data = np.concatenate([p.indices for p in parts]), np.concatenate([p.data for p in parts])
        return cls(indptr, indices, data, parts[0].shape[1])

    def matrix(self) -> Any:
        """As a SciPy array over the same memory, which its constructor would copy."""
        matrix = scipy.sparse.csr_array(self.shape, dtype=self.dtype)
        kind = np.int32 if self.nnz < 2**31 else np.int64
        matrix.data = self.data
        matrix.indptr, matrix.indices = self.indptr.astype(kind), self.indices.astype(kind, copy=False)
        return matrix

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Array) -> "SparseRows":
        if not isinstance(rows, slice):
            return self.take(rows)
        start, stop, _ = rows.indices(len(self))
        indptr = self.indptr[start : max(start, stop) + 1]
        at = slice(indptr[0], indptr[-1])
        return SparseRows(indptr - indptr[0], self.indices[at], self.data[at], self.shape[1])

    def take(self, rows: Array, axis: int = 0) -> "SparseRows":
        return SparseRows.viewing(self.matrix()[rows])

    def copy(self) -> "SparseRows":
        return SparseRows(self.indptr.copy(), self.indices.copy(), self.data.copy(), self.shape[1])

    def with_data(self, data: Array) -> "SparseRows":
        return SparseRows(self.indptr, self.indices, data, self.shape[1])

    def astype(self, dtype: Any, copy: bool = False) -> "SparseRows":
        return self.with_data(self.data.astype(dtype, copy=copy))

    def by_entry(self, values: Array) -> Array:
        """A value for each row, repeated for each of its entries."""
        return np.repeat(values, np.diff(self.indptr))

    def by_row(self, values: Array, reduction: Any = np.add) -> Array:
        """A value for each entry, reduced for each row. An empty row gets zero."""
        result, filled = np.zeros(len(self)), np.flatnonzero(np.diff(self.indptr))
        result[filled] = reduction.reduceat(values, self.indptr[filled], dtype=np.float64)
        return result

    def row_of(self, entries: Any) -> Any:
        return np.searchsorted(self.indptr, entries, "right") - 1

    def used_columns(self) -> Array:
        if self.shape[1] > 32 * self.nnz:
            return np.unique(self.indices)
        used = np.zeros(self.shape[1], bool)
        used[self.indices] = True
        return np.flatnonzero(used).astype(np.int32)

    def narrowed(self, columns: Array) -> "SparseRows":
        """With `columns`, which are in order, numbered from 0. All other entries are in a further column."""
        if self.shape[1] > 32 * self.nnz:
            places: Array = np.searchsorted(columns, self.indices)
            places[np.append(columns, -1)[places] != self.indices] = len(columns)
        else:
            numbers = np.full(self.shape[1], len(columns), np.int32)
            numbers[columns] = np.arange(len(columns))
            places = numbers[self.indices]
        return SparseRows(self.indptr, places, self.data, len(columns))

    def toarray(self) -> Array:
        return np.asarray(self.matrix().toarray())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.astype(dtype or self.dtype).toarray()

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return SparseRows.stacked(*args) if function is np.concatenate else NotImplemented


class SparseSlices(ABC):
    """Sparse rows that are read a slice at a time. `nnz` may be an estimate."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    nnz: int
    ndim = 2

    @abstractmethod
    def read(self, start: int, stop: int) -> SparseRows: ...

    def __getitem__(self, rows: slice) -> SparseRows:
        start, stop, _ = rows.indices(self.shape[0])
        return self.read(start, max(start, stop))


class Blank(SparseSlices):
    """Zeros, in the place of rows that have not been converted."""

    def __init__(self, shape: Any, dtype: Any, nnz: int) -> None:
        self.shape, self.dtype, self.nnz = shape, np.dtype(dtype), nnz

    def read(self, start: int, stop: int) -> SparseRows:
        return SparseRows.empty(stop - start, self.shape[1], self.dtype)


def scipy_dtype(dtype: Any) -> np.dtype[Any]:
    """SciPy has neither float16 nor a foreign byte order."""
    native: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")
    return np.dtype(np.float32) if native == np.float16 else native
