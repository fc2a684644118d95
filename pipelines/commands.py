"""What each command does with its arguments."""

import shlex
import shutil
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from mskm_dask._api import (
    InputError,
    atomic,
    export,
    label_columns,
    label_store,
    nearest_hint,
    points_for,
    row_store,
    run_folder,
    write_row_store,
)
from pipelines import cluster_run, compute, terminal, yaml_file
from pipelines.config import Compute, Config, Data, Section, assign, put, validate
from pipelines.terminal import say

_LABELS_KEY, _LABELS_VERSION = "mskm_labels_version", 1
_SHORTCUTS = {
    "k": "n_clusters",
    "output": "output",
    "scaling": "scaling",
    "seed": "seed",
    "method": "search.method",
    "effort": "search.effort",
    "nan_policy": "data.nan_policy",
    "id_column": "data.id_column",
    "export": "export",
    "report": "report",
}


class _Reading(Section):
    """The part of a config that `predict` and `ingest` take."""

    data: Data
    compute: Compute = Compute()


def _apply_flags(values: dict[str, Any], arguments: Namespace, *flags: str) -> dict[str, Any]:
    for flag in flags:
        if (value := getattr(arguments, flag)) is not None:
            put(values, _SHORTCUTS[flag], value)
    assign(values, arguments.set)
    return values


def _is_config(path: str) -> bool:
    return path.lower().endswith((".yaml", ".yml"))


def _source(paths: list[str]) -> str | list[str]:
    return paths[0] if len(paths) == 1 else paths


def cluster(arguments: Namespace) -> None:
    first, *others = arguments.input
    if _is_config(first) and others:
        raise InputError(f"Give one config or only data files, not {first} and {others[0]}.")
    if not _is_config(first) and arguments.k is None and not any(a.startswith("n_clusters") for a in arguments.set):
        raise InputError(f"{first} is taken for data, since a config ends in .yaml. Say how many clusters with -k.")
    values: dict[str, Any] = {
        "data": {"source": _source(arguments.input)},
        "output": f"runs/{Path(first).name.partition('.')[0].strip('*?') or 'run'}",
    }
    values = yaml_file.read(Path(first)) if _is_config(first) else values
    config = validate(Config, _apply_flags(values, arguments, *_SHORTCUTS), first if _is_config(first) else "arguments")
    if (arguments.dashboard or arguments.performance_report) and not config.compute.is_cluster:
        config.compute.scheduler = "local-cluster"
    command = f"{arguments.program} {shlex.join(arguments.input)}"
    flags = cluster_run.Flags(command, arguments.overwrite, arguments.download, arguments.performance_report)
    (cluster_run.dry_run if arguments.dry_run else cluster_run.run)(config, flags)


def _check_output(path: Path, overwrite: bool, own_key: str | None = None) -> None:
    """A file gives way on request. A folder does so only if it is a store with our key."""
    if path.is_dir() and any(path.iterdir()):
        if not (own_key and (path / "zarr.json").is_file() and own_key in zarr.open(path, mode="r").attrs):
            raise InputError(f"{path} exists and was not written by this command, so it is never replaced.")
    elif own_key and path.is_file():
        raise InputError(f"{path} is a file, and a zarr store is a folder. Choose another output.")
    if (path.is_file() or (path.is_dir() and any(path.iterdir()))) and not overwrite:
        raise InputError(f"{path} exists. Choose another output, or replace it with --overwrite.")


def _write_table(path: Path, tables: Any, overwrite: bool) -> None:
    with atomic.exclusive(path):
        _check_output(path, overwrite)
        export.write_tables(path, tables)
    say(f"Wrote {path}")


