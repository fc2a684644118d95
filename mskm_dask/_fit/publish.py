"""The last stage: models and their labels to run folders."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

from mskm_dask._report.page import render
from mskm_dask._store import export, label_store, run_folder
from mskm_dask._store.place import Place
from mskm_dask._store.zarr_store import PlaceStore
from mskm_dask._types.model import Model, Stage
from mskm_dask._types.source import RowNames


@dataclasses.dataclass(frozen=True)
class Output:
    folder: Place
    model: Model
    details: dict[str, Any]  # further entries for summary.json


def write_runs(
    outputs: list[Output], labels: Any, names: RowNames, *, report: bool = True, exports: Sequence[str] = ()
) -> None:
    """Fill the folders, in one pass over the data. `labels` has a column for each output.

    A folder that holds others must come after them, since its summary lists its contents.
    """
    began, stores = time.monotonic(), [output.folder / run_folder.RESULT for output in outputs]
    all_sizes = label_store.write_labels(stores, labels, [len(output.model.centers) for output in outputs], names)
    seconds = time.monotonic() - began
    for output, store, sizes in zip(outputs, stores, all_sizes, strict=True):
        stage = Stage("write", output.model.cost, seconds, passes=1)
        model = dataclasses.replace(
            output.model, stages=[*(s for s in output.model.stages if s.name != "write"), stage]
        )
        run_folder.write_model(store, model, sizes)
        for suffix in exports:
            written = PlaceStore(store, read_only=True)
            stored = label_store.read_labels(written, run_folder.open_result(written))
            export.write_tables(output.folder / f"labels.{suffix}", export.label_tables(*stored))
            export.write_tables(output.folder / f"centers.{suffix}", [export.center_table(model)])
        if report:
            page = render(model, sizes, label_store.thumbnail(store), output.details)
            (output.folder / run_folder.REPORT).write(page.encode(errors="replace"))
        run_folder.write_summary(output.folder, model, **output.details)
