"""Parquet and Arrow files, which workers read in place, a group of rows at a time."""

import functools
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from mskm_dask._errors import InputError
from mskm_dask._read.errors import Empty
from mskm_dask._read.memory.arrays import joined_columns, without_markers
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.selection import Vector
from mskm_dask._read.tables import columns, numbers
from mskm_dask._read.tables.table import (
    BATCH_VALUES,
    LISTS,
    TEXT,
    Batch,
    Request,
    Table,
    id_warnings,
    request_for,
    select_from,
)
from mskm_dask._store.ids import TEXT_IDS, common_id_dtype, id_values, rounding_warnings
from mskm_dask._types import Array
from mskm_dask._types.names import distinct
from mskm_dask._types.source import Source, common_dtype
from mskm_dask._types.stacked import SequentialPart, Stacked

_DECODED_VALUES = 2**18  # at a time, so that the decoder's buffers stay in the cache
_FEWEST_ROWS = 1024  # at a time if there are many columns, each of which costs a call
_PART_VALUES = 2**20  # up to which small groups are joined, since each part opens the file
_HEAD_BYTES = 16 * 2**20


class Decoder(Protocol):
    """The format's own part. It travels to workers, so it is small."""

    @property
    def name(self) -> str: ...

    def batches(self, groups: range, names: list[str], rows: int) -> Iterator[Any]:
        """Record batches of some columns, of at most `rows` rows."""


