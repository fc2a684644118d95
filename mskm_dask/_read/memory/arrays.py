"""Plain 2-D arrays as sources: NumPy and its look-alikes, SciPy sparse, zarr and Dask."""

import contextlib
import copy
import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._read.memory.dlpack import from_tensor
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.selection import select
from mskm_dask._read.sparse.columns import column_of, features_of
from mskm_dask._store.csr import Joined
from mskm_dask._store.ids import common_id_dtype, id_values, rounding_warnings
from mskm_dask._store.sliceable import as_dask, checked, is_zarr
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da, is_dask
from mskm_dask._types.dask_private import wrapped_array
from mskm_dask._types.names import default_names
from mskm_dask._types.source import EXACT_INTEGERS, INTEGER_ADVICE, Source, check_table, common_dtype, is_float
from mskm_dask._types.sparse import SparseRows, is_sparse
from mskm_dask._types.stacked import Stacked

_HUGE_CHUNK_BYTES = 32 * 2**20
_HEAD_IDS = 2000


def joined_columns(columns: Sequence[Array] | Array, dtype: Any) -> Array:
    """Scalar and vector columns as rows. What is masked becomes NaN, or stays masked if the type has none."""
    if isinstance(columns, np.ndarray):
        return columns.T.astype(dtype, copy=False)
    masked = any(map(np.ma.is_masked, columns))
    if masked and is_float(np.dtype(dtype)):
        columns, masked = [np.ma.filled(column.astype(dtype), np.nan) for column in columns], False
    if len(columns) == 1 and columns[0].ndim == 2:
        return columns[0].astype(dtype, copy=False)
    if not masked and all(column.ndim == 1 for column in columns):
        return np.array(columns, dtype).T
    blocks = [column.astype(dtype, copy=False).reshape(len(column), *column.shape[1:] or (1,)) for column in columns]
    rows: Array = (np.ma if masked else np).concatenate(blocks, axis=1)
    return rows


class Columns:
    """Scalar and vector columns side by side, joined only a slice at a time."""

    def __init__(self, columns: Sequence[Array]) -> None:
        self.columns, self.shape = columns, (len(columns[0]), sum(math.prod(column.shape[1:]) for column in columns))
        self.dtype = common_dtype(column.dtype for column in columns)
        if self.dtype.kind in "biu" and any(map(np.ma.is_masked, columns)):
            self.dtype = np.dtype(np.float64)

    def __getitem__(self, rows: slice) -> "Columns":
        part = copy.copy(self)
        part.columns = [column[rows] for column in self.columns]
        part.shape = (len(part.columns[0]), self.shape[1])
        return part

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return joined_columns(self.columns, dtype or self.dtype)


class _Sliced:
    """A sliceable store, with the chunks that it is to be read in."""

    def __init__(self, array: Any, chunks: Any) -> None:
        self.array, self.chunks, self.shape, self.dtype = array, chunks, array.shape, array.dtype

    def __getitem__(self, index: Any) -> Any:
        return self.array[index, :] if isinstance(index, slice) else self.array[index]


def _unwrapped(array: "da.Array") -> Any:
    """The store behind `da.from_array` or `da.from_zarr`, which can be read in slices of a better size."""
    store = wrapped_array(array)
    if store is None:
        return array
    if (wrapped := checked(store)) is not store:
        return wrapped
    huge = array.numblocks[0] == 1 or np.prod(array.chunksize) * array.itemsize > _HUGE_CHUNK_BYTES
    return _Sliced(store, getattr(store, "chunks", None)) if huge else array


def with_known_chunks(array: "da.Array") -> "da.Array":
    """Costs a pass if the lengths are unknown. Works on a copy, since Dask fills them in in place."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def check_integers(values: Array, name: str) -> None:
    """Refuse integers that floats would round, before they are mixed with floats."""
    if values.dtype.kind == "O":
        large = any(isinstance(value, int) and abs(value) > EXACT_INTEGERS for value in values.flat)
    else:
        values = np.ma.filled(values, 0) if values.dtype.kind in "iu" else values
        large = (
            values.dtype.kind in "iu" and max(int(values.max(initial=0)), -int(values.min(initial=0))) > EXACT_INTEGERS
        )
    if large:
        raise InputError(f"{name}: {INTEGER_ADVICE}")


class _NotNumbers(InputError, TypeError):
    """scikit-learn's users expect a TypeError here."""


