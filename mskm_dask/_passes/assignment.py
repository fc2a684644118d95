"""Passes that put each row with its centre. Each takes scaled centres, or a `CenterIndex` of them."""

import functools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._passes.exemplars import COUNT, Exemplars
from mskm_dask._passes.index import CenterIndex, Nearest, Totals
from mskm_dask._passes.points import Centers, Points, SourcePoints
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da
from mskm_dask._types.model import ByRow
from mskm_dask._types.scaling import Scaling


class Clusters(NamedTuple):
    """Totals by centre. The fields from `labels` on are there only if they were asked for.

    `residuals` has, for each centre, the weighted sum of its rows' differences from it. For sparse rows it is a
    `SparseResiduals`, which is read by slices.
    """

    residuals: Any
    weights: Array
    costs: Array
    cost: float
    labels: Array | None = None
    squares: Array | None = None
    exemplars: Array | None = None

    def means(self, centers: Array, at: slice) -> Array:
        """Return the means of some of the clusters. An empty one keeps its centre."""
        if isinstance(self.residuals, np.ndarray):
            weights = self.weights[at, None]
            return np.asarray(centers[at] + self.residuals[at] / np.where(weights > 0, weights, 1))
        return np.asarray(self.residuals.means(at, centers))


class _Part(NamedTuple):
    """What some consecutive chunks give for one set of centres."""

    totals: Totals
    by_row: list[Nearest]
    exemplars: Exemplars | None

    def then(self, later: "_Part") -> "_Part":
        """Add the chunks that follow."""
        exemplars = None
        if self.exemplars and later.exemplars:
            exemplars = self.exemplars.then(later.exemplars)
        return _Part(totals=self.totals.plus(later.totals), by_row=self.by_row + later.by_row, exemplars=exemplars)


def _chunk_parts(indexes: list[CenterIndex], labelled: bool, with_exemplars: bool, chunk: Chunk) -> list[_Part]:
    """Assign a chunk to each set of centres."""
    parts = []
    for index in indexes:
        totals, found = index.totals(chunk, by_row=with_exemplars)
        by_row = []
        exemplars = None
        if found and labelled:
            by_row.append(Nearest(chunk.spread(found.labels, -1), chunk.spread(found.squares, np.nan)))
        if found and with_exemplars:
            exemplars = Exemplars.of(chunk, index.k, *found)
        parts.append(_Part(totals=totals, by_row=by_row, exemplars=exemplars))
    return parts


def _join_parts(parts: Sequence[list[_Part]]) -> list[_Part]:
    """Combine the results of consecutive chunks, for each set of centres."""
    return [functools.reduce(_Part.then, of_one_set) for of_one_set in zip(*parts, strict=True)]


def _clusters(index: CenterIndex, whole: _Part) -> Clusters:
    """Finish the result of all chunks."""
    costs = whole.totals.squares * index.scaling.cost_per_square
    clusters = Clusters(
        residuals=index.residuals(whole.totals), weights=whole.totals.weights, costs=costs, cost=float(costs.sum())
    )
    if whole.by_row:
        clusters = clusters._replace(
            labels=np.concatenate([part.labels for part in whole.by_row]),
            squares=np.concatenate([part.squares for part in whole.by_row]),
        )
    if whole.exemplars:
        clusters = clusters._replace(exemplars=whole.exemplars.positions)
    return clusters


def assign_each(
    points: Points, solutions: Sequence[Centers], *, labelled: bool = False, maybe_last: bool = True
) -> list[Clusters]:
    """Return the clusters of several sets of centres, from one pass. If `labelled`, it brings all labels too.

    Lazy data gets no pass for its labels, so a pass that is `maybe_last` brings its exemplars.
    """
    is_lazy = isinstance(points, SourcePoints) and points.source.lazy
    with_exemplars = labelled or (maybe_last and is_lazy)
    indexes = [points.index(centers) for centers in solutions]
    nbytes = 8 * points.n_features * sum(index.k for index in indexes)
    wholes = points.reduce("assign", partial(_chunk_parts, indexes, labelled, with_exemplars), _join_parts, nbytes)
    return [_clusters(index, whole) for index, whole in zip(indexes, wholes, strict=True)]


def assign(points: Points, centers: Centers) -> Clusters:
    """Return the totals of each cluster."""
    return assign_each(points, [centers], maybe_last=False)[0]


def _chunk_labels(index: CenterIndex, chunk: Chunk) -> Array:
    return chunk.spread(index.labels(chunk), -1)


def labels(points: SourcePoints, centers: Centers) -> Any:
    """Return each row's label, or −1 for an omitted row, in the input's own kind of array."""
    return points.by_row("label", partial(_chunk_labels, points.index(centers)), np.int32)


def as_distances(squares: Array, scaling: Scaling, dtype: Any) -> Array:
    """Turn squared distances, which are overwritten, into the distances that users see."""
    return scaling.geometry.distances(squares).astype(dtype, copy=False)


