"""Dense rows in the forms that kernels take: a tile at a time, in float32 or float64, with their scaling."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._kernels.tiles import padded
from mskm_dask._kernels.widen import SPARE, as_bits, mapped_rows, to_float32
from mskm_dask._runtime.chunk import Chunk, frozen
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

# A tile stays in the cache, but must be worth a kernel's set-up.
_TILE_VALUES = 2**16
_TILE_ROWS = 1024


class Tile(NamedTuple):
    """The part `at` of a chunk. Its rows last until the next tile is made.

    `affine` has two padded lines, the offset and the factor that a kernel applies as it reads a row.
    """

    at: slice
    rows: Array
    weights: Array
    affine: Array


def tile_spans(n: int, d: int) -> list[slice]:
    """Cut n rows of d features into tiles."""
    height = max(min(_TILE_ROWS, 2**21 // d + 1), _TILE_VALUES // d)
    return [slice(first, min(first + height, n)) for first in range(0, n, height)]


def floats(rows: Array, buffer: Array | None = None) -> Array:
    """Widen rows of 8 or 16 bits to float32, in `buffer` if there is one. Others are returned as they are."""
    if rows.itemsize >= 4:
        return rows
    if buffer is None:
        buffer = np.empty(rows.size + SPARE, np.float32)
    to_float32(as_bits(frozen(rows, rows.dtype)).reshape(-1), buffer)
    return frozen(buffer[: rows.size].reshape(rows.shape), np.float32)


def float_tiles(rows: Array) -> Iterator[tuple[slice, Array]]:
    """Yield float32 and float64 rows whole, and narrower ones widened a tile at a time."""
    if rows.itemsize >= 4 or not len(rows):
        yield slice(0, len(rows)), floats(rows)
        return
    spans = tile_spans(*rows.shape)
    buffer = np.empty(rows[spans[0]].size + SPARE, np.float32)
    for at in spans:
        yield at, floats(rows[at], buffer)


def scaled_tiles(chunk: Chunk, scaling: Scaling) -> Iterator[Tile]:
    """Yield a dense chunk as tiles, in which kernels see the rows scaled and prepared for the metric."""
    if scaling.geometry.unit_length:
        yield from _unit_tiles(chunk, scaling)
        return
    affine = padded(np.array([scaling.offset, scaling.factor]))
    for at, rows in float_tiles(chunk.rows):
        yield Tile(at=at, rows=rows, weights=chunk.weights[at], affine=affine)


def _unit_tiles(chunk: Chunk, scaling: Scaling) -> Iterator[Tile]:
    """Yield float64 copies at unit length, since no offset and factor can divide a row by its length."""
    n, d = chunk.rows.shape
    if n == 0:
        return
    lines = padded(np.array([scaling.offset, scaling.factor, np.zeros(d)]))
    identity = padded(np.array([np.zeros(d), np.ones(d)]))
    spans = tile_spans(n, d)
    buffer = np.empty(spans[0].stop * d + SPARE)
    for at in spans:
        mapped_rows(as_bits(chunk.rows), d * np.arange(at.start, at.stop), lines, True, 1.0, d, buffer)
        rows = frozen(buffer[: (at.stop - at.start) * d].reshape(-1, d), np.float64)
        yield Tile(at=at, rows=rows, weights=chunk.weights[at], affine=identity)


def zoom_for(extent: float, d: int) -> float:
    """Return a power of two that puts rows of this extent well inside float32's range, most of which is below them."""
    return math.ldexp(1, min(500, 36 - math.frexp(extent * math.sqrt(d))[1]))


class Frame:
    """A map from rows to padded float32 rows that are scaled, then seen from `origin` and multiplied by `zoom`."""

    def __init__(self, scaling: Scaling, origin: Array, zoom: float) -> None:
        self.lines = padded(np.array([scaling.offset, scaling.factor, origin]))
        self.width = self.lines.shape[1]
        self.unit = scaling.geometry.unit_length
        self.origin = origin
        self.zoom = zoom

    def __call__(self, rows: Array, picks: Any = None) -> Array:
        """Map all the rows, or those that `picks` numbers."""
        if picks is None:
            picks = np.arange(len(rows))
        return self.at(rows, rows.shape[1] * picks.astype(np.int64))

    def at(self, rows: Array, starts: Array) -> Array:
        """Map the rows that start so many elements after the first of `rows`."""
        out = np.empty(len(starts) * self.width, np.float32)
        mapped_rows(as_bits(frozen(rows, rows.dtype)), starts, self.lines.copy(), self.unit, self.zoom, self.width, out)
        return out.reshape(len(starts), self.width)

    def of_scaled(self, centers: Array, picks: Any = None) -> Array:
        """Map centres, which are scaled already."""
        return Frame(Scaling.identity(centers.shape[1]), self.origin, self.zoom)(centers, picks)
