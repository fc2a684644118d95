"""Reading rows into vectors, and exact distances from them.

Kernels take a chunk's raw `rows` (float32 or float64) and an `affine` of two lines, offset and factor.
The scaled row is `(row - offset) * factor`; it exists only in registers. `affine` and `centers` are
float64, and padded with zeros to a multiple of eight columns.
"""

from typing import Any

import numba
import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import (
    TILE64,
    fma,
    if_less,
    like,
    load,
    load8,
    load8_part,
    mul,
    opaque,
    prefetch,
    store,
    store_transposed,
    sub,
    total,
    touch,
    widen,
)
from mskm_dask._types import Array


def padded(matrix: Array) -> Array:
    """A float64 copy in the layout that kernels take."""
    result = np.zeros((matrix.shape[0], -(-matrix.shape[1] // 8) * 8))
    result[:, : matrix.shape[1]] = matrix
    return result


def aligned(size: int, dtype: Any) -> Array:
    """Room for at least `size` elements, starting on a cache line."""
    buffer: Array = np.empty(size + 16, dtype)
    return buffer[np.int64(-np.int64(buffer.ctypes.data) & 63) // buffer.itemsize :]


scratch = numba.njit(aligned)  # the same, inside a kernel


@numba.njit  # type: ignore[untyped-decorator]
def tile_scratch(centers: Array) -> tuple[Array, Array]:
    """The `tile` and `out` of `tile_distances`."""
    return scratch(centers.shape[1] * TILE64, np.float64), scratch(len(centers) * TILE64, np.float64)


@inline
def raw_octet(rows: Array, i: int, j: int) -> Any:
    """Features j to j + 7 of row i. Tiles run past the last row, which then stands in."""
    n, d = rows.shape
    return load8_part(rows, min(i, n - 1) * d + j, d - j)


@inline
def scaled_octet(rows: Array, affine: Array, i: int, j: int) -> Any:
    return mul(sub(widen(raw_octet(rows, i, j)), load8(affine, j)), load8(affine, affine.shape[1] + j))


def tile_filler(octet: Any, height: int) -> Any:
    """A helper that stores `height` rows, as `octet` reads them, feature by feature."""

    def fill(rows: Array, affine: Array, first: int, tile: Array) -> None:
        for j in range(0, rows.shape[1], 8):
            r = 0
            while r < height:
                i = first + r
                a, b = octet(rows, affine, i, j), octet(rows, affine, i + 1, j)
                c, d = octet(rows, affine, i + 2, j), octet(rows, affine, i + 3, j)
                e, f = octet(rows, affine, i + 4, j), octet(rows, affine, i + 5, j)
                g, h = octet(rows, affine, i + 6, j), octet(rows, affine, i + 7, j)
                store_transposed(tile, j * height + r, height, (a, b, c, d, e, f, g, h))
                r = opaque(r + 8)

    fill.__qualname__ = f"fill_{octet.__name__}"
    return inline(fill)


_fill_scaled = tile_filler(scaled_octet, TILE64)


@inline
def fetch_step(rows: Array, height: int, turns: int) -> int:
    """With this, `fetch_some` covers a tile in so many turns through the features, if any step can."""
    return min(64 // rows.itemsize, -(-height // max(1, 2 * turns)))


@inline
def fetch_some(rows: Array, at: int, step: int) -> int:
    """A little more of the next tile. The hardware does not foresee its strided loads, and drops a burst of hints."""
    prefetch(rows, at)
    prefetch(rows, at + step)
    return at + 2 * step


@inline
def fetch_rest(rows: Array, at: int, stop_row: int) -> None:
    for line in range(at, min(len(rows), stop_row) * rows.shape[1], 64 // rows.itemsize):
        touch(rows, line)


@inline
def add_square(x: Any, y: Any, squares: Any) -> Any:
    difference = sub(x, y)
    return fma(difference, difference, squares)


@inline
def row_distance(rows: Array, affine: Array, i: Any, centers: Array, c: Any) -> Any:
    """The squared distance from one row to one centre."""
    width = centers.shape[1]
    squares = like(load8(affine, 0), 0)
    for j in range(0, width, 8):
        squares = add_square(scaled_octet(rows, affine, i, j), load8(centers, c * width + j), squares)
    return total(squares)


@inline
def tile_distances(rows: Array, affine: Array, first: int, centers: Array, tile: Array, out: Array) -> None:
    """Squared distances from TILE64 rows to every centre, at `out[centre * TILE64 + row]`."""
    _fill_scaled(rows, affine, first, tile)
    last, ahead = len(centers) - 1, (first + TILE64) * rows.shape[1]
    step = fetch_step(rows, TILE64, last // 4 + 1)
    for a in range(0, len(centers), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        to_a = to_b = to_c = to_d = like(load(tile, 0), 0)
        for j in range(rows.shape[1]):
            x, ahead = load(tile, j * TILE64), fetch_some(rows, ahead, step)
            to_a, to_b = add_square(x, like(x, centers[a, j]), to_a), add_square(x, like(x, centers[b, j]), to_b)
            to_c, to_d = add_square(x, like(x, centers[c, j]), to_c), add_square(x, like(x, centers[d, j]), to_d)
        store(out, a * TILE64, to_a)
        store(out, b * TILE64, to_b)
        store(out, c * TILE64, to_c)
        store(out, d * TILE64, to_d)
    fetch_rest(rows, ahead, first + 2 * TILE64)


@inline
def minimum(x: Any, y: Any) -> Any:
    return if_less(x, y, x, y)


@inline
def keep_two_nearest(score: Any, center: int, best: Any, second: Any, label: Any) -> Any:
    """Update (best, second, label) with one more centre. On a tie the earlier centre stays."""
    second = minimum(if_less(score, best, best, score), second)
    return minimum(score, best), second, if_less(score, best, like(score, center), label)


@inline
def two_nearest(distances: Array, count: int, floor: Any, out: Array) -> None:
    """Store three vectors over the first `count` centres: best, second (at most `floor`) and label."""
    best, second, label = like(floor, np.inf), floor, like(floor, 0)
    for c in range(count):
        best, second, label = keep_two_nearest(load(distances, c * TILE64), c, best, second, label)
    store(out, 0, best)
    store(out, TILE64, second)
    store(out, 2 * TILE64, label)


@kernel
def all_distances(rows: Array, affine: Array, centers: Array, out: Array) -> None:
    """Fill `out[row, centre]` with squared distances."""
    tile, distances = tile_scratch(centers)
    for first in range(0, len(rows), TILE64):
        tile_distances(rows, affine, first, centers, tile, distances)
        for r in range(min(TILE64, len(rows) - first)):
            for c in range(len(centers)):
                out[first + r, c] = distances[c * TILE64 + r]
