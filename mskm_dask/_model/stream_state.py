"""All that `partial_fit` remembers of its batches. The keys of stream.npz are spelled out here, and must stay."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy.sparse

from mskm_dask._algorithms.summary import Gate, Summary, Weighted
from mskm_dask._passes.scan import ColumnStats
from mskm_dask._types import Array
from mskm_dask._types.model import Model
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows

_LEAST_WEIGHT = 1e-9  # of a fitted centre, over the largest


@dataclass(frozen=True, kw_only=True)
class StreamState:
    """It never changes, so a batch that is refused leaves no trace."""

    seed: int
    scaling: Scaling
    feature_names: tuple[str, ...] | None
    feature_dim: str | None
    settled: bool  # whether the scaling stays as it is, and does not follow `columns`
    columns: ColumnStats | None = None  # of all rows so far
    summary: Summary = field(default_factory=Summary)
    n_batches: int = 0
    n_rows: int = 0

    @classmethod
    def after(cls, model: Model, seed: int) -> Self:
        """The stream that goes on from a fit. A model keeps no rows, so its weighted centres stand for them."""
        weights = model.cluster_weights
        if model.scaling.unit:  # a centre pulls with the length of the sum of its rows
            weights = weights - model.cluster_costs
        if len(weights) != len(model.centers):
            weights = np.ones(len(model.centers))
        weights = np.maximum(weights, _LEAST_WEIGHT * weights.max())
        rows = Weighted(rows=model.scaling.undo(model.centers), weights=weights)
        return cls(
            seed=seed,
            scaling=model.scaling,
            feature_names=model.feature_names,
            feature_dim=model.feature_dim,
            settled=True,
            summary=Summary(parts=(rows,), n_rows=len(weights)),
            n_rows=model.n_rows,
        )

    def arrays(self) -> dict[str, Any]:
        """The entries of stream.npz, which are all that the model does not tell. docs/formats.md describes them."""
        arrays: dict[str, Any] = {"n_batches": self.n_batches, "n_rows": self.n_rows}
        if self.summary.parts:
            arrays |= _row_arrays(self.summary.whole)
        if self.columns:
            arrays["columns_weight"] = self.columns.weight
            arrays["columns_low"] = self.columns.low
            arrays["columns_high"] = self.columns.high
            arrays["columns_mean"] = self.columns.mean
            arrays["columns_scatter"] = self.columns.scatter
        gate = self.summary.gate
        if gate:
            arrays["gate_offset"] = gate.scaling.offset
            arrays["gate_factor"] = gate.scaling.factor
            arrays["gate_centers"] = gate.centers
            arrays["gate_per_cost"] = gate.per_cost
            arrays["gate_per_cluster"] = gate.per_cluster
        return arrays

    @classmethod
    def restored(
        cls,
        arrays: dict[str, Array],
        *,
        seed: int,
        scaling: Scaling,
        feature_names: tuple[str, ...] | None,
        feature_dim: str | None,
    ) -> Self:
        """The stream whose `arrays` these are."""
        summary = Summary()
        if "weights" in arrays:
            rows = _restored_rows(arrays, len(scaling.offset))
            summary = Summary(parts=(rows,), n_rows=len(rows.weights), gate=_restored_gate(arrays, scaling))
        columns = _restored_columns(arrays)
        return cls(
            seed=seed,
            scaling=scaling,
            feature_names=feature_names,
            feature_dim=feature_dim,
            settled=scaling.kind == "none" or (columns is None and summary.n_rows > 0),
            columns=columns,
            summary=summary,
            n_batches=int(arrays["n_batches"]),
            n_rows=int(arrays["n_rows"]),
        )


def _row_arrays(whole: Weighted) -> dict[str, Array]:
    rows = whole.rows
    if isinstance(rows, SparseRows):
        return {
            "weights": whole.weights,
            "rows_data": rows.data,
            "rows_indices": rows.indices,
            "rows_indptr": rows.indptr,
        }
    return {"weights": whole.weights, "rows": rows}


def _restored_rows(arrays: dict[str, Array], n_features: int) -> Weighted:
    weights = arrays["weights"]
    if "rows" in arrays:
        return Weighted(rows=arrays["rows"], weights=weights)
    parts = (arrays["rows_data"], arrays["rows_indices"], arrays["rows_indptr"])
    matrix = scipy.sparse.csr_array(parts, shape=(len(weights), n_features))
    return Weighted(rows=SparseRows.of(matrix), weights=weights)


def _restored_columns(arrays: dict[str, Array]) -> ColumnStats | None:
    if "columns_weight" not in arrays:
        return None
    return ColumnStats(
        weight=float(arrays["columns_weight"]),
        low=arrays["columns_low"],
        high=arrays["columns_high"],
        mean=arrays["columns_mean"],
        scatter=arrays["columns_scatter"],
    )


def _restored_gate(arrays: dict[str, Array], scaling: Scaling) -> Gate | None:
    if "gate_centers" not in arrays:
        return None
    return Gate(
        scaling=dataclasses.replace(scaling, offset=arrays["gate_offset"], factor=arrays["gate_factor"]),
        centers=arrays["gate_centers"],
        per_cost=arrays["gate_per_cost"],
        per_cluster=arrays["gate_per_cluster"],
    )
