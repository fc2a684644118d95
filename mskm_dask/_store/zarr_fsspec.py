"""A zarr store to read from, on any file system of fsspec."""

import asyncio
import posixpath
import threading
from typing import Any

from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.cached import SimpleCacheFileSystem
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.storage import FsspecStore

from mskm_dask._store.file_systems import has_protocol, is_azure
from mskm_dask._store.zarr_objects import as_slice

_OPENING = [threading.Lock() for _ in range(64)]


class _ChainedStore(FsspecStore):
    """A store behind a cache or a prefix. It is read from threads, and never from zarr's event loop.

    A cache passes for asynchronous if what it caches is, but zarr's loop is not the one that has the connections.
    """

    def _read(self, key: str, part: ByteRequest | None) -> bytes:
        """Return the wanted bytes of a file."""
        fs = self.fs.sync_fs
        path = posixpath.join(self.path, key)
        # A cache downloads a file when it is opened, and would hand a second thread what it has so far.
        # All but the simple one also keep a list of their files, which only one thread may change.
        lock = hash(path) % len(_OPENING) if isinstance(fs, SimpleCacheFileSystem) else 0
        with _OPENING[lock]:
            file = fs.open(path, "rb")
        try:
            if part is None:
                return bytes(file.read())
            start, stop, _ = as_slice(part).indices(file.seek(0, 2))
            file.seek(start)
            return bytes(file.read(max(0, stop - start)))
        finally:
            with _OPENING[lock]:
                file.close()

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        """Return the wanted bytes, or None if the file is not there."""
        try:
            content = await asyncio.to_thread(self._read, key, byte_range)
        except self.allowed_exceptions:
            return None
        return prototype.buffer.from_bytes(content)


def read_only_store(fs: Any, path: str) -> FsspecStore:
    """Return the store at a path of a file system."""
    path = fs.get_mapper(path).root
    if hasattr(fs, "fs"):  # a cache or a prefix, in front of another file system
        return _ChainedStore(AsyncFileSystemWrapper(fs, asynchronous=True), read_only=True, path=path)
    if fs.async_impl and not is_azure(fs):  # an asynchronous adlfs prints a traceback when Python exits
        # zarr would make this twin through JSON, which credentials that are objects do not survive.
        twin = type(fs)(*fs.storage_args, **fs.storage_options | {"asynchronous": True})
        twin.invalidate_cache()
        return FsspecStore(twin, read_only=True, path=path)
    store = FsspecStore(AsyncFileSystemWrapper(fs, asynchronous=True), read_only=True, path=path)
    if has_protocol(fs, "zip"):
        store.allowed_exceptions += (KeyError,)  # how all but recent releases of fsspec say that a member is absent
    return store
