"""Labels in a result store, with their coordinates and ids. Workers write them a chunk at a time."""

import warnings
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.array_spec import ArrayConfig
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from mskm_dask._store.coords import storable
from mskm_dask._store.ids import id_values
from mskm_dask._store.place import Place, at_once
from mskm_dask._store.sliceable import CheckedZarr, as_dask
from mskm_dask._store.zarr_store import PlaceStore
from mskm_dask._types import Array
from mskm_dask._types.source import Grid, RowNames

_CHUNK_LABELS = 2**20
_RESERVED = ("cluster", "feature", "labels", "ids", "centers", "centers_scaled")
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
    chunks, room = [], _CHUNK_LABELS
    for length in reversed(shape):
        chunks.append(max(1, min(length, room)))
        room //= length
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
    return coords, [renamed[dim] for dim in grid.dims]


def _array(store: PlaceStore, name: str) -> Any:
    return zarr.open_array(store, path=name, zarr_format=3, mode="r" if store.read_only else "r+")


def _every_chunk(store: Place, name: str) -> Any:
    """An array that also stores chunks of fill values, so that an absent one is known to be lost."""
    array = _array(PlaceStore(store), name)
    config = ArrayConfig(order="C", write_empty_chunks=True)
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))


def _store_labels(targets: list[CheckedZarr], most: int, block: Array, block_info: Any = None) -> Array:
    """Write one chunk for each model, and count its labels."""
    region = tuple(slice(*span) for span in block_info[0]["array-location"][:-1])
    counts = np.zeros((len(targets), most + 1), np.int64)
    for i, target in enumerate(targets):
        target[region] = block[..., i]
        counts[i] = np.bincount(block[..., i].ravel() + 1, minlength=most + 1)
    return counts[:, 1:].reshape(*[1] * len(region), -1)


def write_labels(stores: list[Place], labels: Any, n_clusters: list[int], names: RowNames) -> list[Array]:
    """Start one store for each column of `labels`, in one pass. Returns the cluster sizes."""
    shape = names.grid.shape if names.grid else labels.shape[:1]
    labels, targets = _regular(as_dask(labels), shape), []
    coords, dims = _coordinates(names.grid)
    draft = _drafted(coords.reset_coords())
    create = partial(
        zarr.open_group(MemoryStore(draft), mode="r+").create_array,
        shape=shape,
        chunks=labels.chunksize[:-1],
        dimension_names=dims,
        compressors=_CODECS,
    )
    others = " ".join(str(name) for name in coords.coords if name not in coords.dims)
    create("labels", dtype=np.int32, fill_value=-1, attributes={"coordinates": others} if others else {})
    if names.ids is not None:
        text = id_values(np.asarray(names.ids[:1])).dtype
        create("ids", dtype=str if text.kind == "T" else text, attributes={"column": names.id_name})
    for store in stores:
        _upload(draft, store)
        targets.append(CheckedZarr(_every_chunk(store, "labels")))
        if names.ids is not None:
            _copy_ids(names.ids, _every_chunk(store, "ids"))
    most = max(n_clusters)
    counts = labels.map_blocks(
        partial(_store_labels, targets, most),
        chunks=(*[1] * len(shape), len(stores) * most),
        meta=np.empty((0,) * labels.ndim, np.int64),
        token="write-labels",
    )
    sizes = counts.sum(axis=tuple(range(len(shape)))).compute().reshape(len(stores), most)
    return [line[:k] for line, k in zip(sizes, n_clusters, strict=True)]


def _copy_ids(ids: Any, target: Any) -> None:
    step, inner = target.chunks[0], int(np.prod(target.shape[1:]))
    for at in range(0, target.shape[0], step):
        values = id_values(np.asarray(ids[at * inner : (at + step) * inner]))
        target[at : at + step] = values.reshape(-1, *target.shape[1:])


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


def read_labels(store: PlaceStore, result: xr.Dataset) -> tuple[da.Array, RowNames]:
    """Flat, lazy labels, and the names of their rows."""
    labels = result["labels"]
    flat = {
        name: as_dask(CheckedZarr(_array(store, name), complete=True)).reshape(-1)
        for name in ("labels", "ids")
        if name in result
    }
    grid = None
    if labels.dims != ("row",) or labels.coords:
        grid = Grid(tuple(map(str, labels.dims)), labels.shape, labels.coords.to_dataset().compute().coords)
    return flat["labels"], RowNames(grid, flat.get("ids"), result["ids"].attrs["column"] if "ids" in flat else None)
