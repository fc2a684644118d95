"""Arrow columns as rows of numbers: what a column holds, and its values. Every kind of table comes through here."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mskm_dask._errors import InputError, option
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.selection import Vector
from mskm_dask._read.tables import numbers
from mskm_dask._read.tables.table import EMPTY, LISTS, TEXT
from mskm_dask._store.ids import undictionaried
from mskm_dask._types import Array
from mskm_dask._types.source import is_float

Place = Callable[[int], str]
HEAD_ROWS = 2000
_CLOSERS = pa.array(list("]})"), pa.large_string())
_WRAPPED = re.compile(r"np\.\w+\(([^()]*)\)")  # as NumPy 2 prints the items of a list


def is_number(kind: Any) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _storage(kind: Any) -> Any:
    return kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind


def _is_list(kind: Any) -> bool:
    return isinstance(
        kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.ListViewType | pa.LargeListViewType
    )


def element_dtype(kind: Any) -> np.dtype[Any] | None:
    """The type of the numbers in a list or tensor type; None if it is no such type."""
    if not _is_list(kind := _storage(kind)):
        return None
    while pa.types.is_fixed_size_list(inner := kind.value_type):
        kind = inner
    if not is_number(inner):
        return None
    return np.dtype(np.float64 if pa.types.is_decimal(inner) else inner.to_pandas_dtype())


def unfit_reason(kind: Any) -> str | None:
    if is_number(kind):
        return None
    if element_dtype(kind) is not None:
        return LISTS
    return TEXT if is_text(kind) else EMPTY if pa.types.is_null(kind) else str(kind)


def plain(cells: Any) -> Any:
    """One array, of a type that Arrow's functions take."""
    if is_text(cells.type):
        cells = undictionaried(cells) if pa.types.is_dictionary(cells.type) else cells
        cells = cells.cast(pa.large_string())
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    return cells.storage if isinstance(cells, pa.ExtensionArray) else cells


def _split(cells: Any, options: ReadOptions) -> Any:
    """Text such as "[0.1, 0.2]" as lists of text."""
    cells = numbers.trimmed(cells, options)
    if pc.any(pc.match_substring(cells, "np.")).as_py():
        cells = pc.replace_substring_regex(cells, _WRAPPED.pattern, r"\1")
    inner = pc.ascii_trim_whitespace(pc.utf8_slice_codeunits(cells, 1, -1))
    commas = pc.any(pc.match_substring(inner, ",")).as_py()
    lists = pc.split_pattern(inner, ",") if commas else pc.ascii_split_whitespace(inner)
    return pc.if_else(pc.equal(inner, ""), pa.scalar([], lists.type), lists)


def _lengths(lists: Any) -> Array:
    """The numbers in each list, or -1 for a null."""
    lengths, kind = np.asarray(pc.list_value_length(lists).fill_null(-1), np.int64), lists.type
    while pa.types.is_fixed_size_list(kind := kind.value_type):
        lengths = np.where(lengths < 0, -1, lengths * kind.list_size)
    return lengths


