"""Plain 2-D arrays as sources: NumPy and its look-alikes, SciPy sparse, zarr and Dask."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.array.core import getter, getter_inline, getter_nofancy

from mskm_dask._errors import InputError
from mskm_dask._read.options import ReadOptions, select
from mskm_dask._store.sliceable import as_dask, checked
from mskm_dask._types import Array
from mskm_dask._types.names import default_names
from mskm_dask._types.source import EXACT_INTEGERS, INTEGER_ADVICE, Source

_HUGE_CHUNK_BYTES = 32 * 2**20


class Columns:
    """1-D arrays side by side, stacked only a slice at a time."""

    def __init__(self, columns: Sequence[Array]) -> None:
        self.columns, self.shape = columns, (len(columns[0]), len(columns))
        self.dtype = np.result_type(*(column.dtype for column in columns))

    def __getitem__(self, rows: slice) -> "Columns":
        return Columns([column[rows] for column in self.columns])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.stack(self.columns, axis=1, dtype=dtype or self.dtype)


class _Sliced:
    """A sliceable store, with the chunks that it is to be read in."""

    def __init__(self, array: Any, chunks: Any) -> None:
        self.array, self.chunks, self.shape, self.dtype = array, chunks, array.shape, array.dtype

    def __getitem__(self, index: Any) -> Any:
        return self.array[index, :] if isinstance(index, slice) else self.array[index]


def _unwrapped(array: da.Array) -> Any:
    """The store behind `da.from_array` or `da.from_zarr`, which can be read in slices of a better size."""
    layers, original = array.dask.layers, f"original-{array.name}"
    task: Any = getattr(layers[array.name], "task", None)
    if set(layers) != {array.name, original} or task is None or task.kwargs:
        return array
    store = layers[original].get(original)
    store = getattr(store, "value", store)
    if task.func not in (getter, getter_inline, getter_nofancy) or getattr(store, "shape", None) != array.shape:
        return array
    if (wrapped := checked(store)) is not store:
        return wrapped
    huge = array.numblocks[0] == 1 or np.prod(array.chunksize) * array.itemsize > _HUGE_CHUNK_BYTES
    return _Sliced(store, getattr(store, "chunks", None)) if huge else array


def with_known_chunks(array: da.Array) -> da.Array:
    """Costs a pass if the lengths are unknown. Works on a copy, since Dask fills them in in place."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def check_integers(values: Array, name: str) -> None:
    """Refuse integers that floats would round, before they are mixed with floats."""
    if values.dtype.kind == "O":
        large = any(isinstance(value, int) and abs(value) > EXACT_INTEGERS for value in values.flat)
    else:
        large = (
            values.dtype.kind in "iu" and max(int(values.max(initial=0)), -int(values.min(initial=0))) > EXACT_INTEGERS
        )
    if large:
        raise InputError(f"{name}: {INTEGER_ADVICE}")


def as_numpy(values: Any, name: str) -> Array:
    try:
        array = values if isinstance(values, np.ma.MaskedArray | np.memmap) else np.asarray(values)
        numbers = array.astype(np.float64) if array.dtype.kind == "O" else array
    except ValueError as error:
        raise InputError(f"{name} is not a table of numbers: {error}") from None
    if numbers is not array:
        check_integers(array, name)
    return numbers


def without_markers(values: Any, options: ReadOptions) -> Any:
    """A NumPy or Dask array with NaN in the place of the numbers listed as `missing`."""
    if not options.missing_numbers:
        return values
    markers = np.array(options.missing_numbers, values.dtype if values.dtype.kind == "f" else np.float64)
    return np.where(np.isin(values, markers), np.nan, values)


def from_array(array: Any, name: str) -> Source:
    if scipy.sparse.issparse(array):
        return Source(array.tocsr() if array.ndim == 2 else array, name, in_memory=True)
    if isinstance(array, da.Array):
        array = with_known_chunks(array)
        rows = _unwrapped(array) if array.ndim == 2 else array
        return Source(rows, name, lazy=True, row_chunks=array.chunks[0] if array.ndim else None)
    if hasattr(array, "chunks") and isinstance(getattr(array, "dtype", None), np.dtype):  # zarr, h5py
        in_this_process = type(array).__module__.startswith("h5py")  # open files do not pickle
        return Source(checked(array), name, lazy=not in_this_process)
    return Source(as_numpy(array, name), name, in_memory=True)


def choose_columns(source: Source, options: ReadOptions) -> Source:
    """Apply the column options to a source that is already an array of numbers."""
    if not options.touches_columns:
        return source
    rows = source.rows
    names = source.feature_names or default_names(source.n_features)
    if options.id_column is not None and options.id_column == source.id_name:
        options = dataclasses.replace(options, id_column=None)
    chosen = select(source.name, names, {}, options, named=source.feature_names is not None)
    if chosen.features == list(range(len(names))) and not options.missing_numbers:
        return source
    if scipy.sparse.issparse(rows):
        raise InputError(f"{source.name}: choose the columns of a sparse matrix before passing it.")
    rows = rows if source.in_memory and isinstance(rows, np.ndarray) else as_dask(rows)
    return dataclasses.replace(
        source,
        rows=without_markers(rows[:, chosen.features], options),
        feature_names=source.feature_names and tuple(names[j] for j in chosen.features),
        weights=source.weights if chosen.weight is None else rows[:, chosen.weight],
        ids=source.ids if chosen.id is None else rows[:, chosen.id],
        id_name=source.id_name if chosen.id is None else names[chosen.id],
        left_out=source.left_out | chosen.left_out,
        first_missing=None,
    )


def stacked(sources: list[Source], name: str) -> Source:
    """The rows of several sources, one after another."""
    first = sources[0]
    for other in sources[1:]:
        layouts = [(s.n_features, s.feature_names, s.weights is None, s.id_name) for s in (first, other)]
        if layouts[0] != layouts[1]:
            raise InputError(
                f"The columns of {other.name} ({other.feature_names or other.n_features}) disagree with those "
                f"of {first.name} ({first.feature_names or first.n_features})."
            )
    rows, weights, ids = (
        None if parts[0] is None else da.concatenate([as_dask(part) for part in parts])
        for parts in zip(*((source.rows, source.weights, source.ids) for source in sources), strict=True)
    )
    return dataclasses.replace(first, rows=rows, weights=weights, ids=ids, name=name, grid=None, lazy=True)
