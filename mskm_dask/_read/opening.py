"""Any supported input to a source. Readers are imported when their input turns up, to start quickly."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._read.memory.arrays import as_numpy, choose_columns, from_array, with_known_chunks
from mskm_dask._read.options import ReadOptions
from mskm_dask._store.place import redacted
from mskm_dask._store.sliceable import checked, is_zarr, with_checked_stores
from mskm_dask._types.dask_arrays import is_dask
from mskm_dask._types.source import Source, check_table, is_real

_DEFAULTS = ReadOptions()
_LIBRARIES = ("xarray", "pandas", "dask.dataframe", "anndata", "datasets")


def _library_of(value: Any) -> str:
    """Where a value's class, or its base, comes from."""
    modules = [f"{kind.__module__}." for kind in type(value).__mro__]
    return next((name for name in _LIBRARIES if any(module.startswith(f"{name}.") for module in modules)), "")


def _paths_in(X: Any) -> list[Any]:
    """The paths that X names; none if it is data."""
    many = X if isinstance(X, list | tuple) else [X]
    return list(many) if all(isinstance(item, str | os.PathLike) for item in many) else []


def _is_frame(X: Any, library: str) -> bool:
    """A table, or one column that may hold vectors."""
    if library in ("pandas", "dask.dataframe"):
        return bool(X.ndim == 2 or (X.ndim == 1 and X.dtype.kind in "OU"))
    if isinstance(X, np.ndarray):
        return X.ndim == 1 and X.dtype.kind == "O" and any(np.ndim(cell) for cell in X[:2000])
    return hasattr(type(X), "__arrow_c_stream__") or hasattr(type(X), "__arrow_c_array__")


def _holds_objects(X: Any) -> bool:
    """Rows of Python's own values, which as one array of floats would lose the digits of large ids."""
    if isinstance(X, np.ndarray):
        return X.ndim == 2 and X.dtype.kind == "O"
    return isinstance(X, list | tuple) and all(isinstance(row, list | tuple) and len(row) == len(X[0]) for row in X)


def write_row_store(paths: list[Any], options: ReadOptions, folder: Path) -> Source:
    """Copy files of any format to a row store."""
    from mskm_dask._read.paths import copy_paths

    return copy_paths(paths, options, folder)


def _open(X: Any, options: ReadOptions) -> Source:
    if paths := _paths_in(X):
        from mskm_dask._read.paths import open_paths

        return open_paths(paths, options)
    if is_zarr(X) or is_zarr(X, "Group"):
        from mskm_dask._read.arrays.zarr_store import from_node

        return from_node(X, redacted(str(X.store_path)) if is_zarr(X, "Group") else "X", options)
    library = _library_of(X)
    if library == "xarray":
        from mskm_dask._read.memory.cubes import from_xarray

        return from_xarray(X, options)
    if library == "anndata" and hasattr(type(X), "var_names"):  # and not a view of one of its arrays
        from mskm_dask._read.annotated.anndata import from_object

        return from_object(X, options)
    if library == "datasets" and (hasattr(X, "with_format") or hasattr(X, "column_name")):
        from mskm_dask._read.memory.hugging_face import from_hugging_face

        return from_hugging_face(X, options)
    if library == "dask.dataframe" and _is_frame(X, library):
        from mskm_dask._read.memory.dask_frames import from_dask_frame

        return from_dask_frame(X, options)
    if _is_frame(X, library):
        from mskm_dask._read.memory.frames import from_frame

        return from_frame(X, options)
    if options.id_column is not None and _holds_objects(X):
        from mskm_dask._read.memory.frames import from_objects

        return from_objects(X, options)
    source = choose_columns(check_table(from_array(X, "X")), options)
    if is_dask(X) and source.ids is not None:
        from mskm_dask._read.memory.partitions import in_fixed_order

        return in_fixed_order(source, options)
    return source


def open_source(X: Any, options: ReadOptions = _DEFAULTS, weights: Any = None) -> Source:
    """`weights` replace a weight column."""
    if _library_of(X) == _library_of(weights) == "dask.dataframe":
        from mskm_dask._read.memory.dask_frames import from_dask_frame, share_partitions

        if share_partitions(X, weights):
            return check_table(from_dask_frame(X, options, weights))
    source = choose_columns(X, options) if isinstance(X, Source) else check_table(_open(X, options))
    return with_checked_stores(with_weights(source, weights))


def with_weights(source: Source, weights: Any) -> Source:
    """`sample_weight` replaces a weight column. Its values are checked as they are read."""
    if weights is None:
        return source
    if _library_of(weights) == "xarray":
        from mskm_dask._read.memory.cubes import flattened

        weights = flattened(weights, source.grid) if source.grid else weights.data
    elif _library_of(weights) == "dask.dataframe":
        weights = weights.to_dask_array(lengths=True)
    if is_dask(weights):
        weights = with_known_chunks(weights)
    else:
        weights = checked(weights) if is_zarr(weights) else as_numpy(weights, "sample_weight")
    if weights.shape == ():
        weights = np.broadcast_to(weights, source.n_rows)
    elif source.grid and weights.shape == source.grid.shape and len(weights.shape) > 1:
        weights = weights.reshape(-1)
    if weights.shape != (source.n_rows,) or not is_real(weights.dtype):
        raise InputError(
            f"sample_weight has the shape {weights.shape} and type {weights.dtype}, but {source.name} needs "
            f"one number for each of its {source.n_rows} rows."
        )
    return dataclasses.replace(source, weights=weights)


def open_for_caller(X: Any, weights: Any, options: ReadOptions = _DEFAULTS) -> Source:
    """For the helpers of public functions: what was noticed is a warning at the line that called those."""
    source = open_source(X, options, weights)
    for notice in source.notices():
        warnings.warn(notice, stacklevel=4)
    return source
