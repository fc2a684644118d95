"""Rows of any stored type as floats, a few at a time, so that the other kernels are compiled for floats alone."""

import math

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import fma, like, load8, load8_part, mul, narrow_to, prefetch, store, sub, total, widen
from mskm_dask._kernels.tiles import scratch
from mskm_dask._types import Array
from mskm_dask._types.source import is_bfloat16

SPARE = 8  # elements past the last row that `mapped_rows` may write


def as_bits(rows: Array) -> Array:
    """numba has no 16-bit floats. `simd.widen` takes uint16 for float16, and int16 for bfloat16."""
    return rows if rows.itemsize != 2 else rows.view(np.int16 if is_bfloat16(rows.dtype) else np.uint16)


@kernel
def to_float32(values: Array, out: Array) -> None:
    whole = len(values) // 8 * 8
    for at in range(0, whole, 8):
        store(out, at, narrow_to(out, widen(load8(values, at))))
    store(out, whole, narrow_to(out, widen(load8_part(values, whole, len(values) - whole))))


@inline
def _inverse_length(line: Array, width: int, squares: float) -> float:
    """If squares left the range of floats, this first divides the line by its largest value."""
    if not 1e-280 < squares < 1e280:
        largest, squares = 0.0, 0.0
        for j in range(width):
            largest = max(largest, abs(line[j]))
        for j in range(width):
            line[j] /= largest
            squares += line[j] * line[j]
    return 1 / math.sqrt(squares)


@kernel
def mapped_rows(rows: Array, starts: Array, frame: Array, unit: bool, zoom: float, stride: int, out: Array) -> None:
    """Write some rows `stride` apart: scaled, at unit length if `unit`, less an origin, times `zoom`.

    `starts` count the elements from the first of `rows` to each of those, which may lie in other arrays of its type.
    `frame` has three padded lines: the scaling's offset and factor, and the origin.
    """
    d, width = rows.shape[1], frame.shape[1]
    line = scratch(width, np.float64)
    for r, start in enumerate(starts):
        following = starts[min(r + 1, len(starts) - 1)]
        squares = like(load8(frame, 0), 0)
        for j in range(0, width, 8):
            prefetch(rows, following + j)
            raw = load8(rows, start + j) if j + 8 <= d else load8_part(rows, start + j, d - j)
            x = mul(sub(widen(raw), load8(frame, j)), load8(frame, width + j))
            store(line, j, x)
            if unit:
                squares = fma(x, x, squares)
        shrink = like(squares, _inverse_length(line, width, total(squares)) if unit else 1.0)
        for j in range(0, width, 8):
            x = sub(mul(load8(line, j), shrink), load8(frame, 2 * width + j))
            store(out, r * stride + j, narrow_to(out, mul(x, like(x, zoom))))
