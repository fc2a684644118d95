"""Frames in memory as sources: those of pandas, and of any library that speaks the Arrow interface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from mskm_dask._errors import InputError
from mskm_dask._read.memory.arrays import Columns, as_numpy, check_integers, without_markers
from mskm_dask._read.options import Column, ReadOptions
from mskm_dask._read.selection import Selection, Vector, fitted_columns, select
from mskm_dask._read.tables import columns, numbers
from mskm_dask._read.tables.table import id_warnings
from mskm_dask._store.ids import TEXT_IDS, id_values, rounding_warnings
from mskm_dask._types import Array
from mskm_dask._types.names import distinct
from mskm_dask._types.source import Source, common_dtype, is_float, is_real
from mskm_dask._types.sparse import SparseRows, scipy_dtype

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_UNFIT = "text or dates"


def place_in_frame(row: int) -> str:
    return f"X, row {row} (counting from 0)"


def _with_wide_ids_as_text(data: Any, id_column: Column | None) -> Any:
    """Arrow has no type for the 128-bit integers of polars."""
    if id_column is None or type(data).__module__ != "polars.dataframe.frame":
        return data
    kinds = enumerate(data.schema.items())
    wide = [name for j, (name, kind) in kinds if id_column in (j, name) and str(kind).endswith("Int128")]
    return data.cast(dict.fromkeys(wide, str))


def _as_pandas(data: Any) -> tuple[Any, list[str]]:
    """A frame, and the columns in it that were the index of a pandas frame once. Nothing is copied."""
    if isinstance(data, pd.DataFrame):
        return data, []
    if isinstance(data, pd.Series | np.ndarray):
        return pd.Series(data, copy=False).to_frame(0), []
    try:
        cells = (
            data
            if isinstance(data, pa.Table)
            else pa.chunked_array(data if hasattr(data, "__arrow_c_stream__") else [pa.array(data)])
        )
    except pa.ArrowException as error:
        raise InputError(f"X cannot be read through the Arrow interface: {error}") from error
    if isinstance(cells, pa.Table):
        names, arrays = cells.column_names, cells.columns
        index = (cells.schema.pandas_metadata or {}).get("index_columns", [])
    elif pa.types.is_struct(cells.type):
        names, arrays, index = [field.name for field in cells.type], cells.flatten(), []
    elif columns.is_number(cells.type):
        raise InputError("Expected a 2-D array, but X is one column of numbers. Reshape your data, or pass a table.")
    else:
        names, arrays, index = [0], [cells], []
    frame = pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowExtensionArray, arrays))), copy=False)
    frame.columns = names
    return frame, [name for name in index if isinstance(name, str)]


def _arrow(column: Any) -> Any:
    """The cells of a column that Arrow holds; else None."""
    return column.array.__arrow_array__() if isinstance(column.dtype, pd.ArrowDtype) else None


def _is_numeric(column: Any) -> bool:
    if (cells := _arrow(column)) is not None:
        return columns.is_number(cells.type)
    if pd.api.types.is_object_dtype(column.dtype):
        return pd.api.types.infer_dtype(column) in _NUMBERS
    return bool(pd.api.types.is_numeric_dtype(column.dtype)) or (
        isinstance(column.dtype, np.dtype) and is_real(column.dtype)
    )


def _is_text(column: Any) -> bool:
    if (cells := _arrow(column)) is not None:
        return columns.is_text(cells.type)
    values = getattr(column.dtype, "categories", column)
    if pd.api.types.is_object_dtype(values.dtype):
        return pd.api.types.infer_dtype(values) in ("string", "mixed", "mixed-integer", "empty")
    return bool(pd.api.types.is_string_dtype(values.dtype))


def _text(column: Any) -> Any:
    if (cells := _arrow(column)) is not None and columns.is_text(cells.type):
        return columns.plain(cells)
    try:
        return columns.plain(pa.array(column.astype("string"), pa.large_string(), from_pandas=True))
    except UnicodeError:
        return columns.as_text(column.astype(object).where(column.notna(), None))


def _is_sequence(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or (getattr(cell, "ndim", 0) > 0 and hasattr(cell, "shape"))


def _holds_sequences(column: Any) -> bool:
    if not pd.api.types.is_object_dtype(column.dtype):
        return False
    head = column.dropna().iloc[:20]
    return 2 * sum(map(_is_sequence, head)) > len(head)


def _cell_as_array(cell: Any) -> Array | None:
    """None if it is not numbers."""
    try:
        array = as_numpy(cell, "X") if _is_sequence(cell) else None
    except (ValueError, TypeError):
        return None
    return array.reshape(-1) if array is not None and is_real(array.dtype) else None


def _survey(column: Any, options: ReadOptions) -> Vector | None:
    if (cells := _arrow(column)) is not None:
        if columns.element_dtype(cells.type) is None and not columns.is_text(cells.type):
            return None
        start = max(0, pc.index(cells.is_valid(), True).as_py())
        return columns.survey(cells[start : start + columns.HEAD_ROWS], options)
    if not _holds_sequences(column):
        return columns.survey(_text(column.dropna().iloc[: columns.HEAD_ROWS]), options) if _is_text(column) else None
    head = column.dropna().iloc[: columns.HEAD_ROWS]
    arrays = [array for array in map(_cell_as_array, head) if array is not None]
    if 2 * len(arrays) <= len(head):
        return None
    return columns.vector_of(np.array(list(map(len, arrays))), floats=any(is_float(a.dtype) for a in arrays if len(a)))


def _stacked(column: Any, width: int, name: str, place: columns.Place) -> Array:
    """A column of arrays or lists."""
    present, arrays = column.notna().to_numpy(), []
    for row, cell in zip(np.flatnonzero(present).tolist(), column.to_numpy()[present], strict=True):
        if (array := _cell_as_array(cell)) is None:
            raise InputError(f"{place(row)}, column {name!r}: {str(cell)[:60]!r} is not a vector of numbers.")
        if len(array) != width:
            raise columns.other_length(place(row), name, len(array), width)
        arrays.append(array)
    dtype = common_dtype({array.dtype for array in arrays} or [np.uint8])
    return columns.spread(np.array(arrays, dtype).reshape(-1, width), present)


def values_of(column: Any, width: int | None, name: str, place: columns.Place, options: ReadOptions) -> Array:
    """A column as NumPy numbers, with NaN or a mask for what is missing."""
    cells = _arrow(column)
    if width is not None and cells is None and (_holds_sequences(column) or not _is_text(column)):
        values = _stacked(column, width, name, place)
    elif width is not None:
        values = columns.vectors(_text(column) if cells is None else cells, width, name, place, options)
    elif not _is_numeric(column):
        values = numbers.to_numbers(_text(column), name, place, options)
    elif column.hasnans and column.dtype.kind != "f":
        check_integers(as_numpy(column.dropna().to_numpy(), name), f"Column {name!r}")
        values = column.to_numpy(np.float64, na_value=np.nan)
    else:
        values = as_numpy(column.to_numpy(na_value=np.nan) if column.hasnans else column.to_numpy(), name)
    check_integers(values, f"Column {name!r}")
    return without_markers(values, options)  # type: ignore[no-any-return]


def _is_sparse(dtype: Any) -> bool:
    return (
        isinstance(dtype, pd.SparseDtype)
        and is_real(dtype.subtype)
        and dtype.fill_value is not pd.NA
        and dtype.fill_value == 0
    )


def _mostly_sparse(frame: Any, options: ReadOptions) -> bool:
    return 2 * sum(map(_is_sparse, frame.dtypes)) > frame.shape[1] and 0 not in options.missing_numbers


def _sparse_rows(cells: Sequence[Any], names: Sequence[str], options: ReadOptions) -> SparseRows:
    """Of scalar columns, most of them sparse."""
    places, values = [], []
    for column, name in zip(cells, names, strict=True):
        if _is_sparse(column.dtype):
            places.append(column.array.sp_index.to_int_index().indices)
            check_integers(column.array.sp_values, f"Column {name!r}")
            values.append(without_markers(column.array.sp_values, options))
        else:
            dense = values_of(column, None, name, place_in_frame, options)
            places.append(np.flatnonzero(dense))
            values.append(dense[places[-1]])
    data = np.concatenate(values, dtype=scipy_dtype(common_dtype({part.dtype for part in values})))
    arrays = (data, np.concatenate(places), np.cumsum([0, *map(len, places)]))
    return SparseRows.of(scipy.sparse.csc_array(arrays, (len(cells[0]), len(cells))))


def ids_of(column: Any) -> Array:
    """pandas would turn integers to floats if one is missing."""
    if (cells := _arrow(column)) is not None:
        return id_values(cells)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        categories = ids_of(pd.Series(column.cat.categories))
        if (codes < 0).any():  # -1 marks a missing one
            categories = np.append(categories.astype(TEXT_IDS), "")
        return np.asarray(categories[codes])
    if isinstance(column.dtype, pd.SparseDtype):
        cells = np.full(len(column), column.array.fill_value, object)
        cells[column.array.sp_index.to_int_index().indices] = column.array.sp_values.tolist()
        return id_values(cells)
    if column.dtype.kind in "biufMm" or isinstance(column.dtype, pd.StringDtype):
        return id_values(pa.array(column, from_pandas=True))
    return id_values(column.astype(object).to_numpy())


def rounding_in(ids: Any) -> list[str]:
    """A warning if a column of ids holds floats that may have been rounded."""
    may_hold_floats = ids.dtype.kind == "f" or ids.dtype == object
    return rounding_warnings(ids.dropna().to_numpy(), str(ids.name)) if may_hold_floats else []


def _check_order(names: Sequence[str], features: Sequence[str]) -> None:
    """scikit-learn refuses frames whose columns are renamed or reordered, in these words. Others may be in between."""
    fitted = list(fitted_columns(features, names))
    if list(filter(set(fitted).__contains__, names)) == fitted:
        return
    message = "The feature names should match those that were passed during fit.\n"
    lacking, unseen = sorted(set(fitted) - set(names)), sorted(set(names) - set(fitted))
    if not lacking:
        raise InputError(f"{message}Feature names must be in the same order as they were in fit.\n")
    for heading, listed in (("unseen at fit time", unseen), ("seen at fit time, yet now missing", lacking)):
        if listed:
            message += f"Feature names {heading}:\n" + "".join(
                f"- {name}\n" for name in [*listed[:5], "..."][: len(listed)]
            )
    raise InputError(message)


class Layout:
    """The parts of a frame's columns, as some of its rows show them."""

    def __init__(self, head: Any, options: ReadOptions, index: Sequence[str] = (), *, sparse: bool = False) -> None:
        self.options, self.names = options, distinct([str(name) for name in head.columns])
        if not self.names:
            raise InputError(f"X has 0 feature(s) (shape={head.shape}) while a minimum of 1 is required.")
        self.named = all(isinstance(name, str) for name in head.columns)
        cells = [head.iloc[:, j] for j in range(len(self.names))]
        unfit = {j: _UNFIT for j, column in enumerate(cells) if not _is_numeric(column)}
        vectors = {j: vector for j in unfit if (vector := _survey(cells[j], options))}
        unfit |= {j: "the index" for j, name in enumerate(self.names) if name in index}
        self.chosen: Selection = select(
            "X", self.names, unfit, options, named=self.named, vectors=vectors, sparse=sparse
        )
        self.rounding = [] if self.chosen.id is None else rounding_in(cells[self.chosen.id])
        for j in unfit if self.chosen.every_number else ():
            if self.chosen.left_out[self.names[j]] == _UNFIT and _is_text(cells[j]):
                numbers.refuse_stray_word(_text(cells[j]), self.names[j], place_in_frame, options)

    def features(self, cells: Sequence[Any], place: columns.Place) -> list[Array]:
        """`cells` are the columns that are features."""
        parts = zip(cells, self.chosen.features, self.chosen.widths, strict=True)
        return [values_of(column, width, self.names[j], place, self.options) for column, j, width in parts]

    def source(self, rows: Any, weights: Any, ids: Any, head: list[Array], **details: Any) -> Source:
        chosen = self.chosen
        return Source(
            rows,
            feature_names=tuple(chosen.feature_names) if self.named else None,
            weights=weights,
            ids=ids,
            id_name=None if chosen.id is None else self.names[chosen.id],
            left_out=chosen.left_out,
            warnings=(*chosen.notices, *self.rounding, *id_warnings([self.names[j] for j in chosen.features], head)),
            **details,
        )


