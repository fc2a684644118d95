"""`mskm predict`: labels for new rows, from the centres of a run."""

import contextlib
import dataclasses
import itertools
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, Literal

import xarray as xr

from mskm_dask._api import (
    ByRow,
    CheapestIndex,
    InputError,
    Model,
    Place,
    RowNames,
    export,
    label_store,
    labelling,
    lazily_placed,
    nearest_centers,
    outputs,
    points_for,
    run_folder,
)
from pipelines import compute, config_sources, overlap, targets, terminal

_LABELS_KEY = "mskm_labels_version"
_LABELS_VERSION = 1


class _Request(config_sources.Reading):
    """The keys that `predict` takes. Without an `assignment`, the run's holds."""

    assignment: Literal["exact", "approximate"] | None = None


def _carried_over(model: Model, summary: dict[str, Any]) -> dict[str, Any]:
    """What the columns mean carries over from the run; how the new files are laid out is found anew."""
    before = (summary["config"] or {}).get("data", {})
    kept = ["id_column", "missing", "variable"]
    if not model.feature_names:
        kept += ["columns", "drop", "weight_column"]
    data = {key: before[key] for key in kept if key in before}
    data |= {key: model.parameters[key] for key in ("nan_policy", "feature_dim")}
    if model.feature_names and isinstance(data.get("id_column"), int):
        data["id_column"] = summary.get("id_name")
    return data


@contextlib.contextmanager
def _labelled(model: Model, config: _Request, arguments: Namespace) -> Iterator[tuple[ByRow, RowNames]]:
    """Lazy labels and distances, with a scheduler in place to compute them."""
    with terminal.reporting(), compute.scheduler(config.compute):
        options = dataclasses.replace(config.data.read_options(), fitted_dim=model.feature_dim)
        points = points_for(model, config.data.source, options, omit=config.data.nan_policy == "omit")
        terminal.describe_source(points.source)
        if config.data.id_column is not None and points.source.ids is None:
            terminal.warn(f"There is no id column {config.data.id_column!r}, so rows are numbered instead.")
        centers = labelling(model, points, config.assignment)
        if arguments.balanced and model.prices is not None:
            centers = CheapestIndex(points.index(model.centers), model.prices)
        if arguments.nearest is None:
            (by_row,) = lazily_placed(points, [centers], at_once=True)
        else:
            by_row = nearest_centers(points, centers, arguments.nearest, at_once=True)
        yield by_row, points.source.row_names


def _with_distances(arguments: Namespace) -> bool:
    return arguments.distances or arguments.nearest is not None


def _write_store(output: Place, model: Model, config: _Request, arguments: Namespace) -> None:
    with outputs.exclusive(output):
        targets.check_replaceable(output, arguments.overwrite, _LABELS_KEY)
        with _labelled(model, config, arguments) as (by_row, names), outputs.new_folder(output) as store:
            if not _with_distances(arguments):
                by_row = by_row._replace(distances=None)
            label_store.write_labels([store], [by_row], [len(model.centers)], names, [None])
            label_store.finish_store(store, xr.Dataset(attrs={_LABELS_KEY: _LABELS_VERSION}))
    terminal.say(f"Wrote {output}")


def run(arguments: Namespace) -> None:
    table_format = None if targets.names_a_store(arguments.output) else targets.table_format(arguments.output, "-o")
    source = {"source": config_sources.source_of(arguments.input)}
    asked = config_sources.settings(_Request, {"data": dict(source)}, arguments)
    folder = targets.run_place(arguments, asked.data)
    stored = run_folder.read_run(folder)
    k = len(stored.model.centers)
    if arguments.nearest is not None and not 1 <= arguments.nearest <= k:
        raise InputError(f"--nearest must be from 1 to {k:,}, the clusters of {folder}, not {arguments.nearest}.")
    if arguments.balanced and arguments.nearest is not None:
        raise InputError("--balanced gives one label for each row, so it cannot go with --nearest.")
    if arguments.balanced and stored.model.prices is None:
        terminal.warn(f"{folder} has no bounds on its sizes, so --balanced gives the nearest centres.")
    carried = _carried_over(stored.model, stored.summary)
    for key in asked.data.model_fields_set:  # what is asked for replaces it, also where a flag would add to a config
        carried.pop(key, None)
    config = config_sources.settings(_Request, {"data": carried | source}, arguments)

    output = targets.place(arguments.output, arguments, config.data)
    overlap.refuse_inputs(output, itertools.chain(overlap.of_run(folder), overlap.of_data(config.data)))
    if table_format is None:
        _write_store(output, stored.model, config, arguments)
        return
    targets.check_replaceable(output, arguments.overwrite)
    with _labelled(stored.model, config, arguments) as (by_row, names):
        tables = export.label_tables(by_row, names, distances=_with_distances(arguments))
        targets.write_table(output, table_format, tables, arguments.overwrite)
