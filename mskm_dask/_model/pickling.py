"""What a pickle holds of a fitted model: plain values under the keys that are spelled out here, and must stay.

It names no class of ours but the estimator, so that later releases are free to move them.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._errors import check_format_version
from mskm_dask._model.stream_state import StreamState
from mskm_dask._runtime.scheduler import blocking_allowed
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da, is_dask
from mskm_dask._types.model import ByRow, Model, SizeBounds, Stage
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import Grid, RowNames

FORMAT_VERSION = 1
# Lazy results are computed for a pickle up to these sizes: a pass of about a second, and some megabytes.
_MOST_ROWS = 2**20
_MOST_VALUES = 2**26


class Contents(NamedTuple):
    """All that an estimator has beside its parameters."""

    model: Model | None = None
    by_row: ByRow | None = None
    names: RowNames = RowNames()
    stream: StreamState | None = None
    previous_centers: Array | None = None


def stored(contents: Contents) -> dict[str, Any]:
    """The contents as plain values. The data stays behind, and so does any graph that leads to it."""
    state: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if contents.model:
        state["model"] = _stored_model(contents.model)
    if contents.model and contents.by_row and _worth_computing(contents.by_row, contents.model):
        # Whatever became of the source, the model is still good.
        with contextlib.suppress(Exception), blocking_allowed():
            state["rows"] = _stored_rows(contents.by_row, len(contents.model.centers))
            state["row_names"] = _stored_names(contents.names)
    if contents.stream:
        state["stream"] = _stored_stream(contents.stream)
    if contents.previous_centers is not None:
        state["previous_centers"] = contents.previous_centers
    return state


def restored(state: dict[str, Any]) -> Contents:
    """The contents that `stored` gave these values for."""
    check_format_version(state.get("format_version"), FORMAT_VERSION, "This pickled model")
    contents = Contents(previous_centers=state.get("previous_centers"))
    if "model" in state:
        contents = contents._replace(model=_restored_model(state["model"]))
    if "rows" in state:
        contents = contents._replace(by_row=_restored_rows(state["rows"]))
    if "row_names" in state:
        contents = contents._replace(names=_restored_names(state["row_names"]))
    if "stream" in state:
        contents = contents._replace(stream=_restored_stream(state["stream"]))
    return contents


def _stored_scaling(scaling: Scaling) -> dict[str, Any]:
    state = {"kind": scaling.kind, "metric": scaling.metric, "n_features": len(scaling.offset)}
    if scaling.kind != "none":
        state["offset"] = scaling.offset
        state["factor"] = scaling.factor
    return state


def _restored_scaling(state: dict[str, Any]) -> Scaling:
    if state["kind"] == "none":
        return Scaling.identity(state["n_features"], state["metric"])
    return Scaling(kind=state["kind"], offset=state["offset"], factor=state["factor"], metric=state["metric"])


def _stored_model(model: Model) -> dict[str, Any]:
    """Without the preview, which is made of rows."""
    return {
        "centers": model.centers,
        "scaling": _stored_scaling(model.scaling),
        "cost": model.cost,
        "cluster_weights": model.cluster_weights,
        "cluster_costs": model.cluster_costs,
        "n_iter": model.n_iter,
        "n_rows": model.n_rows,
        "n_omitted": model.n_omitted,
        "feature_names": model.feature_names,
        "stages": [stage.stored() for stage in model.stages],
        "parameters": model.parameters,
        "resumed": model.resumed,
        "exemplars": model.exemplars,
        "stream_weights": model.stream_weights,
        "sparse": model.sparse,
        "feature_dim": model.feature_dim,
        "label_agreement": model.label_agreement,
        "index_width": model.index_width,
        "bounds": model.bounds and tuple(model.bounds),
        "prices": model.prices,
    }


def _restored_model(state: dict[str, Any]) -> Model:
    return Model(
        centers=state["centers"],
        scaling=_restored_scaling(state["scaling"]),
        cost=state["cost"],
        cluster_weights=state["cluster_weights"],
        cluster_costs=state["cluster_costs"],
        n_iter=state["n_iter"],
        n_rows=state["n_rows"],
        n_omitted=state["n_omitted"],
        feature_names=state["feature_names"],
        stages=[Stage.restored(stage) for stage in state["stages"]],
        parameters=state["parameters"],
        resumed=state["resumed"],
        exemplars=state["exemplars"],
        stream_weights=state["stream_weights"],
        sparse=state["sparse"],
        label_agreement=state.get("label_agreement", 1.0),
        index_width=state.get("index_width"),
        bounds=SizeBounds(*state["bounds"]) if state.get("bounds") else None,
        prices=state.get("prices"),
        feature_dim=state["feature_dim"],
    )


def _worth_computing(by_row: ByRow, model: Model) -> bool:
    if not is_dask(by_row.labels):
        return True
    n_rows = by_row.labels.size
    return bool(n_rows <= _MOST_ROWS and n_rows * model.centers.shape[1] <= _MOST_VALUES)


def _stored_rows(by_row: ByRow, k: int) -> dict[str, Any]:
    """`chunks` is None unless they were lazy."""
    labels, distances = by_row
    chunks = None
    if is_dask(labels):
        chunks = labels.chunks
        labels, distances = da.compute(labels, distances)
    return {"labels": labels.astype(np.min_scalar_type(-k)), "distances": distances, "chunks": chunks}


def _restored_rows(state: dict[str, Any]) -> ByRow:
    labels = np.array(state["labels"], np.int32)
    distances = state["distances"]
    if state["chunks"] is not None:
        labels = da.from_array(labels, state["chunks"], name=False)
        if distances is not None:
            distances = da.from_array(distances, state["chunks"], name=False)
    return ByRow(labels=labels, distances=distances)


def _stored_names(names: RowNames) -> dict[str, Any]:
    state: dict[str, Any] = {"ids": None, "id_name": names.id_name, "grid": None}
    if names.ids is not None:
        state["ids"] = np.asarray(names.ids[:])
    if names.grid:
        coords = names.grid.coords.to_dataset().compute()
        state["grid"] = {"dims": names.grid.dims, "shape": names.grid.shape, "coords": coords}
    return state


def _restored_names(state: dict[str, Any]) -> RowNames:
    grid = state["grid"]
    if grid is not None:
        grid = Grid(dims=grid["dims"], shape=grid["shape"], coords=grid["coords"].coords)
    return RowNames(grid=grid, ids=state["ids"], id_name=state["id_name"])


def _stored_stream(stream: StreamState) -> dict[str, Any]:
    return {
        "arrays": stream.arrays(),
        "seed": stream.seed,
        "scaling": _stored_scaling(stream.scaling),
        "feature_names": stream.feature_names,
        "feature_dim": stream.feature_dim,
    }


def _restored_stream(state: dict[str, Any]) -> StreamState:
    return StreamState.restored(
        state["arrays"],
        seed=state["seed"],
        scaling=_restored_scaling(state["scaling"]),
        feature_names=state["feature_names"],
        feature_dim=state["feature_dim"],
    )
