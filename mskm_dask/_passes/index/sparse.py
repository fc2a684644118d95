"""Sparse rows, and an inverted index of their centres. `_kernels/sparse.py` explains it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._kernels import portable
from mskm_dask._kernels import sparse as kernels
from mskm_dask._kernels.cheapest import cheapest_listed
from mskm_dask._passes.index.base import CenterIndex, Nearest, Totals
from mskm_dask._passes.index.dense import price_list, unfilled
from mskm_dask._passes.sparse import (
    ScaledRows,
    SparseScaling,
    column_counts,
    csr_arrays,
    inverted,
    padded_width,
    row_spans,
    summed,
)
from mskm_dask._passes.tiles import Tile
from mskm_dask._runtime.chunk import Chunk, frozen
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows

_NO_SHIFTS = np.empty((2, 0))
_ROUNDING = 1e-9  # of a sum, at most
_NO_TABLE = np.empty((0, 0))


def _nonzero_entries(block: Array) -> SparseRows:
    """Return dense rows as sparse ones, in float64."""
    n, d = block.shape
    at = np.flatnonzero(block != 0)
    indptr = np.searchsorted(at, np.arange(n + 1) * d)
    return SparseRows(indptr, at % d, block.reshape(-1)[at].astype(np.float64), d)


def _sparse_centers(centers: Array, scale: SparseScaling) -> SparseRows:
    """Return the centres as sparse rows, seen from the scaling's origin."""
    k, d = centers.shape
    blocks = []
    for at in row_spans(k, d):
        block = centers[at]
        if scale.origin is not None:
            block = block - scale.origin
        blocks.append(_nonzero_entries(block))
    # Prepared like rows, since a cosine ignores how float32 rounded their length.
    prepare = SparseScaling(Scaling.identity(d, scale.scaling.metric))
    return prepare(SparseRows.stacked(blocks)).rows