def as_numpy(values: Any, name: str) -> Array:
    if hasattr(type(values), "__dlpack__") and not isinstance(values, np.ndarray):
        with contextlib.suppress(TypeError, RuntimeError, ValueError):
            if hasattr(values, "__array__"):
                return as_numpy(np.asarray(values), name)
        return from_tensor(values, name)
    try:
        array = values if isinstance(values, np.ma.MaskedArray | np.memmap) else np.asarray(values)
        if array.dtype.kind == "O" and not array.ndim and not isinstance(values, numbers.Number):
            raise TypeError(f"it is a {type(values).__name__}. {_what_to_pass(values)}")
        converted = array.astype(np.float64) if array.dtype.kind == "O" else array
    except (ValueError, TypeError, OverflowError) as error:
        kind = _NotNumbers if isinstance(error, TypeError) else InputError
        raise kind(f"{name} is not a table of numbers: {error}") from None
    if converted is not array:
        check_integers(array, name)
    return converted


def _what_to_pass(value: Any) -> str:
    if hasattr(value, "collect"):
        return "Call its collect(), or pass the path of its files, which are then read a part at a time."
    return "Pass an array, a data frame, an xarray object, or the path of a file."


def _marked(markers: list[float], values: Array) -> Array:
    """float32 data may have been widened, so a marker also stands for its nearest float32."""
    with np.errstate(over="ignore"):
        exact = np.array(markers, values.dtype if is_float(values.dtype) else np.float64)
        found = np.isin(np.ma.getdata(values), [*exact, *np.array(markers, np.float32)])
    if is_float(values.dtype):
        return np.where(found | np.ma.getmaskarray(values), values.dtype.type(np.nan), np.ma.getdata(values))
    return np.ma.masked_array(values, found)


def _nan_for_markers(markers: list[float], values: Array) -> Array:
    marked = _marked(markers, values)
    return marked if is_float(marked.dtype) else np.ma.filled(marked.astype(np.float64), np.nan)


def without_markers(values: Any, options: ReadOptions, *, keep_type: bool = False) -> Any:
    """NaN in the place of the numbers listed as `missing`. Integers become float64, or with `keep_type` are masked."""
    if not options.missing_numbers:
        return values
    replace = partial(_marked if keep_type else _nan_for_markers, options.missing_numbers)
    if is_dask(values):
        return values.map_blocks(replace, meta=replace(np.empty((0,) * values.ndim, values.dtype)))
    return values.then(replace) if isinstance(values, Stacked) else replace(values)


def _entries_in(block: Any) -> Array:
    return np.array([[SparseRows.of(block).nnz]])


def _estimated_entries(array: "da.Array") -> float:
    """From the first line of blocks that has rows."""
    first = int(np.argmax(np.array(array.chunks[0]) > 0))
    counts = array.blocks[first].map_blocks(_entries_in, chunks=(1, 1), meta=np.empty((0, 0), int))
    return float(counts.compute().sum() * array.shape[0] / array.chunks[0][first])


def from_array(array: Any, name: str) -> Source:
    if is_sparse(array):
        check_table(Source(array, name))
        return Source(SparseRows.of(array, name), name, in_memory=True)
    if is_dask(array):
        array = with_known_chunks(array)
        if is_sparse(da.utils.meta_from_array(array)) and array.ndim == 2 and array.size:
            entries = _estimated_entries(array)
            return Source(array, name, lazy=True, row_chunks=array.chunks[0], estimated_entries=entries)
        rows = _unwrapped(array) if array.ndim == 2 else array
        return Source(rows, name, lazy=True, row_chunks=array.chunks[0] if array.ndim else None)
    if is_zarr(array) or (hasattr(array, "chunks") and isinstance(getattr(array, "dtype", None), np.dtype)):  # h5py
        in_this_process = type(array).__module__.startswith("h5py")  # open files do not pickle
        if in_this_process and len(array.attrs):
            from mskm_dask._read.memory.cf import decoded_array

            array = decoded_array(array, array.attrs, default_fill="DIMENSION_LIST" in array.attrs)  # NetCDF
        return Source(checked(array), name, lazy=not in_this_process)
    return Source(as_numpy(array, name), name, in_memory=True)


def _take(which: int | list[int], rows: Array) -> Array:
    return rows[:, which].copy()


