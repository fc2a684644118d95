"""How kernels see a chunk: as float32 or float64 rows, and a scaling that they apply on the fly."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._kernels.tiles import padded
from mskm_dask._kernels.widen import SPARE, as_bits, mapped_rows, to_float32
from mskm_dask._passes.sparse import Fold, Indexed
from mskm_dask._runtime.chunk import Chunk, frozen
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

_TILE_VALUES, _TILE_ROWS = 2**16, 1024  # a tile stays in the cache, but must be worth a kernel's set-up


class Tile(NamedTuple):
    """The part `at` of a chunk. Its rows last until the next tile is made."""

    at: slice
    rows: Array
    weights: Array
    affine: Array


def tile_spans(n: int, d: int) -> list[slice]:
    height = max(min(_TILE_ROWS, 2**21 // d + 1), _TILE_VALUES // d)
    return [slice(first, min(first + height, n)) for first in range(0, n, height)]


def floats(rows: Array, room: Array | None = None) -> Array:
    """Narrow rows in float32, and others as they are."""
    if rows.itemsize >= 4:
        return rows
    room = np.empty(rows.size + SPARE, np.float32) if room is None else room
    to_float32(as_bits(frozen(rows, rows.dtype)).reshape(-1), room)
    return frozen(room[: rows.size].reshape(rows.shape), np.float32)


def float_tiles(rows: Array) -> Iterator[tuple[slice, Array]]:
    """Floats whole, and narrow rows a tile at a time."""
    if rows.itemsize >= 4 or not len(rows):
        yield slice(0, len(rows)), floats(rows)
        return
    spans = tile_spans(*rows.shape)
    room = np.empty(rows[spans[0]].size + SPARE, np.float32)
    for at in spans:
        yield at, floats(rows[at], room)


def zoom_for(extent: float, d: int) -> float:
    """A power of two that puts rows of this extent well inside float32's range, with most of the range below them."""
    return math.ldexp(1, min(500, 36 - math.frexp(extent * math.sqrt(d))[1]))


class Frame:
    """A map from rows to padded float32 rows that are scaled, then seen from `origin` and multiplied by `zoom`."""

    def __init__(self, scaling: Scaling, origin: Array, zoom: float) -> None:
        self.lines = padded(np.array([scaling.offset, scaling.factor, origin]))
        self.unit, self.origin, self.zoom, self.width = scaling.unit, origin, zoom, self.lines.shape[1]

    def __call__(self, rows: Array, picks: Any = None) -> Array:
        picks = np.arange(len(rows)) if picks is None else picks
        out = np.empty(len(picks) * self.width, np.float32)
        mapped_rows(as_bits(frozen(rows, rows.dtype)), picks, self.lines.copy(), self.unit, self.zoom, self.width, out)
        return out.reshape(len(picks), self.width)

    def of_scaled(self, centers: Array, picks: Any = None) -> Array:
        return Frame(Scaling.identity(centers.shape[1]), self.origin, self.zoom)(centers, picks)


class Lens:
    def __init__(self, scaling: Scaling) -> None:
        self.scaling = scaling

    @cached_property
    def _affine(self) -> Array:
        return padded(np.array([self.scaling.offset, self.scaling.factor]))

    def indexed(self, centers: Array | Indexed) -> Indexed:
        """For sparse rows."""
        return centers if isinstance(centers, Indexed) else Indexed(centers, Fold(self.scaling))

    def centers(self, centers: Array) -> Array:
        """In the kernels' layout. A cosine ignores how float32 rounded their length."""
        return padded(self.scaling.project(centers.astype(np.float64)) if self.scaling.unit else centers)

    def tiles(self, chunk: Chunk) -> Iterator[Tile]:
        if not self.scaling.unit:
            for at, rows in float_tiles(chunk.rows):
                yield Tile(at, rows, chunk.weights[at], self._affine)
            return
        n, d = chunk.rows.shape
        lines = padded(np.array([self.scaling.offset, self.scaling.factor, np.zeros(d)]))
        identity, spans = padded(np.array([np.zeros(d), np.ones(d)])), tile_spans(n, d)
        room = np.empty(spans[0].stop * d + SPARE if n else 0)
        for at in spans:
            mapped_rows(as_bits(chunk.rows), np.arange(at.start, at.stop), lines, True, 1.0, d, room)
            rows = frozen(room[: (at.stop - at.start) * d].reshape(-1, d), np.float64)
            yield Tile(at, rows, chunk.weights[at], identity)
