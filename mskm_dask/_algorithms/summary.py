"""A weighted sample of a stream, in bounded memory: merge and reduce, by sensitivity sampling.

A row stays with a chance that grows with its share of the cost, of its cluster and of the weight, and its weight is
divided by that chance. So costs on the summary are unbiased, whatever the order of the rows. Chances multiply: a row
that has passed several reductions is about as likely to be here as if all rows had been sampled at once.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._algorithms.sample import BY_CLUSTER, BY_COST, BY_WEIGHT, ROUGH_CENTERS
from mskm_dask._algorithms.seeding import kmeans_plusplus
from mskm_dask._geometry.lens import Lens
from mskm_dask._passes.assignment import nearest
from mskm_dask._passes.draws import subkey
from mskm_dask._runtime.chunk import Chunk, Cleaner
from mskm_dask._runtime.points import Points
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows

_HEADROOM = 1.5  # the summary grows to this many times its size, and is then reduced
_PILOT_ROWS = 1024
_MOST_PARTS = 256
_SPARSE_CENTERS, _SPARSE_VALUES = 16, 2**21


class Weighted(NamedTuple):
    """Rows in the data's own units."""

    rows: Any
    weights: Array

    def thinned(self, chances: Array, key: int) -> "Weighted":
        """Each row stays with its chance, and then stands for those that did not."""
        rng, chances = np.random.default_rng(key), np.minimum(chances, 1)
        kept = np.flatnonzero(rng.random(len(chances)) < chances)
        return Weighted(self.rows[kept], self.weights[kept] / chances[kept])


def _joined(parts: tuple[Weighted, ...]) -> Weighted:
    if len(parts) == 1:
        return parts[0]
    rows, weights = zip(*parts, strict=True)
    if any(isinstance(part, SparseRows) for part in rows):
        rows = tuple(map(SparseRows.of, rows))
    return Weighted(np.concatenate(rows), np.concatenate(weights))


def _nearest(rows: Any, scaling: Scaling, centers: Array) -> tuple[Array, Array]:
    """While a scaling settles, a row may lie at its origin and have no cosine. It is taken to be far."""
    labels, squares = nearest(Chunk(rows), Lens(scaling), centers)
    return labels, np.nan_to_num(squares, copy=False, nan=4) if scaling.unit else squares


class Gate(NamedTuple):
    """The chances of the last reduction, for each unit of weight. New rows meet them at once."""

    scaling: Scaling
    centers: Array
    per_cost: Array
    per_cluster: Array

    def chances(self, weights: Array, labels: Array, squares: Array) -> Array:
        chances: Array = weights * (self.per_cost * squares + self.per_cluster.take(labels))
        return chances


def _reduced(whole: Weighted, size: int, k: int, scaling: Scaling, key: int) -> tuple[Weighted, Gate]:
    rows, weights = whole
    pilot = whole.thinned(np.full(len(weights), _PILOT_ROWS / len(weights)), subkey(key, "pilot"))
    count, sparse = min(max(k, 8), ROUGH_CENTERS, size), isinstance(rows, SparseRows)
    if sparse:  # centres are dense
        count = min(count, _SPARSE_CENTERS, 1 + _SPARSE_VALUES // rows.shape[1])
    if scaling.unit and scaling.kind != "none":
        directed = Cleaner("The stream", None, rows.dtype, True, scaling.offset, sparse)(*pilot, 0)
        pilot = Weighted(directed.rows, directed.weights) if len(directed.weights) else pilot
    centers = kmeans_plusplus(Points.of_rows(*pilot, scaling), count, key)[0]
    labels, squares = _nearest(rows, scaling, centers)
    masses, total = np.bincount(labels, weights, len(centers)), weights.sum()
    per_cluster = BY_CLUSTER / (np.count_nonzero(masses) * np.where(masses > 0, masses, total)) + BY_WEIGHT / total
    cost = weights @ squares
    gate = Gate(scaling, centers, np.array(BY_COST / cost if cost > 1e-290 else 0), per_cluster)
    shares, level = gate.chances(weights, labels, squares), float(size)
    for _ in range(4):  # rows that are sure to stay leave room for others
        level *= size / np.minimum(level * shares, 1).sum()
    gate = gate._replace(per_cost=gate.per_cost * level, per_cluster=per_cluster * level)
    return whole.thinned(level * shares, subkey(key, "reduce")), gate


@dataclass(frozen=True)
class Summary:
    parts: tuple[Weighted, ...] = ()
    n_rows: int = 0
    gate: Gate | None = None

    @property
    def whole(self) -> Weighted:
        return _joined(self.parts)

    def with_rows(self, new: Weighted, size: int, k: int, scaling: Scaling, key: int) -> "Summary":
        """It keeps from about `size` to half as many rows again. The new ones must not change afterwards."""
        if (gate := self.gate) and len(new.weights):
            new = new.thinned(gate.chances(new.weights, *_nearest(new.rows, gate.scaling, gate.centers)), key)
        elif not new.weights.all():
            new = new.thinned(new.weights > 0, key)
        if not len(new.weights):
            return self
        parts, n_rows = (*self.parts, new), self.n_rows + len(new.weights)
        if n_rows <= _HEADROOM * size:
            return Summary(parts if len(parts) < _MOST_PARTS else (_joined(parts),), n_rows, gate)
        kept, gate = _reduced(_joined(parts), size, k, scaling, key)
        return Summary((kept,), len(kept.weights), gate)
