"""The CF conventions of NetCDF: what marks a missing value, how values are packed, and what is no data.

xarray applies stated fill values, scales and offsets. Valid ranges and default fill values are added here.
"""

import enum
import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from mskm_dask._store.ids import TEXT_IDS, id_values
from mskm_dask._store.sliceable import as_dask
from mskm_dask._types import Array
from mskm_dask._types.source import EXACT_INTEGERS

_FILLS, _PACKING = ("_FillValue", "missing_value"), ("scale_factor", "add_offset")
_RANGES = ("valid_range", "valid_min", "valid_max")
# What NetCDF leaves where nothing was written. Bytes have none.
_DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}


class Origin(enum.Enum):
    MEMORY = enum.auto()  # where attributes may be left over from before a calculation
    STORE = enum.auto()  # zarr or plain HDF5, where the largest integer is a value like any other
    NETCDF = enum.auto()


def origin_of(variable: xr.Variable) -> Origin:
    """Of a variable that the user opened. xarray drops the encoding when the values change."""
    if "compressors" in variable.encoding or any(str(dim).startswith("phony_dim") for dim in variable.dims):
        return Origin.STORE
    if "source" in variable.encoding or "dtype" in variable.encoding:
        return Origin.NETCDF
    return Origin.STORE if any(key in variable.attrs for key in (*_FILLS, *_PACKING)) else Origin.MEMORY


def bounds(dataset: xr.Dataset) -> dict[Hashable, Hashable]:
    """The variables that hold the edges of cells, each with the coordinate that it belongs to."""
    named = ((v.attrs | v.encoding, name) for name, v in dataset.variables.items())
    return {
        facts[key]: name
        for facts, name in named
        for key in ("bounds", "climatology")
        if isinstance(facts.get(key), str)
    }


def is_time(variable: xr.Variable) -> bool:
    return " since " in str(variable.attrs.get("units", ""))


def _unpacked(variable: xr.Variable) -> xr.Variable:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multiple fill values")
        return xr.conventions.decode_cf_variable("values", variable, decode_times=False, decode_timedelta=False)


def _is_wide_integer(dtype: np.dtype[Any], attrs: Mapping[Any, Any]) -> bool:
    """Whether values are integers that a fill value would turn to floats, which cannot hold them all."""
    has_fill = any(key in attrs for key in _FILLS)
    return dtype.kind in "iu" and dtype.itemsize == 8 and has_fill and not any(key in attrs for key in _PACKING)


def _has_huge_values(stored: xr.Variable) -> bool:
    values = stored.values[~np.isin(stored.values, _fills_of(stored.attrs, stored.dtype))]
    return bool((np.abs(values) >= EXACT_INTEGERS).any())


def _as_coordinate(ids: Array) -> Array:
    return ids.astype(object) if ids.dtype == TEXT_IDS else ids


def with_coordinates(stored: xr.Dataset) -> xr.Dataset:
    """Decode text and coordinates. Times that no library can decode stay numbers, with their units."""
    dataset = xr.decode_cf(stored, mask_and_scale=False, decode_times=False, decode_timedelta=False)
    decoded = {}
    for name, coord in dataset.coords.variables.items():
        decoded[name] = _unpacked(coord.to_base_variable())
        if _is_wide_integer(coord.dtype, coord.attrs) and _has_huge_values(coord):
            attrs = {key: value for key, value in coord.attrs.items() if key not in _FILLS}
            decoded[name] = xr.Variable(coord.dims, _as_coordinate(exact_ids(coord.attrs, coord.values)), attrs)
        if is_time(coord):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    decoded[name] = xr.conventions.decode_cf_variable(name, coord.to_base_variable().compute()).load()
            except Exception:  # pandas and cftime each have errors of their own
                continue
    return dataset.assign_coords(decoded)


def _invalid_marks(variable: xr.Variable, origin: Origin) -> tuple[Any, Any, Any]:
    """For unpacked values: the least and the greatest that are valid, and the interval of a default fill value."""
    attrs, encoding = variable.attrs, variable.encoding
    stored, packed = np.dtype(encoding.get("dtype", variable.dtype)), any(key in encoding for key in _PACKING)
    scale, offset = (np.ravel(encoding.get(key, plain))[0].item() for key, plain in zip(_PACKING, (1, 0), strict=True))
    slack = abs(scale) / 2 if packed and stored.kind in "iu" else 0  # unpacking rounds
    stated: Any = [*np.ravel(attrs.get("valid_range", ())), None][:2]
    stated = [attrs.get("valid_min"), attrs.get("valid_max")] if stated[-1] is None else stated
    limits: list[Any] = [np.ravel(limit)[0] for limit in stated]
    limits = [limit if isinstance(limit, np.number) else None for limit in limits]
    if "_Unsigned" in encoding and stored.kind == "i":
        limits = [limit if limit is None or limit >= 0 else int(limit) + 256**stored.itemsize for limit in limits]
    in_own_units = stored.kind in "iu" and any(isinstance(limit, float | np.floating) for limit in limits)
    if packed and not in_own_units:
        limits = [None if limit is None else float(limit) * scale + offset for limit in limits][
            :: -1 if scale < 0 else 1
        ]
    low, high = (
        None if limit is None else limit + sign * slack * (not in_own_units)
        for limit, sign in zip(limits, (-1, 1), strict=True)
    )
    fill = _DEFAULT_FILLS.get(stored.name)
    applies = origin is Origin.NETCDF or stored.kind == "f" or packed
    if fill is None or not applies or encoding.get("_FillValue") is not None or "_Unsigned" in encoding:
        return low, high, None
    centre = fill * scale + offset if packed else fill
    slack = abs(centre) * 1e-6 if stored.kind == "f" else slack
    return low, high, (centre - slack, centre + slack)