def from_objects(rows: Any, options: ReadOptions) -> Source:
    """Lists of rows, or an array of objects. Each column keeps the values that it was given."""
    return from_frame(pd.DataFrame(rows, dtype=object), options)


def from_frame(data: Any, options: ReadOptions, *, any_order: bool = False) -> Source:
    """With `any_order`, a model's features are found by name even if they are reordered."""
    frame, index = _as_pandas(_with_wide_ids_as_text(data, options.id_column))
    if options.match and not any_order and all(isinstance(name, str) for name in frame.columns):
        _check_order(list(frame.columns), options.match)
    layout = Layout(frame, options, index, sparse=(sparse := _mostly_sparse(frame, options)))
    chosen = layout.chosen
    cells, features = [frame.iloc[:, j] for j in chosen.features], []
    if sparse and not any(chosen.widths):
        rows: Any = _sparse_rows(cells, chosen.feature_names, options)
    else:
        features = layout.features(cells, place_in_frame)
        rows = features[0] if len(features) == 1 and features[0].ndim == 2 else Columns(features)
    weights = None
    if chosen.weight is not None:
        weights = values_of(frame.iloc[:, chosen.weight], None, layout.names[chosen.weight], place_in_frame, options)
    ids = None if chosen.id is None else ids_of(frame.iloc[:, chosen.id])
    return layout.source(rows, weights, ids, features, in_memory=True)
