"""Converting table files to a row store: once, in bounded memory, and reused while they are unchanged."""

import collections
import dataclasses
import hashlib
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import platformdirs
import zarr

from mskm_dask._errors import InputError
from mskm_dask._read.detection import Found
from mskm_dask._read.memory.arrays import check_integers, side_by_side, without_markers
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.selection import Selection
from mskm_dask._read.tables.table import Batch, Table, id_warnings, request_for, select_from
from mskm_dask._store import atomic, row_store
from mskm_dask._store.ids import id_values
from mskm_dask._types import Array
from mskm_dask._types.source import Source, common_dtype

_log = logging.getLogger("mskm_dask")
_READERS_CHANGED = "0.2.0"  # the last release to read some file's rows differently; raising it converts all again
_NOT_ABOUT_ROWS = {"storage_options": None, "cache_dir": None, "dry_run": False}


def cache_root() -> Path:
    return Path(os.environ.get("MSKM_CACHE_DIR") or platformdirs.user_cache_path("mskm-dask"))


class _Conversion:
    """The batches of all tables, checked, with what was noticed on the way."""

    def __init__(self, tables: Sequence[Table], selection: Selection, options: ReadOptions) -> None:
        self.tables, self.selection, self.options = tables, selection, options
        self.requests = [request_for(table, tables[0], selection) for table in tables]
        self.dtype = common_dtype(table.dtype(request) for table, request in zip(tables, self.requests, strict=True))
        self.weight_name = None if selection.weight is None else tables[0].names[selection.weight]
        self.first_missing: str | None = None
        self.warnings = list(selection.notices)
        self.n_rows = 0

    def __iter__(self) -> Iterator[dict[str, Array]]:
        for table, request in zip(self.tables, self.requests, strict=True):
            if self.weight_name is not None:
                columns = [*request.columns, table.names.index(self.weight_name)]
                request = dataclasses.replace(request, columns=columns, widths=[*request.widths, None])
            for batch in table.batches(request):
                if len(batch.columns[0]):
                    yield self._part(table, batch)
                    self.n_rows += len(batch.columns[0])
            self.warnings += table.warnings

    def _part(self, table: Table, batch: Batch) -> dict[str, Array]:
        features = batch.columns[: len(self.selection.features)]
        if not self.n_rows:
            self.warnings += id_warnings([self.tables[0].names[j] for j in self.selection.features], features)
        for column in () if isinstance(features, np.ndarray) else features:
            check_integers(column, table.name)
        rows = without_markers(side_by_side(features, self.dtype), self.options, keep_type=True)
        if rows.shape[1] != len(self.selection.feature_names):
            raise InputError(f"{table.name} has single numbers where {self.tables[0].name} has vectors.")
        part = {"rows": row_store.storable_rows(rows)}
        if self.weight_name is not None:
            part["weights"] = without_markers(batch.columns[-1].astype(np.float64), self.options)
        self._check(batch, part["rows"], part.get("weights"))
        return part if batch.ids is None else part | {"ids": id_values(batch.ids)}

    def _locate(self, batch: Batch, bad: Array, names: Sequence[str | None]) -> str:
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        return f"{batch.place(int(row))} (row {self.n_rows + row} of the data), column {names[int(column)]!r}"

    def _check(self, batch: Batch, rows: Array, weights: Array | None) -> None:
        names, complete = self.selection.feature_names, np.ones(len(rows), bool)
        if not np.isfinite(rows).all():
            if np.isinf(rows).any():
                raise InputError(f"{self._locate(batch, np.isinf(rows), names)}: the value is infinite (inf).")
            complete &= ~np.isnan(rows).any(axis=1)
            self.first_missing = self.first_missing or self._locate(batch, np.isnan(rows), names)
        if weights is not None and (bad := ~((weights >= 0) & (weights < np.inf)) & complete).any():
            place = self._locate(batch, bad[:, None], [self.weight_name])
            raise InputError(f"{place}: a weight must be a finite number, and not negative.")


def convert(tables: Sequence[Table], name: str, options: ReadOptions, folder: Path | None) -> Source:
    """Write the tables' row store; with no folder, only read them. The source returned has no real rows."""
    selection = select_from(tables, name, options)
    while True:  # a second time if a column that began as text or empty proved to be numbers
        conversion = _Conversion(tables, selection, options)
        if folder is None:
            collections.deque(conversion, maxlen=0)
        else:
            row_store.write_rows(folder, conversion)
        selection, used = select_from(tables, name, options), selection
        if dataclasses.replace(used, left_out=selection.left_out, notices=selection.notices) == selection:
            break
    if not conversion.n_rows:
        raise InputError(f"{name} has 0 rows.")
    source = Source(
        np.broadcast_to(np.zeros((), conversion.dtype), (conversion.n_rows, len(selection.feature_names))),
        name,
        feature_names=tuple(selection.feature_names) if tables[0].named else None,
        id_name=None if selection.id is None else tables[0].names[selection.id],
        left_out=selection.left_out,
        warnings=tuple(dict.fromkeys(conversion.warnings)),
        first_missing=conversion.first_missing,
    )
    if folder is not None:
        row_store.describe_rows(folder, source)
    return source


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=list).encode()).hexdigest()[:16]


def _check_writable(root: Path, name: str) -> None:
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError as error:
        raise InputError(
            f"{name} must be converted, and {root} cannot be written ({error.strerror}). "
            "Set cache_dir (data.cache_dir in a config) or MSKM_CACHE_DIR to a writable folder."
        ) from None


def through_cache(tables: Callable[[], list[Table]], found: list[Found], name: str, options: ReadOptions) -> Source:
    """The files' row store from the cache. Only if it is not there are the tables opened, and converted."""
    settings = {key: value for key, value in vars(options).items() if key != "fitted_dim"} | _NOT_ABOUT_ROWS
    root = Path(options.cache_dir or cache_root() / "ingested").expanduser().absolute()
    family = root / _digest([[file.url for file, _ in found], settings])
    store = root / f"{family.name}-{_digest([_READERS_CHANGED, [file.stamp() for file, _ in found]])}.zarr"
    if not store.exists():
        if options.dry_run:
            return convert(tables(), name, options, None)
        _check_writable(root, name)
        with atomic.exclusive(family, wait=True):
            if not store.exists():
                _log.info("Converting %s to zarr, once, in %s", name, store)
                with atomic.new_folder(store) as folder:
                    convert(tables(), name, options, folder)
                for outdated in set(root.glob(f"*{family.name}-*")) - {store}:
                    shutil.rmtree(outdated, ignore_errors=True)
    return row_store.open_rows(zarr.open_group(store, mode="r"), name)
