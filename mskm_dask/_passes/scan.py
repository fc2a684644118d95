"""The first pass: column statistics, and on request a checksum and a sample by weight."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._kernels.columns import checksum, column_sums
from mskm_dask._kernels.tiles import padded
from mskm_dask._passes.chunk import Chunk
from mskm_dask._passes.draws import Arrivals, chunk_earliest, merge_earliest
from mskm_dask._passes.lens import Lens, float_tiles, floats
from mskm_dask._passes.points import Points, SourcePoints
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

_LARGEST = 1e150  # squares beyond this overflow when summed


class ColumnStats(NamedTuple):
    weight: float
    low: Array
    high: Array
    mean: Array
    scatter: Array  # the weighted sum of squared differences from the mean

    @property
    def variance(self) -> Array:
        return self.scatter / self.weight


class Scan(NamedTuple):
    n_rows: int  # without those omitted
    weighted: ColumnStats
    unweighted: ColumnStats
    checksum: int
    sample: Arrivals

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
        if scaling.unit:
            return 1 / len(scaling.factor)
        return float(np.mean(self.unweighted.variance * scaling.factor**2))


def _columns(rows: Array, weights: Array) -> ColumnStats:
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


def _merge_columns(a: ColumnStats, b: ColumnStats) -> ColumnStats:
    """The pairwise update of Chan, Golub and LeVeque."""
    if a.weight == 0 or b.weight == 0:
        return b if a.weight == 0 else a
    share, gap = b.weight / (a.weight + b.weight), b.mean - a.mean
    with np.errstate(all="ignore"):
        scatter = a.scatter + b.scatter + gap**2 * a.weight * share
    low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
    return ColumnStats(a.weight + b.weight, low, high, a.mean + gap * share, scatter)


def _merge_all(parts: Sequence[ColumnStats]) -> ColumnStats:
    return functools.reduce(_merge_columns, parts)


def _scan(fingerprint: bool, key: int, size: int, horizon: float, chunk: Chunk, lens: Lens) -> Scan:
    weighted = _columns(chunk.rows, chunk.weights)
    unweighted = _columns(chunk.rows, chunk.weights[:0]) if len(chunk.weights) else weighted
    digest = 0
    if fingerprint and len(chunk.rows):
        positions = chunk.positions(np.arange(len(chunk.rows)))
        digest = sum(int(checksum(tile.view(np.uint32), positions[at])) for at, tile in float_tiles(chunk.rows))
        if len(chunk.weights):
            digest += int(checksum(chunk.weights[:, None].view(np.uint32), ~positions))
    sample = chunk_earliest(chunk, chunk.mass() if size else np.empty(0), key, size, horizon)
    return Scan(len(chunk.rows), weighted, unweighted, digest % 2**64, sample)


def _merge(size: int, parts: Sequence[Scan]) -> Scan:
    counts, weighted, unweighted, digests, samples = zip(*parts, strict=True)
    return Scan(
        sum(counts),
        _merge_all(weighted),
        _merge_all(unweighted),
        sum(digests) % 2**64,
        merge_earliest(size, samples),
    )


def scan(points: SourcePoints, *, fingerprint: bool = False, key: int = 0, sample_size: int = 0) -> Scan:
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
    if extent.max() > _LARGEST:
        raise InputError(
            f"{source.name}: column {extent.argmax()} reaches {extent.max():.3g}, and squared distances "
            f"overflow beyond {_LARGEST:.0e}. Is that a marker for missing values?"
        )
    return found._replace(sample=found.sample.first(sample_size))


def _weighted_columns(chunk: Chunk, lens: Lens) -> ColumnStats:
    return _columns(chunk.rows, chunk.weights)


def column_stats(points: Points) -> ColumnStats:
    """Statistics alone, in the data's own units."""
    return points.reduce("scan", _weighted_columns, _merge_all)
