"""xarray objects as sources."""

import dataclasses
import math
import re
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mskm_dask._errors import InputError, nearest_hint, option
from mskm_dask._read.memory import cf
from mskm_dask._read.memory.arrays import Columns, check_integers, choose_columns, without_markers
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.selection import select
from mskm_dask._store.ids import rounding_warnings
from mskm_dask._store.sliceable import checked
from mskm_dask._types.names import distinct
from mskm_dask._types.source import Grid, Source, is_real
from mskm_dask._types.xarray_private import with_stored_arrays

_UNFIT = "text or dates"


def _grid(cube: xr.DataArray | xr.Dataset, dims: tuple[Any, ...]) -> Grid:
    coords = cube.coords.to_dataset()
    coords = coords.drop_vars([name for name, coord in coords.coords.items() if not set(coord.dims) <= set(dims)])
    return Grid(dims, tuple(cube.sizes[dim] for dim in dims), coords.coords)


def flattened(values: xr.DataArray, grid: Grid, *trailing: Any) -> Any:
    """Values on the grid as a NumPy or Dask array with one line for each row."""
    if not set(values.dims) <= {*grid.dims, *trailing}:
        raise InputError(f"The dimensions {values.dims} are not among those of the data, {grid.dims}.")
    try:
        xr.align(values, grid.coords, join="exact", copy=False)
    except ValueError as error:
        raise InputError(f"The coordinates differ from those of the data: {error}") from None
    sizes = dict(zip(grid.dims, grid.shape, strict=True)) | {dim: values.sizes[dim] for dim in trailing}
    variable = values.variable
    if variable.dims != tuple(sizes):  # only then, since older xarray turns pandas' nullable integers into floats here
        variable = variable.set_dims(sizes)
    data = variable.data
    return data.reshape(math.prod(grid.shape), *data.shape[len(grid.dims) :])


def _decoded(values: xr.DataArray, origin: cf.Origin | None) -> xr.DataArray:
    return xr.DataArray(cf.decoded(values.variable, origin), values.coords)


def _from_data_array(cube: xr.DataArray, name: str, options: ReadOptions, origin: cf.Origin | None) -> Source:
    if cube.ndim < 2:
        raise InputError(f"{name} has the dimensions {cube.dims}; it needs one for the features and one more.")
    feature_dim = (
        options.feature_dim or (options.fitted_dim if options.fitted_dim in cube.dims else None) or cube.dims[-1]
    )
    if feature_dim not in cube.dims:
        hint = nearest_hint(feature_dim, map(str, cube.dims))
        raise InputError(f"feature_dim: {name} has no dimension {feature_dim!r}, only {cube.dims}.{hint}")
    stored = cube
    cube = _decoded(stored, origin)
    grid = _grid(cube, tuple(dim for dim in cube.dims if dim != feature_dim))
    names = distinct([str(v) for v in cube[feature_dim].values]) if feature_dim in cube.coords else None
    rows = flattened(cube, grid, feature_dim)
    lazy = isinstance(rows, da.Array)
    source = Source(rows, name, tuple(names) if names else None, grid=grid, lazy=lazy, in_memory=not lazy)
    if isinstance(feature_dim, str) and not re.fullmatch(r"(phony_)?dim_\d+", feature_dim):  # xarray's, by position
        source = dataclasses.replace(source, feature_dim=feature_dim)
    exact_ids = None
    if options.id_column is not None:
        exact_ids = cf.id_reader(flattened(stored, grid, feature_dim), stored.attrs)
    return choose_columns(source, options, exact_ids) if rows.shape[1] else source


def _refuse_amounts(variable: xr.DataArray, name: str) -> None:
    from mskm_dask._read.tables.numbers import is_amount

    head = variable[(slice(2000), *[0] * (variable.ndim - 1))].values.tolist()
    if 2 * len(amounts := [cell for cell in head if isinstance(cell, str) and is_amount(cell)]) > len(head):
        raise InputError(
            f"{name}, variable {variable.name!r}: {amounts[0]!r} is not a number. Remove the currency or percent "
            f"signs, or leave the variable out with {option('drop', [str(variable.name)])}."
        )


def from_dataset(dataset: xr.Dataset, name: str, options: ReadOptions, origin: cf.Origin | None = None) -> Source:
    """The variables are the features, unless `variable` or `feature_dim` points to a single cube."""
    names = [str(key) for key in dataset.data_vars]
    if options.variable is not None:
        if options.variable not in dataset:
            raise InputError(f"variable: {name} has no {options.variable!r}.{nearest_hint(options.variable, names)}")
        return _from_data_array(dataset[options.variable], name, options, origin)
    bounds = cf.bounds(dataset)
    if options.feature_dim is not None:
        cubes = [
            key
            for key, cube in dataset.data_vars.items()
            if options.feature_dim in cube.dims and cube.ndim > 1 and key not in bounds
        ]
        if len(cubes) != 1:
            advice = f" Choose one, as in {option('variable', str(cubes[0]))}." if cubes else ""
            raise InputError(f"{name}: {len(cubes)} of {names} have the dimension {options.feature_dim!r}.{advice}")
        return _from_data_array(dataset[cubes[0]], name, options, origin)
    variables = list(dataset.data_vars.values())
    unfit = {j: _UNFIT for j, v in enumerate(variables) if not is_real(v.dtype) or cf.is_time(v.variable)}
    unfit |= {j: f"the bounds of {bounds[v.name]}" for j, v in enumerate(variables) if v.name in bounds}
    unfit |= {j: "a single value" for j, v in enumerate(variables) if v.ndim == 0}
    dims = max((variables[j] for j in select(name, names, unfit, options).features), key=lambda v: v.size).dims
    unfit = {j: "on other dimensions" for j, v in enumerate(variables) if not set(v.dims) <= set(dims)} | unfit
    chosen, grid = select(name, names, unfit, options), _grid(dataset, dims)
    for variable in variables if chosen.every_number else ():
        if variable.size and variable.dtype.kind in "OUT" and chosen.left_out.get(str(variable.name)) == _UNFIT:
            _refuse_amounts(variable, name)
    columns = [without_markers(flattened(_decoded(variables[j], origin), grid), options) for j in chosen.features]
    lazy = any(isinstance(column, da.Array) for column in columns)
    for j, column in zip(chosen.features, columns, strict=True):
        if isinstance(column, np.ndarray):
            check_integers(column, f"Variable {names[j]!r}")
    source = Source(
        da.stack(columns, axis=1) if lazy else Columns(columns),
        name,
        tuple(names[j] for j in chosen.features),
        weights=None if chosen.weight is None else flattened(_decoded(variables[chosen.weight], origin), grid),
        grid=grid,
        lazy=lazy,
        in_memory=not lazy,
        left_out=chosen.left_out,
    )
    if chosen.id is None:
        return source
    stored = flattened(variables[chosen.id], grid)
    warnings = rounding_warnings(np.asarray(stored[:2000]), names[chosen.id]) if stored.dtype.kind == "f" else []
    ids = cf.exact_ids(variables[chosen.id].attrs, stored)
    return dataclasses.replace(source, ids=ids, id_name=names[chosen.id], warnings=tuple(warnings))


def from_xarray(data: Any, options: ReadOptions) -> Source:
    """Open a user's Dataset, DataArray or Variable."""
    if hasattr(data, "data_vars"):
        return from_dataset(with_stored_arrays(data, checked), "X", options)
    if not isinstance(data, xr.DataArray):
        data = xr.DataArray(data)
    return _from_data_array(with_stored_arrays(data, checked), "X", options, None)
