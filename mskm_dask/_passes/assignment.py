"""Passes that put each row with its nearest centre."""

import functools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._geometry.lens import Lens, Tile
from mskm_dask._kernels import nearest as kernels
from mskm_dask._kernels.screen import UNSURE, add_labelled
from mskm_dask._kernels.tiles import all_distances
from mskm_dask._passes.exemplars import Exemplars
from mskm_dask._passes.screen import Screen
from mskm_dask._passes.sparse import Indexed, Pull, Sums
from mskm_dask._runtime.chunk import Chunk, frozen
from mskm_dask._runtime.points import Points, SourcePoints
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da
from mskm_dask._types.model import ByRow
from mskm_dask._types.scaling import Scaling

_NO_TOTALS, _NO_LABELS, _NO_DISTANCES = np.empty((0, 0)), np.empty(0, np.int32), np.empty(0)
_HALVED = 2**22  # from so many values on, the pull of narrow rows is in float32: several are in flight at a time


class Clusters(NamedTuple):
    """Totals by centre. `pull` is the weighted sum of its rows' differences from it. The rest comes on request."""

    pull: Array | Pull
    weights: Array
    costs: Array
    cost: float
    labels: Array | None = None
    squares: Array | None = None
    exemplars: Array | None = None

    def means(self, centers: Array, at: slice) -> Array:
        """Of some of the clusters, none of them empty."""
        if isinstance(self.pull, Pull):
            return self.pull.means(at, centers)
        return np.asarray(centers[at] + self.pull[at] / self.weights[at, None])


class _Totals(NamedTuple):
    """`sums` ends in the columns WEIGHT and COST."""

    pull: Any  # if None, `sums` starts with it; for sparse rows, their Sums
    sums: Array
    by_row: list[tuple[Array, Array]]  # labels and squared distances
    exemplars: Exemplars | None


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


def ready(points: Points, centers: Array) -> Any:
    """Centres for a pass. Sparse rows need an index of them, which each chunk would otherwise make for itself."""
    return points.lens.indexed(centers) if points.sparse else centers


def nearest(chunk: Chunk, lens: Lens, centers: Array) -> tuple[Array, Array]:
    """Each row's label and squared distance."""
    if chunk.sparse:
        indexed = lens.indexed(centers)
        return indexed.nearest(indexed.fold(chunk.rows))
    return _nearest(chunk, lens, lens.centers(centers))


def nearest_of(rows: Array, centers: Array) -> Array:
    """Labels for a few scaled rows on the driver."""
    return nearest(Chunk(rows), Lens(Scaling.identity(rows.shape[1])), centers)[0]


def _weights_and_costs(chunk: Chunk, labels: Array, squares: Array, k: int) -> Array:
    return np.stack([np.bincount(labels, values, k) for values in (chunk.mass(), chunk.mass() * squares)], 1)


def _chunk_totals(chunk: Chunk, lens: Lens, centers: Any, labelled: bool, noted: bool) -> _Totals:
    centers, k = centers if isinstance(centers, Indexed) else lens.centers(centers), len(centers)
    pull: Any = None
    if isinstance(centers, Indexed):
        labels, squares = centers.nearest(folded := centers.fold(chunk.rows))
        pull, sums = Sums.of(folded, chunk.mass(), labels, k), _weights_and_costs(chunk, labels, squares, k)
    elif Screen.suits(k, chunk.rows.shape[1]):
        pull = np.zeros(centers.shape, np.float32 if centers.size >= _HALVED and chunk.rows.itemsize < 8 else float)
        labels, squares = _nearest(chunk, lens, centers, pull)
        sums = _weights_and_costs(chunk, labels, squares, k)
    else:
        sums, labels, squares = np.zeros((k, centers.shape[1] + 2)), _NO_LABELS, _NO_DISTANCES
        if noted:
            labels, squares = np.empty(len(chunk.rows), np.int32), np.empty(len(chunk.rows))
        for tile in lens.tiles(chunk):
            kernels.assign(tile.rows, tile.weights, tile.affine, centers, sums, labels[tile.at], squares[tile.at])
    by_row = [(chunk.spread(labels, -1), chunk.spread(squares, np.nan))] if labelled else []
    return _Totals(pull, sums, by_row, Exemplars.of(chunk, k, labels, squares) if noted else None)


def _totals(solutions: list[Array], labelled: bool, noted: bool, chunk: Chunk, lens: Lens) -> list[_Totals]:
    return [_chunk_totals(chunk, lens, centers, labelled, noted) for centers in solutions]


def _add(a: _Totals, b: _Totals) -> _Totals:
    exemplars = a.exemplars and b.exemplars and a.exemplars.then(b.exemplars)
    return _Totals(None if a.pull is None else a.pull + b.pull, a.sums + b.sums, a.by_row + b.by_row, exemplars)


def _add_each(parts: Sequence[list[_Totals]]) -> list[_Totals]:
    return [functools.reduce(_add, totals) for totals in zip(*parts, strict=True)]


