"""Look-ahead search for sparse rows. Between the start and the end of a step, clusters are only labels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._algorithms.track import Track
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.sparse import Fold, Folded, Indexed, few_rows
from mskm_dask._runtime.points import Points, itself
from mskm_dask._search.sparse.clustering import Clustering
from mskm_dask._types import Array
from mskm_dask._types.sparse import SparseRows

_ROUNDING = 1e-12  # of a cost that comes from sums, as a share of the cost about the origin
_PROGRESS = 0.01  # a gain of this share of one cluster's cost counts as progress
_FEWEST_ADDED = 8


@dataclass(frozen=True)
class Effort:
    rows_per_cluster: int
    added: float  # centres in a step, over k
    sweeps: int  # after adding, and once more than that after merging
    steps: int
    cheap: float  # steps × entries × k that take about a second; up to `most_steps` are made within that
    most_steps: int
    patience: int  # steps in a row without progress that end the search


EFFORTS = {
    "low": Effort(512, 0.3, 1, 1, 2e7, 2, 1),
    "normal": Effort(1280, 0.5, 1, 1, 4e8, 12, 3),
    "high": Effort(8192, 1, 3, 6, 4e9, 40, 6),
}


class _Sample:
    """All rows of some points on the driver: scaled, in random order, and near 1 in size and in weight."""

    def __init__(self, points: Points, key: int) -> None:
        chunks, self.fold = points.collect("gather", itself), Fold(points.scaling)
        weights = np.concatenate([chunk.mass() for chunk in chunks])
        order = np.random.default_rng(key).permutation(np.flatnonzero(weights > 0))
        rows = self.fold(SparseRows.stacked([chunk.rows for chunk in chunks]).take(order)).rows
        extent = max(rows.data.max(initial=0), -rows.data.min(initial=0))
        self.zoom = 1.0 if points.scaling.unit or 1e-30 < extent < 1e30 else math.ldexp(1, -math.frexp(extent)[1])
        self.rows, mean = rows, float(weights[order].mean())
        zoomed = rows if self.zoom == 1 else rows.with_data(rows.data * self.zoom)
        self.clusters = Clustering(zoomed, weights[order] / mean, points.scaling.unit)
        self.unit_cost = mean * points.scaling.cost_per_square / self.zoom / self.zoom

    def start_from(self, centers: Array) -> float:
        labels, squares = Indexed(centers, self.fold).nearest(Folded(self.rows))
        self.clusters.relabel(labels, squares * self.zoom * self.zoom)
        return float((self.clusters.weights * self.clusters.prices).sum()) * self.unit_cost

    def write(self, centers: Array) -> Array:
        """In place, since they may be larger than the data. With too few distinct rows, some repeat."""
        means = self.clusters.means()[0]
        means.data /= self.zoom
        for at in few_rows(*centers.shape):
            some = means.take(np.arange(at.start, at.stop) % len(means))
            centers[at] = self.fold.scaling.project(self.fold.dense(some.matrix(), np.ones(len(some))))
        return centers


def seed(points: Points, k: int, dtype: Any, key: int) -> Track:
    sample = _Sample(points, key)
    sample.clusters.grow(k, 1, subkey(key, "grow"))
    cost = sample.clusters.cost() * sample.unit_cost
    return Track(sample.write(np.empty((k, points.n_features), dtype)), [cost])


def search(points: Points, track: Track, effort: Effort, swap_size: int | None, n_steps: int | None, key: int) -> None:
    """A step adds centres, lets the rows settle, merges back, lets them settle again, and is kept if the cost falls."""
    sample, k = _Sample(points, key), len(track.centers)
    clusters, cost = sample.clusters, sample.start_from(track.centers)
    if not track.history:
        track.record(track.centers, cost)
    affordable = int(min(effort.cheap / (max(1, sample.rows.nnz) * (k + 100)), effort.most_steps))
    limit, first = max(effort.steps, affordable) if n_steps is None else n_steps, len(track.history) - 1
    sweeps = effort.sweeps + min(affordable // 2, 4)
    for step in track.steps(limit):
        if step > first:
            sample.start_from(track.centers)
        added = swap_size or max(round(effort.added * k), _FEWEST_ADDED)
        clusters.grow(k + added, sweeps, subkey(key, step))
        clusters.merge(k)
        clusters.sweep(sweeps + 1)
        cost = clusters.cost() * sample.unit_cost
        if cost + _ROUNDING * clusters.scale * sample.unit_cost < track.cost:
            sample.write(track.centers)
        else:
            cost = track.cost
        recent = track.history[-effort.patience :]
        stalled = len(recent) == effort.patience and cost >= recent[0] * (1 - _PROGRESS / k)
        track.record(track.centers, cost, last=stalled and n_steps is None)
