"""pandas and Dask dataframes as sources."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import delayed

from mskm_dask._errors import InputError
from mskm_dask._read.arrays import Columns, as_numpy, check_integers, without_markers
from mskm_dask._read.options import ReadOptions, select
from mskm_dask._read.tables import numbers
from mskm_dask._read.tables.table import id_warnings
from mskm_dask._types import Array
from mskm_dask._types.names import distinct
from mskm_dask._types.source import Source

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def _is_numeric(column: Any) -> bool:
    if pd.api.types.is_object_dtype(column.dtype) and isinstance(column, pd.Series):
        return pd.api.types.infer_dtype(column) in _NUMBERS
    return bool(pd.api.types.is_numeric_dtype(column.dtype))


def _text(column: Any) -> Any:
    return pa.array(column.astype("string"), pa.string(), from_pandas=True)


def _place(row: int) -> str:
    return f"X, row {row} (counting from 0)"


def _values(column: Any, name: str, options: ReadOptions) -> Array:
    """A pandas column as NumPy numbers, with NaN for what is missing."""
    if not _is_numeric(column):
        values = numbers.to_numbers(_text(column), name, _place, options)
    elif column.hasnans and column.dtype.kind != "f":
        check_integers(as_numpy(column.dropna().to_numpy(), name), f"Column {name!r}")
        values = column.to_numpy(np.float64, na_value=np.nan)
    else:
        values = as_numpy(column.to_numpy(na_value=np.nan) if column.hasnans else column.to_numpy(), name)
    check_integers(values, f"Column {name!r}")
    return np.asarray(without_markers(values, options))


def _partition(frame: Any, options: ReadOptions, dtype: Any) -> Array:
    names = [str(name) for name in frame.columns]
    columns = [_values(frame.iloc[:, j], name, options) for j, name in enumerate(names)]
    return np.asarray(Columns(columns), dtype)


def _lazy(frame: Any, columns: list[int], lengths: tuple[int, ...], options: ReadOptions) -> Any:
    chosen = frame.iloc[:, columns]
    dtype = np.float32 if all(kind == np.float32 for kind in chosen.dtypes) else np.float64
    parts = [delayed(_partition)(part, options, dtype) for part in chosen.to_delayed()]
    return da.concatenate([da.from_delayed(p, (n, len(columns)), dtype) for p, n in zip(parts, lengths, strict=True)])


def from_frame(frame: Any, options: ReadOptions) -> Source:
    eager = isinstance(frame, pd.DataFrame)
    head = frame if eager else frame.partitions[0].compute().head(2000)
    names = distinct([str(name) for name in frame.columns])
    columns = [head.iloc[:, j] for j in range(len(names))]
    unfit = {j: "text or dates" for j, column in enumerate(columns) if not _is_numeric(column)}
    if not names:
        raise InputError(f"X has 0 feature(s) (shape={head.shape}) while a minimum of 1 is required.")
    named = all(isinstance(name, str) for name in frame.columns)
    chosen = select("X", names, unfit, options, named=named)
    for j, kind in unfit.items():
        if chosen.left_out.get(names[j]) == kind and pd.api.types.is_string_dtype(columns[j].dtype):
            numbers.refuse_stray_word(_text(columns[j]), names[j], _place, options)
    features = [names[j] for j in chosen.features]
    rows: Any = Columns([_values(columns[j], names[j], options) for j in chosen.features])
    warnings = id_warnings(features, np.asarray(rows[:2000], np.float64)) if rows.dtype.kind != "c" else []
    if eager:
        weights = None if chosen.weight is None else _values(columns[chosen.weight], names[chosen.weight], options)
        ids = None if chosen.id is None else columns[chosen.id].to_numpy()
    else:
        lengths = tuple(frame.map_partitions(len).compute())
        rows = _lazy(frame, chosen.features, lengths, options)
        weights = None if chosen.weight is None else _lazy(frame, [chosen.weight], lengths, options)[:, 0]
        ids = None if chosen.id is None else frame.iloc[:, chosen.id].to_dask_array(lengths)
    return Source(
        rows,
        feature_names=tuple(features) if named else None,
        weights=weights,
        ids=ids,
        id_name=None if chosen.id is None else names[chosen.id],
        lazy=not eager,
        row_chunks=None if eager else lengths,
        in_memory=eager,
        left_out=chosen.left_out,
        warnings=tuple(warnings),
    )
