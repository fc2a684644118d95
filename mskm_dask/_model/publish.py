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
    began, stores = time.monotonic(), [output.folder / run_folder.RESULT for output in outputs]
    ks, exemplars = [len(output.model.centers) for output in outputs], [output.model.exemplars for output in outputs]
    all_written = label_store.write_labels(stores, by_row, ks, names, exemplars)
    seconds = time.monotonic() - began
    for output, store, written in zip(outputs, stores, all_written, strict=True):
        stage = Stage("write", output.model.cost, seconds, passes=1)
        model = dataclasses.replace(
            output.model, stages=[*(s for s in output.model.stages if s.name != "write"), stage]
        )
        run_folder.write_model(store, model, written)
        if output.stream:
            run_folder.write_stream(output.folder, output.stream)
        for suffix in exports:
            opened = PlaceStore(store, read_only=True)
            stored = label_store.read_labels(opened, run_folder.open_result(opened))
            export.write_tables(output.folder / f"labels.{suffix}", export.label_tables(*stored))
            export.write_tables(output.folder / f"centers.{suffix}", [export.center_table(model)])
        if report:
            page = render(model, written.sizes, written.picked, label_store.thumbnail(store), output.details)
            (output.folder / run_folder.REPORT).write(page.encode(errors="replace"))
        run_folder.write_summary(output.folder, model, **output.details)
