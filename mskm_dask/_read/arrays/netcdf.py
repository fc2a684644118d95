"""NetCDF, and any HDF5 file."""

import dataclasses
import importlib.util
from functools import partial
from typing import Any

import dask.array as da
import dask.config
import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from mskm_dask._errors import InputError, nearest_hint
from mskm_dask._read.annotated import anndata, cell_ranger
from mskm_dask._read.annotated.nodes import InHdf5
from mskm_dask._read.arrays.datasets import from_stored_dataset, only_group
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._types import Array
from mskm_dask._types.source import Source


def _groups(file: File) -> dict[str, list[str]]:
    """The arrays of each group, the top one being "". Dimensions and single values do not count."""
    import h5py

    groups: dict[str, list[str]] = {"": []}

    def note(path: str, node: Any) -> None:
        if isinstance(node, h5py.Group):
            groups[path] = []
        elif isinstance(node, h5py.Dataset) and node.ndim and not node.is_scale:
            group, _, key = path.rpartition("/")
            groups[group].append(key)

    with file.open_anywhere() as raw, h5py.File(raw, "r") as root:
        root.visititems(note)
    return groups


def _locate(file: File, wanted: str) -> tuple[str, str]:
    """The group to open, and the variable in it, if one is named."""
    groups = _groups(file)
    if not wanted:
        return "" if groups[""] else only_group(file.name, groups), ""
    if wanted in groups:
        return wanted, ""
    group, _, variable = wanted.rpartition("/")
    if group not in groups or (len(groups) > 1 and variable not in groups[group]):
        paths = [f"{path}/{key}".lstrip("/") for path, keys in groups.items() for key in keys]
        if len(same := [path for path in paths if path.endswith(f"/{wanted}")]) != 1:
            raise InputError(f"variable: {file.name} has no {wanted!r}.{nearest_hint(wanted, same or paths)}")
        group = same[0].rpartition("/")[0]
    return group, variable


def _annotated(file: File, options: ReadOptions) -> Source | None:
    """None unless the file is AnnData's or Cell Ranger's."""
    import h5py

    with file.open_anywhere() as raw, h5py.File(raw, "r") as root:
        wrap = partial(InHdf5, file)
        counts = cell_ranger.from_hdf5(root, file.name, options, wrap)
        return counts or anndata.from_group(root, file.name, options, wrap, file)


def _read_chunk(file: File, array: Any, index: Any) -> Array:
    with file.blamed("NetCDF or HDF5"):
        return np.asarray(array[index])


class _InClassicFile:
    """A variable of NetCDF 3 that opens its file for each read. xarray would hold 128 files, each of them twice."""

    def __init__(self, file: File, key: str, variable: xr.Variable) -> None:
        self.file = file
        self.key = key
        self.shape = variable.shape
        self.dtype = variable.dtype
        self.ndim = variable.ndim

    def __getitem__(self, index: Any) -> Array:
        with self.file.blamed("NetCDF"), netcdf_file(self.file.path, mmap=True) as opened:
            return np.array(opened.variables[self.key].data[index], self.dtype)


def _closed(dataset: xr.Dataset, file: File) -> xr.Dataset:
    """A local file of NetCDF 3, which is then open only while it is read."""
    with dataset:
        for key, variable in dataset.variables.items():
            if variable.chunks is not None:
                stored = _InClassicFile(file, str(key), variable)
                meta = np.empty((0,) * variable.ndim, variable.dtype)
                variable.data = da.from_array(stored, variable.chunks, name=False, fancy=False, meta=meta)
            else:
                variable.load()
    return dataset


def read(file: File, options: ReadOptions) -> Source:
    variable = (options.variable or "").strip("/")
    engine: dict[str, Any] = {"engine": "scipy"}
    if file.start(3) != b"CDF":
        if not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
            raise InputError(
                f"{file.name} is NetCDF or HDF5, which needs the `netcdf` extra: pip install h5netcdf h5py"
            )
        if annotated := _annotated(file, options):
            return annotated
        group, variable = _locate(file, variable)
        engine = {"engine": "h5netcdf", "phony_dims": "sort", "group": group or None}
    remote = file.fs.open if file.seekable else lambda *_: file.open_anywhere()
    with dask.config.set({"array.chunk-size": "16MiB"}):
        path = file.path if file.is_local else remote(file.path, "rb")
        reading = {"getitem": partial(_read_chunk, file)}
        dataset = xr.open_dataset(path, chunks="auto", decode_cf=False, from_array_kwargs=reading, **engine)
    if file.is_local and engine["engine"] == "scipy":
        dataset = _closed(dataset, file)
    return from_stored_dataset(dataset, file.name, dataclasses.replace(options, variable=variable or None), netcdf=True)