def vector_of(lengths: Array, *, floats: bool) -> Vector | None:
    """A few odd lengths among floats are faults in an embedding. Among integers, they are lists such as tokens."""
    lengths = lengths[lengths >= 0]
    if not lengths.any():
        return None
    widths, counts = np.unique(lengths[lengths > 0], return_counts=True)
    tolerated = max(1, len(lengths) // 10) if floats and len(lengths) >= 5 else 0
    return Vector(int(widths[counts.argmax()]), bool(len(lengths) - counts.max() > tolerated))


def survey(cells: Any, options: ReadOptions) -> Vector | None:
    """Whether the first cells of a column are vectors, be they lists or text."""
    cells = plain(cells)
    if (dtype := element_dtype(cells.type)) is not None:
        return vector_of(_lengths(cells), floats=dtype.kind == "f")
    if not is_text(cells.type):
        return None
    cells = numbers.trimmed(cells, options).drop_null()
    found = cells.filter(pc.match_substring_regex(cells, numbers.VECTOR))
    if 2 * len(found) <= len(cells):
        return None
    return vector_of(_lengths(_split(found, options)), floats=pc.any(pc.match_substring(found, ".")).as_py())


def other_length(place: str, name: str, length: int, width: int) -> InputError:
    return InputError(
        f"{place}, column {name!r}: a vector of {length} numbers, where {width} are expected. "
        f"Correct it, or make it null and use {option('nan_policy', 'omit')}."
    )


def spread(values: Array, present: Array) -> Array:
    """The rows that are present in their places, and missing values in the others."""
    if present.all():
        return values
    rows = np.ma.masked_array(np.zeros((len(present), *values.shape[1:]), values.dtype), True)
    rows[present] = values
    return _with_nan(rows)


def _with_nan(values: Any) -> Array:
    """Integers have no NaN, and stay masked."""
    rows: Array = values.filled(values.dtype.type(np.nan)) if is_float(values.dtype) else values
    return rows


def _text_lists(cells: Any, name: str, place: Place, options: ReadOptions) -> Any:
    cells = numbers.trimmed(cells, options)
    if (row := pc.index(pc.match_substring(cells, "..."), True).as_py()) >= 0:
        raise InputError(
            f"{place(row)}, column {name!r}: the vector was shortened with '...' when it became text, and is lost. "
            "Write it as a list. In Dask, set `dataframe.convert-string` to false before making the frame."
        )
    closed = pc.and_(
        pc.match_substring_regex(cells, r"^[\[{(]"), pc.is_in(pc.utf8_slice_codeunits(cells, -1), _CLOSERS)
    )
    if (row := pc.index(closed, False).as_py()) >= 0:
        raise InputError(
            f"{place(row)}, column {name!r}: {cells[row].as_py()[:60]!r} is not a vector such as [0.1, 0.2]."
        )
    return _split(cells, options)


def _all_there(cells: Any, width: int) -> Array | None:
    """The usual case, in few calls: no nulls, and the right length."""
    if isinstance(cells, pa.ListArray | pa.LargeListArray):
        offsets = cells.offsets.to_numpy()
        regular = (offsets[1:] - offsets[:-1] == width).all()
    else:
        regular = isinstance(cells, pa.FixedSizeListArray) and cells.type.list_size == width
    if not regular or cells.null_count:
        return None
    flat = cells.flatten()
    if flat.null_count or not isinstance(flat, pa.FloatingPointArray | pa.IntegerArray):
        return None
    return np.asarray(flat.to_numpy()).reshape(-1, width)


def vectors(cells: Any, width: int, name: str, place: Place, options: ReadOptions) -> Array:
    """At their stored width. A null vector is a row of missing values. A tensor is flattened in its logical order."""
    rows = _as_stored(cells, width, name, place, options)
    if isinstance(cells.type, pa.FixedShapeTensorType) and cells.type.permutation and rows.size:
        positions = np.arange(np.prod(cells.type.shape)).reshape(cells.type.shape)
        if positions.size == width:  # else every tensor is null
            return rows[:, positions.transpose(cells.type.permutation).ravel()]
    return rows


def _as_stored(cells: Any, width: int, name: str, place: Place, options: ReadOptions) -> Array:
    if (whole := _all_there(cells, width)) is not None:
        return whole
    if (cells := plain(cells)).null_count == len(cells):
        return spread(np.empty((0, width), np.uint8), np.zeros(len(cells), bool))
    if is_text(cells.type):
        cells = _text_lists(cells, name, place, options)
    elif element_dtype(cells.type) is None and not (_is_list(cells.type) and is_text(cells.type.value_type)):
        raise InputError(f"{place(0)}, column {name!r} holds {cells.type}, where vectors of {width} are expected.")
    lengths = _lengths(cells)
    if len(odd := np.flatnonzero((lengths != width) & (lengths >= 0))):
        raise other_length(place(int(odd[0])), name, lengths[odd[0]], width)
    rows, flat = np.flatnonzero(lengths >= 0), cells.flatten()
    while _is_list(flat.type):
        flat = flat.flatten()
    if len(flat) != len(rows) * width:
        raise InputError(f"{place(0)} or a later row, column {name!r}: a part of a tensor is null.")
    if is_text(flat.type):
        values = numbers.plain_numbers(
            pc.ascii_trim_whitespace(flat), name, lambda at: place(rows[at // width]), options
        )
    elif pa.types.is_decimal(flat.type):
        values = scalars(flat, name, place, options)
    elif flat.null_count and not pa.types.is_floating(flat.type):
        filled = flat.fill_null(pa.scalar(0).cast(flat.type)).to_numpy(zero_copy_only=False)
        values = np.ma.masked_array(filled, np.asarray(flat.is_null()))
    else:
        values = flat.to_numpy(zero_copy_only=False)
    return spread(values.reshape(-1, width), lengths >= 0)


def scalars(cells: Any, name: str, place: Place, options: ReadOptions) -> Array:
    """As floats, with NaN for what is missing."""
    if is_text((cells := plain(cells)).type):
        return numbers.to_numbers(cells, name, place, options)
    try:
        exact = cells if pa.types.is_floating(cells.type) else pc.cast(cells, pa.float64())
    except pa.ArrowException as error:
        advice = numbers.integer_advice(name) if pa.types.is_integer(cells.type) else f"It holds {cells.type}."
        raise InputError(
            f"{place(0)} or a later row, column {name!r} does not convert to floats exactly. {advice}"
        ) from error
    return np.asarray(exact.to_numpy(zero_copy_only=False))


def numbers_of(cells: Any, width: int | None, name: str, place: Place, options: ReadOptions) -> Array:
    return scalars(cells, name, place, options) if width is None else vectors(cells, width, name, place, options)


def as_text(values: Iterable[Any]) -> Any:
    """Python allows half a surrogate pair, and Arrow does not."""
    return pa.array([None if v is None else str(v).encode(errors="replace") for v in values], pa.large_string())


def from_objects(values: Sequence[Any], width: int | None) -> Any:
    """Parsed values as a column. If their types differ they become text, where what is no number is found and named."""
    try:
        return pa.array(values, pa.float64() if width is None else pa.large_list(pa.float64()))
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        if width is not None and all(isinstance(value, list | None) for value in values):
            flat = as_text(item for value in values for item in value or ())
            ends = np.cumsum([0, *(len(value or ()) for value in values)])
            return pa.LargeListArray.from_arrays(ends, flat, mask=pa.array([value is None for value in values]))
        return as_text(int(value) if isinstance(value, bool) else value for value in values)
