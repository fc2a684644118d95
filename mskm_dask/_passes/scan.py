"""The first pass: column statistics, and on request a checksum and a sample by weight."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._kernels.columns import checksum, column_sums
from mskm_dask._kernels.sparse import entry_checksum, entry_sums
from mskm_dask._kernels.tiles import padded
from mskm_dask._passes.draws import Arrivals, chunk_earliest, merge_earliest
from mskm_dask._passes.points import Points, SourcePoints
from mskm_dask._passes.sparse import csr_arrays, row_spans
from mskm_dask._passes.tiles import float_tiles, floats
from mskm_dask._runtime.chunk import Chunk, frozen
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows

LARGEST = 1e150  # squares beyond this overflow when summed


class ColumnStats(NamedTuple):
    weight: float
    low: Array
    high: Array
    mean: Array
    scatter: Array  # the weighted sum of squared differences from the mean

    def on(self, columns: Array | int) -> "ColumnStats":
        """With a place for each of some columns, or of so many. Only brief statistics lack any."""
        return self

    @property
    def variance(self) -> Array:
        return self.scatter / self.weight


class BriefStats(ColumnStats):
    """Of the `columns` that sparse rows use. The others are zero throughout."""

    columns: Array

    @classmethod
    def of(cls, columns: Array, stats: ColumnStats) -> "BriefStats":
        brief = cls(*stats)
        brief.columns = columns
        return brief

    def on(self, columns: Array | int) -> ColumnStats:
        values = np.zeros((4, columns if isinstance(columns, int) else len(columns)))
        values[:, self.columns if isinstance(columns, int) else np.searchsorted(columns, self.columns)] = self[1:]
        return ColumnStats(self.weight, *values)


class Scan(NamedTuple):
    n_rows: int  # without those omitted
    weighted: ColumnStats
    unweighted: ColumnStats
    checksum: int
    sample: Arrivals

    def on(self, columns: Array | int) -> "Scan":
        weighted = self.weighted.on(columns)
        alike = self.unweighted is self.weighted
        return self._replace(weighted=weighted, unweighted=weighted if alike else self.unweighted.on(columns))

    def scaling(self, kind: str, metric: str = "euclidean") -> Scaling:
        """Weights count as repeats. A constant column is shifted to zero and not stretched."""
        columns = self.weighted
        if kind == "none":
            return Scaling.identity(len(columns.mean), metric)
        span = columns.high - columns.low
        offset, spread = (columns.low, span) if kind == "minmax" else (columns.mean, np.sqrt(columns.variance))
        return Scaling(kind, offset, 1 / np.where((span > 0) & (spread > 1e-300), spread, 1), metric)

    def mean_variance(self, scaling: Scaling) -> float:
        """The unit of Lloyd's `tol`. As in scikit-learn it ignores weights."""
        return scaling.geometry.mean_variance(self.unweighted.variance * scaling.factor**2)


def _sparse_columns(rows: SparseRows, weights: Array) -> ColumnStats:
    """The statistics of the entries, merged with those of the zeros."""
    columns, weights = rows.used_columns(), weights if len(weights) else np.ones(len(rows))
    sums = np.tile([0, 0, np.inf, -np.inf, 0, 0], (len(columns), 1))
    entry_sums(csr_arrays(rows.narrowed(columns)), frozen(weights, np.float64), sums)
    (counts, masses, low, high, mean, scatter), weight = sums.T, float(weights.sum())
    zeros = counts < np.count_nonzero(weights)
    with np.errstate(all="ignore"):
        share = np.where(zeros, np.minimum(masses / weight, 1), 1)
        scatter = scatter + mean**2 * masses * (1 - share)
    least: Any = np.where(zeros, np.minimum(low, 0), low)
    most: Any = np.where(zeros, np.maximum(high, 0), high)
    return BriefStats.of(columns, ColumnStats(weight, least, most, mean * share, scatter))


def _columns(rows: Any, weights: Array) -> ColumnStats:
    if isinstance(rows, SparseRows):
        return _sparse_columns(rows, weights)
    d = rows.shape[1]
    weight = float(weights.sum()) if len(weights) else float(len(rows))
    sums = padded(np.full((4, d), [[np.inf], [-np.inf], [0], [0]]))
    if weight == 0:
        return ColumnStats(0.0, *sums[:, :d])
    pivot = padded(floats(rows[weights.argmax() if len(weights) else 0][None]))  # near the mean, against cancellation
    for at, tile in float_tiles(rows):
        column_sums(tile, weights[at], pivot, sums)
    low, high, first, second = sums[:, :d]
    with np.errstate(all="ignore"):
        return ColumnStats(weight, low, high, pivot[0, :d] + first / weight, np.maximum(second - first**2 / weight, 0))


