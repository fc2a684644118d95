"""Labels in a result store, with their coordinates and ids. Workers write them a chunk at a time."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from mskm_dask._store.row_store import id_values
from mskm_dask._store.sliceable import CheckedZarr, as_dask
from mskm_dask._types import Array
from mskm_dask._types.source import Grid, RowNames

_CHUNK_LABELS = 2**20
_RESERVED = ("cluster", "feature", "labels", "ids", "centers", "centers_scaled")


def _regular(values: da.Array, shape: tuple[int, ...]) -> Any:
    """Flat values on their grid, in equal chunks that follow the order of the rows."""
    chunks, room = [], _CHUNK_LABELS
    for length in reversed(shape):
        chunks.append(max(1, min(length, room)))
        room //= length
    return values.reshape(*shape, *values.shape[1:]).rechunk((*reversed(chunks), *values.shape[1:]), method="tasks")


def _write_coords(store: Path, grid: Grid | None) -> tuple[list[str], list[str]]:
    """Start the store. Returns the dimensions of the labels and their coordinates that are no dimensions."""
    if grid is None:
        zarr.create_group(store)
        return ["row"], []
    coords = grid.coords.to_dataset().drop_encoding()
    stacked = [dim for dim in coords.dims if dim in coords.indexes and coords.indexes[dim].nlevels > 1]
    renamed = {name: f"data_{name}" if name in _RESERVED else str(name) for name in (*grid.dims, *coords.coords)}
    coords = coords.reset_index(stacked).compute()
    coords = coords.rename(
        {old: new for old, new in renamed.items() if old != new and (old in coords or old in coords.dims)}
    )
    for coord in coords.coords.values():
        coord.attrs = {
            key: value for key, value in coord.attrs.items() if isinstance(value, str | int | float | np.number)
        }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not have a Zarr V3 specification")
        coords.reset_coords().to_zarr(store, zarr_format=3, consolidated=False)
    return [renamed[dim] for dim in grid.dims], [str(name) for name in coords.coords if name not in coords.dims]


def _store_labels(targets: list[CheckedZarr], most: int, block: Array, block_info: Any = None) -> Array:
    """Write one chunk for each model, and count its labels."""
    region = tuple(slice(*span) for span in block_info[0]["array-location"][:-1])
    counts = np.zeros((len(targets), most + 1), np.int64)
    for i, target in enumerate(targets):
        target[region] = block[..., i]
        counts[i] = np.bincount(block[..., i].ravel() + 1, minlength=most + 1)
    return counts[:, 1:].reshape(*[1] * len(region), -1)


def write_labels(stores: list[Path], labels: Any, n_clusters: list[int], names: RowNames) -> list[Array]:
    """Start one store for each column of `labels`, in one pass. Returns the cluster sizes."""
    shape = names.grid.shape if names.grid else labels.shape[:1]
    labels, targets = _regular(as_dask(labels), shape), []
    for store in stores:
        dims, coordinates = _write_coords(store, names.grid)
        create = partial(
            zarr.open_group(store.absolute(), mode="r+").create_array,
            shape=shape,
            chunks=labels.chunksize[:-1],
            dimension_names=dims,
            config={"write_empty_chunks": True},
        )
        attributes: dict[str, Any] = {"coordinates": " ".join(coordinates)} if coordinates else {}
        targets.append(CheckedZarr(create("labels", dtype=np.int32, fill_value=-1, attributes=attributes)))
        if names.ids is not None:
            text = id_values(np.asarray(names.ids[:1])).dtype
            target = create("ids", dtype=str if text.kind == "T" else text, attributes={"column": names.id_name})
            _copy_ids(names.ids, target)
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


def finish_store(store: Path, rest: xr.Dataset) -> None:
    """Add the other variables and attributes, and the index of them all that lets xarray open it quietly."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        rest.to_zarr(store, mode="a", zarr_format=3, consolidated=True)


def thumbnail(store: Path, side: int = 600) -> Array | None:
    """The labels on their last two dimensions, thinned; None if they are no image."""
    labels: Any = zarr.open_array(store / "labels", mode="r")
    if labels.ndim < 2:
        return None
    every = slice(None, None, -(-max(labels.shape[-2:]) // side))
    return np.asarray(labels[(*[0] * (labels.ndim - 2), every, every)])


def read_labels(store: Path, result: xr.Dataset) -> tuple[da.Array, RowNames]:
    """Flat, lazy labels, and the names of their rows."""
    group, labels = zarr.open_group(store.absolute(), mode="r"), result["labels"]
    flat = {
        name: as_dask(CheckedZarr(group[name], complete=True)).reshape(-1)
        for name in ("labels", "ids")
        if name in group
    }
    grid = None
    if labels.dims != ("row",) or labels.coords:
        grid = Grid(tuple(map(str, labels.dims)), labels.shape, labels.coords.to_dataset().compute().coords)
    return flat["labels"], RowNames(grid, flat.get("ids"), result["ids"].attrs["column"] if "ids" in flat else None)
