"""Chunks on the local disk of the process that holds them."""

import mmap
import os
import tempfile
import threading
import weakref
from typing import Any

import dask.config
import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.groups import ceil_div
from mskm_dask._runtime.scheduler import own_worker
from mskm_dask._types import Array


def _folder() -> str:
    """Return the folder for this process's temporary files."""
    worker = own_worker()
    if worker:
        return str(worker.local_directory)
    return os.fspath(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


class _File:
    """A temporary file. It has no name, so the system frees it however the process ends."""

    def __init__(self) -> None:
        self.stream = tempfile.TemporaryFile(dir=_folder(), buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.stream.close)
        self.size = 0

    def append(self, values: Array) -> int:
        """Write an array at the next offset that can be mapped, and return that offset."""
        start = ceil_div(self.size, mmap.ALLOCATIONGRANULARITY) * mmap.ALLOCATIONGRANULARITY
        self.stream.seek(start)
        rest = values.reshape(-1).view(np.uint8)
        while len(rest):
            rest = rest[self.stream.write(rest.data) :]
        self.size = start + values.nbytes
        return start

    def mapped(self, start: int, size: int) -> mmap.mmap:
        """Map some bytes for reading."""
        with _LOCK:  # on Windows, mapping a file rewinds it, which must not happen in the middle of an `append`
            return mmap.mmap(self.stream.fileno(), size, access=mmap.ACCESS_READ, offset=start)


_FILES: weakref.WeakValueDictionary[tuple[str, int], _File] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


class Spilled:
    """A chunk whose rows are on disk. Those of one `name` share a file. A pickle takes the rows along."""

    def __init__(self, name: str, chunk: Chunk) -> None:
        self._name = name
        self._shape = chunk.rows.shape
        self._dtype = chunk.rows.dtype
        self._rest = (chunk.weights, chunk.start, chunk.kept, chunk.size)
        try:
            with _LOCK:
                key = (name, os.getpid())
                self._file = _FILES.get(key) or _File()
                _FILES[key] = self._file
                self._start = self._file.append(chunk.rows)
        except OSError as error:
            raise InputError(
                f"The sample does not fit in memory, and cannot be written to {_folder()}: {error}. Make room there, "
                "or name another folder as Dask's temporary-directory (DASK_TEMPORARY_DIRECTORY)."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return Spilled, (self._name, self.load())

    def load(self) -> Chunk:
        """Return the chunk. It is mapped anew each time, so that its pages do not pile up in this process."""
        size = self._shape[0] * self._shape[1] * self._dtype.itemsize
        pages = self._file.mapped(self._start, size) if size else b""
        return Chunk(np.frombuffer(pages, self._dtype).reshape(self._shape), *self._rest)
