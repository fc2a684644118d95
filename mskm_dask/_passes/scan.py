"""The first pass: column statistics, and on request a checksum and a sample by weight."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._kernels.columns import checksum
from mskm_dask._kernels.sparse import entry_checksum
from mskm_dask._passes.columns import BriefStats, ColumnStats, merge_all, merge_columns, stats_of
from mskm_dask._passes.draws import Arrivals, chunk_earliest, horizon_for, merge_earliest
from mskm_dask._passes.points import Points, SourcePoints
from mskm_dask._passes.sparse import csr_arrays, row_spans
from mskm_dask._passes.tiles import float_tiles
from mskm_dask._runtime.chunk import Chunk, frozen
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows

__all__ = [
    "LARGEST",
    "BriefStats",
    "ColumnStats",
    "Scan",
    "checksum_change_if_dense",
    "column_stats",
    "merge_columns",
    "scan",
]

LARGEST = 1e150  # squares beyond this overflow when summed


class Scan(NamedTuple):
    """What the first pass finds, in the data's own units."""

    n_rows: int  # without those omitted
    weighted: ColumnStats
    unweighted: ColumnStats  # the very same object, if there are no weights
    checksum: int
    sample: Arrivals

    def on(self, columns: Array | int) -> "Scan":
        """Return it with statistics for each of some columns, or of so many."""
        weighted = self.weighted.on(columns)
        if self.unweighted is self.weighted:
            return self._replace(weighted=weighted, unweighted=weighted)
        return self._replace(weighted=weighted, unweighted=self.unweighted.on(columns))

    def scaling(self, kind: str, metric: str = "euclidean") -> Scaling:
        """Return the scaling of this kind. Weights count as repeats. A constant column is only shifted to zero."""
        columns = self.weighted
        if kind == "none":
            return Scaling.identity(len(columns.mean), metric)
        span = columns.high - columns.low
        if kind == "minmax":
            offset = columns.low
            spread = span
        else:
            offset = columns.mean
            spread = np.sqrt(columns.variance)
        factor = 1 / np.where((span > 0) & (spread > 1e-300), spread, 1)
        return Scaling(kind=kind, offset=offset, factor=factor, metric=metric)

    def mean_variance(self, scaling: Scaling) -> float:
        """Return the unit of Lloyd's `tol`. As in scikit-learn it ignores weights."""
        return scaling.geometry.mean_variance(self.unweighted.variance * np.square(scaling.factor))


def _rows_checksum(rows: Any, positions: Array) -> int:
    """Return a checksum of dense or sparse rows. Checksums of parts add up to that of the whole."""
    if isinstance(rows, SparseRows):
        indptr, indices, values = csr_arrays(rows)
        return int(entry_checksum(indptr, indices, values.view(np.uint64), positions))
    return sum(int(checksum(tile.view(np.uint32), positions[at])) for at, tile in float_tiles(rows))


def _chunk_checksum(chunk: Chunk) -> int:
    """Return a checksum of a chunk's rows and weights."""
    if not len(chunk.rows):
        return 0
    positions = chunk.positions(np.arange(len(chunk.rows)))
    digest = _rows_checksum(chunk.rows, positions)
    if len(chunk.weights):
        digest += int(checksum(chunk.weights[:, None].view(np.uint32), ~positions))
    return digest % 2**64


def _chunk_scan(fingerprint: bool, key: int, size: int, horizon: float, chunk: Chunk) -> Scan:
    weighted = stats_of(chunk.rows, chunk.weights)
    unweighted = weighted
    if len(chunk.weights):
        unweighted = stats_of(chunk.rows, chunk.weights[:0])
    rates = chunk.mass() if size else np.empty(0)
    return Scan(
        n_rows=len(chunk.rows),
        weighted=weighted,
        unweighted=unweighted,
        checksum=_chunk_checksum(chunk) if fingerprint else 0,
        sample=chunk_earliest(chunk, rates, key, size, horizon),
    )


def _merge_scans(size: int, parts: Sequence[Scan]) -> Scan:
    weighted = merge_all([part.weighted for part in parts])
    unweighted = weighted
    if any(part.unweighted is not part.weighted for part in parts):
        unweighted = merge_all([part.unweighted for part in parts])
    return Scan(
        n_rows=sum(part.n_rows for part in parts),
        weighted=weighted,
        unweighted=unweighted,
        checksum=sum(part.checksum for part in parts) % 2**64,
        sample=merge_earliest(size, [part.sample for part in parts]),
    )


def _check(found: Scan, points: SourcePoints) -> None:
    """Refuse data that has no rows left, no weight, or values whose squares overflow."""
    source = points.source
    if found.n_rows == 0:
        raise InputError(f"{source.name}: all {source.n_rows} rows have missing values, so none is left.")
    if found.weighted.weight == 0:
        raise InputError(f"{source.name}: sample_weight is zero for every row; some weight must be positive.")
    extent = np.maximum(-found.unweighted.low, found.unweighted.high)
    if extent.max(initial=0) > LARGEST:
        column = found.unweighted.column(int(extent.argmax()))
        raise InputError(
            f"{source.name}: column {column} reaches {extent.max():.3g}, and squared distances "
            f"overflow beyond {LARGEST:.0e}. Is that a marker for missing values?"
        )


def scan(
    points: SourcePoints, *, fingerprint: bool = False, key: int = 0, sample_size: int = 0, brief: bool = False
) -> Scan:
    """Make the first pass. If `brief`, sparse rows get statistics only for the columns that they use."""
    source = points.source
    horizon = np.inf
    if source.weights is None and not points.omit and source.n_rows > 4 * sample_size:
        horizon = horizon_for(sample_size) / source.n_rows  # all rates are known, so chunks can send less
    on_chunk = partial(_chunk_scan, fingerprint, key, sample_size, horizon)
    found: Scan = points.reduce("scan", on_chunk, partial(_merge_scans, sample_size))
    _check(found, points)
    if not brief:
        found = found.on(points.n_features)
    return found._replace(sample=found.sample.first(sample_size))


def _chunk_stats(chunk: Chunk) -> ColumnStats:
    return stats_of(chunk.rows, chunk.weights)


def column_stats(points: Points) -> ColumnStats:
    """Make a pass for the weighted statistics alone."""
    return points.reduce("scan", _chunk_stats, merge_all).on(points.n_features)


def _chunk_checksum_change(chunk: Chunk) -> int:
    rows = chunk.rows
    positions = chunk.positions(np.arange(len(rows)))
    as_dense = 0
    for at in row_spans(*rows.shape):
        as_dense += _rows_checksum(frozen(rows[at].toarray(), rows.dtype), positions[at])
    return as_dense - _rows_checksum(rows, positions)


def checksum_change_if_dense(points: Points) -> int:
    """Return what the checksum of sparse rows would gain if they were read as dense ones, as 0.2.0 did."""
    return sum(points.collect("scan", _chunk_checksum_change))
