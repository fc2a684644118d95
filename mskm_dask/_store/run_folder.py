"""Run folders on disk. docs/formats.md describes them."""

import dataclasses
import importlib.metadata
import json
import platform
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from mskm_dask._errors import InputError, check_format_version
from mskm_dask._store.label_store import finish_store, read_labels
from mskm_dask._types import Array
from mskm_dask._types.model import Model, Stage
from mskm_dask._types.names import default_names
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import RowNames
from mskm_dask._version import __version__

FORMAT, FORMAT_VERSION = "mskm-dask run", 1
RESULT, SUMMARY, REPORT = "result.zarr", "summary.json", "report.html"
_LIBRARIES = ("dask", "distributed", "numba", "numpy", "pyarrow", "xarray", "zarr")


def is_run(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / SUMMARY).read_bytes())["format"] == FORMAT)
    except (OSError, ValueError, KeyError, TypeError):
        return False


def read_summary(folder: Path) -> dict[str, Any]:
    if not is_run(folder):
        raise InputError(f"{folder} is not a run folder: it has no {SUMMARY} written by mskm-dask.")
    summary: dict[str, Any] = json.loads((folder / SUMMARY).read_bytes())
    check_format_version(summary.get("format_version"), FORMAT_VERSION, folder)
    return summary


def check_replaceable(folder: Path, *, overwrite: bool) -> None:
    """Only an empty folder or, on request, a run with nothing added to it may give way to a new run."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    if not is_run(folder):
        raise InputError(f"{folder} exists and is not a run folder, so it is never replaced. Choose another output.")
    listed = read_summary(folder)["files"]
    if not overwrite:
        raise InputError(
            f"{folder} holds another finished run. Choose another output, or use --overwrite (overwrite=True)."
        )
    if added := sorted(path.name for path in folder.iterdir() if path.name not in (*listed, REPORT, ".DS_Store")):
        raise InputError(
            f"{folder} also holds {added[:5]}, which mskm-dask did not write and will not delete. Move them first."
        )
    for inner in filter(is_run, folder.iterdir()):
        check_replaceable(inner, overwrite=True)


def write_model(store: Path, model: Model, sizes: Array) -> None:
    """Add the model to a store that already has the labels."""
    by_both, steps = ("cluster", "feature"), [(s.name, cost) for s in model.stages for cost in s.history]
    names = model.feature_names or default_names(model.centers.shape[1])
    dataset = xr.Dataset(
        {
            "centers": (by_both, model.scaling.undo(model.centers)),
            "centers_scaled": (by_both, model.centers),
            "cluster_sizes": ("cluster", sizes),
            "cluster_weights": ("cluster", model.cluster_weights),
            "cluster_costs": ("cluster", model.cluster_costs),
            "scaling_offset": ("feature", model.scaling.offset),
            "scaling_factor": ("feature", model.scaling.factor),
            "cost_history": ("history_step", np.array([cost for _, cost in steps], np.float64)),
            "history_stage": ("history_step", np.array([name for name, _ in steps], object)),
        },
        {"cluster": np.arange(len(sizes)), "feature": np.array(names, object)},
        {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "cost": model.cost,
            "scaling": model.scaling.kind,
            "named_features": model.feature_names is not None,
        },
    )
    finish_store(store, dataset)


def write_summary(folder: Path, model: Model, **details: Any) -> None:
    """The last file of a run to be written: it lists the others."""
    summary = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "n_rows": model.n_rows,
        "n_omitted": model.n_omitted,
        "n_features": model.centers.shape[1],
        "n_clusters": len(model.centers),
        "cost": model.cost,
        "n_iter": model.n_iter,
        "stand_in": False,
        "resumed": model.resumed,
        "stages": [{k: v for k, v in dataclasses.asdict(s).items() if k != "history"} for s in model.stages],
        "seed": model.parameters["random_state"],
        "parameters": model.parameters,
        "config": None,
        "versions": {"mskm-dask": __version__, "python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        "files": sorted({SUMMARY, *(path.name for path in folder.iterdir())}),
    }
    (folder / SUMMARY).write_text(json.dumps(summary | details, indent=2) + "\n", encoding="utf-8")


def open_result(folder: Path) -> xr.Dataset:
    try:
        version = zarr.open_group(folder / RESULT, mode="r", use_consolidated=False).attrs.get("format_version")
        check_format_version(version, FORMAT_VERSION, folder)
        result: xr.Dataset = xr.open_zarr(folder / RESULT, chunks=None)
        result[[name for name in result.data_vars if {"cluster", "feature"} & set(result[name].dims)]].load()
    except InputError:
        raise
    except Exception as error:  # each codec has errors of its own
        raise InputError(f"{folder / RESULT} is damaged: {error}") from error
    return result


def read_run(folder: Path) -> tuple[Model, da.Array, RowNames]:
    """The model, and its labels unread."""
    summary, result = read_summary(folder), open_result(folder)
    if any(np.isnan(result[name].values).any() for name in ("centers_scaled", "scaling_offset", "scaling_factor")):
        raise InputError(f"{folder / RESULT} is damaged: a chunk of its centres or its scaling is gone.")
    costs, owners = result["cost_history"].values, result["history_stage"].values
    model = Model(
        centers=result["centers_scaled"].values,
        scaling=Scaling(result.attrs["scaling"], result["scaling_offset"].values, result["scaling_factor"].values),
        cost=summary["cost"],
        cluster_weights=result["cluster_weights"].values,
        cluster_costs=result["cluster_costs"].values,
        n_iter=summary["n_iter"],
        n_rows=summary["n_rows"],
        n_omitted=summary["n_omitted"],
        feature_names=tuple(map(str, result["feature"].values)) if result.attrs["named_features"] else None,
        stages=[Stage(**stage, history=costs[owners == stage["name"]].tolist()) for stage in summary["stages"]],
        parameters=summary["parameters"],
        resumed=summary["resumed"],
    )
    return model, *read_labels(folder / RESULT, result)
