"""Statistics of the columns of a chunk, and how those of several chunks merge."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._kernels.columns import column_sums
from mskm_dask._kernels.sparse import entry_sums
from mskm_dask._kernels.tiles import padded
from mskm_dask._passes.sparse import csr_arrays
from mskm_dask._passes.tiles import float_tiles, floats
from mskm_dask._runtime.chunk import frozen
from mskm_dask._types import Array
from mskm_dask._types.sparse import SparseRows


class ColumnStats(NamedTuple):
    """The total weight of some rows, and four values for each column."""

    weight: float
    low: Array
    high: Array
    mean: Array
    scatter: Array  # the weighted sum of squared differences from the mean

    def on(self, columns: Array | int) -> "ColumnStats":
        """Return them with a place for each of some columns, or of so many. Only `BriefStats` lack any."""
        return self

    def column(self, place: int) -> int:
        """Return the number of the column that has this place."""
        return place

    @property
    def variance(self) -> Array:
        """The weighted variance of each column."""
        return self.scatter / self.weight


class BriefStats(ColumnStats):
    """Statistics of the `columns` that sparse rows use. The others are zero throughout."""

    columns: Array

    @classmethod
    def of(cls, columns: Array, stats: ColumnStats) -> "BriefStats":
        """Say which columns some statistics belong to."""
        brief = cls(*stats)
        brief.columns = columns
        return brief

    def on(self, columns: Array | int) -> ColumnStats:
        if isinstance(columns, int):
            values = np.zeros((4, columns))
            values[:, self.columns] = self[1:]
        else:
            values = np.zeros((4, len(columns)))
            values[:, np.searchsorted(columns, self.columns)] = self[1:]
        return ColumnStats(self.weight, *values)

    def column(self, place: int) -> int:
        return int(self.columns[place])


def stats_of(rows: Any, weights: Array) -> ColumnStats:
    """Return the statistics of dense or sparse rows. Empty `weights` mean ones."""
    if isinstance(rows, SparseRows):
        return _sparse_stats(rows, weights)
    return _dense_stats(rows, weights)


def _sparse_stats(rows: SparseRows, weights: Array) -> ColumnStats:
    """Return the statistics of the entries, merged with those of the zeros."""
    if not len(weights):
        weights = np.ones(len(rows))
    weight = float(weights.sum())
    columns = rows.used_columns()
    sums = np.tile([0, 0, np.inf, -np.inf, 0, 0], (len(columns), 1))
    entry_sums(csr_arrays(rows.narrowed(columns)), frozen(weights, np.float64), sums)
    counts, masses, low, high, mean, scatter = sums.T
    has_zeros = counts < np.count_nonzero(weights)
    with np.errstate(all="ignore"):
        share = np.where(has_zeros, np.minimum(masses / weight, 1), 1)
        scatter = scatter + np.square(mean) * masses * (1 - share)
    stats = ColumnStats(
        weight=weight,
        low=np.asarray(np.where(has_zeros, np.minimum(low, 0), low)),
        high=np.asarray(np.where(has_zeros, np.maximum(high, 0), high)),
        mean=mean * share,
        scatter=scatter,
    )
    return BriefStats.of(columns, stats)


def _dense_stats(rows: Array, weights: Array) -> ColumnStats:
    """Return the statistics from sums about the heaviest row, which is near enough to the mean not to cancel."""
    n, d = rows.shape
    weight = float(weights.sum()) if len(weights) else float(n)
    sums = padded(np.full((4, d), [[np.inf], [-np.inf], [0], [0]]))
    if weight == 0:
        return ColumnStats(0.0, *sums[:, :d])
    heaviest = weights.argmax() if len(weights) else 0
    pivot = padded(floats(rows[heaviest][None]))
    for at, tile in float_tiles(rows):
        column_sums(tile, weights[at], pivot, sums)
    low, high, first, second = sums[:, :d]
    with np.errstate(all="ignore"):
        mean = pivot[0, :d] + first / weight
        scatter = np.maximum(second - np.square(first) / weight, 0)
    return ColumnStats(weight=weight, low=low, high=high, mean=mean, scatter=scatter)


def union_of(parts: Sequence[Array]) -> Array:
    """Return the column numbers of some sorted arrays, each once and in order. `np.unique` takes 20 times as long."""
    joined = np.sort(np.concatenate(parts), kind="stable")
    return joined[np.diff(joined, prepend=-1) > 0]


def merge_columns(a: ColumnStats, b: ColumnStats) -> ColumnStats:
    """Merge the statistics of two sets of rows, by the pairwise update of Chan, Golub and LeVeque."""
    if a.weight == 0:
        return b
    if b.weight == 0:
        return a
    if isinstance(a, BriefStats) and isinstance(b, BriefStats):
        columns = union_of([a.columns, b.columns])
        return BriefStats.of(columns, merge_columns(a.on(columns), b.on(columns)))
    share = b.weight / (a.weight + b.weight)
    gap = b.mean - a.mean
    with np.errstate(all="ignore"):
        scatter = a.scatter + b.scatter + np.square(gap) * a.weight * share
    return ColumnStats(
        weight=a.weight + b.weight,
        low=np.minimum(a.low, b.low),
        high=np.maximum(a.high, b.high),
        mean=a.mean + gap * share,
        scatter=scatter,
    )


def merge_all(parts: Sequence[ColumnStats]) -> ColumnStats:
    """Merge statistics from the first to the last."""
    return functools.reduce(merge_columns, parts)
