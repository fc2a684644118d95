"""A weighted sample of a stream, in bounded memory: merge and reduce, by sensitivity sampling.

A row stays with a chance that is its `Sensitivity`, and its weight is divided by that chance. So costs on the summary
are unbiased, whatever the order of the rows. Chances multiply: a row that has passed several reductions is about as
likely to be here as if all rows had been sampled at once.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._algorithms.seeding import kmeans_plusplus
from mskm_dask._algorithms.sensitivity import ROUGH_CENTERS, Sensitivity
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.index import Nearest, exact_index
from mskm_dask._passes.points import Points
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.cleaning import Cleaner
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows

_HEADROOM = 1.5  # the summary grows to this many times its size, and is then reduced
_PILOT_ROWS = 1024
_MOST_PARTS = 256
_MOST_STRETCH = 2
# The rough centres of sparse rows are dense, so they are few.
_SPARSE_CENTERS = 16
_SPARSE_VALUES = 2**21


class Weighted(NamedTuple):
    """Rows in the data's own units."""

    rows: Any
    weights: Array

    def thinned(self, chances: Array, key: int) -> "Weighted":
        """Keep each row with its chance. Those that stay then stand for those that did not."""
        chances = np.minimum(chances, 1)
        kept = np.flatnonzero(np.random.default_rng(key).random(len(chances)) < chances)
        return Weighted(self.rows[kept], self.weights[kept] / chances[kept])


def _joined(parts: tuple[Weighted, ...]) -> Weighted:
    """Concatenate parts. The result is sparse if any of them is."""
    if len(parts) == 1:
        return parts[0]
    rows, weights = zip(*parts, strict=True)
    if any(isinstance(part, SparseRows) for part in rows):
        rows = tuple(map(SparseRows.of, rows))
    return Weighted(np.concatenate(rows), np.concatenate(weights))


def _nearest(rows: Any, scaling: Scaling, centers: Array) -> Nearest:
    """Find the rows' centres. While a scaling settles, the metric may be undefined for a row, which then is far."""
    chunk = Chunk(rows)
    labels, squares = exact_index(centers, scaling, sparse=chunk.sparse).nearest(chunk)
    return Nearest(labels, scaling.geometry.undefined_as_far(squares))


class Gate(NamedTuple):
    """The rough centres and the `Sensitivity` of the last reduction. New rows are thinned by them as they come."""

    scaling: Scaling
    centers: Array
    per_cost: Array
    per_cluster: Array

    def suits(self, scaling: Scaling) -> bool:
        """Say whether it can tell a far row under this scaling, which may stretch a column that was constant."""
        if self.per_cost == 0:  # as 0.3.0 stored it after duplicates
            return False
        return scaling.kind == "none" or bool(np.all(scaling.factor <= _MOST_STRETCH * self.scaling.factor))

    def chances(self, new: Weighted) -> Array:
        """Return the chance of each row to stay."""
        sensitivity = Sensitivity(per_square=float(self.per_cost), per_cluster=self.per_cluster)
        return sensitivity.rates(_nearest(new.rows, self.scaling, self.centers), new.weights)


def _rough_centers(whole: Weighted, count: int, scaling: Scaling, key: int) -> Array:
    """Seed up to `count` centres on a uniform sample of the rows."""
    n, d = whole.rows.shape
    pilot = whole.thinned(np.full(n, _PILOT_ROWS / n), subkey(key, "pilot"))
    sparse = isinstance(whole.rows, SparseRows)
    if sparse:
        count = min(count, _SPARSE_CENTERS, 1 + _SPARSE_VALUES // d)
    if scaling.undefined_row is not None and scaling.kind != "none":
        clean = Cleaner("The stream", None, whole.rows.dtype, omit=True, origin=scaling.undefined_row, sparse=sparse)
        defined = clean(pilot.rows, pilot.weights, 0)
        if len(defined.weights):
            pilot = Weighted(defined.rows, defined.weights)
    return kmeans_plusplus(Points.of_rows(pilot.rows, pilot.weights, scaling), count, key)[0]


def _reduced(whole: Weighted, size: int, k: int, scaling: Scaling, key: int) -> tuple[Weighted, Gate]:
    """Thin rows to about `size`, and return them with the gate that did so."""
    weights = whole.weights
    centers = _rough_centers(whole, min(max(k, 8), ROUGH_CENTERS, size), scaling, key)
    nearest = _nearest(whole.rows, scaling, centers)
    sensitivity = Sensitivity.for_size(nearest, weights, len(centers), size)
    shares = sensitivity.rates(nearest, weights)
    level = float(size)
    for _ in range(4):  # rows that are sure to stay leave space for others
        level *= size / np.minimum(level * shares, 1).sum()
    per_square, per_cluster = sensitivity.times(level)
    gate = Gate(scaling=scaling, centers=centers, per_cost=np.asarray(per_square), per_cluster=per_cluster)
    return whole.thinned(level * shares, subkey(key, "reduce")), gate


@dataclass(frozen=True)
class Summary:
    """The rows that stand for a stream so far, in parts that are joined when they are needed."""

    parts: tuple[Weighted, ...] = ()
    n_rows: int = 0
    gate: Gate | None = None

    @property
    def whole(self) -> Weighted:
        """All its rows."""
        return _joined(self.parts)

    def with_rows(self, new: Weighted, size: int, k: int, scaling: Scaling, key: int) -> "Summary":
        """Add rows, which must not change afterwards. The result has from about `size` to half as many rows again."""
        if self.gate and self.gate.suits(scaling) and len(new.weights):
            new = new.thinned(self.gate.chances(new), key)
        elif not new.weights.all():
            new = new.thinned(new.weights > 0, key)
        if not len(new.weights):
            return self
        parts = (*self.parts, new)
        n_rows = self.n_rows + len(new.weights)
        if n_rows > _HEADROOM * size:
            kept, gate = _reduced(_joined(parts), size, k, scaling, key)
            return Summary(parts=(kept,), n_rows=len(kept.weights), gate=gate)
        if len(parts) >= _MOST_PARTS:
            parts = (_joined(parts),)
        return Summary(parts=parts, n_rows=n_rows, gate=self.gate)
