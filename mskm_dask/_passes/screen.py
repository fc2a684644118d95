"""Centres in 16 bits, which rule out most of them for a row. `_kernels/screen.py` explains how."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mskm_dask._kernels import screen as kernels
from mskm_dask._kernels.cheapest import cheapest_screened
from mskm_dask._kernels.panels import LANES, dot_error, quantise
from mskm_dask._kernels.tiles import aligned
from mskm_dask._passes.tiles import Frame, Tile, tile_spans, zoom_for
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

_PRICE_SLACK = 2.0**-21  # covers the float32 roundings of a price and of the sums that it is in
_LARGEST_PRICE = 1e38


class Quantised(NamedTuple):
    """Vectors as `scales` × `values`, which hold two 16-bit integers each, and their squared lengths."""

    values: Array
    scales: Array
    norms: Array


def quantised(rows: Array) -> Quantised:
    """Quantise padded float32 rows."""
    n, width = rows.shape
    result = Quantised(np.empty((n, width // 2), np.int32), np.empty(n, np.float32), np.empty(n, np.float32))
    quantise(rows, *result)
    return result


def as_panels(values: Array) -> Array:
    """Lay out a multiple of 16 centres as panels."""
    panels = aligned(values.size, values.dtype)[: values.size].reshape(-1, values.shape[1], LANES)
    panels[:] = values.reshape(-1, LANES, values.shape[1]).transpose(0, 2, 1)
    return panels


def view_of(centers: Array, usual: Array | None = None) -> tuple[Array, float]:
    """Return the origin and the zoom of a `Frame` that suits these centres. `usual` numbers a few to lie around it."""
    k, d = centers.shape
    if usual is None:
        usual = np.arange(15) * k // 15
    origin = np.median(centers[usual], axis=0)  # far centres do not drag it
    extent = float(max(centers.max(), -centers.min())) + float(np.abs(origin).max())
    return origin, zoom_for(extent, d)


class Screen:
    """Quantised centres, and the terms that bound a row's distance to each."""

    def __init__(self, centers: Array, d: int) -> None:
        """`centers` are in the kernels' layout, and have d features before their padding."""
        k = len(centers)
        self._centers = centers
        self._origin, self._zoom = view_of(centers[:, :d])
        frame = Frame(Scaling.identity(d), self._origin, self._zoom)
        picks = np.arange(-(-k // LANES) * LANES) % k
        parts = [quantised(frame(centers[picks[at], :d])) for at in tile_spans(len(picks), d)]
        values, scales, norms = map(np.concatenate, zip(*parts, strict=True))
        slack = (d + 32) * 2.0**-24  # of a sum of squares in float32
        self._panels = as_panels(values)
        self._terms = np.array([-2 * scales, norms * (1 - slack), norms * (1 + slack)])
        self._terms[1:, k:] = np.inf
        self._error = dot_error(d)

    def labels(self, tile: Tile) -> Array:
        """Return each row's nearest centre, or UNSURE for the few rows that 16 bits cannot place."""
        labels = np.empty(len(tile.rows), np.int32)
        for at, rows in self._quantised_rows(tile):
            scored = (rows.values, rows.scales, self._panels, self._terms, self._error)
            kernels.screen(tile.rows[at], tile.affine, self._centers, *scored, labels[at])
        return labels

    def cheapest(self, tile: Tile, prices: Array, labels: Array, squares: Array) -> None:
        """Fill each row of `labels` with its cheapest centres, and of `squares` with its distances to them."""
        terms = self._priced_terms(prices)
        for at, rows in self._quantised_rows(tile):
            scored = (rows.values, rows.scales, self._panels, terms, self._error)
            cheapest_screened(tile.rows[at], tile.affine, self._centers, prices, *scored, labels[at], squares[at])

    def _priced_terms(self, prices: Array) -> Array:
        """Return the terms with the prices added to both bounds."""
        if not prices.any():
            return self._terms
        terms = self._terms.copy()
        with np.errstate(over="ignore"):
            zoomed = (prices - prices.min()) * self._zoom * self._zoom
            terms[1, : len(prices)] += np.minimum(zoomed * (1 - _PRICE_SLACK), _LARGEST_PRICE)
            terms[2, : len(prices)] += zoomed * (1 + _PRICE_SLACK)
        return terms

    def _quantised_rows(self, tile: Tile) -> Iterator[tuple[slice, Quantised]]:
        """Yield a tile's rows, seen as the centres are, in parts that stay in the cache."""
        n, d = tile.rows.shape
        offset, factor = tile.affine
        frame = Frame(Scaling("tile", offset[:d], factor[:d]), self._origin, self._zoom)
        for at in tile_spans(n, d):
            yield at, quantised(frame(tile.rows[at]))
