"""The last stage: models and their labels to run folders."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

from mskm_dask._report.page import render
from mskm_dask._store import export, label_store, run_folder
from mskm_dask._store.place import Place
from mskm_dask._store.zarr_store import PlaceStore
from mskm_dask._types import Array
from mskm_dask._types.model import ByRow, Model, Stage
from mskm_dask._types.source import RowNames


@dataclasses.dataclass(frozen=True)
class Output:
    folder: Place
    model: Model
    details: dict[str, Any]  # further entries for summary.json
    stream: dict[str, Array] | None = None  # for `partial_fit` to go on from


def write_runs(
    outputs: list[Output], by_row: list[ByRow], names: RowNames, *, report: bool = True, exports: Sequence[str] = ()
) -> None:
    """Fill the folders, in one pass over the data. `by_row` has an entry for each output.

    A folder that holds others must come after them, since its summary lists its contents.
    """
    began = time.monotonic()
    stores = [output.folder / run_folder.RESULT for output in outputs]
    ks = [len(output.model.centers) for output in outputs]
    exemplars = [output.model.exemplars for output in outputs]
    all_written = label_store.write_labels(stores, by_row, ks, names, exemplars)
    seconds = time.monotonic() - began
    for output, store, written in zip(outputs, stores, all_written, strict=True):
        model = _with_write_stage(output.model, seconds)
        run_folder.write_model(store, model, written)
        if output.stream:
            run_folder.write_stream(output.folder, output.stream)
        for suffix in exports:
            _export(output.folder, model, suffix)
        if report:
            page = render(model, written.sizes, written.picked, label_store.thumbnail(store), output.details)
            (output.folder / run_folder.REPORT).write(page.encode(errors="replace"))
        run_folder.write_summary(output.folder, model, **output.details)


def _with_write_stage(model: Model, seconds: float) -> Model:
    """A model that was loaded has such a stage already, which gives way."""
    stages = [stage for stage in model.stages if stage.name != "write"]
    stages.append(Stage(name="write", cost=model.cost, seconds=seconds, passes=1))
    return dataclasses.replace(model, stages=stages)


def _export(folder: Place, model: Model, suffix: str) -> None:
    """Write the stored labels and the centres as tables."""
    store = PlaceStore(folder / run_folder.RESULT, read_only=True)
    stored = label_store.read_labels(store, run_folder.open_result(store))
    export.write_tables(folder / f"labels.{suffix}", export.label_tables(*stored))
    export.write_tables(folder / f"centers.{suffix}", [export.center_table(model)])
