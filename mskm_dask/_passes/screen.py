"""Exact labels for wide rows and many centres. `_kernels/screen.py` explains the screening."""

from typing import NamedTuple

import numpy as np

from mskm_dask._kernels import screen as kernels
from mskm_dask._kernels.panels import LANES, dot_error, quantise
from mskm_dask._kernels.tiles import aligned
from mskm_dask._passes.tiles import Frame, Tile, tile_spans, zoom_for
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling


class Quantised(NamedTuple):
    values: Array
    scales: Array
    norms: Array


def quantised(rows: Array) -> Quantised:
    """Of padded float32 rows."""
    n, width = rows.shape
    result = Quantised(np.empty((n, width // 2), np.int32), np.empty(n, np.float32), np.empty(n, np.float32))
    quantise(rows, *result)
    return result


def as_panels(values: Array) -> Array:
    """Of a multiple of 16 centres."""
    panels = aligned(values.size, values.dtype)[: values.size].reshape(-1, values.shape[1], LANES)
    panels[:] = values.reshape(-1, LANES, values.shape[1]).transpose(0, 2, 1)
    return panels


class Screen:
    """Centres, prepared for a chunk's tiles."""

    def __init__(self, centers: Array, d: int) -> None:
        """`centers` are in the kernels' layout."""
        k, self._centers = len(centers), centers
        self._origin = np.median(centers[np.arange(15) * k // 15, :d], axis=0)  # far centres do not drag it
        extent = max(centers.max(), -centers.min()) + np.abs(self._origin).max()
        self._zoom = zoom_for(extent, d)
        frame, picks = Frame(Scaling.identity(d), self._origin, self._zoom), np.arange(-(-k // LANES) * LANES) % k
        rows = centers if d == centers.shape[1] else np.ascontiguousarray(centers[:, :d])
        parts = [quantised(frame(rows, picks[at])) for at in tile_spans(len(picks), d)]
        values, scales, norms = map(np.concatenate, zip(*parts, strict=True))
        slack = (d + 32) * 2.0**-24  # of a sum of squares in float32
        self._panels, self._terms = as_panels(values), np.array([-2 * scales, norms * (1 - slack), norms * (1 + slack)])
        self._terms[1:, k:] = np.inf

    def labels(self, tile: Tile) -> Array:
        """With UNSURE for the few rows that 16 bits cannot place."""
        (n, d), (offset, factor) = tile.rows.shape, tile.affine
        frame = Frame(Scaling("tile", offset[:d], factor[:d]), self._origin, self._zoom)
        labels = np.empty(n, np.int32)
        for at in tile_spans(n, d):
            values, scales, _ = quantised(frame(tile.rows[at]))
            scored = (values, scales, self._panels, self._terms, dot_error(d))
            kernels.screen(tile.rows[at], tile.affine, self._centers, *scored, labels[at])
        return labels
