"""Labels and centres as CSV, TSV or Parquet."""

import bz2
import contextlib
import gzip
import itertools
import lzma
import math
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from mskm_dask._errors import InputError
from mskm_dask._store import outputs
from mskm_dask._store.ids import id_values
from mskm_dask._store.place import Place
from mskm_dask._types.model import ByRow, Model
from mskm_dask._types.names import default_names, distinct
from mskm_dask._types.source import RowNames

_DELIMITERS = {"csv": ",", "tsv": "\t"}
_COMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    "gz": lambda file: gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0),  # the same bytes each time
    "bz2": lambda file: bz2.BZ2File(file, "wb"),
    "xz": lambda file: lzma.LZMAFile(file, "wb", preset=1),  # noqa: SIM115
    "zst": lambda file: pa.CompressedOutputStream(file, "zstd"),
}
FORMATS = ("parquet", *_DELIMITERS, *(f"{text}.{packing}" for text in _DELIMITERS for packing in _COMPRESSORS))
_ROWS_AT_ONCE = _MOST_COLUMNS = 2**20


def _inert(texts: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Plain numbers are safe."""
    risky = pc.match_substring_regex(texts, r"^[\t\r]|^\s*[-=+@＝＋－＠]")  # noqa: RUF001
    number = pc.match_substring_regex(texts, r"^-[0-9]+(\.[0-9]+)?$")
    return pc.if_else(pc.and_not(risky, number), pc.replace_substring_regex(texts, "^", "'", max_replacements=1), texts)


def _for_spreadsheets(table: Any) -> Any:
    columns = [_inert(column) if pa.types.is_string(column.type) else column for column in table.columns]
    return pa.table(columns, names=_inert(pa.array(table.column_names)).to_pylist())


def format_of(name: str) -> str | None:
    """The one of FORMATS that a file's name ends in."""
    return next((ending for ending in FORMATS if name.lower().endswith(f".{ending}")), None)


def write_parquet(file: IO[bytes], tables: Iterator[Any], **options: Any) -> None:
    """The options are those of Arrow's writer."""
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(file, first.schema, write_page_checksum=True, **options) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def _write_text(file: IO[bytes], tables: Iterator[Any], delimiter: str) -> None:
    first = next(tables)
    options = pyarrow.csv.WriteOptions(delimiter=delimiter)
    with pyarrow.csv.CSVWriter(file, first.schema, write_options=options) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def write_tables(file: Place, tables: Iterable[Any], table_format: str | None = None) -> None:
    """Write one or more tables of one schema to a file: by default, in the format that its name asks for."""
    table_format = table_format or format_of(file.name)
    if table_format is None:
        raise InputError(f"{file}: the name must end in one of {', '.join(FORMATS)}.")
    kind, _, packing = table_format.partition(".")
    # We open the file, and so close it before it is renamed, as Windows demands. Arrow's CSV writer would not.
    with outputs.new_file(file) as path, contextlib.ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("wb"))
        if packing:
            stream = stack.enter_context(_COMPRESSORS[packing](stream))
        if kind == "parquet":
            write_parquet(stream, iter(tables))
        else:
            _write_text(stream, map(_for_spreadsheets, tables), _DELIMITERS[kind])


def _column(values: Any) -> Any:
    """Empty text stands for a missing id."""
    is_text = values.dtype.kind in "TU"
    return pa.array(values.astype(object), pa.string(), mask=values == "") if is_text else pa.array(values)


def _row_names(names: RowNames, part: slice) -> list[tuple[str, Any]]:
    """The headed columns that name some rows: the id and the place on the grid, or else the row number."""
    rows = np.arange(part.start, part.stop)
    columns = []
    if names.ids is not None:
        columns.append((str(names.id_name), id_values(np.asarray(names.ids[part]))))
    if grid := names.grid:
        for dim, index in zip(grid.dims, np.unravel_index(rows, grid.shape), strict=True):
            values = grid.coords[dim].values[index] if dim in grid.coords else index
            columns.append((str(dim), values.astype(str) if values.dtype.kind in "Oc" else values))
    return columns or [("row", rows)]


def _results(arrays: dict[str, Any]) -> list[tuple[str, Any]]:
    """The headed columns of results by row. Those of several centres are numbered from 1, the nearest."""
    labels = arrays["label"]
    if labels.ndim == 1:
        return list(arrays.items())
    return [
        (f"{name}_{rank + 1}", values[:, rank]) for name, values in arrays.items() for rank in range(labels.shape[1])
    ]


def label_tables(by_row: ByRow, names: RowNames, *, distances: bool = False) -> Iterator[Any]:
    """In input order: what names the row, then its label or labels, and maybe the distances."""
    labels = by_row.labels
    arrays = {"label": labels}
    if distances:
        arrays["distance"] = by_row.distances
    step = max(_ROWS_AT_ONCE // math.prod(labels.shape[1:]), labels.chunksize[0])
    for start in range(0, max(1, labels.shape[0]), step):  # a run without rows gives the headings
        part = slice(start, min(start + step, labels.shape[0]))
        (computed,) = da.compute({name: array[part] for name, array in arrays.items()})
        headings, values = zip(*_row_names(names, part), *_results(computed), strict=True)
        yield pa.table(list(map(_column, values)), names=distinct(headings[::-1])[::-1])


def center_table(model: Model) -> Any:
    if model.centers.shape[1] > _MOST_COLUMNS:
        raise InputError(f"{model.centers.shape[1]:,} features are too many for a table. result.zarr has the centres.")
    centers = model.scaling.undo(model.centers)
    headings = distinct([*(model.feature_names or default_names(centers.shape[1])), "cluster"])
    return pa.table([np.arange(len(centers)), *centers.T], names=[headings[-1], *headings[:-1]])


def write_records(file: Place, records: list[dict[str, Any]]) -> None:
    write_tables(file, [pa.Table.from_pylist(records)])
