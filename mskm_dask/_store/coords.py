"""Coordinates of any type, in a form that zarr stores and xarray opens again."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

# Attributes that xarray would apply when it opens the store, to values that are decoded already.
_ENCODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "dtype", "coordinates")


def _survives(variable: xr.Variable) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            encoded = xr.conventions.encode_cf_variable(variable)
            xr.conventions.decode_cf_variable("coordinate", encoded).load()
    except Exception:  # each of xarray's coders has errors of its own
        return False
    return isinstance(encoded.dtype, np.dtype) and encoded.dtype.kind in "biufSUT"


def _storable(variable: xr.Variable) -> xr.Variable:
    attrs: dict[str, Any] = {
        str(key): value
        for key, value in variable.attrs.items()
        if isinstance(value, str | int | float | np.integer | np.floating) and key not in _ENCODING
    }
    values = np.asarray(variable.values)
    if _survives(plain := xr.Variable(variable.dims, values, attrs)):
        return plain
    attrs = {f"original_{key}" if key in ("units", "calendar") else key: value for key, value in attrs.items()}
    if _survives(plain := xr.Variable(variable.dims, values, attrs)):  # such as months since a date
        return plain
    return xr.Variable(variable.dims, np.array(list(map(str, values.flat)), object).reshape(values.shape), attrs)


def storable(coords: xr.Dataset) -> xr.Dataset:
    """What zarr has no type for, such as intervals, becomes text. A MultiIndex becomes its levels."""
    stacked = [dim for dim in coords.dims if dim in coords.indexes and coords.indexes[dim].nlevels > 1]
    variables = coords.reset_index(stacked).compute().variables
    return xr.Dataset(coords={name: _storable(variable) for name, variable in variables.items()})
