"""Wide dense rows and many centres, most of which a 16-bit screen rules out. The labels are still exact."""

import numpy as np

from mskm_dask._kernels import nearest as kernels
from mskm_dask._kernels.screen import UNSURE, add_labelled
from mskm_dask._passes.index.base import Nearest, Totals
from mskm_dask._passes.index.dense import NO_SUMS, DenseIndex, unfilled
from mskm_dask._passes.tiles import Tile
from mskm_dask._runtime.chunk import Chunk, frozen
from mskm_dask._types import Array


class ScreenedIndex(DenseIndex):
    """The centres, and a quantised copy of them."""

    @staticmethod
    def suits(k: int, d: int) -> bool:
        """Say whether screening pays. With fewer centres or features, quantising a row takes longer than it saves."""
        return k >= 256 and d >= 32 and k * d >= 2**15

    def nearest(self, chunk: Chunk) -> Nearest:
        return self._label_and_measure(chunk, NO_SUMS)

    def labels(self, chunk: Chunk) -> Array:
        labels = np.empty(len(chunk.rows), np.int32)
        for tile, _ in self.kernel_inputs(chunk):
            labels[tile.at] = self._tile_labels(tile)
        return labels

    def totals(self, chunk: Chunk, *, by_row: bool) -> tuple[Totals, Nearest]:
        sums = self._zero_sums(chunk)
        found = self._label_and_measure(chunk, sums)
        return Totals.of(sums, chunk, found, self.k), found

    def _label_and_measure(self, chunk: Chunk, sums: Array) -> Nearest:
        """Label the rows, and add them to `sums` unless that is empty. Each tile is prepared once for both."""
        found = unfilled(len(chunk.rows))
        for tile, centers in self.kernel_inputs(chunk):
            labels = self._tile_labels(tile)
            found.labels[tile.at] = labels
            add_labelled(tile.rows, tile.weights, tile.affine, centers, labels, found.squares[tile.at], sums)
        return found

    def _tile_cheapest(self, tile: Tile, prices: Array, labels: Array, squares: Array) -> None:
        self._screen.cheapest(tile, prices, labels, squares)

    def _tile_labels(self, tile: Tile) -> Array:
        """Label a tile by the screen, and the few rows that it cannot place by every centre."""
        labels = self._screen.labels(tile)
        unsure = np.flatnonzero(labels == UNSURE)
        if len(unsure):
            rows = frozen(tile.rows[unsure], tile.rows.dtype)
            rest = unfilled(len(unsure))
            kernels.assign(rows, tile.weights[:0], tile.affine, self.padded_centers, NO_SUMS, *rest)
            labels[unsure] = rest.labels
        return labels
