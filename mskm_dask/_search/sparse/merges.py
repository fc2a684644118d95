"""Merging clusters of sparse rows by Ward's formula, from the distances between their centres."""

import numpy as np

from mskm_dask._algorithms.ward import merge_cost, spherical_merge_cost
from mskm_dask._search.sparse.clustering import Clustering
from mskm_dask._types import Array
from mskm_dask._types.sparse import SparseRows

_SHORTLIST = 1536  # clusters whose merges are all priced at once
_BLOCK_VALUES = 2**20


def merged(clusters: Clustering, k: int) -> Clustering:
    """The clusters after merging the two whose union raises the cost least, until k are left."""
    while clusters.k > k:
        means = clusters.means()
        listed, limit = _shortlist(clusters, means)
        squares = np.concatenate(
            [clusters.squared_distances(means, some)[:, listed] for some in _blocks(clusters, listed)]
        )
        merger = _Merger(squares, clusters.masses[listed], clusters.sample.unit)
        clusters.forget_sums()
        targets = np.arange(clusters.k)
        targets[listed] = listed[merger.merge_cheapest(clusters.k - k, limit)]
        clusters = Clustering(clusters.sample, targets[clusters.labels], clusters.prices)
    return clusters


def _blocks(clusters: Clustering, chosen: Array) -> list[Array]:
    """The chosen clusters, so few at a time that their distances to all take little memory."""
    return np.array_split(chosen, min(len(chosen), 1 + len(chosen) * clusters.k // _BLOCK_VALUES))


def _rises(squares: Array, masses: Array, other_masses: Array, unit: bool) -> Array:
    if unit:
        return spherical_merge_cost(squares, masses, other_masses)
    return merge_cost(squares, masses, other_masses)


def _shortlist(clusters: Clustering, means: SparseRows) -> tuple[Array, float]:
    """Clusters among which the cheapest merges are, and the rise up to which no other can do better."""
    if clusters.k <= _SHORTLIST:
        return np.arange(clusters.k), np.inf
    partners = np.empty(clusters.k, np.int64)
    least_rises = np.empty(clusters.k)
    masses = clusters.masses
    for some in _blocks(clusters, np.arange(clusters.k)):
        rises = _rises(clusters.squared_distances(means, some), masses[some, None], masses, clusters.sample.unit)
        rises[np.arange(len(some)), some] = np.inf
        partners[some] = rises.argmin(axis=1)
        least_rises[some] = rises.min(axis=1)
    order = np.argsort(least_rises, kind="stable")
    cheapest = order[: _SHORTLIST // 2]
    return np.union1d(cheapest, partners[cheapest]), float(least_rises[order[len(cheapest)]])


class _Merger:
    """Clusters known by their masses and the squared distances between their centres, which it overwrites."""

    def __init__(self, squares: Array, masses: Array, unit: bool) -> None:
        self._squares = squares
        self._masses = masses
        self._unit = unit
        self._targets = np.arange(len(masses))

    def merge_cheapest(self, most: int, limit: float) -> Array:
        """Make up to `most` merges, of which only the first may pass `limit`. Returns where each cluster went.

        A union is never a cheaper partner than the better of its parts. So a cluster's least rise so far is a lower
        bound, and only the cluster with the least bound need look for its partner.
        """
        bounds = np.zeros(len(self._masses))
        most = min(most, len(bounds) - 1)
        done = 0
        while done < most:
            a = int(bounds.argmin())
            rises = self._rises_of(a)
            b = int(rises.argmin())
            if rises[b] > bounds[a]:
                bounds[a] = rises[b]
                continue
            if done and rises[b] > limit:
                break
            self._merge(a, b)
            bounds[b] = np.inf
            done += 1
        return self._targets

    def _rises_of(self, a: int) -> Array:
        rises = _rises(self._squares[a], self._masses[a], self._masses, self._unit)
        rises[self._targets != np.arange(len(rises))] = np.inf
        rises[a] = np.inf
        return rises

    def _merge(self, a: int, b: int) -> None:
        """Put b into a. The distances from their union follow from those from its parts (Lance and Williams, 1967)."""
        mass = self._masses[a] + self._masses[b]
        share_a = self._masses[a] / mass
        share_b = self._masses[b] / mass
        to_parts = share_a * self._squares[a] + share_b * self._squares[b]
        spread = share_a * share_b * self._squares[a, b]
        if self._unit:
            length = np.sqrt(max(1 - spread, 1e-100))  # of the mean, which goes back onto the sphere
            squares = np.clip(2 - (2 - to_parts) / length, 0, 4)
            mass *= length
        else:
            squares = np.maximum(to_parts - spread, 0)
        self._squares[a] = squares
        self._squares[:, a] = squares
        self._masses[a] = mass
        self._targets[self._targets == b] = a
