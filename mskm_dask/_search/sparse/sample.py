"""The rows of a sparse search, and the way between dense centres and their clusters."""

import math

import numpy as np

from mskm_dask._passes.index.sparse import SparseIndex
from mskm_dask._passes.points import Points, itself
from mskm_dask._passes.sparse import ScaledRows, SparseScaling, row_spans
from mskm_dask._search.sparse.clustering import Clustering
from mskm_dask._types import Array
from mskm_dask._types.sparse import SparseRows


class SparseSample:
    """All rows of some points on the driver: scaled, in random order, and near 1 in size and in weight."""

    def __init__(self, points: Points, key: int) -> None:
        chunks = points.collect("gather", itself)
        weights = np.concatenate([chunk.mass() for chunk in chunks])
        order = np.random.default_rng(key).permutation(np.flatnonzero(weights > 0))
        mean_weight = float(weights[order].mean())
        self.fold = SparseScaling(points.scaling)
        self.rows = self.fold(SparseRows.stacked([chunk.rows for chunk in chunks]).take(order)).rows
        extent = max(self.rows.data.max(initial=0), -self.rows.data.min(initial=0))
        self.zoom = 1.0
        zoomed = self.rows
        if not (points.scaling.unit or 1e-30 < extent < 1e30):
            self.zoom = math.ldexp(1, -math.frexp(extent)[1])
            zoomed = self.rows.with_data(self.rows.data * self.zoom)
        self.clusters = Clustering(zoomed, weights[order] / mean_weight, points.scaling.unit)
        self.unit_cost = mean_weight * points.scaling.cost_per_square / self.zoom / self.zoom

    def start_from(self, centers: Array) -> float:
        """Put each row with its nearest centre. Returns the cost."""
        labels, squares = SparseIndex(centers, self.fold.scaling).nearest_scaled(ScaledRows(self.rows))
        self.clusters.relabel(labels, squares * self.zoom * self.zoom)
        return float((self.clusters.weights * self.clusters.prices).sum()) * self.unit_cost

    def write_means(self, centers: Array) -> None:
        """Overwrite the centres, which may be larger than the data. With too few distinct rows, some repeat."""
        means = self.clusters.means()[0]
        means.data /= self.zoom
        for at in row_spans(*centers.shape):
            some = means.take(np.arange(at.start, at.stop) % len(means))
            centers[at] = self.fold.scaling.project(self.fold.dense(some.matrix(), np.ones(len(some))))
