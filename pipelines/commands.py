"""What each command does with its arguments."""

import contextlib
import dataclasses
import json
import shlex
import shutil
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from mskm_dask._api import (
    NO_DISTANCES,
    InputError,
    Place,
    by_cluster,
    export,
    is_url,
    label_store,
    lazily_placed,
    nearest_hint,
    outputs,
    points_for,
    redacted,
    row_store,
    run_folder,
    write_row_store,
)
from pipelines import cluster_run, compute, terminal, yaml_file
from pipelines.config import Compute, Config, Data, Section, assign, listed, put, validate
from pipelines.terminal import say

_LABELS_KEY, _LABELS_VERSION = "mskm_labels_version", 1
_TEXT_OPTIONS = ("key", "secret", "token", "username", "password")  # even if they look like numbers
_SHORTCUTS = {
    "k": "n_clusters",
    "output": "output",
    "scaling": "scaling",
    "metric": "metric",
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


def _storage_options(url: str, arguments: Namespace, data: Data | None) -> dict[str, Any]:
    """Those of `--storage-option`; else those of the data, unless that is at a URL of another kind."""
    options: dict[str, Any] = {}
    for assignment in arguments.storage_option:
        key, equals, text = assignment.partition("=")
        if not (key and equals):
            raise InputError("--storage-option takes KEY=VALUE.")
        value: Any = text
        with contextlib.suppress(ValueError):
            value = text if key in _TEXT_OPTIONS else json.loads(text)
        put(options, key, value)
    if options or data is None:
        return options
    kinds = {source.partition(":")[0] for source in listed(data.source) or () if is_url(source)}
    return dict(data.storage_options or {}) if kinds <= {url.partition(":")[0]} else {}


def _place(where: str, arguments: Namespace, data: Data | None = None) -> Place:
    return Place.of(where, _storage_options(where, arguments, data))


def cluster(arguments: Namespace) -> None:
    first, *others = arguments.input
    if _is_config(first) and others:
        raise InputError(f"Give one config or only data files, not {first} and {others[0]}.")
    if not _is_config(first) and arguments.k is None and not any(a.startswith("n_clusters") for a in arguments.set):
        raise InputError(f"{first} is taken for data, since a config ends in .yaml. Say how many clusters with -k.")
    values: dict[str, Any] = {
        "data": {"source": _source(arguments.input)},
        "output": f"runs/{Path(redacted(first)).name.partition('.')[0].strip('*?') or 'run'}",
    }
    values = yaml_file.read(Path(first)) if _is_config(first) else values
    config = validate(Config, _apply_flags(values, arguments, *_SHORTCUTS), first if _is_config(first) else "arguments")
    if (arguments.dashboard or arguments.performance_report) and not config.compute.is_cluster:
        config.compute.scheduler = "local-cluster"
    command = f"{arguments.program} {shlex.join(map(redacted, arguments.input))}"
    options = _storage_options(config.output, arguments, config.data)
    flags = cluster_run.Flags(command, arguments.overwrite, arguments.download, arguments.performance_report, options)
    (cluster_run.dry_run if arguments.dry_run else cluster_run.run)(config, flags)


def _has_key(store: Place, key: str) -> bool:
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return key in json.loads((store / "zarr.json").read_if_there() or b"")["attributes"]
    return False


def _check_output(output: Place, overwrite: bool, own_key: str | None = None) -> None:
    """A file gives way on request. A folder does so only if it is a store with our key."""
    is_folder, is_file = bool(outputs.content(output)), output.is_file()
    if is_folder and not (own_key and _has_key(output, own_key)):
        raise InputError(f"{output} exists and was not written by this command, so it is never replaced.")
    if own_key and is_file:
        raise InputError(f"{output} is a file, and a zarr store is a folder. Choose another output.")
    if (is_file or is_folder) and not overwrite:
        raise InputError(f"{output} exists. Choose another output, or replace it with --overwrite.")


def _write_table(output: Place, tables: Iterable[Any], overwrite: bool) -> None:
    def checked() -> Iterator[Any]:
        _check_output(output, overwrite)
        yield from tables
        _check_output(output, overwrite)  # another command may have written it meanwhile

    export.write_tables(output, checked())
    say(f"Wrote {output}")


def predict(arguments: Namespace) -> None:
    given = validate(_Reading, _apply_flags({"data": {"source": _source(arguments.input)}}, arguments), "arguments")
    model, _, _, summary = run_folder.read_run(_place(arguments.run, arguments, given.data))
    before = (summary["config"] or {}).get("data", {})
    # What the columns mean carries over from the run; how the new files are laid out is found anew.
    kept = ("id_column", "missing", "variable", *(() if model.feature_names else ("columns", "drop", "weight_column")))
    data = {key: before[key] for key in kept if key in before}
    data |= {key: model.parameters[key] for key in ("nan_policy", "feature_dim")} | {"source": _source(arguments.input)}
    if model.feature_names and isinstance(data.get("id_column"), int):
        data["id_column"] = summary.get("id_name")
    config = validate(_Reading, _apply_flags({"data": data}, arguments, "nan_policy", "id_column"), "arguments")
    output = _place(arguments.output, arguments, config.data)
    is_table = output.suffix in export.SUFFIXES
    with contextlib.ExitStack() as stack:
        if not is_table:
            stack.enter_context(outputs.exclusive(output))
        _check_output(output, arguments.overwrite, None if is_table else _LABELS_KEY)
        stack.enter_context(terminal.reporting())
        stack.enter_context(compute.scheduler(config.compute))
        options = dataclasses.replace(config.data.read_options(), fitted_dim=model.feature_dim)
        points = points_for(model, config.data.source, options, omit=config.data.nan_policy == "omit")
        terminal.describe_source(points.source)
        if config.data.id_column is not None and points.source.ids is None:
            terminal.warn(f"There is no id column {config.data.id_column!r}, so rows are numbered instead.")
        (by_row,), names = lazily_placed(points, [model.centers], at_once=True), points.source.row_names
        if is_table:
            _write_table(output, export.label_tables(by_row, names, distances=arguments.distances), arguments.overwrite)
            return
        with outputs.new_folder(output) as store:
            by_row = by_row if arguments.distances else by_row._replace(distances=None)
            label_store.write_labels([store], [by_row], [len(model.centers)], names, [None])
            label_store.finish_store(store, xr.Dataset(attrs={_LABELS_KEY: _LABELS_VERSION}))
    say(f"Wrote {output}")


def _check_by_cluster(output: Place, overwrite: bool) -> None:
    if output.is_file() or output.suffix == ".csv":
        raise InputError(f"{output} names a file, and --by-cluster writes a folder of Parquet. Choose another output.")
    if not (overwrite and by_cluster.is_own(output)) and outputs.content(output):
        advice = "Replace it with --overwrite." if by_cluster.is_own(output) else "It is not an export, so it stays."
        raise InputError(f"{output} exists. {advice}")


def export_run(arguments: Namespace) -> None:
    if not (arguments.labels or arguments.centers):
        raise InputError("Name a file with --labels or --centers, or both.")
    distances = "--by-cluster" if arguments.by_cluster else "--distances" * arguments.distances
    if distances and not arguments.labels:
        raise InputError(f"{distances} needs an output for the rows: name it with -o.")
    model, by_row, names, _ = run_folder.read_run(run := _place(arguments.run, arguments))
    if distances and by_row.distances is None:
        raise InputError(f"{run} cannot be exported with {distances}. {NO_DISTANCES}")
    tables = export.label_tables(by_row, names, distances=bool(distances))
    if arguments.by_cluster:
        _check_by_cluster(output := _place(arguments.labels, arguments), arguments.overwrite)
        with outputs.exclusive(output), outputs.new_folder_on_disk(output) as folder:
            by_cluster.write(folder, tables, by_row)
            _check_by_cluster(output, arguments.overwrite)  # another command may have written it meanwhile
        say(f"Wrote {output}")
    elif arguments.labels:
        _write_table(_place(arguments.labels, arguments), tables, arguments.overwrite)
    if arguments.centers:
        _write_table(_place(arguments.centers, arguments), [export.center_table(model)], arguments.overwrite)


def ingest(arguments: Namespace) -> None:
    values = _apply_flags({"data": {"source": _source(arguments.input)}}, arguments, "id_column")
    data = validate(_Reading, values, "arguments").data
    output = _place(arguments.output, arguments, data)
    with terminal.reporting(computes=False) as display, outputs.exclusive(output):
        _check_output(output, arguments.overwrite, row_store.VERSION_KEY)
        display.stage_began("ingest")
        with outputs.new_folder_on_disk(output) as folder:
            source = write_row_store(arguments.input, data.read_options(), folder)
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
    _check_output(Place.of(target), arguments.overwrite)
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