def _without_invalid(low: Any, high: Any, fill: Any, values: Array) -> Array:
    """Integers are masked and not made floats, so that data without invalid values keeps its type."""
    cast = values.dtype.type if values.dtype.kind == "f" else lambda limit: limit  # a limit of 0.1 admits float32's
    with np.errstate(over="ignore"):
        bad = np.zeros(values.shape, bool) if fill is None else (values >= fill[0]) & (values <= fill[1])
        bad |= (False if low is None else values < cast(low)) | (False if high is None else values > cast(high))
    if not bad.any():
        return values
    return np.where(bad, np.nan, values) if values.dtype.kind == "f" else np.ma.masked_array(values, bad)


def decoded(variable: xr.Variable, origin: Origin | None = None) -> xr.Variable:
    """The values in their own units, with NaN or a mask where they are missing. Lazy for a Dask array."""
    if variable.dtype.kind not in "iuf":
        return variable
    origin, variable = origin or origin_of(variable), _unpacked(variable.to_base_variable())
    if (
        origin is Origin.MEMORY
        or variable.dtype.kind == "b"
        or (marks := _invalid_marks(variable, origin)) == (None,) * 3
    ):
        return variable
    data, mask = variable.data, partial(_without_invalid, *marks)
    if isinstance(data, da.Array):
        return variable.copy(data=data.map_blocks(mask, meta=np.empty((0,) * data.ndim, data.dtype)))
    return variable.copy(data=mask(data))


def decoded_array(array: Any, attrs: Mapping[str, Any], *, default_fill: bool = False) -> Any:
    """A bare stored array, which stays as it is unless its attributes say otherwise."""
    stated = {key: np.squeeze(attrs[key])[()] for key in (*_FILLS, *_PACKING, *_RANGES, "_Unsigned") if key in attrs}
    fill = stated.get("_FillValue")
    is_nan = isinstance(fill, np.floating) and bool(np.isnan(fill))
    if len(stated) == is_nan and not (default_fill and fill is None and array.dtype.kind == "f"):
        return array
    dims = [f"dim_{i}" for i in range(len(array.shape))]
    return decoded(xr.Variable(dims, as_dask(array), stated), Origin.STORE).data


def _ids(fills: Array, dtype: np.dtype[Any] | None, values: Array) -> Array:
    flat = values.ravel()
    ids = id_values(np.ma.masked_array(flat, np.isin(flat, fills)) if len(fills) else flat)
    return ids.astype(dtype or ids.dtype).reshape(values.shape)


def _fills_of(attrs: Mapping[Any, Any], dtype: np.dtype[Any]) -> Array:
    """In the type of the values, since a comparison as floats would take their neighbours for them too."""
    fills = [fill for key in _FILLS for fill in np.ravel(attrs.get(key, ())).tolist() if not isinstance(fill, str)]
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        fills = [fill for fill in fills if limits.min <= fill <= limits.max]
    return np.array(fills, dtype) if dtype.kind in "iuf" else np.empty(0)


def exact_ids(attrs: Mapping[Any, Any], values: Any) -> Any:
    """`values` are those of a variable that is not decoded, since that would turn integers to floats."""
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return id_values(np.asarray(values.astype(object)))
    fills = _fills_of(attrs, values.dtype)
    if not isinstance(values, da.Array):
        return _ids(fills, None, values)
    whole = values.dtype.kind in "iu" and not (len(fills) and da.isin(values, fills).any().compute())
    dtype = id_values(np.empty(0, values.dtype)).dtype if whole else TEXT_IDS
    return values.map_blocks(partial(_ids, fills, dtype), meta=np.empty(0, dtype))


def id_reader(rows: Any, attrs: Mapping[Any, Any]) -> Callable[[int], Any] | None:
    """For stored rows that decoding would round: a function that gives one of their columns as ids."""
    if not _is_wide_integer(rows.dtype, attrs):
        return None
    return lambda column: exact_ids(attrs, (rows if isinstance(rows, np.ndarray) else as_dask(rows))[:, column])