def predict(arguments: Namespace) -> None:
    model, summary = run_folder.read_run(Path(arguments.run))[0], run_folder.read_summary(Path(arguments.run))
    before = (summary["config"] or {}).get("data", {})
    # What the columns mean carries over from the run; how the new files are laid out is found anew.
    kept = ("id_column", "missing", "variable", *(() if model.feature_names else ("columns", "drop", "weight_column")))
    data = {key: before[key] for key in kept if key in before}
    data |= {key: model.parameters[key] for key in ("nan_policy", "feature_dim")} | {"source": _source(arguments.input)}
    if model.feature_names and isinstance(data.get("id_column"), int):
        data["id_column"] = summary.get("id_name")
    config = validate(_Reading, _apply_flags({"data": data}, arguments, "nan_policy", "id_column"), "arguments")
    output = Path(arguments.output).resolve()
    is_table = output.suffix.lower() in export.SUFFIXES
    _check_output(output, arguments.overwrite, None if is_table else _LABELS_KEY)
    with terminal.reporting(), compute.scheduler(config.compute):
        points = points_for(
            model, config.data.source, config.data.read_options(), omit=config.data.nan_policy == "omit"
        )
        terminal.describe_source(points.source)
        if config.data.id_column is not None and points.source.ids is None:
            terminal.warn(f"There is no id column {config.data.id_column!r}, so rows are numbered instead.")
        labels, names = label_columns(points, [model.centers]), points.source.row_names
        if is_table:
            _write_table(output, export.label_tables(labels[:, 0], names), arguments.overwrite)
            return
        with atomic.exclusive(output), atomic.new_folder(output) as store:
            label_store.write_labels([store], labels, [len(model.centers)], names)
            label_store.finish_store(store, xr.Dataset(attrs={_LABELS_KEY: _LABELS_VERSION}))
    say(f"Wrote {output}")


def export_run(arguments: Namespace) -> None:
    if not (arguments.labels or arguments.centers):
        raise InputError("Name a file with --labels or --centers, or both.")
    model, labels, names = run_folder.read_run(Path(arguments.run))
    for path, tables in (
        (arguments.labels, export.label_tables(labels, names)),
        (arguments.centers, [export.center_table(model)]),
    ):
        if path:
            _write_table(Path(path), tables, arguments.overwrite)


def ingest(arguments: Namespace) -> None:
    values = _apply_flags({"data": {"source": _source(arguments.input)}}, arguments, "id_column")
    options = validate(_Reading, values, "arguments").data.read_options()
    output = Path(arguments.output).resolve()
    with terminal.reporting(computes=False) as display, atomic.exclusive(output):
        _check_output(output, arguments.overwrite, row_store.VERSION_KEY)
        display.stage_began("ingest")
        with atomic.new_folder(output) as folder:
            source = write_row_store(arguments.input, options, folder)
    terminal.describe_source(source)
    say(f"Wrote {output}")


def shipped_configs() -> Path:
    """Inside the package when it is installed from a wheel, beside it in a checkout."""
    packaged = Path(__file__).parent / "shipped_configs"
    return packaged if packaged.is_dir() else Path(__file__).parent.parent / "configs"


def init(arguments: Namespace) -> None:
    root = shipped_configs()
    configs = {path.relative_to(root).with_suffix("").as_posix(): path for path in sorted(root.rglob("*.yaml"))}
    if (shipped := configs.get(arguments.name.removesuffix(".yaml"))) is None:
        raise InputError(f"The shipped configs are {', '.join(configs)}.{nearest_hint(arguments.name, configs)}")
    target = Path(arguments.output or shipped.name)
    _check_output(target, arguments.overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(shipped, target)
    say(f"Wrote {target}. Run it with: mskm {'cluster' if shipped.parent == root else 'experiment'} {target}")


def experiment(arguments: Namespace) -> None:
    from pipelines.paper.runner import run_experiment
    from pipelines.paper.trials import ExperimentConfig

    configs = [
        validate(ExperimentConfig, _apply_flags(yaml_file.read(Path(path)), arguments), path)
        for path in arguments.config
    ]
    for config in configs:
        run_experiment(config, overwrite=arguments.overwrite, download=arguments.download)
