"""zarr arrays and groups, wherever they are."""

import base64
import contextlib
import dataclasses
import struct
import urllib.parse
from contextlib import AbstractContextManager
from typing import Any

import xarray as xr
import zarr

from mskm_dask._errors import InputError, nearest_hint
from mskm_dask._read.annotated import anndata
from mskm_dask._read.arrays.datasets import from_stored_dataset, only_group, refuse_sparse
from mskm_dask._read.arrays.raw import choose_array
from mskm_dask._read.errors import Empty
from mskm_dask._read.files import File, is_web
from mskm_dask._read.finding import natural_order
from mskm_dask._read.memory import cf
from mskm_dask._read.memory.arrays import choose_columns
from mskm_dask._read.memory.cubes import from_dataset
from mskm_dask._read.options import ReadOptions
from mskm_dask._store import row_store
from mskm_dask._store.sliceable import CheckedZarr, as_dask
from mskm_dask._store.zarr_fsspec import read_only_store
from mskm_dask._types.source import Source, check_table

_DIMENSIONS = "_ARRAY_DIMENSIONS"  # where xarray keeps their names in format 2
_VARYING_CHUNKS = "array.rectilinear_chunks"


def _dimensions(array: Any) -> tuple[str, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(_DIMENSIONS) or ()
    return tuple(names) if all(names) else ()


def _attributes(array: Any) -> dict[str, Any]:
    """With the fill value as NetCDF has it. xarray puts it in the metadata of format 2, and encodes it in format 3."""
    attrs = {key: value for key, value in array.attrs.items() if key != _DIMENSIONS}
    if array.dtype.kind not in "iuf":
        attrs.pop("_FillValue", None)
    elif isinstance(fill := attrs.get("_FillValue"), str):
        is_word = fill.lower().lstrip("-") in ("nan", "inf", "infinity")
        attrs["_FillValue"] = float(fill) if is_word else struct.unpack("<d", base64.standard_b64decode(fill))[0]
    elif array.metadata.zarr_format == 2 and _DIMENSIONS in array.attrs and array.metadata.fill_value is not None:
        attrs.setdefault("_FillValue", array.metadata.fill_value)
    return attrs


def _variable(array: Any, dims: tuple[str, ...]) -> xr.Variable:
    """Return an array as a lazy variable of xarray."""
    stored = CheckedZarr(array)
    return xr.Variable(dims, as_dask(stored) if array.size and array.ndim else stored[...], _attributes(array))


def _from_array(array: Any, name: str, options: ReadOptions) -> Source:
    """A table stays a bare store, which is the quickest to read, unless its values need decoding."""
    dims = _dimensions(array)
    if array.shape[:1] == (0,):
        raise Empty(f"{name} is empty: 0 sample(s) (shape={array.shape}) while a minimum of 1 is required.")
    if dims and (array.ndim > 2 or options.feature_dim or options.fitted_dim in dims[:-1]):
        dataset = xr.Dataset({"values": _variable(array, dims)})
        return from_dataset(dataset, name, dataclasses.replace(options, variable="values"), cf.Origin.STORE)
    rows = cf.decoded_array(CheckedZarr(array), _attributes(array), default_fill=bool(dims))
    exact_ids = cf.id_reader(CheckedZarr(array), _attributes(array))
    return choose_columns(check_table(Source(rows, name, lazy=True)), options, exact_ids)


def _members(group: Any, name: str, variable: str | None) -> dict[str, Any]:
    """A web server may list nothing. Then a named array is still found, with the coordinates of its dimensions."""
    found: dict[str, Any] = {}
    with contextlib.suppress(FileNotFoundError):
        found = dict(group.members())
    if variable and variable not in found and (node := group.get(variable)) is not None:
        dims = _dimensions(node) if isinstance(node, zarr.Array) else ()
        found |= {variable: node} | {dim: group[dim] for dim in dims if dim in group}
    if not found:
        raise InputError(
            f"{name} is a zarr group with no arrays that can be listed. Set `variable` to one, or consolidate its "
            "metadata with zarr.consolidate_metadata."
        )
    return dict(sorted(found.items(), key=lambda item: natural_order(item[0])))  # a store lists them in any order


def _from_group(group: Any, name: str, options: ReadOptions) -> Source:
    if row_store.VERSION_KEY in group.attrs:
        return choose_columns(row_store.open_rows(group, name), options)
    if annotated := anndata.from_group(group, name, options, CheckedZarr, None):
        return annotated
    first, _, rest = (options.variable or "").strip("/").partition("/")
    members = _members(group, name, first)
    arrays = {key: node for key, node in members.items() if isinstance(node, zarr.Array)}
    if first and first not in members:
        raise InputError(f"variable: {name} has no {first!r}.{nearest_hint(first, members)}")
    if first and first not in arrays:
        return _from_group(members[first], name, dataclasses.replace(options, variable=rest or None))
    if not arrays:
        inner = {path: node for path, node in group.members(max_depth=None) if isinstance(node, zarr.Group)}
        path = only_group(name, {path: list(node.array_keys()) for path, node in sorted(inner.items())})
        return _from_group(inner[path], name, options)
    refuse_sparse(name, arrays)
    options = dataclasses.replace(options, variable=first or None)
    if all(_dimensions(array) or array.ndim == 0 for array in arrays.values()):
        variables = {key: _variable(array, _dimensions(array)) for key, array in arrays.items()}
        return from_stored_dataset(xr.Dataset(variables, attrs=dict(group.attrs)), name, options)
    shapes = {key: array.shape for key, array in arrays.items()}
    if first or len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        return _from_array(arrays[choose_array(name, shapes, options)], name, options)
    columns = xr.Dataset({key: _variable(array, ("row",)) for key, array in arrays.items()})
    return dataclasses.replace(from_dataset(columns, name, options, cf.Origin.STORE), grid=None)


def from_node(node: Any, name: str, options: ReadOptions) -> Source:
    return (_from_group if isinstance(node, zarr.Group) else _from_array)(node, name, options)


def _store(file: File) -> Any:
    """Return what zarr opens for a file."""
    if file.is_local:
        return file.path
    fs, path = file.fs, file.path
    if is_web(path) and "?" in path:  # the query goes after each key
        path, _, query = path.partition("?")
        params = [list(pair) for pair in urllib.parse.parse_qsl(query, keep_blank_values=True)]
        fs = type(fs)(**fs.storage_options | {"params": params, "encoded": False})
    return read_only_store(fs, path)


def _varying_chunks_allowed() -> AbstractContextManager[Any]:
    """Let zarr open arrays whose chunks vary in size, which it does from 3.2 on, and only when told to."""
    if zarr.config.get(_VARYING_CHUNKS, None) is False:
        allowed: AbstractContextManager[Any] = zarr.config.set({_VARYING_CHUNKS: True})
        return allowed
    return contextlib.nullcontext()


def read(file: File, options: ReadOptions) -> Source:
    """Open the zarr array or group at a path or a URL."""
    try:
        with _varying_chunks_allowed():
            return from_node(zarr.open(_store(file), mode="r"), file.name, options)
    except ValueError as error:
        if isinstance(error, InputError) or "rectilinear" not in str(error):
            raise
        raise InputError(
            f"{file.name} has chunks of varying size, which zarr {zarr.__version__} cannot read. "
            "Install zarr 3.2 or later, which needs Python 3.12."
        ) from None
