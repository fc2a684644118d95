"""Files that hold arrays, and are read in place: zarr, .npy and NetCDF/HDF5."""

import dataclasses
import importlib.util
from typing import Any

import dask.config
import numpy as np
import xarray as xr
import zarr

from mskm_dask._errors import InputError, nearest_hint
from mskm_dask._read.arrays import choose_columns
from mskm_dask._read.cubes import from_dataset
from mskm_dask._read.files import File, natural_order
from mskm_dask._read.npy import NpyFile
from mskm_dask._read.options import Format, ReadOptions
from mskm_dask._store import row_store
from mskm_dask._store.sliceable import CheckedZarr, as_dask
from mskm_dask._types.source import Source, check_table


def _from_stored(array: Any, name: str, options: ReadOptions) -> Source:
    return choose_columns(check_table(Source(array, name, lazy=True)), options)


def _from_stored_dataset(dataset: xr.Dataset, name: str, options: ReadOptions) -> Source:
    """A file with one cube holds a DataArray."""
    cubes = [str(key) for key, variable in dataset.data_vars.items() if variable.ndim > 1]
    alone = all(variable.ndim != 1 for variable in dataset.data_vars.values())
    unnamed = any(str(dim).startswith("phony_dim") for dim in dataset.dims)
    if options.variable is None and len(cubes) == 1 and (alone or unnamed):
        options = dataclasses.replace(options, variable=cubes[0])
    elif options.variable is None and cubes and unnamed:
        raise InputError(f"{name} holds several arrays, {cubes[:10]}. Set `variable` to one.")
    return from_dataset(dataset, name, options)


def _has_dimensions(array: Any) -> bool:
    return bool(getattr(array.metadata, "dimension_names", None) or "_ARRAY_DIMENSIONS" in array.attrs)


def from_zarr_group(group: Any, name: str, options: ReadOptions) -> Source:
    if row_store.VERSION_KEY in group.attrs:
        return choose_columns(row_store.open_rows(group, name), options)
    if "/" in (options.variable or ""):
        inner, _, variable = str(options.variable).rpartition("/")
        if inner in group:
            return from_zarr_group(group[inner], name, dataclasses.replace(options, variable=variable))
    arrays = dict(sorted(group.arrays(), key=lambda item: natural_order(item[0])))
    if arrays and all(_has_dimensions(array) or array.ndim == 0 for array in arrays.values()):
        dataset = xr.open_zarr(
            group.store, group=group.path or None, consolidated=False, mask_and_scale=False, decode_timedelta=False
        )
        for key, variable in dataset.data_vars.items():
            if variable.ndim and variable.dtype.kind in "biuf":
                variable.data = as_dask(CheckedZarr(arrays[key]))
        in_order = sorted(map(str, dataset.data_vars), key=natural_order)  # a store lists them in any order
        return _from_stored_dataset(dataset[in_order], name, options)
    if options.variable is not None and options.variable not in arrays:
        raise InputError(f"variable: {name} has no {options.variable!r}.{nearest_hint(options.variable, arrays)}")
    tables = [options.variable] if options.variable else [key for key, array in arrays.items() if array.ndim > 1]
    if len(tables) == 1:
        return _from_stored(CheckedZarr(arrays[tables[0]]), name, options)
    if tables or len({array.shape for array in arrays.values()}) != 1:
        raise InputError(f"{name} holds the arrays {list(arrays)[:10]}. Set `variable` to the one to cluster.")
    columns = {key: ("row", as_dask(CheckedZarr(array))) for key, array in arrays.items()}
    return dataclasses.replace(from_dataset(xr.Dataset(columns), name, options), grid=None)


def _open_zarr(file: File, options: ReadOptions) -> Source:
    remote: dict[str, Any] = {} if file.is_local else {"storage_options": dict(options.storage_options or {}) or None}
    node = zarr.open(file.url, mode="r", **remote)
    if isinstance(node, zarr.Group):
        return from_zarr_group(node, file.name, options)
    return _from_stored(CheckedZarr(node), file.name, options)


def _open_npy(file: File, options: ReadOptions) -> Source:
    if not file.is_local:
        raise InputError(f"{file.name}: .npy files are read from a local or mounted disk only. Copy it, or use zarr.")
    array = np.load(file.path, mmap_mode="r")
    return _from_stored(NpyFile(file.path, array.shape, array.dtype), file.name, options)


def _open_netcdf(file: File, options: ReadOptions) -> Source:
    with file.fs.open(file.path, "rb") as stream:
        classic = stream.read(3) == b"CDF"
    if not classic and not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
        raise InputError(f"{file.name} is NetCDF or HDF5, which needs the `netcdf` extra: pip install h5netcdf h5py")
    group, _, variable = (options.variable or "").rpartition("/")
    engine: dict[str, Any] = (
        {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "sort", "group": group or None}
    )
    with dask.config.set({"array.chunk-size": "16MiB"}):
        path = file.path if file.is_local else file.fs.open(file.path, "rb")
        dataset = xr.open_dataset(path, chunks="auto", decode_timedelta=False, **engine)
    return _from_stored_dataset(dataset, file.name, dataclasses.replace(options, variable=variable or None))


OPENERS = {"zarr": _open_zarr, "npy": _open_npy, "netcdf": _open_netcdf}


def open_array_file(file: File, kind: Format, options: ReadOptions) -> Source:
    try:
        return OPENERS[kind](file, options)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError) as error:
        raise InputError(f"{file.name} cannot be read as {kind}: {error}") from error
