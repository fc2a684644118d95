"""Labels and distances in a result store, with their coordinates and ids. Workers write them a chunk at a time."""

import math
import uuid
import warnings
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.buffer.cpu import Buffer
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from mskm_dask._store.coords import storable
from mskm_dask._store.ids import id_values
from mskm_dask._store.names import portable_name
from mskm_dask._store.place import Place, at_once
from mskm_dask._store.sliceable import CheckedZarr, as_dask
from mskm_dask._store.zarr_store import PlaceStore
from mskm_dask._types import Array
from mskm_dask._types.model import ByRow
from mskm_dask._types.names import RANK, distinct
from mskm_dask._types.source import Grid, RowNames

_CHUNK_LABELS = 2**20
BY_ROW = ("labels", "distances", "ids")
_RESERVED = (*BY_ROW, "cluster", "feature", "centers", "centers_scaled", "exemplars", "exemplar_ids", "exemplar_rank")
_OF_THE_MODEL = (
    *("cluster_sizes", "cluster_weights", "cluster_costs", "stream_weights", "scaling_offset", "scaling_factor"),
    *("cost_history", "history_stage", "history_step", "init_centers", "init_cluster"),
)
_GIVEN_NAME = "mskm_given_name"  # the attribute of a coordinate that is stored under another
_CODECS = (ZstdCodec(), Crc32cCodec())
_METADATA = "zarr.json"

Draft = dict[str, Any]  # a store in memory: zarr makes a dozen requests for each array that it creates


def _drafted(dataset: xr.Dataset) -> Draft:
    draft: Draft = {}
    encoding = {name: {"compressors": _CODECS} for name in dataset.variables}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not have a Zarr V3 specification")
        dataset.to_zarr(MemoryStore(draft), zarr_format=3, consolidated=False, encoding=encoding)
    return draft


def _upload(draft: Draft, store: Place) -> None:
    at_once(lambda key: (store / key).write(draft[key].to_bytes()), draft)


