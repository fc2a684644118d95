"""Whether a source can be read where the passes run, and by what means."""

import dataclasses
import mmap
import os
import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import xxhash
from dask.utils import format_bytes

from mskm_dask._errors import InputError
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import is_dask
from mskm_dask._types.source import Source

_ANY_CHUNK_BYTES = 32 * 2**20  # no larger than a block, and so never refused
_PROBES = 8


@dataclass(frozen=True)
class _ByPath:
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def _read(self, rows: slice) -> Array:
        raise NotImplementedError

    def __getitem__(self, rows: slice) -> Array:
        try:
            return self._read(rows)
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"A worker cannot read {self.path}, which others could at the start: {error}") from None


@dataclass(frozen=True)
class _Mapped(_ByPath):
    """Mapped anew for each read, so that its pages do not pile up in the worker."""

    offset: int
    strides: tuple[int, ...]

    def _read(self, rows: slice) -> Array:
        whole = np.memmap(self.path, np.uint8, "r")
        return np.array(np.ndarray(self.shape, self.dtype, whole, self.offset, self.strides)[rows])


@dataclass(frozen=True)
class _Hdf5(_ByPath):
    name: str
    chunks: tuple[int, ...] | None

    def _read(self, rows: slice) -> Array:
        import h5py

        with h5py.File(self.path, "r") as file:
            return np.asarray(file[self.name][rows])


def _by_path(rows: Any) -> _ByPath | None:
    """Only for a file whose content is that of the array: not for a private copy, or one that is open for writing."""
    if type(rows).__module__.startswith("h5py") and rows.file.mode == "r":
        return _Hdf5(os.path.abspath(rows.file.filename), rows.shape, rows.dtype, rows.name, rows.chunks)
    mapped = rows
    while isinstance(mapped, np.ndarray) and not isinstance(mapped.base, mmap.mmap):
        mapped = mapped.base
    if np.ma.isMaskedArray(rows) or not isinstance(mapped, np.memmap) or not mapped.filename or mapped.mode == "c":
        return None
    mapped.flush()
    offset = mapped.offset + rows.ctypes.data - mapped.ctypes.data
    return _Mapped(os.path.abspath(mapped.filename), rows.shape, rows.dtype, offset, rows.strides)


def _probe(rows: Any) -> int | None:
    """Tells the file from another at its path."""
    n, found = rows.shape[0], xxhash.xxh3_64()
    try:
        for at in np.linspace(0, max(0, n - _PROBES), _PROBES, dtype=int):
            found.update(np.asarray(rows[at : at + _PROBES]).tobytes())
    except InputError:
        return None
    return found.intdigest()


def _can_travel(rows: Any) -> bool:
    try:
        cloudpickle.dumps(rows)
    except (TypeError, pickle.PicklingError):
        return False
    return True


def readable_by_workers(source: Source, scheduler: Scheduler) -> tuple[Source, Scheduler]:
    """Workers read a mapped or open file by its path, if they all see it. What cannot be sent stays on this process."""
    client = scheduler.client
    if client and (file := _by_path(source.rows)) and set(client.run(_probe, file).values()) == {_probe(source.rows)}:
        return dataclasses.replace(source, rows=file, in_memory=False), scheduler
    if scheduler.in_process or source.lazy or source.in_memory or _can_travel(source.rows):
        return source, scheduler
    return source, Scheduler(local=True)


def _stores(rows: Any) -> Iterator[Any]:
    """The stored arrays behind Dask's, xarray's and our own wrappers."""
    if is_dask(rows):
        for name, layer in rows.dask.layers.items():
            if str(name).startswith("original-"):
                for value in layer.values():
                    yield from _stores(getattr(value, "value", value))
    elif type(rows).__module__.startswith("xarray.backends") and hasattr(rows, "get_array"):
        yield rows.get_array()
    elif hasattr(type(rows), "compressors") or hasattr(type(rows), "compression"):
        yield rows
    elif (inner := getattr(rows, "array", None)) is not None:
        yield from _stores(inner)


def refuse_huge_chunks(source: Source, scheduler: Scheduler) -> None:
    """A compressed chunk is decoded whole, however few of its rows are wanted."""
    for store in _stores(source.rows):
        if not (getattr(store, "compressors", None) or getattr(store, "compression", None)) or not store.chunks:
            continue
        size = int(np.prod(store.chunks, dtype=object)) * store.dtype.itemsize
        if size > _ANY_CHUNK_BYTES and size > (room := scheduler.budget(each=True)):
            raise InputError(
                f"{source.name} has compressed chunks of {store.chunks}. Each takes {format_bytes(size)} once decoded, "
                f"and the memory budget of one process is {format_bytes(room)}. Raise the limit "
                "(compute.memory_limit, mskm.memory_limit or that of the workers), or rechunk the data once where "
                "there is room: dask.array.from_array(stored).rechunk({0: 'auto', 1: -1}).to_zarr('smaller.zarr')."
            )
