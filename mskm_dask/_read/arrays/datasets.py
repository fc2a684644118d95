"""What zarr groups and NetCDF files have in common: named arrays, in groups."""

import dataclasses
from collections.abc import Collection, Mapping

import xarray as xr

from mskm_dask._errors import InputError, option
from mskm_dask._read.errors import Empty
from mskm_dask._read.memory import cf
from mskm_dask._read.memory.cubes import from_dataset
from mskm_dask._read.options import ReadOptions
from mskm_dask._types.source import Source


def refuse_sparse(name: str, keys: Collection[str]) -> None:
    """The three arrays of a compressed sparse matrix, in no layout that we know, are no columns."""
    if {"data", "indices", "indptr"} <= set(keys):
        raise InputError(
            f"{name} holds a sparse matrix, but is neither AnnData nor Cell Ranger's. Load it with the package that "
            "wrote it, and save it with scipy.sparse.save_npz."
        )


def only_group(name: str, groups: Mapping[str, Collection[str]]) -> str:
    """For a file with no arrays at its top: the one group that has some. `groups` has the arrays of each."""
    groups = {path: keys for path, keys in groups.items() if keys}
    for path, keys in groups.items():
        if path == "X" or len(groups) == 1:
            refuse_sparse(f"{name}: {path}", keys)
    if len(groups) == 1:
        return next(iter(groups))
    if not groups:
        raise Empty(f"{name} holds no arrays.")
    listed = [f"{path}/{key}" for path, keys in groups.items() for key in keys]
    raise InputError(
        f"{name} has its arrays in groups: {listed[:10]}{' and more' * (len(listed) > 10)}. "
        f"Choose an array or a group, as in {option('variable', listed[0])}."
    )


def from_stored_dataset(dataset: xr.Dataset, name: str, options: ReadOptions, *, netcdf: bool = False) -> Source:
    """`dataset` is as stored, with nothing decoded. A file with one cube holds a DataArray."""
    refuse_sparse(name, list(map(str, dataset.data_vars)))
    dataset = cf.with_coordinates(dataset)
    bounds = cf.bounds(dataset)
    variables = {str(key): variable for key, variable in dataset.data_vars.items() if key not in bounds}
    cubes = [key for key, variable in variables.items() if variable.ndim > 1]
    alone = all(variable.ndim != 1 for variable in variables.values())
    unnamed = any(str(dim).startswith("phony_dim") for dim in dataset.dims)
    if options.variable is None and len(cubes) == 1 and (alone or unnamed):
        options = dataclasses.replace(options, variable=cubes[0])
    elif options.variable is None and cubes and unnamed:
        example = option("variable", cubes[0])
        raise InputError(f"{name} holds several arrays, {cubes[:10]}. Choose one, as in {example}.")
    if options.variable in variables and "MATLAB_class" in (cube := variables[str(options.variable)]).attrs:
        dataset = dataset.assign({options.variable: cube.T})  # MATLAB stores by column
    if variables and not any(variable.size for variable in variables.values() if variable.ndim):
        raise Empty(f"{name} is empty: it has 0 rows.")
    return from_dataset(dataset, name, options, cf.Origin.NETCDF if netcdf and not unnamed else cf.Origin.STORE)
