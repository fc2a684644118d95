"""The look-ahead search for sparse rows. Clusters are only labels, and rows settle by Hartigan's rule.

A track's state has the labels and prices that its centres are the means of. Without them, each row starts at its
nearest centre.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._algorithms.lookahead import look_ahead, out_of_patience
from mskm_dask._algorithms.track import Track
from mskm_dask._kernels import portable
from mskm_dask._passes.draws import subkey
from mskm_dask._search.options import SearchOptions
from mskm_dask._search.sparse.additions import no_clusters, refilled, with_clusters_added
from mskm_dask._search.sparse.clustering import Clustering
from mskm_dask._search.sparse.efforts import Effort
from mskm_dask._search.sparse.merges import merged
from mskm_dask._search.sparse.sample import SparseSample
from mskm_dask._types import Array

_ROUNDING = 1e-12  # of a cost that comes from sums, as a share of the cost about the origin
_FEWEST_ADDED = 8
_MOST_EXTRA_SWEEPS = 4
_MUCH = 0.01  # of the cost; a step that gains so much earns another, even if the planned ones are over


def seed(sample: SparseSample, shape: tuple[int, int], dtype: Any, key: int) -> Track:
    """Centres of this shape: they are added to none, as a swap adds them."""
    k = shape[0]
    clusters = with_clusters_added(no_clusters(sample), k, key)
    clusters.sweep(1)
    clusters = refilled(clusters, k, key)
    track = Track(centers=np.empty(shape, dtype), history=[clusters.cost() * sample.unit_cost])
    _take(clusters, track)
    return track


def search(sample: SparseSample, track: Track, effort: Effort, options: SearchOptions, key: int) -> None:
    """Improve the track's centres, in place, by one swap a step."""
    k = len(track.centers)
    if not track.state:
        labels, squares = sample.nearest(track.centers)
        cost = portable.dot(sample.weights, squares)
        track.state = {"labels": labels, "prices": squares, "cost": np.array(cost)}
    if not track.history:
        track.record(track.centers, float(track.state["cost"]) * sample.unit_cost)
    cheap_steps = int(min(effort.cheap / (max(1, sample.rows.nnz) * (k + 100)), effort.most_steps))
    solution = _Solution(
        sample=sample,
        track=track,
        swap_size=options.swap_size or max(round(effort.added * k), _FEWEST_ADDED),
        sweeps=effort.sweeps + min(cheap_steps // 2, _MOST_EXTRA_SWEEPS),
        planned_steps=max(effort.steps, cheap_steps),
        patience=effort.patience,
        key=key,
    )
    if options.n_steps is None:
        look_ahead(solution, track, effort.most_steps, stop_early=True)
    else:
        look_ahead(solution, track, options.n_steps, stop_early=False)


def _take(clusters: Clustering, track: Track) -> None:
    """Give the track these clusters and their means."""
    means = clusters.means()
    track.state = {"labels": clusters.labels, "prices": clusters.prices, "cost": np.array(clusters.cost())}
    clusters.forget_sums()
    clusters.sample.write_centers(means, clusters.large_means(), track.centers)


@dataclass(kw_only=True)
class _Swap:
    clusters: Clustering
    k: int
    size: int
    sweeps: int
    key: int

    def add_centers(self) -> None:
        self.clusters = with_clusters_added(self.clusters, self.k + self.size - self.clusters.k, self.key)

    def spread(self) -> None:
        self.clusters.sweep(self.sweeps)
        self.clusters = refilled(self.clusters, self.k, self.key)

    def merge_back(self) -> None:
        self.clusters = merged(self.clusters, self.k)

    def settle(self) -> None:
        self.clusters.sweep(self.sweeps + 1)


@dataclass(kw_only=True)
class _Solution:
    sample: SparseSample
    track: Track
    swap_size: int
    sweeps: int
    planned_steps: int
    patience: int
    key: int

    def __post_init__(self) -> None:
        self.centers: Array = self.track.centers
        self.cost = self.track.cost
        self.threads = 1  # the one swap has all threads for its sweeps

    def swaps(self, step: int) -> list[_Swap]:
        clusters = Clustering(self.sample, self.track.state["labels"], self.track.state["prices"])
        key = subkey(self.key, step)
        return [_Swap(clusters=clusters, k=len(self.centers), size=self.swap_size, sweeps=self.sweeps, key=key)]

    def keep_if_cheaper(self, swap: _Swap) -> None:
        sample = self.sample
        cost = swap.clusters.cost()
        if cost + _ROUNDING * portable.dot(sample.weights, sample.lengths) < self.track.state["cost"]:
            _take(swap.clusters, self.track)
            self.cost = cost * sample.unit_cost
        swap.clusters.forget_sums()

    def has_stalled(self) -> bool:
        history = self.track.history
        if len(history) >= self.planned_steps and self.cost > (1 - _MUCH) * history[-1]:
            return True
        return out_of_patience(history, self.cost, len(self.centers), self.patience)