def assign_each(
    points: Points, solutions: list[Array], *, labelled: bool = False, noted: bool = True
) -> list[Clusters]:
    """The clusters of several sets of centres, in one pass.

    Lazy data has no pass for its labels, so if `noted`, this one brings its exemplars: it may be the last.
    """
    noted = labelled or (noted and isinstance(points, SourcePoints) and points.source.lazy)
    found, size = [], 8 * sum(centers.size for centers in solutions)
    given = [ready(points, centers) for centers in solutions]
    on_chunk = partial(_totals, given, labelled, noted)
    totals = points.reduce("assign", on_chunk, _add_each, size)
    for centers, (pull, sums, by_row, exemplars) in zip(given, totals, strict=True):
        costs = sums[:, kernels.COST] * points.scaling.cost_per_square
        if points.sparse:
            pull = Pull(pull, centers, sums[:, kernels.WEIGHT], costs)
        else:
            pull = (sums if pull is None else pull)[:, : points.n_features]
        labels, squares = map(np.concatenate, zip(*by_row, strict=True)) if labelled else (None, None)
        nearest_rows = exemplars.positions if exemplars else None
        found.append(Clusters(pull, sums[:, kernels.WEIGHT], costs, float(costs.sum()), labels, squares, nearest_rows))
    return found


def assign(points: Points, centers: Array) -> Clusters:
    return assign_each(points, [centers], noted=False)[0]


def chunk_labels(centers: Array, chunk: Chunk, lens: Lens) -> Array:
    if chunk.sparse or Screen.suits(*centers.shape):
        return chunk.spread(nearest(chunk, lens, centers)[0], -1)
    found, centers = np.empty(len(chunk.rows), np.int32), lens.centers(centers)
    for tile in lens.tiles(chunk):
        _label_plainly(tile, centers, found[tile.at], _NO_DISTANCES)
    return chunk.spread(found, -1)


def labels(points: SourcePoints, centers: Array) -> Any:
    """Each row's nearest centre, or −1 for an omitted row."""
    return points.by_row("label", partial(chunk_labels, ready(points, centers)), np.int32)


def as_distances(squares: Array, scaling: Scaling, dtype: Any) -> Array:
    """The distance, or 1 − cos. It overwrites the squares."""
    found: Array = np.divide(squares, 2, out=squares) if scaling.unit else np.sqrt(squares, out=squares)
    return found.astype(dtype, copy=False)


def _placed(centers: Array, dtype: Any, chunk: Chunk, lens: Lens) -> tuple[Array, Array, Exemplars]:
    labels, squares = nearest(chunk, lens, centers)
    exemplars = Exemplars.of(chunk, len(centers), labels, squares)
    return chunk.spread(labels, -1), chunk.spread(as_distances(squares, lens.scaling, dtype), np.nan), exemplars


def placed(points: Points, centers: Array, dtype: Any) -> tuple[ByRow, Array]:
    """Labels, distances and exemplars in memory, from one pass."""
    on_chunk = partial(_placed, ready(points, centers), dtype)
    labels, distances, exemplars = zip(*points.collect("label", on_chunk), strict=True)
    by_row = ByRow(np.concatenate(labels), np.concatenate(distances))
    return by_row, functools.reduce(Exemplars.then, exemplars).positions


def _chunk_records(solutions: list[Array], record: np.dtype[Any], chunk: Chunk, lens: Lens) -> Array:
    records = np.empty(chunk.size, record)
    for i, centers in enumerate(solutions):
        labels, squares = nearest(chunk, lens, centers)
        records[f"labels{i}"] = chunk.spread(labels, -1)
        records[f"distances{i}"] = chunk.spread(as_distances(squares, lens.scaling, float), np.nan)
    return records


def _field(name: str, records: Array) -> Array:
    return records[name].copy()


def lazily_placed(points: SourcePoints, solutions: list[Array], *, at_once: bool) -> list[ByRow]:
    """Dask arrays that take one pass if they are computed together. If `at_once`, they may use the kept chunks."""
    types = {"labels": np.int32, "distances": points.source.result_dtype}
    record = np.dtype([(f"{name}{i}", dtype) for i in range(len(solutions)) for name, dtype in types.items()])
    build = points.pending if at_once else points.by_row
    given = [ready(points, centers) for centers in solutions]
    records = build("label", partial(_chunk_records, given, record), record, ())

    def field(name: str) -> Any:
        meta, key = np.empty(0, record[name]), f"{name}-{records.name}"
        return da.blockwise(partial(_field, name), "i", records, "i", meta=meta, name=key, align_arrays=False)

    return [ByRow(*(field(f"{name}{i}") for name in types)) for i in range(len(solutions))]


def _chunk_distances(centers: Array, dtype: Any, chunk: Chunk, lens: Lens) -> Array:
    squares = np.empty((len(chunk.rows), len(centers)))
    if chunk.sparse:
        for at, some in lens.indexed(centers).squares(chunk.rows):
            squares[at] = some
    else:
        centers = lens.centers(centers)
        for tile in lens.tiles(chunk):
            all_distances(tile.rows, tile.affine, centers, squares[tile.at])
    return chunk.spread(as_distances(squares, lens.scaling, dtype), np.nan)


def distances(points: SourcePoints, centers: Array) -> Any:
    """The distance, or 1 − cos, from each row to each centre. NaN for an omitted row."""
    dtype, centers = points.source.result_dtype, ready(points, centers)
    return points.by_row("transform", partial(_chunk_distances, centers, dtype), dtype, (len(centers),))