def choose_columns(source: Source, options: ReadOptions, exact_ids: Callable[[int], Any] | None = None) -> Source:
    """Apply the column options to a source that is already an array of numbers.

    `exact_ids` gives a column as ids, where the source's own rows were made floats.
    """
    if not options.touches_columns:
        return source
    rows, sparse = source.rows, source.entries is not None
    if options.match and options.match == source.feature_names and options.id_column is None and not options.missing:
        return source
    names = source.feature_names or default_names(source.n_features)
    if options.id_column is not None and options.id_column == source.id_name:
        options = dataclasses.replace(options, id_column=None)
    chosen = select(source.name, names, {}, options, named=source.feature_names is not None, sparse=sparse)
    if chosen.features == list(range(len(names))) and not options.missing_numbers:
        return source
    if sparse and 0 in options.missing_numbers:
        raise InputError(f"missing: {source.name} is a sparse matrix, so 0 cannot mark a missing value.")
    if isinstance(rows, Columns):
        rows = np.asarray(rows)
    elif not (sparse or isinstance(rows, Stacked)) and not (source.in_memory and isinstance(rows, np.ndarray)):
        rows = as_dask(rows)

    def take(which: int | list[int]) -> Any:
        if sparse and isinstance(which, int):
            return column_of(rows, which)
        return rows.then(partial(_take, which)) if isinstance(rows, Stacked) else rows[:, which]

    unmarked = partial(without_markers, options=options)

    ids = source.ids
    warnings = source.warnings
    if chosen.id is not None:
        ids = (exact_ids or take)(chosen.id)
        if ids.dtype.kind == "f":
            warnings += tuple(rounding_warnings(np.asarray(ids[:_HEAD_IDS]), names[chosen.id]))
    return dataclasses.replace(
        source,
        rows=features_of(rows, chosen.features, unmarked) if sparse else unmarked(take(chosen.features)),
        feature_names=source.feature_names and tuple(names[j] for j in chosen.features),
        weights=source.weights if chosen.weight is None else take(chosen.weight),
        ids=id_values(ids) if np.ma.is_masked(ids) else ids,
        id_name=source.id_name if chosen.id is None else names[chosen.id],
        left_out=source.left_out | chosen.left_out,
        warnings=warnings,
        first_missing=None,
    )


def _described(source: Source) -> object:
    return source.feature_names if source.feature_names and source.n_features <= 50 else source.n_features


def _in_order_of(first: Source, source: Source) -> Source:
    """The source with its features reordered, if they are those of the first."""
    names = first.feature_names
    if names and names != source.feature_names and set(names) == set(source.feature_names or ()):
        return choose_columns(source, ReadOptions(match=names))
    return source


def stacked(sources: list[Source], name: str) -> Source:
    """The rows of several sources, one after another."""
    first = sources[0]
    sources = [_in_order_of(first, source) for source in sources]
    for other in sources[1:]:
        layouts = [(s.n_features, s.feature_names, s.weights is None, s.id_name) for s in (first, other)]
        if layouts[0] != layouts[1]:
            raise InputError(
                f"The columns of {other.name} ({_described(other)}) disagree with those "
                f"of {first.name} ({_described(first)})."
            )
    parts, dtype = [source.rows for source in sources], common_dtype(source.rows.dtype for source in sources)
    rows = Joined(parts) if any(map(is_sparse, parts)) else _concatenated(parts, dtype)
    weights = None if first.weights is None else _concatenated([source.weights for source in sources], np.float64)
    ids = None
    if first.ids is not None:
        dtype = common_id_dtype(id_values(np.asarray(source.ids[:1])).dtype for source in sources)
        meta = np.empty(0, dtype)
        ids = da.concatenate([as_dask(source.ids).map_blocks(partial(_ids_as, dtype), meta=meta) for source in sources])
    warnings = tuple(dict.fromkeys(warning for source in sources for warning in source.warnings))
    return dataclasses.replace(
        first, rows=rows, weights=weights, ids=ids, name=name, grid=None, lazy=True, warnings=warnings
    )


def _concatenated(arrays: list[Any], dtype: Any) -> Any:
    return da.concatenate([as_dask(array).astype(dtype) for array in arrays])


def _ids_as(dtype: np.dtype[Any], ids: Array) -> Array:
    return id_values(ids).astype(dtype)