def _regular(values: da.Array, shape: tuple[int, ...]) -> Any:
    """Flat values on their grid, in equal chunks that follow the order of the rows."""
    chunks = []
    labels_left = min(max(_CHUNK_LABELS, math.prod(shape) // 1024), 16 * _CHUNK_LABELS)  # few enough tasks
    labels_left //= math.prod(values.shape[1:])
    for length in reversed(shape):
        chunks.append(max(1, min(length, labels_left)))
        labels_left //= max(1, length)
    return values.reshape(*shape, *values.shape[1:]).rechunk((*reversed(chunks), *values.shape[1:]), method="tasks")


def _coordinates(grid: Grid | None) -> tuple[xr.Dataset, list[str]]:
    """The coordinates as they are stored, and the dimensions of the labels."""
    if grid is None:
        return xr.Dataset(), ["row"]
    coords = storable(grid.coords.to_dataset())
    renamed = {name: f"data_{name}" if name in _RESERVED else str(name) for name in (*grid.dims, *coords.coords)}
    coords = coords.rename(
        {old: new for old, new in renamed.items() if old != new and (old in coords or old in coords.dims)}
    )
    dims = [renamed[dim] for dim in grid.dims]
    folders = _folder_names([str(name) for name in coords.coords], dims)
    coords = coords.rename(folders)
    for given, folder in folders.items():
        coords[folder].attrs[_GIVEN_NAME] = given
    return coords, [folders.get(dim, dim) for dim in dims]


def _folder_names(coordinates: list[str], dims: list[str]) -> dict[str, str]:
    """Other names for the coordinates whose own cannot be that of a folder in the store, on one system or another."""
    taken = [*_RESERVED, *_OF_THE_MODEL, _METADATA, *(dim for dim in dims if dim not in coordinates)]
    folders = {}
    for position, name in enumerate(coordinates):
        folder = portable_name(name, taken, prefix="data_")
        if folder != name:
            folder = portable_name(name, [*taken, *coordinates[position + 1 :]], prefix="data_")
            folders[name] = folder
        taken.append(folder)
    return folders


def _array(store: PlaceStore, name: str) -> Any:
    return zarr.open_array(store, path=name, zarr_format=3, mode="r" if store.read_only else "r+")


def _every_chunk(store: Place, name: str) -> Any:
    """An array that also stores chunks of fill values, so that an absent one is known to be lost."""
    array = _array(PlaceStore(store), name)
    config: Any = {"order": "C", "write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))


class Written(NamedTuple):
    sizes: Array  # of the clusters
    picked: Array | None  # the ids of the exemplars


def _store_chunk(targets: list[list[CheckedZarr]], most: int, *blocks: Array, block_info: Any = None) -> Array:
    """Write a chunk of each array of each model, and count its labels."""
    region = tuple(slice(*span) for span in block_info[0]["array-location"])
    counts, rest = np.zeros((len(targets), most + 1), np.int64), list(blocks)
    for i, arrays in enumerate(targets):
        counts[i] = np.bincount(rest[0].ravel() + 1, minlength=most + 1)
        for array in arrays:
            array[region] = rest.pop(0)
    return counts[:, 1:].reshape(*[1] * len(region), -1)


def write_labels(
    stores: list[Place], by_row: list[ByRow], n_clusters: list[int], names: RowNames, exemplars: list[Array | None]
) -> list[Written]:
    """Start a store for each model, in one pass. Labels with a second axis are each row's several nearest centres."""
    shape = names.grid.shape if names.grid else by_row[0].labels.shape[:1]
    arrays = [_regular(as_dask(values), shape) for pair in by_row for values in pair if values is not None]
    kinds, targets, picked = BY_ROW[: len(arrays) // len(stores)], [], []
    coords, dims = _coordinates(names.grid)
    draft = _drafted(coords.reset_coords())
    create = partial(zarr.open_group(MemoryStore(draft), mode="r+").create_array, compressors=_CODECS)
    others = " ".join(str(name) for name in coords.coords if name not in coords.dims)
    ndim = arrays[0].ndim
    rank_dim = distinct([*dims, *map(str, coords.coords), RANK])[-1]
    for name, array, fill in zip(kinds, arrays, (-1, np.nan), strict=False):
        create(
            name,
            shape=array.shape,
            chunks=array.chunksize,
            dimension_names=[*dims, rank_dim][:ndim],
            dtype=array.dtype,
            fill_value=fill,
            attributes={"coordinates": others} if others else {},
        )
    if names.ids is not None:
        text = id_values(np.asarray(names.ids[:1])).dtype
        create(
            "ids",
            shape=shape,
            chunks=arrays[0].chunksize[: len(shape)],
            dimension_names=dims,
            dtype=str if text.kind == "T" else text,
            attributes={"column": names.id_name},
        )
    for store, wanted in zip(stores, exemplars, strict=True):
        _upload(draft, store)
        targets.append([CheckedZarr(_every_chunk(store, name)) for name in kinds])
        picked.append(None if names.ids is None else _copy_ids(names.ids, _every_chunk(store, "ids"), wanted))
    most = max(n_clusters)
    counts = da.map_blocks(
        partial(_store_chunk, targets, most),
        *arrays,
        new_axis=ndim,
        chunks=(*[1] * ndim, len(stores) * most),
        meta=np.empty((0,) * (ndim + 1), np.int64),
        name=f"write-labels-{uuid.uuid4().hex}",
    )
    sizes = counts.sum(axis=tuple(range(ndim))).compute().reshape(len(stores), most)
    return [Written(line[:k], ids) for line, k, ids in zip(sizes, n_clusters, picked, strict=True)]


def _copy_ids(ids: Any, target: Any, wanted: Array | None) -> Array | None:
    """Gives those at the wanted positions; for −1, empty text or zero."""
    step, inner = target.chunks[0], int(np.prod(target.shape[1:]))
    picked = None if wanted is None else np.zeros(wanted.shape, target.dtype)
    for at in range(0, target.shape[0], step):
        values = id_values(np.asarray(ids[at * inner : (at + step) * inner]))
        target[at : at + step] = values.reshape(-1, *target.shape[1:])
        if wanted is not None and picked is not None:
            here = (wanted >= at * inner) & (wanted < at * inner + len(values))
            picked[here] = values[wanted[here] - at * inner]
    return picked


def finish_store(store: Place, rest: xr.Dataset) -> None:
    """Add the other variables and attributes, and the index of them all that lets xarray open it quietly."""
    draft = _drafted(rest)
    earlier = [key for key in store.files() if key.endswith(f"/{_METADATA}")]
    whole = {key: Buffer.from_bytes((store / key).read()) for key in earlier} | draft
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|.*does not have a Zarr V3 specification")
        zarr.consolidate_metadata(MemoryStore(whole))
    _upload({key: whole[key] for key in draft}, store)


def thumbnail(store: Place, side: int = 600) -> Array | None:
    """The labels on their last two dimensions, thinned; None if they are no image."""
    labels: Any = _array(PlaceStore(store), "labels")
    if labels.ndim < 2:
        return None
    every = slice(None, None, -(-max(labels.shape[-2:]) // side))
    return np.asarray(labels[(*[0] * (labels.ndim - 2), every, every)])


def _grid_of(labels: xr.DataArray) -> Grid:
    """With the coordinates under the names that they were given."""
    coords = labels.coords.to_dataset().compute().copy()
    renamed = [name for name in coords.coords if _GIVEN_NAME in coords[name].attrs]
    given = {name: coords[name].attrs.pop(_GIVEN_NAME) for name in renamed}
    dims = tuple(str(given.get(dim, dim)) for dim in labels.dims)
    return Grid(dims, labels.shape, coords.rename(given).coords)


def read_labels(store: PlaceStore, result: xr.Dataset) -> tuple[ByRow, RowNames]:
    """Flat and lazy, with the names of their rows."""
    spaced = [name for name in result.data_vars if len(str(name).split()) > 1]  # xarray takes those for two names
    labels = result.set_coords(spaced)["labels"]
    flat = {
        name: as_dask(CheckedZarr(_array(store, name), complete=True)).reshape(-1)
        for name in BY_ROW
        if name in result.data_vars  # in version 1, a coordinate could be named `distances`
    }
    grid = None
    if labels.dims != ("row",) or labels.coords:
        grid = _grid_of(labels)
    names = RowNames(grid, flat.get("ids"), result["ids"].attrs["column"] if "ids" in flat else None)
    return ByRow(flat["labels"], flat.get("distances")), names
