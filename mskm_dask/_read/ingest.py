"""Converting table files to a row store: once, in bounded memory, and reused while they are unchanged."""

import collections
import dataclasses
import hashlib
import json
import logging
import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import platformdirs
import zarr

from mskm_dask._errors import InputError
from mskm_dask._read.detection import Found
from mskm_dask._read.memory.arrays import check_integers, joined_columns, without_markers
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.selection import Selection
from mskm_dask._read.tables.table import BATCH_VALUES, Batch, Table, id_warnings, request_for, select_from
from mskm_dask._store import atomic, disk, row_store
from mskm_dask._store.ids import id_values, rounding_warnings
from mskm_dask._types import Array
from mskm_dask._types.source import MAX_FEATURES, Source, common_dtype
from mskm_dask._types.sparse import Blank, SparseRows

_log = logging.getLogger("mskm_dask")
_READERS_CHANGED = "0.4.0"  # the last release to read some file's rows differently; raising it converts all again
_NOT_ABOUT_ROWS = {"storage_options": None, "cache_dir": None, "dry_run": False}
_MOST_HASHED_BYTES = 2**30  # of an input that is read whole, each time, to tell whether it has changed


class Convertible(Protocol):
    """What the cache needs to know of an input, which is most often a `File`."""

    @property
    def url(self) -> str: ...

    @property
    def name(self) -> str: ...

    @property
    def size(self) -> int | None: ...

    def stamp(self, *, read_all: bool) -> list[str]: ...


def cache_root() -> Path:
    return Path(os.environ.get("MSKM_CACHE_DIR") or platformdirs.user_cache_path("mskm-dask"))


