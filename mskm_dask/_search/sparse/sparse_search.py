"""Look-ahead search for sparse rows. Between the start and the end of a step, clusters are only labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._algorithms.lookahead import look_ahead, out_of_patience
from mskm_dask._algorithms.track import Track
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Points
from mskm_dask._search.sparse.clustering import Clustering
from mskm_dask._search.sparse.efforts import Effort
from mskm_dask._search.sparse.sample import SparseSample

_ROUNDING = 1e-12  # of a cost that comes from sums, as a share of the cost about the origin
_FEWEST_ADDED = 8


def seed(points: Points, k: int, dtype: Any, key: int) -> Track:
    """A start: k centres are added to none, as a swap adds them."""
    sample = SparseSample(points, key)
    sample.clusters.grow(k, 1, subkey(key, "grow"))
    centers = np.empty((k, points.n_features), dtype)
    sample.write_means(centers)
    return Track(centers, [sample.clusters.cost() * sample.unit_cost])


def search(points: Points, track: Track, effort: Effort, swap_size: int | None, n_steps: int | None, key: int) -> None:
    """Improve the track's centres, in place, by one swap a step."""
    k = len(track.centers)
    sample = SparseSample(points, key)
    cost = sample.start_from(track.centers)
    if not track.history:
        track.record(track.centers, cost)
    affordable = int(min(effort.cheap / (max(1, sample.rows.nnz) * (k + 100)), effort.most_steps))
    solution = _Solution(
        sample=sample,
        track=track,
        swap_size=swap_size or max(round(effort.added * k), _FEWEST_ADDED),
        sweeps=effort.sweeps + min(affordable // 2, 4),
        patience=effort.patience,
        key=key,
    )
    if n_steps is None:
        look_ahead(solution, track, max(effort.steps, affordable), stop_early=True)
    else:
        look_ahead(solution, track, n_steps, stop_early=False)


@dataclass
class _Swap:
    clusters: Clustering
    k: int
    size: int
    sweeps: int
    key: int

    def add_centers(self) -> None:
        self.clusters.add(self.k + self.size, self.key)

    def spread(self) -> None:
        self.clusters.sweep(self.sweeps)
        self.clusters.refill(self.k + self.size, self.key)

    def merge_back(self) -> None:
        self.clusters.merge(self.k)

    def settle(self) -> None:
        self.clusters.sweep(self.sweeps + 1)


@dataclass
class _Solution:
    sample: SparseSample
    track: Track
    swap_size: int
    sweeps: int
    patience: int
    key: int

    def __post_init__(self) -> None:
        self.centers = self.track.centers
        self.cost = self.track.cost
        self.threads = 1
        self._labels_are_nearest = True

    def swaps(self, step: int) -> list[_Swap]:
        if not self._labels_are_nearest:
            self.sample.start_from(self.centers)
        self._labels_are_nearest = False
        swap = _Swap(
            clusters=self.sample.clusters,
            k=len(self.centers),
            size=self.swap_size,
            sweeps=self.sweeps,
            key=subkey(self.key, step),
        )
        return [swap]

    def keep_if_cheaper(self, swap: _Swap) -> None:
        cost = swap.clusters.cost() * self.sample.unit_cost
        if cost + _ROUNDING * swap.clusters.scale * self.sample.unit_cost < self.cost:
            self.sample.write_means(self.centers)
            self.cost = cost

    def has_stalled(self) -> bool:
        return out_of_patience(self.track.history, self.cost, len(self.centers), self.patience)
