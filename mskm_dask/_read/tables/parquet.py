"""Parquet, a batch of rows at a time."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mskm_dask._errors import InputError
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables import numbers
from mskm_dask._read.tables.table import BATCH_VALUES, Batch, Table
from mskm_dask._types import Array
from mskm_dask._types.names import distinct


def _is_numeric(kind: Any) -> bool:
    return any(
        test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    )


def _is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


class Parquet(Table):
    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file, self.name, self.options = file, file.name, options
        with self._open() as parquet:
            self.schema = schema = parquet.schema_arrow
        self.names = schema.names
        if distinct(self.names) != self.names:
            raise InputError(f"{self.name} has several columns of one name.")
        self.unfit = {
            j: "text" if _is_text(kind) else str(kind) for j, kind in enumerate(schema.types) if not _is_numeric(kind)
        }
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.unfit |= {j: "the index" for j, name in enumerate(self.names) if name in index}

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with self.file.fs.open(self.file.path, "rb") as stream:
                yield pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{self.name} cannot be read as Parquet: {error}") from error

    def dtype(self, columns: list[int]) -> Any:
        return np.float32 if all(self.schema.types[j] == pa.float32() for j in columns) else np.float64

    def _place(self, start: int, row: int) -> str:
        return f"{self.name}, row {start + row} (counting from 0)"

    def _numbers(self, cells: Any, name: str, start: int) -> Array:
        if _is_text(cells.type):
            return numbers.to_numbers(cells, name, partial(self._place, start), self.options)
        try:
            return np.asarray(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowException as error:
            raise InputError(f"{self.name}, column {name!r} does not convert to floats exactly: {error}") from None

    def batches(self, columns: list[int], id_column: int | None) -> Iterator[Batch]:
        names, start = [self.names[j] for j in columns], 0
        id_name = None if id_column is None else self.names[id_column]
        watched = [
            self.names[j]
            for j, kind in self.unfit.items()
            if kind == "text" and not (self.options.columns or self.options.match)
        ]
        watched = [name for name in watched if name not in (*names, id_name, *self.options.drop)]
        wanted = list(dict.fromkeys([*names, *watched, *([id_name] if id_name else [])]))
        with self._open() as parquet:
            for rows in parquet.iter_batches(max(1, min(2**17, BATCH_VALUES // len(wanted))), columns=wanted):
                place = partial(self._place, start)
                for name in watched:
                    numbers.refuse_stray_word(rows[name], name, place, self.options)
                values = np.array([self._numbers(rows[name], name, start) for name in names]).T
                yield Batch(values, rows[id_name] if id_name else None, place)
                start += len(rows)
