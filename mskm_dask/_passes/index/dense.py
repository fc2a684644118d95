"""Dense rows, each compared with every centre. `_kernels/nearest.py` explains how."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mskm_dask._kernels import nearest as kernels
from mskm_dask._kernels.cheapest_few import MOST_CENTERS, cheapest_of_few
from mskm_dask._kernels.screen import add_labelled
from mskm_dask._kernels.tiles import all_distances, padded
from mskm_dask._passes.index.base import CenterIndex, Nearest, Totals
from mskm_dask._passes.screen import Screen
from mskm_dask._passes.tiles import Tile, scaled_tiles
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

# Kernels leave out an output that is empty.
NO_SUMS = np.empty((0, 0))
_NO_LABELS = np.empty(0, np.int32)
_NO_SQUARES = np.empty(0)

_LONGEST_LIST = 16  # every centre passes through a row's whole list, so for longer ones the screen is quicker
_FLOAT32_SUMS = 2**22  # from so many values on, narrow rows are summed in float32: several tables are in flight


class DenseIndex(CenterIndex):
    """The centres as they are. Its sums are the weighted differences of the rows from their centres."""

    def __init__(self, centers: Array, scaling: Scaling) -> None:
        super().__init__(len(centers), scaling)
        self.centers = centers

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the centres travel. What is derived from them is larger, and quick to derive again."""
        return type(self), (self.centers, self.scaling)

    @cached_property
    def padded_centers(self) -> Array:
        """The centres in the kernels' layout."""
        return padded(self.scaling.geometry.for_kernels(self.centers))

    @cached_property
    def _screen(self) -> Screen:
        return Screen(self.padded_centers, self.centers.shape[1])

    def nearest(self, chunk: Chunk) -> Nearest:
        found = unfilled(len(chunk.rows))
        self._assign(chunk, NO_SUMS, found)
        return found

    def labels(self, chunk: Chunk) -> Array:
        labels = np.empty(len(chunk.rows), np.int32)
        self._assign(chunk, NO_SUMS, Nearest(labels, _NO_SQUARES))
        return labels

    def cheapest(self, chunk: Chunk, m: int, prices: Array | None = None) -> Nearest:
        found = unfilled((len(chunk.rows), m))
        prices = price_list(prices, self.k)
        for tile in scaled_tiles(chunk, self.scaling):
            self._tile_cheapest(tile, prices, found.labels[tile.at], found.squares[tile.at])
        return found

    def squares(self, chunk: Chunk) -> Array:
        squares = np.empty((len(chunk.rows), self.k))
        for tile in scaled_tiles(chunk, self.scaling):
            all_distances(tile.rows, tile.affine, self.padded_centers, squares[tile.at])
        return squares

    def totals(self, chunk: Chunk, *, by_row: bool) -> tuple[Totals, Nearest | None]:
        table = np.zeros((self.k, self.padded_centers.shape[1] + 2))
        found = unfilled(len(chunk.rows)) if by_row else None
        self._assign(chunk, table, found or Nearest(_NO_LABELS, _NO_SQUARES))
        totals = Totals(
            sums=table[:, : kernels.WEIGHT], weights=table[:, kernels.WEIGHT], squares=table[:, kernels.COST]
        )
        return totals, found

    def totals_for(self, chunk: Chunk, labels: Array) -> tuple[Totals, Nearest]:
        sums = self._zero_sums(chunk)
        found = Nearest(labels, self._measure(chunk, labels, sums))
        return Totals.of(sums, chunk, found, self.k), found

    def squares_for(self, chunk: Chunk, labels: Array) -> Array:
        return self._measure(chunk, labels, NO_SUMS)

    def residuals(self, totals: Totals) -> Any:
        return totals.sums[:, : self.centers.shape[1]]

    def kernel_inputs(self, chunk: Chunk) -> Iterator[tuple[Tile, Array]]:
        for tile in scaled_tiles(chunk, self.scaling):
            yield tile, self.padded_centers

    def _tile_cheapest(self, tile: Tile, prices: Array, labels: Array, squares: Array) -> None:
        """Fill in the cheapest centres of a tile's rows."""
        if self.k <= MOST_CENTERS and labels.shape[1] <= _LONGEST_LIST:
            cheapest_of_few(tile.rows, tile.affine, self.padded_centers, prices, labels, squares)
        else:
            self._screen.cheapest(tile, prices, labels, squares)

    def _assign(self, chunk: Chunk, table: Array, out: Nearest) -> None:
        """Fill those of the outputs that are not empty, in one reading of the rows."""
        for tile, centers in self.kernel_inputs(chunk):
            labels = out.labels[tile.at]
            kernels.assign(tile.rows, tile.weights, tile.affine, centers, table, labels, out.squares[tile.at])

    def _measure(self, chunk: Chunk, labels: Array, sums: Array) -> Array:
        """Return the squared distances to the centres named, and add the rows to `sums` unless that is empty."""
        labels = np.require(labels, np.int32, ["C", "W"])
        squares = np.empty(len(labels))
        for tile, centers in self.kernel_inputs(chunk):
            add_labelled(tile.rows, tile.weights, tile.affine, centers, labels[tile.at], squares[tile.at], sums)
        return squares

    def _zero_sums(self, chunk: Chunk) -> Array:
        """Return an empty table for `add_labelled`."""
        return np.zeros(self.padded_centers.shape, self.sums_dtype(chunk))

    def sums_dtype(self, chunk: Chunk) -> Any:
        """Return the type in which rows like these are summed."""
        if self.padded_centers.size >= _FLOAT32_SUMS and chunk.rows.itemsize < 8:
            return np.float32
        return np.float64


def price_list(prices: Array | None, k: int) -> Array:
    """Return prices as kernels take them."""
    if prices is None:
        return np.zeros(k)
    return np.array(prices, np.float64)


def unfilled(shape: int | tuple[int, int]) -> Nearest:
    """Return arrays for a kernel to fill."""
    return Nearest(np.empty(shape, np.int32), np.empty(shape))
