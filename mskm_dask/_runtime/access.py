"""Whether a source can be read where the passes run, and by what means."""

import dataclasses
import math
import mmap
import os
import pickle
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import xxhash
from dask.utils import format_bytes

from mskm_dask._errors import InputError
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._types import Array
from mskm_dask._types.source import Source
from mskm_dask._types.stored import largest_chunk, stored_arrays

_ANY_CHUNK_BYTES = 32 * 2**20  # no larger than a block, and so never refused
_PROBES = 8


@dataclass(frozen=True)
class _ByPath(ABC):
    """An array in a file, which a worker opens for each read."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @abstractmethod
    def _read(self, rows: slice) -> Array:
        """Return some rows, in memory of their own."""

    def __getitem__(self, rows: slice) -> Array:
        try:
            return self._read(rows)
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"A worker cannot read {self.path}, which others could at the start: {error}") from None


@dataclass(frozen=True)
class _Mapped(_ByPath):
    """A memory map. It is mapped anew for each read, so that its pages do not pile up in the worker."""

    offset: int
    strides: tuple[int, ...]

    def _read(self, rows: slice) -> Array:
        whole = np.memmap(self.path, np.uint8, "r")
        return np.array(np.ndarray(self.shape, self.dtype, whole, self.offset, self.strides)[rows])


@dataclass(frozen=True)
class _Hdf5(_ByPath):
    """A dataset of an HDF5 file."""

    name: str
    chunks: tuple[int, ...] | None

    def _read(self, rows: slice) -> Array:
        import h5py

        with h5py.File(self.path, "r") as file:
            return np.asarray(file[self.name][rows])


def _by_path(rows: Any) -> _ByPath | None:
    """Return the array by its file, if that has the same content: it is no private copy, nor open for writing."""
    if type(rows).__module__.startswith("h5py") and rows.file.mode == "r":
        return _Hdf5(os.path.abspath(rows.file.filename), rows.shape, rows.dtype, name=rows.name, chunks=rows.chunks)
    mapped = rows
    while isinstance(mapped, np.ndarray) and not isinstance(mapped.base, mmap.mmap):
        mapped = mapped.base
    if np.ma.isMaskedArray(rows) or not isinstance(mapped, np.memmap) or not mapped.filename or mapped.mode == "c":
        return None
    mapped.flush()
    offset = mapped.offset + rows.ctypes.data - mapped.ctypes.data
    return _Mapped(os.path.abspath(mapped.filename), rows.shape, rows.dtype, offset=offset, strides=rows.strides)


def _probe(rows: Any) -> int | None:
    """Hash a few rows, to tell a file from another at its path. Return None if it cannot be read."""
    hashed = xxhash.xxh3_64()
    last_start = max(0, rows.shape[0] - _PROBES)
    try:
        for start in np.linspace(0, last_start, _PROBES, dtype=int):
            hashed.update(np.asarray(rows[start : start + _PROBES]).tobytes())
    except InputError:
        return None
    return hashed.intdigest()


def _can_travel(rows: Any) -> bool:
    """Tell whether an array can be sent to another process."""
    try:
        cloudpickle.dumps(rows)
    except (TypeError, pickle.PicklingError):
        return False
    return True


def readable_by_workers(source: Source, scheduler: Scheduler) -> tuple[Source, Scheduler]:
    """Return a source and a scheduler whose tasks can read it.

    Workers read a mapped or open file by its path, if they all see it. What cannot be sent stays in this process.
    """
    if scheduler.client:
        file = _by_path(source.rows)
        if file and set(scheduler.client.run(_probe, file).values()) == {_probe(source.rows)}:
            return dataclasses.replace(source, rows=file, in_memory=False), scheduler
    if scheduler.in_process or source.lazy or source.in_memory or _can_travel(source.rows):
        return source, scheduler
    return source, Scheduler(local=True)


def refuse_huge_chunks(source: Source, scheduler: Scheduler) -> None:
    """Refuse compressed chunks beyond the budget: one is decoded whole, however few of its rows are wanted."""
    for store in stored_arrays(source.rows):
        compressed = getattr(store, "compressors", None) or getattr(store, "compression", None)
        shape = largest_chunk(store)
        if not compressed or shape is None:
            continue
        size = math.prod(shape) * store.dtype.itemsize
        if size <= _ANY_CHUNK_BYTES:
            continue
        budget = scheduler.budget(each=True)
        if size > budget:
            raise InputError(
                f"{source.name} has compressed chunks of {shape}. Each takes {format_bytes(size)} once decoded, "
                f"and the memory budget of one process is {format_bytes(budget)}. Raise the limit with "
                "`mskm.memory_limit`, or that of the workers, or rechunk the data once where there is room: "
                "dask.array.from_array(stored).rechunk({0: 'auto', 1: -1}).to_zarr('smaller.zarr')."
            )
