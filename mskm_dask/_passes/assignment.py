"""Passes that put each row with its nearest centre."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._kernels import nearest as kernels
from mskm_dask._kernels.tiles import all_distances, padded
from mskm_dask._passes.chunk import Chunk
from mskm_dask._passes.points import Points, SourcePoints
from mskm_dask._types import Array

_NO_TOTALS, _NO_LABELS, _NO_DISTANCES = np.empty((0, 0)), np.empty(0, np.int32), np.empty(0)


class Clusters(NamedTuple):
    """Totals by centre. `pull` is the weighted sum of its rows' differences from it."""

    pull: Array
    weights: Array
    costs: Array
    cost: float


def nearest(chunk: Chunk, affine: Array, centers: Array) -> tuple[Array, Array]:
    """Each row's label and squared distance."""
    labels, distances = np.empty(len(chunk.rows), np.int32), np.empty(len(chunk.rows))
    kernels.assign(chunk.rows, chunk.weights, affine, padded(centers), _NO_TOTALS, labels, distances, None, None)
    return labels, distances


def nearest_of(rows: Array, centers: Array) -> Array:
    """Labels for a few scaled rows on the driver."""
    return nearest(Chunk(rows), padded(np.repeat([[0], [1]], rows.shape[1], axis=1)), centers)[0]


def chunk_totals(
    chunk: Chunk, affine: Array, centers: Array, lists: Array | None = None, ranks: Array | None = None
) -> Array:
    centers = padded(centers)
    totals = np.zeros((len(centers), centers.shape[1] + 2))
    kernels.assign(chunk.rows, chunk.weights, affine, centers, totals, _NO_LABELS, _NO_DISTANCES, lists, ranks)
    return totals


def clusters_from(totals: Array, points: Points) -> Clusters:
    costs = totals[:, kernels.COST]
    return Clusters(totals[:, : points.n_features], totals[:, kernels.WEIGHT], costs, float(costs.sum()))


def _totals(solutions: list[Array], chunk: Chunk, affine: Array) -> Array:
    parts = [chunk_totals(chunk, affine, centers) for centers in solutions]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def assign_each(points: Points, solutions: list[Array]) -> list[Clusters]:
    """The clusters of several sets of centres, in one pass."""
    totals = points.total("assign", partial(_totals, solutions))
    edges = itertools.accumulate(map(len, solutions), initial=0)
    return [clusters_from(totals[start:stop], points) for start, stop in itertools.pairwise(edges)]


def assign(points: Points, centers: Array) -> Clusters:
    return assign_each(points, [centers])[0]


def chunk_labels(centers: Array, chunk: Chunk, affine: Array) -> Array:
    return chunk.spread(nearest(chunk, affine, centers)[0], -1)


def labels(points: SourcePoints, centers: Array) -> Any:
    """Each row's nearest centre, or −1 for an omitted row."""
    return points.by_row("label", partial(chunk_labels, centers), np.int32)


def _chunk_label_columns(solutions: list[Array], chunk: Chunk, affine: Array) -> Array:
    return np.stack([chunk_labels(centers, chunk, affine) for centers in solutions], axis=1)


def label_columns(points: SourcePoints, solutions: list[Array]) -> Any:
    """A lazy column of labels for each set of centres, from one pass."""
    return points.pending("label", partial(_chunk_label_columns, solutions), np.int32, (len(solutions),))


def _chunk_distances(centers: Array, dtype: Any, chunk: Chunk, affine: Array) -> Array:
    squares = np.empty((len(chunk.rows), len(centers)))
    all_distances(chunk.rows, affine, padded(centers), squares)
    return chunk.spread(np.sqrt(squares, out=squares).astype(dtype, copy=False), np.nan)


def distances(points: SourcePoints, centers: Array) -> Any:
    """The distance from each row to each centre, or NaN for an omitted row."""
    dtype = points.source.result_dtype
    return points.by_row("transform", partial(_chunk_distances, centers, dtype), dtype, (len(centers),))
