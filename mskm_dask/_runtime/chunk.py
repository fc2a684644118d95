"""A block of rows in the form that kernels take."""

from typing import Any

import numpy as np

from mskm_dask._types import Array
from mskm_dask._types.sparse import SparseRows


def frozen(array: Any, dtype: Any) -> Array:
    """Return a read-only view, empty for None: inputs cannot be changed, and numba compiles for one kind of array."""
    if array is None:
        array = np.empty(0)
    view = np.require(array, dtype, ["C", "A", "E"]).view()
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
        self.start = start
        self.size = size or len(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunk, (self.rows, self.weights, self.start, self.kept, self.size)

    def __sizeof__(self) -> int:
        return int(self.rows.nbytes + self.weights.nbytes + self.kept.nbytes)

    def mass(self) -> Array:
        """Return the weight of each row."""
        if len(self.weights):
            return self.weights
        return np.ones(len(self.rows))

    def positions(self, local: Array) -> Array:
        """Return the row numbers, in the whole data, of some of these rows."""
        if len(self.kept):
            local = self.kept[local]
        return self.start + local

    def spread(self, values: Array, filler: float) -> Array:
        """Return values by row, with `filler` in the places of omitted rows."""
        if len(values) == self.size:
            return values
        result = np.full((self.size, *values.shape[1:]), filler, values.dtype)
        result[self.kept] = values
        return result
