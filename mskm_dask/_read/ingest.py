"""Converting table files to a row store: once, in bounded memory, and reused while they are unchanged."""

import collections
import dataclasses
import hashlib
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
import zarr

from mskm_dask._errors import InputError
from mskm_dask._read.files import File
from mskm_dask._read.options import Format, ReadOptions, Selection, select
from mskm_dask._read.tables import arff, libsvm
from mskm_dask._read.tables.delimited import Delimited
from mskm_dask._read.tables.lines import read_head
from mskm_dask._read.tables.parquet import Parquet
from mskm_dask._read.tables.table import Batch, Table, id_warnings
from mskm_dask._store import atomic, row_store
from mskm_dask._types import Array
from mskm_dask._types.source import Source

_log = logging.getLogger("mskm_dask")
_READERS_CHANGED = "0.1.0"  # the last release to read some file's rows differently; raising it converts all again
_READERS: dict[str, Callable[[File, ReadOptions], Table]] = {
    "text": Delimited,
    "libsvm": libsvm.Libsvm,
    "arff": arff.Arff,
    "parquet": Parquet,
}


def cache_root() -> Path:
    return Path(os.environ.get("MSKM_CACHE_DIR") or platformdirs.user_cache_path("mskm-dask"))


def _text_format(file: File, options: ReadOptions) -> Format:
    text = read_head(file, options).text
    if arff.LOOKS_LIKE.search(text) or ".arff" in file.path.lower()[-9:]:
        return "arff"
    return "libsvm" if libsvm.LOOKS_LIKE.search(text) and not options.delimiter else "text"


def _open_tables(files: list[File], options: ReadOptions) -> list[Table]:
    tables: list[Table] = []
    for file in files:
        kind = options.format or file.binary_format() or _text_format(file, options)
        if kind not in _READERS:
            raise InputError(f"{file.name} is {kind}, and cannot be read together with tables such as {files[0].name}.")
        tables.append(_READERS[kind](file, options))
    sparse = [table for table in tables if isinstance(table, libsvm.Libsvm)]
    for narrow in sparse:
        narrow.widen(min(other.first for other in sparse), max(other.last for other in sparse))
    first = tables[0]
    for table in tables[1:]:
        if set(table.names) != set(first.names):
            extra, lacking = set(table.names) - set(first.names), set(first.names) - set(table.names)
            raise InputError(
                f"The columns of {table.name} ({len(table.names)}) disagree with those of {first.name} "
                f"({len(first.names)}): it lacks {sorted(lacking)[:8]} and adds {sorted(extra)[:8]}."
            )
    return tables


def _select(tables: list[Table], name: str, options: ReadOptions) -> Selection:
    """A column is unfit only if it is so in every file; else its words are errors."""
    first, unfit = tables[0], [{table.names[j] for j in table.unfit} for table in tables]
    everywhere = {j: kind for j, kind in first.unfit.items() if all(first.names[j] in names for names in unfit)}
    return select(name, first.names, everywhere, options, named=first.named)


class _Conversion:
    """The batches of all tables, checked, with what was noticed on the way."""

    def __init__(self, tables: list[Table], selection: Selection, options: ReadOptions) -> None:
        self.tables, self.selection, self.markers = tables, selection, options.missing_numbers
        weight = [] if selection.weight is None else [selection.weight]
        self.names = [tables[0].names[j] for j in selection.features + weight]
        self.id_name = None if selection.id is None else tables[0].names[selection.id]
        self.first_missing: str | None = None
        self.warnings: list[str] = []
        self.n_rows = 0

    def __iter__(self) -> Iterator[dict[str, Array]]:
        d, places = len(self.selection.features), [{n: j for j, n in enumerate(t.names)} for t in self.tables]
        columns = [[place[name] for name in self.names] for place in places]
        self.dtype = dtype = np.result_type(
            *(table.dtype(own[:d]) for table, own in zip(self.tables, columns, strict=True))
        )
        for table, place, own in zip(self.tables, places, columns, strict=True):
            for batch in table.batches(own, None if self.id_name is None else place[self.id_name]):
                self._check(batch, d)
                if not self.n_rows:
                    self.warnings += id_warnings(self.names, batch.values[:, :d])
                self.n_rows += len(batch.values)
                part = {"rows": batch.values[:, :d].astype(dtype, copy=False)}
                if self.selection.weight is not None:
                    part["weights"] = batch.values[:, d]
                if batch.ids is not None:
                    part["ids"] = row_store.id_values(batch.ids)
                yield part
            self.warnings += table.warnings

    def _locate(self, batch: Batch, bad: Array, first_column: int = 0) -> str:
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        name = self.names[first_column + column]
        return f"{batch.place(int(row))} (row {self.n_rows + row} of the data), column {name!r}"

    def _check(self, batch: Batch, d: int) -> None:
        values = batch.values
        if self.markers:
            with np.errstate(over="ignore"):
                values[np.isin(values, [*self.markers, *np.array(self.markers, np.float32)])] = np.nan
        complete: Any = np.ones(len(values), bool)
        if not np.isfinite(values).all():
            if np.isinf(values).any():
                raise InputError(f"{self._locate(batch, np.isinf(values))}: the value is infinite (inf).")
            complete = ~np.isnan(values[:, :d]).any(axis=1)
            if self.first_missing is None and not complete.all():
                self.first_missing = self._locate(batch, np.isnan(values[:, :d]))
        if (bad := ~(values[:, d:] >= 0) & complete[:, None]).any():
            raise InputError(f"{self._locate(batch, bad, d)}: a weight must be a number, and not negative.")


def convert(files: list[File], name: str, options: ReadOptions, folder: Path | None) -> Source:
    """Write the files' row store; with no folder, only read them. The source returned has no real rows."""
    tables = _open_tables(files, options)
    selection, used = _select(tables, name, options), None
    while selection != used:  # a second time if a column that began as text or empty proved to be numbers
        conversion = _Conversion(tables, selection, options)
        if folder is None:
            collections.deque(conversion, maxlen=0)
        else:
            row_store.write_rows(folder, conversion)
        selection, used = _select(tables, name, options), selection
    if not conversion.n_rows:
        raise InputError(f"{name} has 0 rows.")
    d = len(selection.features)
    source = Source(
        np.broadcast_to(np.zeros((), conversion.dtype), (conversion.n_rows, d)),
        name,
        feature_names=tuple(conversion.names[:d]) if tables[0].named else None,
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


def ingest(files: list[File], name: str, options: ReadOptions) -> Source:
    """The files' row store from the cache, converting them first if need be."""
    settings = dataclasses.asdict(dataclasses.replace(options, storage_options=None, cache_dir=None, dry_run=False))
    root = Path(options.cache_dir or cache_root() / "ingested").expanduser().absolute()
    family = root / _digest([[file.url for file in files], settings])
    store = root / f"{family.name}-{_digest([_READERS_CHANGED, [file.stamp() for file in files]])}.zarr"
    if not store.exists():
        if options.dry_run:
            return convert(files, name, options, None)
        with atomic.exclusive(family, wait=True):
            if not store.exists():
                _log.info("Converting %s to zarr, once, in %s", name, store)
                with atomic.new_folder(store) as folder:
                    convert(files, name, options, folder)
                for outdated in set(root.glob(f"*{family.name}-*")) - {store}:
                    shutil.rmtree(outdated, ignore_errors=True)
    return row_store.open_rows(zarr.open_group(store, mode="r"), name)
