"""A block of rows in the form that kernels take."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._types import Array
from mskm_dask._types.source import EXACT_INTEGERS, INTEGER_ADVICE, NAN_ADVICE
from mskm_dask._types.sparse import SparseRows, is_sparse

_CHECKED = 2**18


def frozen(array: Any, dtype: Any) -> Array:
    """A read-only view: inputs cannot be changed, and numba compiles for one kind of array only."""
    view = np.require(np.empty(0) if array is None else array, dtype, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


class Chunk:
    """Rows `start` to `start + size` of the data.

    If some were omitted, `kept` has the offsets of the others; else it is empty. Empty `weights` mean ones.
    """

    def __init__(self, rows: Any, weights: Any = None, start: int = 0, kept: Any = None, size: int = 0) -> None:
        self.sparse = isinstance(rows, SparseRows)
        self.rows: Any = rows if self.sparse else frozen(rows, rows.dtype)
        self.weights = frozen(weights, np.float64)
        self.kept = frozen(kept, np.int64)
        self.start, self.size = start, size or len(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunk, (self.rows, self.weights, self.start, self.kept, self.size)

    def __sizeof__(self) -> int:
        return int(self.rows.nbytes + self.weights.nbytes + self.kept.nbytes)

    def mass(self) -> Array:
        return self.weights if len(self.weights) else np.ones(len(self.rows))

    def positions(self, local: Array) -> Array:
        """The row numbers, in the whole data, of some of these rows."""
        return self.start + (self.kept[local] if len(self.kept) else local)

    def spread(self, values: Array, filler: float) -> Array:
        """Values by row, with `filler` in the places of omitted rows."""
        if len(values) == self.size:
            return values
        result = np.full((self.size, *values.shape[1:]), filler, values.dtype)
        result[self.kept] = values
        return result


def _finite(rows: Array) -> bool:
    if rows.itemsize != 2:
        flat = rows.reshape(-1)  # by parts, so that the flags stay in the cache
        return all(np.isfinite(flat[at : at + _CHECKED]).all() for at in range(0, len(flat), _CHECKED))
    bits, infinity = rows.view(np.int16), np.array(np.inf, rows.dtype).view(np.int16)  # NumPy is slow on 16-bit floats
    return bool(bits.max(initial=0) < infinity and bits.view(np.uint16).max(initial=0) < 0x8000 + int(infinity))


def _values(rows: Any) -> Any:
    return rows.data if isinstance(rows, SparseRows) else rows


def _equal_to(rows: Array, origin: Array) -> Array:
    found = np.asarray(rows[:, 0] == origin[0])
    column, step = 1, 1
    while column < len(origin) and len(suspects := np.flatnonzero(found)):  # few rows get past a few columns
        found[suspects] = (rows[suspects, column : column + step] == origin[column : column + step]).all(axis=1)
        column, step = column + step, min(2 * step, 64)
    return found


@dataclass(frozen=True)
class Cleaner:
    """Checks and converts raw blocks. For cosine, a row that equals `origin` has no direction and is missing."""

    name: str
    feature_names: tuple[str, ...] | None
    dtype: np.dtype[Any]
    omit: bool
    origin: Array | None = None
    sparse: bool = False
    used: Array | None = None  # the columns of sparse rows to keep, which are all that have entries

    def __call__(self, block: Any, weights: Any, start: int) -> Chunk:
        rows, absent = self._sparse(block, start) if self.sparse else self._dense(block, start)
        size, kept = len(rows), None
        if weights is not None:
            weights = np.ma.filled(np.ma.asarray(weights, np.float64), np.nan)
        if absent.any():
            kept = np.flatnonzero(~absent)
            rows, weights = rows[kept], None if weights is None else weights[kept]
        chunk = Chunk(rows, weights, start, kept, size)
        if chunk.sparse and chunk.rows.indices.max(initial=0) >= rows.shape[1]:
            raise InputError(f"{self.name} has changed: it has values in a column that was empty at first.")
        if len(bad := np.flatnonzero(~((chunk.weights >= 0) & (chunk.weights < np.inf)))):
            raise InputError(
                f"{self.name}: the weight of row {chunk.positions(bad)[0]} (counting from 0) is "
                f"{chunk.weights[bad[0]]}. sample_weight must be finite and not negative."
            )
        return chunk

    def _dense(self, block: Any, start: int) -> tuple[Any, Array]:
        """The rows, and which of them are left out."""
        if is_sparse(block):
            block = SparseRows.of(block, self.name).toarray()
        dtype = self.dtype
        if np.ma.is_masked(block):
            self._check_integers(block.filled(0), start)
            dtype = np.dtype(np.float32) if dtype.itemsize < 4 else dtype
            block = block.astype(dtype).filled(np.nan)
        block = np.asarray(block)
        self._check_integers(block, start)
        rows = np.ascontiguousarray(block, dtype)
        absent = np.zeros(1, bool) if block.dtype.kind in "biu" else self._missing(rows, start)
        if self.origin is not None:
            absent = absent | self._without_direction(_equal_to(rows, self.origin), self.origin, start)
        return rows, absent

    def _sparse(self, block: Any, start: int) -> tuple[Any, Array]:
        rows = SparseRows.of(block, self.name)
        self._check_integers(rows, start)
        rows = rows.astype(self.dtype)
        absent = self._missing(rows, start)
        rows = rows if self.used is None else rows.narrowed(self.used)
        if (origin := self.origin) is not None:
            counts = np.diff(rows.indptr)
            if len(found := np.flatnonzero(equal := counts == np.count_nonzero(origin))):
                some = rows.take(found)
                equal[found] = some.by_row(some.data != origin.take(some.indices, mode="clip")) == 0
            absent = absent | self._without_direction(equal, origin, start)
        return rows, absent

    def _missing(self, rows: Any, start: int) -> Array:
        values = _values(rows)
        if _finite(values):
            return np.zeros(1, bool)
        self._refuse(np.isinf(values), rows, start, "Input contains infinity, which has no distance.")
        missing: Array = np.isnan(values)
        if not self.omit:
            self._refuse(missing, rows, start, NAN_ADVICE)
        return np.asarray(missing.any(axis=1) if values is rows else rows.by_row(missing) > 0)

    def _without_direction(self, found: Array, origin: Array, start: int) -> Array:
        if found.any() and not self.omit:
            raise InputError(
                f"{self.name}: row {start + found.argmax()} (counting from 0) is all zeros"
                f'{" once it is scaled" * bool(origin.any())}, so it has no direction for metric="cosine". '
                'nan_policy="omit" leaves out such rows.'
            )
        return found

    def _check_integers(self, block: Any, start: int) -> None:
        if block.dtype.kind in "iu" and block.dtype.itemsize == 8:
            values = _values(block)
            self._refuse((values > EXACT_INTEGERS) | (values < -EXACT_INTEGERS), block, start, INTEGER_ADVICE)

    def _refuse(self, bad: Array, rows: Any, start: int, advice: str) -> None:
        if bad.any():
            at = np.unravel_index(bad.argmax(), bad.shape)
            row, column = at if bad.ndim == 2 else (rows.row_of(at[0]), rows.indices[at])
            named = f" ({self.feature_names[column]!r})" if self.feature_names else ""
            value = str(_values(rows)[at]).replace("nan", "NaN")
            raise InputError(
                f"{self.name} has {value} at row {start + row}, column {column}{named}, counting from 0. {advice}"
            )
