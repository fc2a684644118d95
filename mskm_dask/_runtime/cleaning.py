"""Turning a block as it was read into a Chunk: checked, converted, and without the rows that are left out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array
from mskm_dask._types.source import EXACT_INTEGERS, INTEGER_ADVICE, NAN_ADVICE
from mskm_dask._types.sparse import SparseRows, is_sparse

_VALUES_AT_ONCE = 2**18  # whose flags stay in the cache
_MOST_COLUMNS_AT_ONCE = 64


def _no_rows() -> Array:
    """Return a mask that marks no row, whatever their number."""
    return np.zeros(1, bool)


def _all_finite(values: Array) -> bool:
    """Tell whether there is neither NaN nor infinity among floats."""
    if values.itemsize == 2:
        return _all_finite_halves(values)
    flat = values.reshape(-1)
    starts = range(0, len(flat), _VALUES_AT_ONCE)
    return all(np.isfinite(flat[start : start + _VALUES_AT_ONCE]).all() for start in starts)


def _all_finite_halves(values: Array) -> bool:
    """Tell the same from the bits of 16-bit floats, on which NumPy is slow."""
    infinity = int(np.array(np.inf, values.dtype).view(np.int16))
    sign = 0x8000
    positives_finite = values.view(np.int16).max(initial=0) < infinity
    return bool(positives_finite and values.view(np.uint16).max(initial=0) < sign + infinity)


def _values(rows: Any) -> Any:
    """Return the stored values of dense or sparse rows."""
    if isinstance(rows, SparseRows):
        return rows.data
    return rows


def _dense_equal_to(rows: Array, point: Array) -> Array:
    """Mark the rows that equal a point. Few get past the first columns, so ever more are compared at a time."""
    equal = np.asarray(rows[:, 0] == point[0])
    start = 1
    width = 1
    while start < len(point) and equal.any():
        suspects = np.flatnonzero(equal)
        columns = slice(start, start + width)
        equal[suspects] = (rows[suspects, columns] == point[columns]).all(axis=1)
        start += width
        width = min(2 * width, _MOST_COLUMNS_AT_ONCE)
    return equal


def _sparse_equal_to(rows: SparseRows, point: Array) -> Array:
    """Mark the sparse rows that equal a point."""
    equal: Array = np.diff(rows.indptr) == np.count_nonzero(point)
    suspects = np.flatnonzero(equal)
    if len(suspects):
        some = rows.take(suspects)
        differences = some.by_row(some.data != point.take(some.indices, mode="clip"))
        equal[suspects] = differences == 0
    return equal


@dataclass(frozen=True)
class Cleaner:
    """Checks and converts raw blocks. Missing rows are left out if `omit`, and are an error otherwise.

    For cosine, a row that equals `origin` has no direction, and counts as missing.
    """

    name: str
    feature_names: tuple[str, ...] | None
    dtype: np.dtype[Any]
    omit: bool
    origin: Array | None = None
    sparse: bool = False
    used: Array | None = None  # the columns of sparse rows to keep, which are all that have entries

    def __call__(self, block: Any, weights: Any, start: int) -> Chunk:
        """Return the chunk of a block whose first row is row `start` of the data."""
        convert = self._sparse if self.sparse else self._dense
        rows, left_out = convert(block, start)
        size = len(rows)
        if weights is not None:
            weights = np.ma.filled(np.ma.asarray(weights, np.float64), np.nan)
        kept = None
        if left_out.any():
            kept = np.flatnonzero(~left_out)
            rows = rows[kept].astype(self.dtype, copy=False)  # a mask may have widened them
            if weights is not None:
                weights = weights[kept]
        chunk = Chunk(rows, weights, start, kept, size)
        if chunk.sparse and rows.indices.max(initial=0) >= rows.shape[1]:
            raise InputError(f"{self.name} has changed: it has values in a column that was empty at first.")
        self._check_weights(chunk)
        return chunk

    def _dense(self, block: Any, start: int) -> tuple[Any, Array]:
        """Return a block as dense rows, and a mask of those that are left out."""
        if is_sparse(block):
            block = SparseRows.of(block, self.name).toarray()
        dtype = self.dtype
        if np.ma.is_masked(block):
            self._check_integers(block.filled(0), start)
            if dtype.itemsize < 4:  # a narrow type may have no NaN
                dtype = np.dtype(np.float32)
            block = block.astype(dtype).filled(np.nan)
        block = np.asarray(block)
        self._check_integers(block, start)
        rows = np.ascontiguousarray(block, dtype)
        left_out = _no_rows()
        if block.dtype.kind not in "biu":
            left_out = self._missing(rows, start)
        if self.origin is not None:
            at_origin = _dense_equal_to(rows, self.origin)
            self._check_directions(at_origin, self.origin, start)
            left_out = left_out | at_origin
        return rows, left_out

    def _sparse(self, block: Any, start: int) -> tuple[Any, Array]:
        """Return a block as sparse rows, and a mask of those that are left out."""
        rows = SparseRows.of(block, self.name)
        self._check_integers(rows, start)
        rows = rows.astype(self.dtype)
        left_out = self._missing(rows, start)
        if self.used is not None:
            rows = rows.narrowed(self.used)
        if self.origin is not None:
            at_origin = _sparse_equal_to(rows, self.origin)
            self._check_directions(at_origin, self.origin, start)
            left_out = left_out | at_origin
        return rows, left_out

    def _missing(self, rows: Any, start: int) -> Array:
        """Mark the rows with NaN, or refuse them unless `omit`. Infinity is always refused."""
        values = _values(rows)
        if _all_finite(values):
            return _no_rows()
        self._refuse(np.isinf(values), rows, start, "Input contains infinity, which has no distance.")
        is_nan: Array = np.isnan(values)
        if not self.omit:
            self._refuse(is_nan, rows, start, NAN_ADVICE)
        if isinstance(rows, SparseRows):
            return rows.by_row(is_nan) > 0
        return np.asarray(is_nan.any(axis=1))

    def _check_directions(self, at_origin: Array, origin: Array, start: int) -> None:
        """Refuse the marked rows, which have no direction, unless `omit`."""
        if self.omit or not at_origin.any():
            return
        when = " once it is scaled" if origin.any() else ""
        raise InputError(
            f"{self.name}: row {start + at_origin.argmax()} (counting from 0) is all zeros{when}, so it has no "
            'direction for `metric="cosine"`. `nan_policy="omit"` leaves out such rows.'
        )

    def _check_weights(self, chunk: Chunk) -> None:
        """Refuse a weight that is negative or not finite."""
        valid = (chunk.weights >= 0) & (chunk.weights < np.inf)
        if valid.all():
            return
        bad = np.flatnonzero(~valid)
        raise InputError(
            f"{self.name}: the weight of row {chunk.positions(bad)[0]} (counting from 0) is "
            f"{chunk.weights[bad[0]]}. sample_weight must be finite and not negative."
        )

    def _check_integers(self, block: Any, start: int) -> None:
        """Refuse integers that float64 would round."""
        if block.dtype.kind in "iu" and block.dtype.itemsize == 8:
            values = _values(block)
            self._refuse((values > EXACT_INTEGERS) | (values < -EXACT_INTEGERS), block, start, INTEGER_ADVICE)

    def _refuse(self, bad: Array, rows: Any, start: int, advice: str) -> None:
        """Raise an error that names the first of the marked values, if there is any."""
        if not bad.any():
            return
        index = np.unravel_index(bad.argmax(), bad.shape)
        if isinstance(rows, SparseRows):
            row = rows.row_of(index[0])
            column = rows.indices[index]
        else:
            row, column = index
        named = f" ({self.feature_names[column]!r})" if self.feature_names else ""
        value = str(_values(rows)[index]).replace("nan", "NaN")
        raise InputError(
            f"{self.name} has {value} at row {start + row}, column {column}{named}, counting from 0. {advice}"
        )