def merge_columns(a: ColumnStats, b: ColumnStats) -> ColumnStats:
    """The pairwise update of Chan, Golub and LeVeque."""
    if a.weight == 0 or b.weight == 0:
        return b if a.weight == 0 else a
    if isinstance(a, BriefStats) and isinstance(b, BriefStats):
        columns = np.unique(np.append(a.columns, b.columns))
        return BriefStats.of(columns, merge_columns(a.on(columns), b.on(columns)))
    share, gap = b.weight / (a.weight + b.weight), b.mean - a.mean
    with np.errstate(all="ignore"):
        scatter = a.scatter + b.scatter + gap**2 * a.weight * share
    low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
    return ColumnStats(a.weight + b.weight, low, high, a.mean + gap * share, scatter)


def _merge_all(parts: Sequence[ColumnStats]) -> ColumnStats:
    return functools.reduce(merge_columns, parts)


def _checksum(rows: Any, positions: Array) -> int:
    if isinstance(rows, SparseRows):
        indptr, indices, values = csr_arrays(rows)
        return int(entry_checksum(indptr, indices, values.view(np.uint64), positions))
    return sum(int(checksum(tile.view(np.uint32), positions[at])) for at, tile in float_tiles(rows))


def _scan(fingerprint: bool, key: int, size: int, horizon: float, chunk: Chunk) -> Scan:
    weighted = _columns(chunk.rows, chunk.weights)
    unweighted = _columns(chunk.rows, chunk.weights[:0]) if len(chunk.weights) else weighted
    digest = 0
    if fingerprint and len(chunk.rows):
        positions = chunk.positions(np.arange(len(chunk.rows)))
        digest = _checksum(chunk.rows, positions)
        if len(chunk.weights):
            digest += int(checksum(chunk.weights[:, None].view(np.uint32), ~positions))
    sample = chunk_earliest(chunk, chunk.mass() if size else np.empty(0), key, size, horizon)
    return Scan(len(chunk.rows), weighted, unweighted, digest % 2**64, sample)


def _merge(size: int, parts: Sequence[Scan]) -> Scan:
    counts, weighted, unweighted, digests, samples = zip(*parts, strict=True)
    merged = _merge_all(weighted)
    plain = merged if all(map(operator.is_, weighted, unweighted)) else _merge_all(unweighted)
    return Scan(sum(counts), merged, plain, sum(digests) % 2**64, merge_earliest(size, samples))


def scan(
    points: SourcePoints, *, fingerprint: bool = False, key: int = 0, sample_size: int = 0, brief: bool = False
) -> Scan:
    """If `brief`, sparse rows get statistics only for the columns that they use."""
    source = points.source
    horizon = np.inf
    if source.weights is None and not points.omit and source.n_rows > 4 * sample_size:
        horizon = (1.25 * sample_size + 32) / source.n_rows  # all rates are known, so chunks can send less
    on_chunk = functools.partial(_scan, fingerprint, key, sample_size, horizon)
    found: Scan = points.reduce("scan", on_chunk, functools.partial(_merge, sample_size))
    if found.n_rows == 0:
        raise InputError(f"{source.name}: all {source.n_rows} rows have missing values, so none is left.")
    if found.weighted.weight == 0:
        raise InputError(f"{source.name}: sample_weight is zero for every row; some weight must be positive.")
    extent = np.maximum(-found.unweighted.low, found.unweighted.high)
    if extent.max(initial=0) > LARGEST:
        column = getattr(found.unweighted, "columns", range(len(extent)))[extent.argmax()]
        raise InputError(
            f"{source.name}: column {column} reaches {extent.max():.3g}, and squared distances "
            f"overflow beyond {LARGEST:.0e}. Is that a marker for missing values?"
        )
    return (found if brief else found.on(points.n_features))._replace(sample=found.sample.first(sample_size))


def _weighted_columns(chunk: Chunk) -> ColumnStats:
    return _columns(chunk.rows, chunk.weights)


def column_stats(points: Points) -> ColumnStats:
    """Statistics alone, in the data's own units."""
    return points.reduce("scan", _weighted_columns, _merge_all).on(points.n_features)


def _checksum_change(chunk: Chunk) -> int:
    rows, positions = chunk.rows, chunk.positions(np.arange(len(chunk.rows)))
    dense = (_checksum(frozen(rows[at].toarray(), rows.dtype), positions[at]) for at in row_spans(*rows.shape))
    return sum(dense) - _checksum(rows, positions)


def checksum_change_if_dense(points: Points) -> int:
    return sum(points.collect("scan", _checksum_change))
