"""Sparse rows in clusters that are known by their labels alone, and sweeps that move the rows between them."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mskm_dask._kernels import portable, sparse_columns
from mskm_dask._kernels import sparse_moves as kernels
from mskm_dask._passes.sparse import csr_arrays, padded_width
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._search.sparse.sample import SparseSample, even_slices
from mskm_dask._types import Array
from mskm_dask._types.sparse import SparseRows

_LINE_SHARE = 4  # a column gets a line if its list would be longer than the line over this
_BATCHES = 16  # in a sweep; the rows of one choose their moves from the same clusters
_THREAD_WORK = 2**18  # entries × (k + 64), which take longer than waking a thread


class _Sums(NamedTuple):
    """The clusters as `_kernels/sparse_moves.py` takes them."""

    inverted: tuple[Array, ...]
    totals: Array


class Clustering:
    """A label for each row of a sample, or −1 for none, and the price that the row last had there.

    Costs are sums of squared distances, in the sample's units.
    """

    def __init__(self, sample: SparseSample, labels: Array, prices: Array) -> None:
        """Numbers that no row has are skipped."""
        used = np.bincount(labels + 1)[1:] > 0
        numbers = np.append(np.cumsum(used) - 1, -1).astype(np.int32)
        self.sample = sample
        self.k = int(used.sum())
        self.labels = numbers[labels]
        self.prices = prices.copy()

    @cached_property
    def _sums(self) -> _Sums:
        sample = self.sample
        width = padded_width(self.k)
        lined = sample.counts > max(2, width // _LINE_SHARE)
        line_of = np.where(lined, np.cumsum(lined) - 1, -1).astype(np.int32)
        inverted = (*sample.columns, line_of, np.empty((np.count_nonzero(lined), width)))

        def fill_lines(first: int, stop: int) -> Array:
            squares = np.zeros(width + 1)
            sparse_columns.fill_lines(inverted, self.labels, first, stop, squares)
            return squares[: self.k]

        totals = np.full((kernels.LARGE_MEANS + sample.large.shape[1], width), np.nan)
        totals[kernels.COUNT, : self.k] = self._by_cluster(None)
        totals[kernels.WEIGHT, : self.k] = self._by_cluster(sample.weights)
        totals[kernels.SUM_SQUARE, : self.k] = np.sum(sample.over_columns(fill_lines), axis=0)
        totals[kernels.LARGE_MEANS :, : self.k] = self.large_means().T
        kernels.derive_totals(totals, self.k, sample.unit)
        return _Sums(inverted=inverted, totals=totals)

    def _by_cluster(self, values: Array | None) -> Array:
        return np.bincount(self.labels + 1, values, self.k + 1)[1:]

    def forget_sums(self) -> None:
        """Free their memory. They are summed anew when they are needed."""
        vars(self).pop("_sums", None)

    @property
    def masses(self) -> Array:
        """How hard each centre is to move: its weight, or on the unit sphere the length of its rows' sum."""
        return self._sums.totals[kernels.MASS, : self.k]

    def large_means(self) -> Array:
        """Each cluster's mean in the large columns, summed about one of its rows so that equal values stay exact."""
        sample = self.sample
        if not sample.large.shape[1]:
            return np.empty((self.k, 0))
        member = np.zeros(self.k + 1, np.int64)
        np.maximum.at(member, self.labels, np.arange(len(self.labels)))
        origins = sample.large[member]
        pulls = (sample.large - origins[self.labels]) * sample.weights[:, None]
        sums = np.stack([self._by_cluster(column) for column in pulls.T], axis=1)
        return np.asarray(origins[:-1] + sums / self._by_cluster(sample.weights)[:, None])

    def means(self) -> SparseRows:
        """The centres, without the large columns. Every row must have a cluster."""
        sample = self.sample
        starts = sample.columns[0]

        def list_sums(first: int, stop: int) -> list[Array]:
            n_entries = starts[stop] - starts[first]
            out = (np.empty(n_entries, np.int32), np.empty(n_entries, np.int32), np.empty(n_entries))
            count = sparse_columns.list_sums(sample.columns, self.labels, self.k, first, stop, out)
            return [part[:count].copy() for part in out]

        clusters, columns, sums = map(np.concatenate, zip(*sample.over_columns(list_sums), strict=True))
        sums /= self.masses[clusters]
        shape = (self.k, sample.rows.shape[1])
        return SparseRows.viewing(scipy.sparse.coo_array((sums, (clusters, columns)), shape).tocsr())

    def squared_distances(self, means: SparseRows, chosen: Array) -> Array:
        """From the `chosen` centres to all, given `means()`."""
        inverted, totals = self._sums
        totals = totals[:, : self.k]
        squares = np.empty((len(chosen), self.k))

        def fill(at: slice) -> None:
            sparse_columns.dots_with_sums(csr_arrays(means), chosen[at], inverted, self.labels, squares[at])

        threads = self._threads(means.nnz * len(chosen) // self.k)
        side_by_side(fill, even_slices(len(chosen), 4 * threads), threads)
        squares *= totals[kernels.DOT_FACTOR]
        squares += totals[kernels.CENTER_SQUARE]
        squares += totals[kernels.CENTER_SQUARE, chosen, None]
        np.maximum(squares, 0, out=squares)
        for column in self.large_means().T:
            squares += np.square(column[chosen, None] - column)
        return squares

    def cost(self) -> float:
        """Every row must have a cluster."""
        sample = self.sample
        totals = self._sums.totals[:, : self.k]
        about_origin = portable.dot(sample.weights, sample.lengths)
        if sample.unit:
            return max(2 * (about_origin - float(self.masses.sum())), 0)
        cost = max(about_origin - portable.dot(self.masses, totals[kernels.CENTER_SQUARE]), 0)
        if sample.large.shape[1]:
            cost += portable.dot(sample.weights, portable.row_squares(sample.large - self.large_means()[self.labels]))
        return cost

    def sweep(self, times: int) -> None:
        """Let each row move by Hartigan's rule, so many times or until none does."""
        sample = self.sample
        data = (csr_arrays(sample.rows), sample.large, sample.weights, sample.lengths, sample.unit)
        targets = np.empty_like(self.labels)
        batches = even_slices(len(self.labels), _BATCHES)
        threads = self._threads(sample.rows.nnz // len(batches))

        def propose(start: int, part: slice) -> None:
            first = start + part.start
            kernels.propose_moves(data, *self._sums, self.labels, first, start + part.stop, targets, self.prices)

        for _ in range(times):
            if sample.large.shape[1]:  # a huge value that has left a mean leaves its rounding behind
                self._sums.totals[kernels.LARGE_MEANS :, : self.k] = self.large_means().T
            inverted, totals = self._sums
            moved = 0
            for batch in batches:
                parts = even_slices(batch.stop - batch.start, 1 if threads == 1 else 3 * threads)
                side_by_side(partial(propose, batch.start), parts, threads)
                movers = batch.start + np.flatnonzero(targets[batch] != self.labels[batch])
                moved += kernels.make_moves(data, inverted, totals, self.labels, movers, targets)
            if not moved:
                break

    def _threads(self, entries: int) -> int:
        """How many threads are worth waking, for so many entries to meet all clusters."""
        return min(self.sample.threads, 1 + entries * (self.k + 64) // _THREAD_WORK)
