"""Passes that put each row with its nearest centre."""

import functools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._kernels import nearest as kernels
from mskm_dask._kernels.screen import UNSURE, add_labelled
from mskm_dask._kernels.tiles import all_distances
from mskm_dask._passes.chunk import Chunk, frozen
from mskm_dask._passes.lens import Lens, Tile
from mskm_dask._passes.points import Points, SourcePoints
from mskm_dask._passes.screen import Screen
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

_NO_TOTALS, _NO_LABELS, _NO_DISTANCES = np.empty((0, 0)), np.empty(0, np.int32), np.empty(0)
_HALVED = 2**22  # from so many values on, the pull of narrow rows is in float32: several are in flight at a time


class Clusters(NamedTuple):
    """Totals by centre. `pull` is the weighted sum of its rows' differences from it. `labels` come on request."""

    pull: Array
    weights: Array
    costs: Array
    cost: float
    labels: Array | None = None


class _Totals(NamedTuple):
    """`sums` ends in the columns WEIGHT and COST."""

    pull: Array | None  # if None, `sums` starts with it
    sums: Array
    labels: list[Array]


def _label_plainly(tile: Tile, centers: Array, labels: Array, distances: Array) -> None:
    kernels.assign(tile.rows, tile.weights, tile.affine, centers, _NO_TOTALS, labels, distances)


def _nearest(chunk: Chunk, lens: Lens, centers: Array, pull: Array = _NO_TOTALS) -> tuple[Array, Array]:
    n, d = chunk.rows.shape
    labels, distances = np.empty(n, np.int32), np.empty(n)
    screen = Screen(centers, d) if Screen.suits(len(centers), d) else None
    for tile in lens.tiles(chunk):
        if screen is None:
            _label_plainly(tile, centers, labels[tile.at], distances[tile.at])
            continue
        found = screen.labels(tile)
        if len(unsure := np.flatnonzero(found == UNSURE)):
            rest = tile._replace(rows=frozen(tile.rows[unsure], tile.rows.dtype), weights=tile.weights[:0])
            _label_plainly(rest, centers, sure := np.empty(len(unsure), np.int32), np.empty(len(unsure)))
            found[unsure] = sure
        labels[tile.at] = found
        add_labelled(tile.rows, tile.weights, tile.affine, centers, found, distances[tile.at], pull)
    return labels, distances


def nearest(chunk: Chunk, lens: Lens, centers: Array) -> tuple[Array, Array]:
    """Each row's label and squared distance."""
    return _nearest(chunk, lens, lens.centers(centers))


def nearest_of(rows: Array, centers: Array) -> Array:
    """Labels for a few scaled rows on the driver."""
    return nearest(Chunk(rows), Lens(Scaling.identity(rows.shape[1])), centers)[0]


def _chunk_totals(chunk: Chunk, lens: Lens, centers: Array, labelled: bool) -> _Totals:
    centers = lens.centers(centers)
    k, width = centers.shape
    if Screen.suits(k, chunk.rows.shape[1]):
        pull = np.zeros(centers.shape, np.float32 if centers.size >= _HALVED and chunk.rows.itemsize < 8 else float)
        labels, distances = _nearest(chunk, lens, centers, pull)
        sums = np.stack([np.bincount(labels, values, k) for values in (chunk.mass(), chunk.mass() * distances)], 1)
        return _Totals(pull, sums, [chunk.spread(labels, -1)] if labelled else [])
    sums, labels = np.zeros((k, width + 2)), np.empty(len(chunk.rows), np.int32) if labelled else _NO_LABELS
    for tile in lens.tiles(chunk):
        kernels.assign(tile.rows, tile.weights, tile.affine, centers, sums, labels[tile.at], _NO_DISTANCES)
    return _Totals(None, sums, [chunk.spread(labels, -1)] if labelled else [])


def _totals(solutions: list[Array], labelled: bool, chunk: Chunk, lens: Lens) -> list[_Totals]:
    return [_chunk_totals(chunk, lens, centers, labelled) for centers in solutions]


def _add(a: _Totals, b: _Totals) -> _Totals:
    return _Totals(None if a.pull is None else a.pull + b.pull, a.sums + b.sums, a.labels + b.labels)


def _add_each(parts: Sequence[list[_Totals]]) -> list[_Totals]:
    return [functools.reduce(_add, totals) for totals in zip(*parts, strict=True)]


def assign_each(points: Points, solutions: list[Array], *, labelled: bool = False) -> list[Clusters]:
    """The clusters of several sets of centres, in one pass."""
    found, size = [], 8 * sum(centers.size for centers in solutions)
    for pull, sums, labels in points.reduce("assign", partial(_totals, solutions, labelled), _add_each, size):
        pull = (sums if pull is None else pull)[:, : points.n_features]
        costs = sums[:, kernels.COST] * points.scaling.cost_per_square
        joined = np.concatenate(labels) if labelled else None
        found.append(Clusters(pull, sums[:, kernels.WEIGHT], costs, float(costs.sum()), joined))
    return found


def assign(points: Points, centers: Array) -> Clusters:
    return assign_each(points, [centers])[0]


def chunk_labels(centers: Array, chunk: Chunk, lens: Lens) -> Array:
    return chunk.spread(nearest(chunk, lens, centers)[0], -1)


def labels(points: SourcePoints, centers: Array) -> Any:
    """Each row's nearest centre, or −1 for an omitted row."""
    return points.by_row("label", partial(chunk_labels, centers), np.int32)


def _chunk_label_columns(solutions: list[Array], chunk: Chunk, lens: Lens) -> Array:
    return np.stack([chunk_labels(centers, chunk, lens) for centers in solutions], axis=1)


def label_columns(points: SourcePoints, solutions: list[Array]) -> Any:
    """A lazy column of labels for each set of centres, from one pass."""
    return points.pending("label", partial(_chunk_label_columns, solutions), np.int32, (len(solutions),))


def _chunk_distances(centers: Array, dtype: Any, chunk: Chunk, lens: Lens) -> Array:
    squares, centers = np.empty((len(chunk.rows), len(centers))), lens.centers(centers)
    for tile in lens.tiles(chunk):
        all_distances(tile.rows, tile.affine, centers, squares[tile.at])
    found = np.divide(squares, 2, out=squares) if lens.scaling.unit else np.sqrt(squares, out=squares)
    return chunk.spread(found.astype(dtype, copy=False), np.nan)


def distances(points: SourcePoints, centers: Array) -> Any:
    """The distance, or 1 − cos, from each row to each centre. NaN for an omitted row."""
    dtype = points.source.result_dtype
    return points.by_row("transform", partial(_chunk_distances, centers, dtype), dtype, (len(centers),))
