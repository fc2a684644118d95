"""Any supported input to a source. Readers are imported when their input turns up, to start quickly."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from mskm_dask._errors import InputError
from mskm_dask._read.arrays import as_numpy, choose_columns, from_array, stacked, with_known_chunks
from mskm_dask._read.files import File, find_files
from mskm_dask._read.options import ReadOptions
from mskm_dask._store import row_store
from mskm_dask._store.sliceable import checked
from mskm_dask._types.source import Source, check_table

_DEFAULTS = ReadOptions()


def library_of(value: Any) -> str:
    """Where a value's class, or its base, comes from."""
    modules = [kind.__module__ for kind in type(value).__mro__]
    return next(
        (name for name in ("xarray", "pandas", "dask.dataframe") if any(m.startswith(name) for m in modules)), ""
    )


def _paths_in(X: Any) -> list[Any]:
    """The paths that X names; none if it is data."""
    many = X if isinstance(X, list | tuple) else [X]
    return list(many) if all(isinstance(item, str | os.PathLike) for item in many) else []


def name_of(paths: list[Any]) -> str:
    return str(os.fspath(paths[0])) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")


def holds_arrays(files: list[File], options: ReadOptions) -> bool:
    return (options.format or files[0].binary_format()) in ("zarr", "npy", "netcdf")


def _from_paths(paths: list[Any], options: ReadOptions) -> Source:
    files, name = find_files(paths, options), name_of(paths)
    if not holds_arrays(files, options):
        from mskm_dask._read.ingest import ingest

        return ingest(files, name, options)
    from mskm_dask._read.array_files import OPENERS, open_array_file

    sources = []
    for file in files:
        if (kind := options.format or file.binary_format()) is None or kind not in OPENERS:
            raise InputError(
                f"{file.name} is a table, and cannot be read together with arrays such as {files[0].name}."
            )
        sources.append(check_table(open_array_file(file, kind, options)))
    return sources[0] if len(sources) == 1 else stacked(sources, name)


def write_row_store(paths: list[Any], options: ReadOptions, folder: Path) -> Source:
    """Copy files of any format to a row store."""
    from mskm_dask._read.ingest import convert

    files = find_files(paths, options)
    if holds_arrays(files, options):
        return row_store.copy_rows(open_source(paths, options), folder)
    return convert(files, name_of(paths), options, folder)


def open_source(X: Any, options: ReadOptions = _DEFAULTS) -> Source:
    if isinstance(X, Source):
        return choose_columns(X, options)
    if paths := _paths_in(X):
        return check_table(_from_paths(paths, options))
    if isinstance(X, zarr.Group):
        from mskm_dask._read.array_files import from_zarr_group

        return check_table(from_zarr_group(X, str(X.store_path), options))
    library = library_of(X)
    if library == "xarray":
        from mskm_dask._read.cubes import from_data_array, from_dataset

        return check_table((from_dataset if hasattr(X, "data_vars") else from_data_array)(X, "X", options))
    if library and X.ndim == 2:
        from mskm_dask._read.frames import from_frame

        return check_table(from_frame(X, options))
    return choose_columns(check_table(from_array(X, "X")), options)


def with_weights(source: Source, weights: Any) -> Source:
    """`sample_weight` replaces a weight column. Its values are checked as they are read."""
    if weights is None:
        return source
    if library_of(weights) == "xarray":
        from mskm_dask._read.cubes import flattened

        weights = flattened(weights, source.grid) if source.grid else weights.data
    elif library_of(weights) == "dask.dataframe":
        weights = weights.to_dask_array(lengths=True)
    if isinstance(weights, da.Array):
        weights = with_known_chunks(weights)
    else:
        weights = checked(weights) if isinstance(weights, zarr.Array) else as_numpy(weights, "sample_weight")
    if weights.shape == ():
        weights = np.broadcast_to(weights, source.n_rows)
    elif source.grid and weights.shape == source.grid.shape and len(weights.shape) > 1:
        weights = weights.reshape(-1)
    if weights.shape != (source.n_rows,) or weights.dtype.kind not in "biuf":
        raise InputError(
            f"sample_weight has the shape {weights.shape} and type {weights.dtype}, but {source.name} needs "
            f"one number for each of its {source.n_rows} rows."
        )
    return dataclasses.replace(source, weights=weights)


def open_for_caller(X: Any, weights: Any, options: ReadOptions = _DEFAULTS) -> Source:
    """For the helpers of public functions: what was noticed is a warning at the line that called those."""
    source = with_weights(open_source(X, options), weights)
    for notice in source.notices():
        warnings.warn(notice, stacklevel=4)
    return source
