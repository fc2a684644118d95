"""A block of rows in the form that kernels take."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._types import Array
from mskm_dask._types.source import EXACT_INTEGERS, INTEGER_ADVICE, NAN_ADVICE


def frozen(array: Any, dtype: Any) -> Array:
    """A read-only view: inputs cannot be changed, and numba compiles for one kind of array only."""
    view = np.require(np.empty(0) if array is None else array, dtype, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


class Chunk:
    """Rows `start` to `start + size` of the data.

    If some were omitted, `kept` has the offsets of the others; else it is empty. Empty `weights` mean ones.
    """

    def __init__(self, rows: Array, weights: Any = None, start: int = 0, kept: Any = None, size: int = 0) -> None:
        self.rows = frozen(rows, rows.dtype)
        self.weights = frozen(weights, np.float64)
        self.kept = frozen(kept, np.int64)
        self.start, self.size = start, size or len(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunk, (self.rows, self.weights, self.start, self.kept, self.size)

    def __sizeof__(self) -> int:
        return self.rows.nbytes + self.weights.nbytes + self.kept.nbytes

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
        return bool(np.isfinite(rows).all())
    bits, infinity = rows.view(np.int16), np.array(np.inf, rows.dtype).view(np.int16)  # NumPy is slow on 16-bit floats
    return bool(bits.max(initial=0) < infinity and bits.view(np.uint16).max(initial=0) < 0x8000 + int(infinity))


@dataclass(frozen=True)
class Cleaner:
    """Checks and converts raw blocks. For cosine, a row that equals `origin` has no direction and is missing."""

    name: str
    feature_names: tuple[str, ...] | None
    dtype: np.dtype[Any]
    omit: bool
    origin: Array | None = None

    def __call__(self, block: Any, weights: Any, start: int) -> Chunk:
        if hasattr(block, "toarray"):
            block = block.toarray()
        elif hasattr(block, "todense"):
            block = block.todense()
        dtype = self.dtype
        if np.ma.is_masked(block):
            self._check_integers(block.filled(0), start)
            dtype = np.dtype(np.float32) if dtype.itemsize < 4 else dtype
            block = block.astype(dtype).filled(np.nan)
        block = np.asarray(block)
        self._check_integers(block, start)
        rows, absent, kept = np.ascontiguousarray(block, dtype), np.zeros(1, bool), None
        if weights is not None:
            weights = np.ma.filled(np.ma.asarray(weights, np.float64), np.nan)
        if block.dtype.kind not in "biu" and not _finite(rows):
            self._refuse(np.isinf(rows), rows, start, "Input contains infinity, which has no distance.")
            missing = np.isnan(rows)
            if not self.omit:
                self._refuse(missing, rows, start, NAN_ADVICE)
            absent = missing.any(axis=1)
        if self.origin is not None:
            absent = absent | self._without_direction(rows, self.origin, start)
        if absent.any():
            kept = np.flatnonzero(~absent)
            rows, weights = rows[kept], None if weights is None else weights[kept]
        chunk = Chunk(rows, weights, start, kept, len(block))
        if len(bad := np.flatnonzero(~((chunk.weights >= 0) & (chunk.weights < np.inf)))):
            raise InputError(
                f"{self.name}: the weight of row {chunk.positions(bad)[0]} (counting from 0) is "
                f"{chunk.weights[bad[0]]}. sample_weight must be finite and not negative."
            )
        return chunk

    def _without_direction(self, rows: Array, origin: Array, start: int) -> Array:
        found = np.asarray(rows[:, 0] == origin[0])
        column, step = 1, 1
        while column < len(origin) and len(suspects := np.flatnonzero(found)):  # few rows get past a few columns
            found[suspects] = (rows[suspects, column : column + step] == origin[column : column + step]).all(axis=1)
            column, step = column + step, min(2 * step, 64)
        if found.any() and not self.omit:
            raise InputError(
                f"{self.name}: row {start + found.argmax()} (counting from 0) is all zeros"
                f'{" once it is scaled" * bool(origin.any())}, so it has no direction for metric="cosine". '
                'nan_policy="omit" leaves out such rows.'
            )
        return found

    def _check_integers(self, block: Array, start: int) -> None:
        if block.dtype.kind in "iu" and block.dtype.itemsize == 8:
            self._refuse((block > EXACT_INTEGERS) | (block < -EXACT_INTEGERS), block, start, INTEGER_ADVICE)

    def _refuse(self, bad: Array, rows: Array, start: int, advice: str) -> None:
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            named = f" ({self.feature_names[column]!r})" if self.feature_names else ""
            value = str(rows[row, column]).replace("nan", "NaN")
            raise InputError(
                f"{self.name} has {value} at row {start + row}, column {column}{named}, counting from 0. {advice}"
            )
