"""Lloyd's update: from the clusters of some centres to the next centres.

Centres may be larger than the data, so they are worked on a span at a time.
"""

from collections.abc import Iterator

import numpy as np

from mskm_dask._passes.assignment import Clusters
from mskm_dask._passes.draws import farthest
from mskm_dask._passes.points import Points
from mskm_dask._passes.sparse import BLOCK_VALUES, row_spans
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array


def squared_shifts(centers: Array, others: Array) -> Array:
    """Return the squared distance from each centre to the same row of `others`."""
    if centers.size <= BLOCK_VALUES or len(centers) == 1:
        return np.asarray(np.square(others - centers, dtype=np.float64).sum(axis=1))
    return np.concatenate([squared_shifts(centers[at], others[at]) for at in row_spans(*centers.shape)])


def means_by_span(points: Points, centers: Array, clusters: Clusters) -> Iterator[tuple[slice, Array]]:
    """Yield the next centres a span at a time. An empty cluster keeps its centre."""
    for at in row_spans(*centers.shape):
        means = points.scaling.project(clusters.means(centers, at))
        yield at, means.astype(centers.dtype, copy=False)


def next_centers(points: Points, centers: Array, clusters: Clusters) -> Array:
    """Return the best centres for the clusters. An empty one keeps its centre."""
    means = np.empty_like(centers)
    for at, some in means_by_span(points, centers, clusters):
        means[at] = some
    return means


def refilled(points: Points, centers: Array, clusters: Clusters) -> Array:
    """Return the means after each empty cluster has taken one of the farthest rows, as in scikit-learn."""
    empty = np.flatnonzero(clusters.weights == 0)
    index = points.index(centers)
    far = farthest(points, index, len(empty))
    takers = empty[: len(far.weights)]
    donors = index.labels(Chunk(far.rows))

    def far_row(i: int) -> Array:
        return np.asarray(points.scaling.apply(far.rows[i : i + 1])[0])

    weights = clusters.weights.copy()
    np.subtract.at(weights, donors, far.weights)
    filled = weights > 1e-9 * clusters.weights
    means = np.empty_like(centers)
    for at in row_spans(*centers.shape):
        residuals = clusters.residuals[at].copy()
        moved = centers[at].astype(np.float64)
        for i in np.flatnonzero((at.start <= donors) & (donors < at.stop)).tolist():
            residuals[donors[i] - at.start] -= far.weights[i] * (far_row(i) - centers[donors[i]])
        for i in np.flatnonzero((at.start <= takers) & (takers < at.stop)).tolist():
            moved[takers[i] - at.start] = far_row(i)
        moved[filled[at]] += residuals[filled[at]] / weights[at][filled[at], None]
        means[at] = points.scaling.project(moved)
    return means
