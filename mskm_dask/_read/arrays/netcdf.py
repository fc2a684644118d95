"""NetCDF, and any HDF5 file."""

import dataclasses
import importlib.util
from functools import partial
from typing import Any

import dask.config
import xarray as xr

from mskm_dask._errors import InputError, nearest_hint
from mskm_dask._read.arrays.datasets import from_stored_dataset, only_group
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.sparse import anndata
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


def _sparse_matrix(file: File, options: ReadOptions) -> Source | None:
    import h5py

    with file.open_anywhere() as raw, h5py.File(raw, "r") as root:
        return anndata.from_group(root, file.name, options, partial(anndata.InHdf5, file), file)


def read(file: File, options: ReadOptions) -> Source:
    variable = (options.variable or "").strip("/")
    engine: dict[str, Any] = {"engine": "scipy"}
    if file.start(3) != b"CDF":
        if not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
            raise InputError(
                f"{file.name} is NetCDF or HDF5, which needs the `netcdf` extra: pip install h5netcdf h5py"
            )
        if sparse := _sparse_matrix(file, options):
            return sparse
        group, variable = _locate(file, variable)
        engine = {"engine": "h5netcdf", "phony_dims": "sort", "group": group or None}
    remote = file.fs.open if file.seekable else lambda *_: file.open_anywhere()
    with dask.config.set({"array.chunk-size": "16MiB"}):
        path = file.path if file.is_local else remote(file.path, "rb")
        dataset = xr.open_dataset(path, chunks="auto", decode_cf=False, **engine)
    return from_stored_dataset(dataset, file.name, dataclasses.replace(options, variable=variable or None), netcdf=True)
