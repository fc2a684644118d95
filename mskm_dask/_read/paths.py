"""Files to one source: each goes to its reader, and what the readers give is put together."""

import dataclasses
import itertools
import os
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from mskm_dask._errors import InputError
from mskm_dask._read import ingest
from mskm_dask._read.detection import Found, detect
from mskm_dask._read.errors import Empty
from mskm_dask._read.files import File
from mskm_dask._read.finding import find_files
from mskm_dask._read.formats import READERS
from mskm_dask._read.memory.arrays import choose_columns, stacked
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables.in_place import read_in_place
from mskm_dask._read.tables.table import Table
from mskm_dask._store import row_store
from mskm_dask._store.place import redacted
from mskm_dask._types.source import Source, check_table, common_dtype
from mskm_dask._types.stacked import Part, Stacked

T = TypeVar("T")
_REQUESTS_AT_ONCE = 16
_COUNTED_SHARD = re.compile(r"\d-of-\d+\.(parquet|arrow|npy|npz|safetensors)$")  # no writer leaves one of these empty


def _name_of(paths: list[Any]) -> str:
    return redacted(os.fspath(paths[0])) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")


def _each(function: Callable[[Any], T], items: Sequence[Any], *, local: bool) -> list[T]:
    """Remote files are opened several at a time, since each takes a few round trips."""
    if local or len(items) == 1:
        return list(map(function, items))
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(function, items))


def _with_cell_ranger(found: list[Found], options: ReadOptions) -> list[Found]:
    """A MatrixMarket file beside lists of barcodes or genes is Cell Ranger's, and those lists are no data."""
    matrices = [entry.file for entry in found if ".mtx" in entry.file.path]
    if not matrices or options.format not in (None, "cellranger"):
        return found
    from mskm_dask._read.annotated.cell_ranger import name_files

    lists = {matrix.url: [file.url for file in name_files(matrix) if file] for matrix in matrices}
    no_data = set(itertools.chain(*lists.values()))
    found = [entry for entry in found if entry.file.url not in no_data]
    return [entry._replace(format="cellranger") if lists.get(entry.file.url) else entry for entry in found]


def files_to_read(paths: list[Any], options: ReadOptions) -> list[File]:
    """The files that the paths name, and the lists of names that would be read along with a matrix."""
    files = find_files(paths, options)
    for matrix in [file for file in files if ".mtx" in file.path]:
        from mskm_dask._read.annotated.cell_ranger import name_files

        files += filter(None, name_files(matrix))
    return files


class _Input:
    def __init__(self, paths: list[Any], options: ReadOptions) -> None:
        self.name, self.options = _name_of(paths), options
        files = find_files(paths, options)
        self.local = all(file.is_local for file in files)
        found = list(itertools.chain(*_each(partial(detect, options=options), files, local=self.local)))
        found = _with_cell_ranger(found, options)
        for file, format_ in found:
            if file.size == 0 and (format_ == "cellranger" or _COUNTED_SHARD.search(file.path)):
                raise InputError(f"{file.name} is damaged: it has 0 bytes.")
        self.found = [entry for entry in found if entry.file.size != 0]
        if not self.found:
            raise InputError(f"{self.name} is empty: it has 0 rows.")
        blank = [entry.file.name for entry in found if entry.file.size == 0]
        self.notices = (
            (f"{self.name}: passed over {len(blank)} files of 0 bytes, such as {blank[0]}.",) if blank else ()
        )

    def _open_one(self, found: Found) -> Source | Part | Table | Empty:
        reader = READERS[found.format]
        read = reader.load().read
        try:
            with found.file.blamed(reader.title):
                opened: Source | Part | Table = read(found.file, dataclasses.replace(self.options, format=found.format))
        except Empty as empty:
            return empty
        return opened

    def open(self) -> list[Any]:
        """What the readers give for the files that have rows: all tables, or no tables."""
        results = _each(self._open_one, self.found, local=self.local)
        opened = [result for result in results if not isinstance(result, Empty)]
        known = {"", *getattr(opened[0], "names", ())} if opened else set()
        for result in results:
            if isinstance(result, Empty) and not (opened and known.issuperset(result.names)):
                raise result
        if other := next((one for one in opened if isinstance(one, Table) != isinstance(opened[0], Table)), None):
            table, array = (other, opened[0]) if isinstance(other, Table) else (opened[0], other)
            raise InputError(
                f"{table.name} is a table, and cannot be read together with arrays such as {array.name}. "
                "Name one kind with a glob."
            )
        return opened

    def _tables(self) -> list[Table]:
        if not isinstance((opened := self.open())[0], Table):
            text = next(entry.file for entry in self.found if READERS[entry.format].converted)
            raise InputError(f"{text.name} is text, and cannot be read together with arrays such as {opened[0].name}.")
        return opened

    def arrays(self, opened: list[Source | Part]) -> Source:
        parts = [part for part in opened if isinstance(part, Part)]
        alike = len(parts) == len(opened) and len({part.shape[1:] for part in parts}) == 1
        may_round_ids = self.options.id_column is not None and len({part.dtype for part in parts}) > 1
        if alike and not may_round_ids:
            return self._from_parts(parts, parts[0].name if len(parts) == 1 else self.name)
        sources = [self._from_parts([one], one.name) if isinstance(one, Part) else check_table(one) for one in opened]
        return sources[0] if len(sources) == 1 else stacked(sources, self.name)

    def _from_parts(self, parts: list[Part], name: str) -> Source:
        for part in parts:
            check_table(Source(part, part.name))
        rows = Stacked(parts, common_dtype(part.dtype for part in parts))
        return choose_columns(Source(rows, name, lazy=True), self.options)

    def source(self) -> Source:
        if any(READERS[entry.format].converted for entry in self.found):
            return ingest.through_cache(self._tables, self.found, self.name, self.options)
        opened = self.open()
        return read_in_place(opened, self.name, self.options) if isinstance(opened[0], Table) else self.arrays(opened)


def open_paths(paths: list[Any], options: ReadOptions) -> Source:
    files = _Input(paths, options)
    source = files.source()
    return dataclasses.replace(source, warnings=(*source.warnings, *files.notices))


def copy_paths(paths: list[Any], options: ReadOptions, folder: Path) -> Source:
    files = _Input(paths, options)
    opened = files.open()
    if isinstance(opened[0], Table):
        source = ingest.convert(opened, files.name, options, folder)
    else:
        source = row_store.copy_rows(files.arrays(opened), folder)
    return dataclasses.replace(source, warnings=(*source.warnings, *files.notices))