class SparseIndex(CenterIndex):
    """Centres for sparse rows. It is as small as they are sparse, and holds no dense copy of them."""

    def __init__(self, centers: Array, scaling: Scaling) -> None:
        k, d = centers.shape
        super().__init__(k, scaling)
        self.scale = SparseScaling(scaling)
        self.centers = _sparse_centers(centers, self.scale)
        self._columns = None  # if they are few, the columns that any centre uses
        self._narrow = self.centers
        if d > 4 * self.centers.nnz + 2**16:
            self._columns = self.centers.used_columns()
            self._narrow = self.centers.narrowed(self._columns)
        self._inverted = inverted(self._narrow, column_counts(self._narrow), np.ones(k), np.arange(k), k)
        self._lengths = np.zeros((3, padded_width(k)))
        self._lengths[0] = np.inf
        kernels.squared_lengths(csr_arrays(self.centers), self._lengths)
        if self.scale.shared_base is not None:
            self._lengths[2, :k] = -2 * portable.sparse_dots(self.centers, self.scale.shared_base)

    def nearest(self, chunk: Chunk) -> Nearest:
        return self.nearest_scaled(self.scale(chunk.rows))

    def nearest_scaled(self, scaled: ScaledRows) -> Nearest:
        """Return the label and the squared distance of each of some rows that are scaled already."""
        return self._measure(scaled, _NO_TABLE)

    def cheapest(self, chunk: Chunk, m: int, prices: Array | None = None) -> Nearest:
        found = unfilled((len(chunk.rows), m))
        prices = price_list(prices, self.k)
        for at, table in self._square_blocks(chunk, spans=2):
            cheapest_listed(table, prices, found.labels[at], found.squares[at])
        return found

    def squares(self, chunk: Chunk) -> Array:
        squares = np.empty((len(chunk.rows), self.k))
        for at, block in self._square_blocks(chunk):
            squares[at] = block
        return squares

    def totals(self, chunk: Chunk, *, by_row: bool) -> tuple[Totals, Nearest]:
        scaled = self.scale(chunk.rows)
        found = self.nearest_scaled(scaled)
        return self._totals(chunk, scaled, found), found

    def totals_for(self, chunk: Chunk, labels: Array) -> tuple[Totals, Nearest]:
        found = Nearest(labels, self.squares_for(chunk, labels))
        return self._totals(chunk, self.scale(chunk.rows), found), found

    def squares_for(self, chunk: Chunk, labels: Array) -> Array:
        squares = np.empty(len(labels))
        for at, block in self._square_blocks(chunk):
            squares[at] = block[np.arange(len(block)), labels[at]]
        return squares

    def residuals(self, totals: Totals) -> Any:
        return SparseResiduals(totals, self)

    def kernel_inputs(self, chunk: Chunk) -> Iterator[tuple[Tile, Array]]:
        """Given centres without features, those kernels take each row to be its squared distances."""
        featureless = np.empty((self.k, 0))
        for at, squares in self._square_blocks(chunk):
            tile = Tile(at=at, rows=frozen(squares, np.float64), weights=chunk.weights[at], affine=_NO_TABLE)
            yield tile, featureless

    def _totals(self, chunk: Chunk, scaled: ScaledRows, found: Nearest) -> Totals:
        weights = chunk.mass()
        shares = weights if scaled.shares is None else weights * scaled.shares
        sums = SparseSums(
            entries=summed(scaled.rows, weights, found.labels, self.k),
            shares=np.bincount(found.labels, shares, self.k),
        )
        return Totals.of(sums, chunk, found, self.k)

    def _measure(self, scaled: ScaledRows, table: Array) -> Nearest:
        """Find the nearest centres, and fill `table` with all squared distances unless it is empty."""
        rows, shares = scaled
        base = self.scale.shared_base
        shifts = _NO_SHIFTS
        if shares is not None and base is not None:
            along_base = portable.sparse_dots(rows, base)
            shifts = np.array([shares * (2 * along_base + shares * np.square(base).sum()), shares])
        if self._columns is not None:
            rows = rows.narrowed(self._columns)
        found = unfilled(len(rows))
        centers = csr_arrays(self._narrow)
        kernels.measure(csr_arrays(rows), shifts, centers, self._lengths, self._inverted, *found, table)
        return found

    def _square_blocks(self, chunk: Chunk, spans: int = 8) -> Iterator[tuple[slice, Array]]:
        """Yield the squared distances to all centres, in blocks of so many `row_spans`."""
        scaled = self.scale(chunk.rows)
        for at in row_spans(len(chunk.rows), self.k // spans + 1):
            table = np.empty((at.stop - at.start, self.k))
            self._measure(scaled.part(at), table)
            yield at, table


@dataclass(frozen=True)
class SparseSums:
    """The weighted sums of `ScaledRows` by cluster: of their entries, and of their multiples of the base."""

    entries: Any
    shares: Array

    def __add__(self, other: "SparseSums") -> "SparseSums":
        return SparseSums(self.entries + other.entries, self.shares + other.shares)


class SparseResiduals:
    """Stands for the dense residuals of sparse clusters, and gives a slice of them at a time."""

    def __init__(self, totals: Totals, index: SparseIndex) -> None:
        self._sums = totals.sums
        self._weights = totals.weights
        # A mean is no farther from its centre than its rows are. Twice as far is the rounding of large sums.
        self._longest_moves = 2 * np.sqrt(totals.squares / np.maximum(totals.weights, 1e-300))
        self._centers = index.centers
        self._scale = index.scale

    def means(self, at: slice, centers: Array) -> Array:
        """Return means straight from the sums, so that a feature that a cluster lacks is exactly at the base."""
        weights = np.maximum(self._weights[at], 1e-300)
        entries = self._sums.entries[at]
        entries.data /= np.repeat(weights, np.diff(entries.indptr))
        means = self._scale.dense(entries, self._sums.shares[at] / weights)
        longest = self._longest_moves[at]
        for i in np.flatnonzero(longest <= _ROUNDING * np.abs(entries.data).max(initial=0)):
            np.copyto(means[i], centers[at][i], where=np.abs(means[i] - centers[at][i]) > longest[i])
        return means

    def __getitem__(self, at: slice) -> Array:
        sums = self._scale.dense(self._sums.entries[at], self._sums.shares[at])
        centers = self._centers[at].toarray()
        if self._scale.origin is not None:
            centers = centers + self._scale.origin
        residuals: Array = sums - self._weights[at, None] * centers
        residuals[np.abs(residuals) > (self._weights[at] * self._longest_moves[at])[:, None]] = 0
        return residuals

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self[:]
