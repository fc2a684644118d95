"""Run folders on disk. docs/formats.md describes them."""

import contextlib
import importlib.metadata
import io
import json
import platform
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr

from mskm_dask._errors import InputError, check_format_version
from mskm_dask._store import checksums, outputs
from mskm_dask._store.label_store import BY_ROW, Written, finish_store, read_labels
from mskm_dask._store.place import Place
from mskm_dask._store.zarr_store import PlaceStore
from mskm_dask._types import Array
from mskm_dask._types.model import ByRow, Model, SizeBounds, Stage
from mskm_dask._types.names import default_names
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import MAX_FEATURES, RowNames
from mskm_dask._version import __version__

FORMAT, FORMAT_VERSION = "mskm-dask run", 2
RESULT, SUMMARY, REPORT, STREAM = "result.zarr", "summary.json", "report.html", "stream.npz"
_INIT = "init_centers"  # an `init` that is too large for the summary
_INNER = "k-"  # the runs of a sweep, which have summaries of their own
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pyarrow", "xarray", "zarr")


class Run(NamedTuple):
    model: Model
    by_row: ByRow  # unread
    names: RowNames
    summary: dict[str, Any]


def _summary_if_any(folder: Place) -> dict[str, Any] | None:
    """Unchecked, and None if it is not one of ours."""
    with contextlib.suppress(ValueError, KeyError, TypeError):
        summary: dict[str, Any] = json.loads((folder / SUMMARY).read_if_there() or b"")
        if summary["format"] == FORMAT:
            return summary
    return None


def is_run(folder: Place) -> bool:
    return _summary_if_any(folder) is not None


def read_summary(folder: Place) -> dict[str, Any]:
    if (summary := _summary_if_any(folder)) is None:
        raise InputError(f"{folder} is not a run folder: it has no readable {SUMMARY} written by mskm-dask.")
    check_format_version(summary.get("format_version"), FORMAT_VERSION, folder)
    return checksums.unsealed(summary, folder / SUMMARY, required=summary["format_version"] > 1)


def check_replaceable(folder: Place, *, overwrite: bool) -> None:
    """Only an empty folder or, on request, a run with nothing added to it may give way to a new run."""
    entries = outputs.content(folder)
    if not entries and not folder.is_file():
        return
    if (summary := _summary_if_any(folder)) is None:
        raise InputError(f"{folder} exists and is not a run folder, so it is never replaced. Choose another output.")
    check_format_version(summary.get("format_version"), FORMAT_VERSION, folder)
    listed = summary.get("files", ())
    if not overwrite:
        raise InputError(f"{folder} holds another finished run. Choose another output, or use `overwrite=True`.")
    if added := [name for name in entries if name not in (*listed, REPORT)]:
        raise InputError(
            f"{folder} also holds {added[:5]}, which mskm-dask did not write and will not delete. Move them first."
        )
    for inner in (folder / name for name in entries if name.startswith(_INNER)):
        check_replaceable(inner, overwrite=True)


def write_model(store: Place, model: Model, written: Written) -> None:
    """Add the model to a store that already has the labels."""
    by_both, steps = ("cluster", "feature"), [(s.name, cost) for s in model.stages for cost in s.history]
    d = model.centers.shape[1]
    named = model.feature_names or d <= MAX_FEATURES  # names for millions of hashed features would take gigabytes
    features = np.array(model.feature_names or default_names(d), object) if named else np.arange(d)
    dataset = xr.Dataset(
        {
            "centers": (by_both, model.scaling.undo(model.centers)),
            "centers_scaled": (by_both, model.centers),
            "cluster_sizes": ("cluster", written.sizes),
            "cluster_weights": ("cluster", model.cluster_weights),
            "cluster_costs": ("cluster", model.cluster_costs),
            "scaling_offset": ("feature", model.scaling.offset),
            "scaling_factor": ("feature", model.scaling.factor),
            "cost_history": ("history_step", np.array([cost for _, cost in steps], np.float64)),
            "history_stage": ("history_step", np.array([name for name, _ in steps], object)),
        },
        {"cluster": np.arange(len(model.centers)), "feature": features},
        {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "cost": model.cost,
            "scaling": model.scaling.kind,
            "metric": model.scaling.metric,
            "named_features": model.feature_names is not None,
        },
    )
    for name, values in (("exemplars", model.exemplars), ("exemplar_ids", written.picked)):
        if values is not None:
            dataset[name] = ("cluster", "exemplar_rank"), values.astype(object) if values.dtype.kind == "T" else values
    if isinstance(model.parameters.get("init"), np.ndarray):
        dataset[_INIT] = ("init_cluster", "feature"), model.parameters["init"]
    if model.prices is not None:
        dataset["prices"] = "cluster", model.prices
    if model.stream_weights is not None:
        dataset["stream_weights"] = "cluster", model.stream_weights
    if model.feature_dim is not None:
        dataset.attrs["feature_dim"] = str(model.feature_dim)
    if model.sparse:
        dataset.attrs["sparse"] = True
    finish_store(store, dataset)


