"""Labels and centres as CSV or Parquet."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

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

SUFFIXES = (".csv", ".parquet")
_ROWS_AT_ONCE = _MOST_COLUMNS = 2**20


def _inert(texts: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Plain numbers are safe."""
    risky = pc.match_substring_regex(texts, r"^[\t\r]|^\s*[-=+@＝＋－＠]")  # noqa: RUF001
    number = pc.match_substring_regex(texts, r"^-[0-9]+(\.[0-9]+)?$")
    return pc.if_else(pc.and_not(risky, number), pc.replace_substring_regex(texts, "^", "'", max_replacements=1), texts)


def _for_spreadsheets(table: Any) -> Any:
    columns = [_inert(column) if pa.types.is_string(column.type) else column for column in table.columns]
    return pa.table(columns, names=_inert(pa.array(table.column_names)).to_pylist())


def write_tables(file: Place, tables: Iterable[Any]) -> None:
    """Write tables of one schema to a file, in the format that its name asks for."""
    if file.suffix not in SUFFIXES:
        raise InputError(f"{file}: the name must end in .csv or .parquet.")
    as_csv, writer = file.suffix == ".csv", None
    new_writer = pyarrow.csv.CSVWriter if as_csv else partial(pyarrow.parquet.ParquetWriter, write_page_checksum=True)
    with outputs.new_file(file) as path:
        try:
            for table in map(_for_spreadsheets, tables) if as_csv else tables:
                writer = writer or new_writer(str(path), table.schema)
                writer.write_table(table)
        finally:
            if writer:
                writer.close()


def _column(values: Any) -> Any:
    """Empty text stands for a missing id."""
    is_text = values.dtype.kind in "TU"
    return pa.array(values.astype(object), pa.string(), mask=values == "") if is_text else pa.array(values)


def label_tables(by_row: ByRow, names: RowNames, *, distances: bool = False) -> Iterator[Any]:
    """In input order: the id, or the place on the grid, or the row number; then the label, and maybe the distance."""
    labels, own = by_row.labels, ("label", "distance")[: 1 + distances]
    step = max(_ROWS_AT_ONCE, labels.chunksize[0])
    for start in range(0, labels.shape[0], step):
        part, columns = slice(start, min(start + step, labels.shape[0])), []
        rows = np.arange(part.start, part.stop)
        if names.ids is not None:
            columns.append((str(names.id_name), id_values(np.asarray(names.ids[part]))))
        if grid := names.grid:
            for dim, index in zip(grid.dims, np.unravel_index(rows, grid.shape), strict=True):
                values = grid.coords[dim].values[index] if dim in grid.coords else index
                columns.append((str(dim), values.astype(str) if values.dtype.kind in "Oc" else values))
        results = zip(own, da.compute(*(array[part] for array in by_row[: len(own)])), strict=True)
        headings, values = zip(*(columns or [("row", rows)]), *results, strict=True)
        yield pa.table(list(map(_column, values)), names=distinct(headings[::-1])[::-1])


def center_table(model: Model) -> Any:
    if model.centers.shape[1] > _MOST_COLUMNS:
        raise InputError(f"{model.centers.shape[1]:,} features are too many for a table. result.zarr has the centres.")
    centers = model.scaling.undo(model.centers)
    headings = distinct([*(model.feature_names or default_names(centers.shape[1])), "cluster"])
    return pa.table([np.arange(len(centers)), *centers.T], names=[headings[-1], *headings[:-1]])


def write_records(file: Place, records: list[dict[str, Any]]) -> None:
    write_tables(file, [pa.Table.from_pylist(records)])