@dataclass
class _Columns(SequentialPart):
    """Some columns of some groups, as rows of numbers."""

    decoder: Decoder
    groups: range
    first_row: int = field()
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    widths: dict[str, int | None]
    options: ReadOptions

    def __post_init__(self) -> None:
        self.name = self.decoder.name

    def batches(self) -> Iterator[Array]:
        start, values = 0, sum(width or 1 for width in self.widths.values())
        rows = max(1, _DECODED_VALUES // values, min(len(self.widths), _FEWEST_ROWS, 4 * BATCH_VALUES // values))
        for batch in self.decoder.batches(self.groups, list(self.widths), rows):
            yield self._convert(batch, functools.partial(self._place_from, start))
            start += len(batch)

    def _place_from(self, start: int, row: int) -> str:
        return self.place(start + row)

    def _convert(self, batch: Any, place: columns.Place) -> Array:
        found = [columns.numbers_of(batch[name], w, name, place, self.options) for name, w in self.widths.items()]
        rows = joined_columns([without_markers(column, self.options, keep_type=True) for column in found], self.dtype)
        return rows.reshape(len(batch), *self.shape[1:])


class _Ids(_Columns):
    def _convert(self, batch: Any, place: columns.Place) -> Array:
        return id_values(batch[next(iter(self.widths))]).astype(self.dtype, copy=False)


class Grouped(Table):
    """A file with a schema, whose groups of rows can be read apart."""

    def __init__(self, decoder: Decoder, schema: Any, sizes: list[int], options: ReadOptions) -> None:
        self.decoder, self.name, self.sizes, self.options = decoder, decoder.name, sizes, options
        self.names, self.types = schema.names, schema.types
        if not sum(sizes):
            raise Empty(f"{self.name} has 0 rows.")
        if distinct(self.names) != self.names:
            raise InputError(f"{self.name} has several columns of one name.")
        self.unfit = {j: reason for j, kind in enumerate(self.types) if (reason := columns.unfit_reason(kind))}
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.unfit |= {j: "the index" for j, name in enumerate(self.names) if name in index}

    @abstractmethod
    def lacks_nulls(self, column: int) -> bool:
        """Whether the file says so, without being read."""

    def _cells(self, column: int, rows: int) -> Iterator[Any]:
        name = self.names[column]
        return (batch[name] for batch in self.decoder.batches(range(len(self.sizes)), [name], rows))

    def _head(self, column: int, *, past_nulls: bool = False) -> Any:
        found, count, size = [], 0, 0
        for cells in self._cells(column, 256):
            if not past_nulls or cells.null_count < len(cells):
                found.append(cells)
                count, size = count + len(cells), size + cells.nbytes
            if count >= columns.HEAD_ROWS or size > _HEAD_BYTES:
                break
        return pa.chunked_array(found, self.types[column])

    def vectors(self) -> Mapping[int, Vector]:
        heads = ((j, self._head(j, past_nulls=why == LISTS)) for j, why in self.unfit.items() if why in (LISTS, TEXT))
        found = {j: columns.survey(head, self.options) for j, head in heads}
        return {j: vector for j, vector in found.items() if vector}

    def dtype(self, request: Request) -> Any:
        """Vectors keep their type. Scalars are float64 unless all are float32, which checksums depend on."""
        kinds = [self.types[j] for j in request.columns if not pa.types.is_null(self.types[j])]
        dtypes: list[Any] = [
            own
            if (own := columns.element_dtype(kind)) is not None
            else np.float32
            if kind == pa.float32()
            else np.float64
            for kind in kinds
        ]
        return common_dtype(dtypes or [np.uint8 if any(request.widths) else np.float64])

    def id_dtype(self, column: int) -> np.dtype[Any]:
        dtype = id_values(pa.chunked_array([], self.types[column])).dtype
        if dtype == TEXT_IDS or self.lacks_nulls(column):
            return dtype
        return TEXT_IDS if any(cells.null_count for cells in self._cells(column, 2**17)) else dtype

    def rounding_warnings(self, column: int) -> list[str]:
        if not pa.types.is_floating(self.types[column]):
            return []
        return rounding_warnings(self._head(column), self.names[column])

    def _place(self, start: int, row: int) -> str:
        return f"{self.name}, row {start + row} (counting from 0)"

    def watch(self, request: Request) -> None:
        """Text that is left out must not be numbers. Only a column that begins like numbers is read to its end."""
        for j in request.watched:
            name = self.names[j]
            found, words = numbers.count_numbers(columns.plain(self._head(j)), self.options)
            start = 0
            for cells in self._cells(j, 2**17) if found > words else ():
                numbers.refuse_stray_word(
                    columns.plain(cells), name, functools.partial(self._place, start), self.options
                )
                start += len(cells)

    def batches(self, request: Request) -> Iterator[Batch]:
        self.watch(request)
        names, start = [self.names[j] for j in request.columns], 0
        id_names = [] if request.id is None else [self.names[request.id]]
        rows = max(1, min(2**17, BATCH_VALUES // sum(width or 1 for width in request.widths)))
        for batch in self.decoder.batches(range(len(self.sizes)), list(dict.fromkeys(names + id_names)), rows):
            place = functools.partial(self._place, start)
            found = [
                columns.numbers_of(batch[name], width, name, place, self.options)
                for name, width in zip(names, request.widths, strict=True)
            ]
            yield Batch(found, batch[id_names[0]] if id_names else None, place)
            start += len(batch)

    def runs(self, row_values: int) -> Iterator[tuple[range, int, int]]:
        """Groups that are read together, with their first row and their number of rows."""
        first = start = count = 0
        for group, size in enumerate(self.sizes):
            if count and (count + size) * row_values > _PART_VALUES:
                yield range(first, group), start, count
                first, start, count = group, start + count, 0
            count += size
        yield range(first, len(self.sizes)), start, count


def read_in_place(tables: Sequence[Grouped], name: str, options: ReadOptions) -> Source:
    first, chosen = tables[0], select_from(tables, name, options)
    requests = [request_for(table, first, chosen) for table in tables]
    first.watch(requests[0])
    d, cells = len(chosen.feature_names), ReadOptions(missing=options.missing, decimal=options.decimal)

    def stack(kind: type[_Columns], widths: dict[str, int | None], dtype: Any, *trailing: int) -> Stacked:
        parts = [
            kind(table.decoder, groups, start, (count, *trailing), np.dtype(dtype), widths, cells)
            for table in tables
            for groups, start, count in table.runs(d)
        ]
        return Stacked(parts, dtype)

    widths = {first.names[j]: width for j, width in zip(chosen.features, chosen.widths, strict=True)}
    dtype = common_dtype(table.dtype(request) for table, request in zip(tables, requests, strict=True))
    rows, weights, ids, id_name = stack(_Columns, widths, dtype, d), None, None, None
    if chosen.weight is not None:
        weights = stack(_Columns, {first.names[chosen.weight]: None}, np.float64)
    warnings = list(chosen.notices)
    if chosen.id is not None:
        id_name = first.names[chosen.id]
        warnings += [w for table in tables for w in table.rounding_warnings(table.names.index(id_name))][:1]
        ids = stack(_Ids, {id_name: None}, common_id_dtype(t.id_dtype(t.names.index(id_name)) for t in tables))
    scalar = [j for j, width in zip(chosen.features, chosen.widths, strict=True) if width is None]
    head = next(first.batches(Request(scalar, [None] * len(scalar)))).columns if scalar else []
    return Source(
        rows,
        name,
        tuple(chosen.feature_names),
        weights,
        ids,
        id_name,
        lazy=True,
        left_out=chosen.left_out,
        warnings=(*warnings, *id_warnings([first.names[j] for j in scalar], head)),
    )