def write_stream(folder: Place, arrays: dict[str, Any]) -> None:
    np.savez(content := io.BytesIO(), **arrays)
    (folder / STREAM).write(content.getvalue())


def read_stream(folder: Place, summary: dict[str, Any]) -> dict[str, Array] | None:
    """What `partial_fit` needs to go on, if the run came from it."""
    if (expected := summary.get("checksums", {}).get(STREAM)) is None:
        return None
    content = (outputs.current(folder, SUMMARY) / STREAM).read_if_there()
    if content is None or checksums.of_bytes(content) != expected:
        raise InputError(f"{folder / STREAM} is gone or fails its checksum: the run is damaged.")
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        return dict(stored)


def write_summary(folder: Place, model: Model, **details: Any) -> None:
    """The last file of a run to be written: it lists the others."""
    entries = folder.entries()
    inner = [name for name in entries if name.startswith(_INNER)]
    parameters = dict(model.parameters)
    if isinstance(parameters.get("init"), np.ndarray):
        parameters["init"] = f"{RESULT}/{_INIT}"
    summary = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "n_rows": model.n_rows,
        "n_omitted": model.n_omitted,
        "n_features": model.centers.shape[1],
        "n_clusters": len(model.centers),
        "cost": model.cost,
        "n_iter": model.n_iter,
        "label_agreement": model.label_agreement,
        "index_width": model.index_width,
        "bounds": model.bounds and model.bounds._asdict(),
        "stand_in": False,
        "resumed": model.resumed,
        "stages": [{k: v for k, v in s.stored().items() if k != "history"} for s in model.stages],
        "seed": model.parameters["random_state"],
        "parameters": parameters,
        "config": None,
        "versions": {"mskm-dask": __version__, "python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        "files": sorted({SUMMARY, *entries}),
        "checksums": checksums.of_files(folder, skip=inner),
    }
    (folder / SUMMARY).write(f"{json.dumps(checksums.sealed(summary | details), indent=2)}\n".encode())


def open_result(store: PlaceStore) -> xr.Dataset:
    """With all but the labels, distances and ids in memory."""
    try:
        version = zarr.open_group(store, mode="r", zarr_format=3, use_consolidated=False).attrs.get("format_version")
        check_format_version(version, FORMAT_VERSION, store)
        result: xr.Dataset = xr.open_zarr(store, chunks=None, zarr_format=3)
        for name in result.variables.keys() - set(BY_ROW):
            result.variables[name].load()
    except Exception as error:  # each codec has errors of its own
        if isinstance(error, InputError) or type(error) in (OSError, PermissionError):
            raise
        raise InputError(f"{store} is damaged: {error}") from error
    return result


def read_sizes(folder: Place) -> Array:
    """The rows of each cluster, without the centres, which may take gigabytes."""
    store = PlaceStore(folder / RESULT / "cluster_sizes", read_only=True)
    return np.asarray(zarr.open_array(store, mode="r", zarr_format=3)[:])


def read_run(folder: Place) -> Run:
    folder = outputs.current(folder, SUMMARY)
    summary, expected = read_summary(folder), None
    if "checksums" in summary:
        stored = summary["checksums"].items()
        expected = {name.removeprefix(f"{RESULT}/"): value for name, value in stored if name.startswith(f"{RESULT}/")}
    result = open_result(store := PlaceStore(folder / RESULT, expected, read_only=True))
    if any(np.isnan(result[name].values).any() for name in ("centers_scaled", "scaling_offset", "scaling_factor")):
        raise InputError(f"{folder / RESULT} is damaged: a chunk of its centres or its scaling is gone.")
    costs, owners = result["cost_history"].values, result["history_stage"].values
    offset, factor = result["scaling_offset"].values, result["scaling_factor"].values
    parameters = dict(summary["parameters"])
    if _INIT in result.data_vars:
        parameters["init"] = result[_INIT].values
    model = Model(
        centers=result["centers_scaled"].values,
        scaling=Scaling(result.attrs["scaling"], offset, factor, result.attrs.get("metric", "euclidean")),
        cost=summary["cost"],
        cluster_weights=result["cluster_weights"].values,
        cluster_costs=result["cluster_costs"].values,
        n_iter=summary["n_iter"],
        n_rows=summary["n_rows"],
        n_omitted=summary["n_omitted"],
        feature_names=tuple(map(str, result["feature"].values)) if result.attrs["named_features"] else None,
        stages=[Stage.restored(s | {"history": costs[owners == s["name"]].tolist()}) for s in summary["stages"]],
        parameters=parameters,
        resumed=summary["resumed"],
        label_agreement=summary.get("label_agreement", 1.0),
        index_width=summary.get("index_width"),
        bounds=SizeBounds(**summary["bounds"]) if summary.get("bounds") else None,
        prices=result["prices"].values if "prices" in result.data_vars else None,
        exemplars=result["exemplars"].values if "exemplars" in result.data_vars else None,
        stream_weights=result["stream_weights"].values if "stream_weights" in result.data_vars else None,
        sparse=result.attrs.get("sparse", False),
        feature_dim=result.attrs.get("feature_dim"),
    )
    return Run(model, *read_labels(store, result), summary)