class _Conversion:
    """The batches of all tables, checked, with what was noticed on the way."""

    def __init__(self, tables: Sequence[Table], selection: Selection, options: ReadOptions) -> None:
        self.tables, self.selection, self.options = tables, selection, options
        self.requests = [request_for(table, tables[0], selection) for table in tables]
        self.dtype = common_dtype(table.dtype(request) for table, request in zip(tables, self.requests, strict=True))
        self.weight_name = None if selection.weight is None else tables[0].names[selection.weight]
        self.id_name = None if selection.id is None else tables[0].names[selection.id]
        self.first_missing: str | None = None
        self.warnings = list(selection.notices)
        self.n_rows = self.entries = 0
        self.width, self.sparse = len(selection.feature_names), tables[0].sparse and 0 not in options.missing_numbers

    def __iter__(self) -> Iterator[dict[str, Array]]:
        for table, request in zip(self.tables, self.requests, strict=True):
            if self.weight_name is not None:
                columns = [*request.columns, table.names.index(self.weight_name)]
                request = dataclasses.replace(request, columns=columns, widths=[*request.widths, None])
            for batch in table.batches(request):
                if count := len(batch.columns[0] if batch.sparse is None else batch.sparse):
                    yield from self._parts(table, batch)
                    self.n_rows += count
            self.warnings += table.warnings

    def _parts(self, table: Table, batch: Batch) -> Iterator[dict[str, Any]]:
        """The first table settles whether all are stored as sparse."""
        part = self._part(table, batch) if batch.sparse is None else self._sparse_part(batch, batch.sparse)
        if batch.ids is not None:
            part["ids"] = id_values(batch.ids)
            self.warnings += rounding_warnings(batch.ids, str(self.id_name))
        if self.sparse:
            part["rows"] = SparseRows.of(part["rows"])
            self.entries += part["rows"].nnz
        if self.sparse or batch.sparse is None:
            yield part
            return
        step = max(1, BATCH_VALUES // self.width)
        for at in range(0, len(batch.sparse), step):
            some = {name: values[at : at + step] for name, values in part.items()}
            yield some | {"rows": without_markers(some["rows"].toarray(), self.options)}

    def _sparse_part(self, batch: Batch, rows: SparseRows) -> dict[str, Any]:
        part: dict[str, Any] = {}
        if self.weight_name is not None:
            part["weights"] = without_markers(rows.matrix()[:, [-1]].toarray()[:, 0], self.options)
            rows = SparseRows.viewing(rows.matrix()[:, :-1])
        part["rows"], self.width = rows.with_data(without_markers(rows.data, self.options)), rows.shape[1]
        self._check(batch, part["rows"], part.get("weights"))
        return part

    def _part(self, table: Table, batch: Batch) -> dict[str, Any]:
        features = batch.columns[: len(self.selection.features)]
        if not self.n_rows:
            self.warnings += id_warnings([self.tables[0].names[j] for j in self.selection.features], features)
        for column in () if isinstance(features, np.ndarray) else features:
            check_integers(column, table.name)
        rows = without_markers(joined_columns(features, self.dtype), self.options, keep_type=True)
        if rows.shape[1] != len(self.selection.feature_names):
            raise InputError(f"{table.name} has single numbers where {self.tables[0].name} has vectors.")
        part = {"rows": row_store.storable_rows(rows)}
        if self.weight_name is not None:
            part["weights"] = without_markers(batch.columns[-1].astype(np.float64), self.options)
        self._check(batch, part["rows"], part.get("weights"))
        return part

    def _locate(self, batch: Batch, bad: Array, names: Sequence[str | None], rows: Any = None) -> str:
        """`bad` is by cell, or by entry of sparse rows."""
        at = np.unravel_index(bad.argmax(), bad.shape)
        row, column = map(int, at if bad.ndim == 2 else (rows.row_of(at[0]), rows.indices[at]))
        name = names[column] if rows is None or len(names) == rows.shape[1] else column
        return f"{batch.place(row)} (row {self.n_rows + row} of the data), column {name!r}"

    def _check(self, batch: Batch, rows: Any, weights: Array | None) -> None:
        names, complete = self.selection.feature_names, np.ones(len(rows), bool)
        values = rows.data if isinstance(rows, SparseRows) else rows
        if not np.isfinite(values).all():
            if np.isinf(values).any():
                raise InputError(f"{self._locate(batch, np.isinf(values), names, rows)}: the value is infinite (inf).")
            missing = np.isnan(values)
            complete &= ~missing.any(axis=1) if values is rows else rows.by_row(missing) == 0
            self.first_missing = self.first_missing or self._locate(batch, missing, names, rows)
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
    shape, dtype = (conversion.n_rows, conversion.width), conversion.dtype
    source = Source(
        Blank(shape, dtype, conversion.entries) if conversion.sparse else np.broadcast_to(np.zeros((), dtype), shape),
        name,
        feature_names=tuple(selection.feature_names) if tables[0].named else None,
        id_name=conversion.id_name,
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
        probe = root / f".probe-{uuid.uuid4().hex[:12]}"  # on Windows, tempfile tries for ever where it may not write
        probe.touch()
        disk.discard(probe)
    except OSError as error:
        raise InputError(
            f"{name} must be converted, and {root} cannot be written ({error.strerror}). "
            "Name a writable folder with `cache_dir`, or in the environment variable MSKM_CACHE_DIR."
        ) from None


def through_cache(tables: Callable[[], list[Table]], found: list[Found], name: str, options: ReadOptions) -> Source:
    """Only if their row store is not in the cache are the tables opened."""
    return cached(lambda folder: convert(tables(), name, options, folder), [file for file, _ in found], name, options)


def cached(
    write: Callable[[Path | None], Source], files: Sequence[Convertible], name: str, options: ReadOptions
) -> Source:
    """The files' row store from the cache. If it is not there, `write` fills a folder, or in a dry run gets none."""
    unset = ["fitted_dim", *["fitted_width"] * (options.fitted_width <= MAX_FEATURES)]  # which change no rows
    settings = {key: value for key, value in vars(options).items() if key not in unset} | _NOT_ABOUT_ROWS
    root = Path(options.cache_dir or cache_root() / "ingested").expanduser().absolute()
    family = root / _digest([[file.url for file in files], settings])
    read_all = sum(file.size or 0 for file in files) <= _MOST_HASHED_BYTES
    stamps = [file.stamp(read_all=read_all) for file in files]
    store = root / f"{family.name}-{_digest([_READERS_CHANGED, stamps])}.zarr"
    if not store.exists():
        if options.dry_run:
            return write(None)
        _check_writable(root, name)
        with atomic.exclusive(family, wait=True):
            if not store.exists():
                _log.info("Converting %s to zarr, once, in %s", name, store)
                with atomic.new_folder(store) as folder:
                    write(folder)
                for outdated in set(root.glob(f"*{family.name}-*")) - {store}:
                    disk.discard(outdated)
    return row_store.open_rows(zarr.open_group(store, mode="r"), name)