def _by_row(chunk: Chunk, found: Nearest, scaling: Scaling, dtype: Any) -> ByRow:
    """Return labels and distances with a place for each omitted row. The squares are overwritten."""
    distances = as_distances(found.squares, scaling, dtype)
    return ByRow(chunk.spread(found.labels, -1), chunk.spread(distances, np.nan))


def _concatenated(parts: Sequence[ByRow]) -> ByRow:
    return ByRow(
        labels=np.concatenate([part.labels for part in parts]),
        distances=np.concatenate([part.distances for part in parts]),
    )


def _chunk_placed(index: CenterIndex, dtype: Any, chunk: Chunk) -> tuple[list[ByRow], Exemplars]:
    found = index.nearest(chunk)
    exemplars = Exemplars.of(chunk, index.k, *found)
    return [_by_row(chunk, found, index.scaling, dtype)], exemplars


def _join_placed(results: Sequence[tuple[list[ByRow], Exemplars]]) -> tuple[list[ByRow], Exemplars]:
    """Merge exemplars as they come, since each chunk's have a line for every cluster."""
    parts, exemplars = zip(*results, strict=True)
    return [by_row for part in parts for by_row in part], functools.reduce(Exemplars.then, exemplars)


def placed(points: Points, centers: Centers, dtype: Any) -> tuple[ByRow, Array]:
    """Return labels, distances and exemplars in memory, from one pass."""
    index = points.index(centers)
    nbytes = 16 * COUNT * index.k
    parts, exemplars = points.reduce("label", partial(_chunk_placed, index, dtype), _join_placed, nbytes)
    return _concatenated(parts), exemplars.positions


def _chunk_records(indexes: list[CenterIndex], record: np.dtype[Any], chunk: Chunk) -> Array:
    """Return a record for each row, with its label and its distance for each set of centres."""
    records = np.empty(chunk.size, record)
    for i, index in enumerate(indexes):
        by_row = _by_row(chunk, index.nearest(chunk), index.scaling, float)
        records[f"labels{i}"] = by_row.labels
        records[f"distances{i}"] = by_row.distances
    return records


def _copy_field(name: str, records: Array) -> Array:
    return records[name].copy()


def _lazy_field(records: "da.Array", name: str) -> Any:
    """Return one field of a Dask array of records."""
    axes = "ij"[: records.ndim]
    return da.blockwise(
        partial(_copy_field, name),
        axes,
        records,
        axes,
        meta=np.empty((0,) * records.ndim, records.dtype[name]),
        name=f"{name}-{records.name}",
        align_arrays=False,
    )


def lazily_placed(points: SourcePoints, solutions: Sequence[Centers], *, at_once: bool) -> list[ByRow]:
    """Return labels and distances as Dask arrays, which take one pass if they are computed together.

    If they will be computed `at_once`, they may use the chunks that are kept in memory.
    """
    fields: list[tuple[str, Any]] = []
    for i in range(len(solutions)):
        fields += [(f"labels{i}", np.int32), (f"distances{i}", points.source.result_dtype)]
    record = np.dtype(fields)
    indexes = [points.index(centers) for centers in solutions]
    build = points.pending if at_once else points.by_row
    records = build("label", partial(_chunk_records, indexes, record), record, ())
    return [
        ByRow(labels=_lazy_field(records, f"labels{i}"), distances=_lazy_field(records, f"distances{i}"))
        for i in range(len(solutions))
    ]


def _chunk_distances(index: CenterIndex, dtype: Any, chunk: Chunk) -> Array:
    return chunk.spread(as_distances(index.squares(chunk), index.scaling, dtype), np.nan)


def distances(points: SourcePoints, centers: Centers) -> Any:
    """Return the distance from each row to each centre, with NaN for an omitted row."""
    index = points.index(centers)
    dtype = points.source.result_dtype
    return points.by_row("transform", partial(_chunk_distances, index, dtype), dtype, (index.k,))


def _chunk_nearest_centers(index: CenterIndex, m: int, dtype: Any, chunk: Chunk) -> ByRow:
    return _by_row(chunk, index.cheapest(chunk, m), index.scaling, dtype)


def _chunk_nearest_records(index: CenterIndex, m: int, record: np.dtype[Any], chunk: Chunk) -> Array:
    records = np.empty((chunk.size, m), record)
    records["labels"], records["distances"] = _chunk_nearest_centers(index, m, float, chunk)
    return records


def nearest_centers(points: SourcePoints, centers: Centers, m: int, *, at_once: bool = False) -> ByRow:
    """Return each row's m nearest centres and its distances to them, with −1 and NaN for an omitted row.

    They are n × m arrays of the input's own kind; or Dask arrays in any case, if they will be computed `at_once`.
    """
    index = points.index(centers)
    dtype = points.source.result_dtype
    if not (at_once or points.source.lazy):
        return _concatenated(points.collect("nearest", partial(_chunk_nearest_centers, index, m, dtype)))
    record = np.dtype([("labels", np.int32), ("distances", dtype)])
    build = points.pending if at_once else points.by_row
    records = build("nearest", partial(_chunk_nearest_records, index, m, record), record, (m,))
    return ByRow(labels=_lazy_field(records, "labels"), distances=_lazy_field(records, "distances"))
