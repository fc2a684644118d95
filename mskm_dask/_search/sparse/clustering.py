"""Sparse rows in clusters that are known by their labels alone, and the moves of a search among them."""

import numpy as np

from mskm_dask._kernels import sparse_moves as kernels
from mskm_dask._passes.sparse import column_counts, csr_arrays, inverted, padded_width, squared_lengths, summed
from mskm_dask._types import Array
from mskm_dask._types.sparse import SparseRows

_AXIS_STEPS = 3
_AXIS_SHARE = 0.9  # of the new clusters, at most
_SHORTLIST = 1536  # clusters whose merges are all priced


class Clustering:
    """Rows of positive weight. Costs are sums of squared distances, on the unit sphere if `unit`."""

    def __init__(self, rows: SparseRows, weights: Array, unit: bool) -> None:
        self.rows, self.weights, self.unit = rows, weights, unit
        self._lengths, self._counts = squared_lengths(rows), column_counts(rows)
        self.scale = float((weights * self._lengths).sum())  # the cost about the origin
        self.relabel(np.full(len(rows), -1))

    def relabel(self, labels: Array, prices: Array | None = None) -> None:
        """Numbers that no row has are skipped. −1 is a row without a cluster."""
        used = np.bincount(labels + 1)[1:] > 0
        self.k, self.labels = int(used.sum()), np.append(np.cumsum(used) - 1, -1).astype(np.int32)[labels]
        self.prices = self._lengths.copy() if prices is None else prices

    def sums(self) -> tuple[SparseRows, Array]:
        """Each cluster's weighted sum, and its weight."""
        sums = SparseRows.viewing(summed(self.rows, self.weights, self.labels, self.k))
        return sums, np.bincount(self.labels + 1, self.weights, self.k + 1)[1:]

    def _totals(self) -> Array:
        (sums, weights), totals = self.sums(), np.full((4, padded_width(self.k)), np.nan)
        squares, counts = squared_lengths(sums), np.bincount(self.labels + 1, minlength=self.k + 1)[1:]
        totals[:, : self.k] = counts, weights, squares, np.sqrt(squares) if self.unit else squares / weights
        return totals

    def cost(self) -> float:
        terms = float(self._totals()[kernels.TERM, : self.k].sum())
        return max(2 * (self.scale - terms) if self.unit else self.scale - terms, 0)

    def sweep(self, times: int, rivals: Array | None = None) -> None:
        rivals, totals = np.empty(0, np.int32) if rivals is None else rivals, self._totals()
        index = inverted(self.rows, self._counts, self.weights, self.labels, self.k)
        for _ in range(times):
            before = self.labels.copy()
            kernels.sweep_rows(
                csr_arrays(self.rows), self.weights, index, totals, self.unit, self.labels, self.prices, rivals
            )
            if np.array_equal(before, self.labels):
                break

    def _offer(self, places: Array) -> tuple[Array, Array]:
        sums, best = np.zeros((len(places), 3)), np.empty(len(self.rows), np.int32)
        kernels.try_axes(csr_arrays(self.rows), self.weights, self._lengths - self.prices, places, sums, best)
        return sums.T, best

    def _axes(self, most: int) -> Array:
        """For each row, the feature on whose axis it would join a new centre, or −1. Those that gain most are offered.

        Most of what a cluster of short texts saves is in one term. Rows drawn at random seldom hit the best terms.
        """
        places = (self.weights @ self.rows.matrix()) / np.maximum(self._counts, 1) / self.weights.mean()
        for _ in range(_AXIS_STEPS):
            gains, weights, values = self._offer(np.sign(places) if self.unit else places)[0]
            places = values / np.maximum(weights, 1e-300)
        places[np.argsort(-gains, kind="stable")[most:]] = 0
        return self._offer(np.sign(places) if self.unit else places)[1]

    def _add(self, count: int, on_axes: int, key: int) -> None:
        """Up to `count` new clusters: on axes, and then at rows that are drawn by D²."""
        labels, axes = self.labels.astype(np.int64), self._axes(on_axes) if on_axes else np.full(len(self.rows), -1)
        labels[axes >= 0] = self.k + axes[axes >= 0]
        alone = (np.bincount(labels + 1) == 1)[labels + 1] & (labels >= 0)
        rates = self.weights * self.prices * ((axes < 0) & ~alone)
        free = np.flatnonzero(rates > 0)
        times = np.random.default_rng(key).standard_exponential(len(free)) / rates[free]
        drawn = free[np.argsort(times, kind="stable")[: count - len(np.unique(axes[axes >= 0]))]]
        labels[drawn] = self.k + self.rows.shape[1] + np.arange(len(drawn))
        self.relabel(labels if labels.max() >= 0 else np.zeros_like(labels))

    def add(self, k: int, key: int) -> None:
        """Add clusters, most of them on axes, until there are k."""
        missing = k - self.k
        self._add(missing, int(_AXIS_SHARE * missing), key)

    def refill(self, k: int, key: int) -> None:
        """Add clusters until there are k, if there are enough distinct rows. A new one may have emptied an old one."""
        before = 0
        while before < self.k < k:
            before = self.k
            self._add(k - self.k, 0, key + before)
            self.sweep(1)

    def grow(self, k: int, sweeps: int, key: int) -> None:
        """Add clusters until there are k, and let the rows move."""
        self.add(k, key)
        self.sweep(sweeps)
        self.refill(k, key)

    def means(self) -> tuple[SparseRows, Array]:
        """The centres, and how hard each is to move: its weight, or on the unit sphere the length of its rows' sum."""
        sums, masses = self.sums()
        masses = np.maximum(np.sqrt(squared_lengths(sums)), 1e-100) if self.unit else masses
        sums.data /= sums.by_entry(masses)
        return sums, masses

    def _shortlist(self) -> tuple[Array, float]:
        """Clusters among which the cheapest merges are, and the rise up to which no other can do better."""
        if self.k <= _SHORTLIST:
            return np.arange(self.k), np.inf
        centers, partners = Clustering(*self.means(), self.unit), np.empty(self.k, np.int32)
        centers.relabel(np.arange(self.k))
        centers.sweep(1, partners)
        rises = centers.weights * centers.prices  # a merge costs what one centre would pay in the other's cluster
        order = np.argsort(rises, kind="stable")
        cheapest = order[: _SHORTLIST // 2]
        return np.union1d(cheapest, partners[cheapest]), float(rises[order[len(cheapest)]])

    def merge(self, k: int) -> None:
        """Merge the two clusters whose union raises the cost least, until k are left."""
        while self.k > k:
            (listed, limit), (sums, weights), targets = self._shortlist(), self.sums(), np.arange(self.k)
            sums = sums.take(listed).matrix()
            merged = _cheapest_unions((sums @ sums.T).toarray(), weights[listed], self.unit, self.k - k, limit)
            targets[listed] = listed[merged]
            self.relabel(targets[self.labels])


def _cheapest_unions(products: Array, weights: Array, unit: bool, most: int, limit: float) -> Array:
    """Where each cluster goes, from the products of their sums. Rises may pass `limit` only in the first merge."""
    n, squares = len(weights), products.diagonal()
    targets, gone, rises = np.arange(n), np.zeros(n, bool), np.empty((n, n))

    def saved(square: Array, weight: Array) -> Array:
        return np.asarray(2 * np.sqrt(np.maximum(square, 0)) if unit else square / weight)

    def renew(a: int) -> None:
        apart = saved(squares, weights)
        found = apart + apart[a] - saved(squares + squares[a] + 2 * products[a], weights + weights[a])
        found[gone] = found[a] = np.inf
        rises[a] = rises[:, a] = found

    for a in range(n):
        renew(a)
    for done in range(min(most, n - 1)):
        a, b = divmod(int(rises.argmin()), n)
        if done and rises[a, b] > limit:
            break
        products[a] += products[b]
        products[:, a] += products[:, b]
        weights[a] += weights[b]
        targets[targets == b], gone[b], rises[b], rises[:, b] = a, True, np.inf, np.inf
        renew(a)
    return targets
