"""Fetching the stored objects of a zarr array, its chunks or shards, and refusing those that are cut short.

zarr itself takes an empty shard for one that was never written, and gives fill values for it.
"""

import asyncio
import functools
import os
import pickle
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore

from mskm_dask._store import zarr_private
from mskm_dask._store.file_systems import has_protocol, is_azure
from mskm_dask._types import Array

_CONNECTIONS = 64


class Damaged(Exception):
    """A stored object is there, but cannot be what was written."""

    def __init__(self, key: str, cause: object) -> None:
        super().__init__(key, str(cause))
        self.key = key
        self.cause = str(cause)


class Request(NamedTuple):
    """The key of an object in its store, and which of its bytes are wanted. None means all."""

    key: str
    part: ByteRequest | None = None


Fetcher = Callable[[Sequence[Request]], Iterator[Array | None]]  # gives bytes, or None for an object that is not there


def as_slice(part: ByteRequest | None) -> slice:
    """Return the wanted bytes as a slice of the whole object."""
    if isinstance(part, RangeByteRequest):
        return slice(part.start, part.end)
    if isinstance(part, SuffixByteRequest):
        return slice(-part.suffix, None)
    if isinstance(part, OffsetByteRequest):
        return slice(part.offset, None)
    return slice(0, None)


def _complete(request: Request, content: Array) -> Array:
    """Return the bytes that a request got, and refuse them if they are too few."""
    part = request.part
    if isinstance(part, RangeByteRequest):
        wanted = part.end - part.start
    elif isinstance(part, SuffixByteRequest):
        wanted = part.suffix
    else:
        wanted = len(content)
    if len(content) > wanted:  # a web server that knows no ranges sends the whole object
        content = content[as_slice(part)]
    if len(content) < wanted or wanted == 0:
        raise Damaged(request.key, "it is empty or cut short")
    return content


def _is_beyond_the_end(error: BaseException) -> bool:
    """Tell whether an error is a server's answer to a range that the object does not have (status 416)."""
    text = str(error).lower()
    return any(words in text for words in ("not satisfiable", "invalidrange", "invalid range"))


class StrictStore(Store):
    """A read-only view of a store, which raises `Damaged` for an object that is empty or cut short.

    `inspect` is called with each request and its bytes, which are None if the object is not there.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = False

    def __init__(self, store: Store, inspect: Callable[[Request, Array | None], None] | None = None) -> None:
        super().__init__(read_only=True)
        self._store = store
        self._inspect = inspect

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StrictStore) and self._store == other._store

    def __repr__(self) -> str:
        return str(self._store)

    async def fetch(self, request: Request) -> Array | None:
        """Return the wanted bytes, or None if the object is not there."""
        content = await self._get(request)
        if content is not None:
            content = _complete(request, content)
        if self._inspect:
            self._inspect(request, content)
        return content

    async def _get(self, request: Request) -> Array | None:
        """Return what the store gives for a request."""
        key, part = request
        store = self._store
        if isinstance(part, SuffixByteRequest) and isinstance(store, FsspecStore) and is_azure(store.fs):
            if not await store.exists(key):
                return None
            size = await store.getsize(key)  # adlfs cannot count from the end
            part = OffsetByteRequest(max(0, size - part.suffix))
        try:
            buffer = await store.get(key, default_buffer_prototype(), part)
        except Exception as error:  # each store has errors of its own
            if part is None or not _is_beyond_the_end(error):
                raise
            return np.empty(0, np.uint8)
        return None if buffer is None else buffer.as_numpy_array().view(np.uint8)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        """Return the wanted bytes as zarr takes them."""
        content = await self.fetch(Request(key, byte_range))
        return None if content is None else prototype.buffer.from_array_like(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        """Return the bytes of several requests."""
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        """Tell whether an object is there."""
        return await self._store.exists(key)

    async def set(self, key: str, value: Buffer) -> NoReturn:
        """Refuse to write."""
        raise NotImplementedError

    async def delete(self, key: str) -> NoReturn:
        """Refuse to delete."""
        raise NotImplementedError

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """Refuse to list, which reading an array never needs."""
        raise NotImplementedError

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Refuse to list."""
        raise NotImplementedError

    def list(self) -> AsyncIterator[str]:
        """Refuse to list."""
        raise NotImplementedError


def fetcher(store: Store) -> Fetcher | None:
    """Return the quickest way to fetch from a store, or None if only zarr itself can."""
    if type(store) is LocalStore:
        return functools.partial(_from_disk, str(store.root))
    if type(store) is FsspecStore and has_protocol(store.fs, "s3"):
        return functools.partial(_from_s3, store)
    run = zarr_private.event_loop_runner()
    if run is None:
        return None
    return lambda requests: _handed_over(run(_from_any_store(store, requests)))


def _handed_over(contents: list[Array | None]) -> Iterator[Array | None]:
    """Yield the items of a list, and keep none that has been yielded."""
    contents.reverse()
    while contents:
        yield contents.pop()


def _from_disk(root: str, requests: Sequence[Request]) -> Iterator[Array | None]:
    """Read each file only when it is asked for, so that it takes the memory of the one before, still in the cache."""
    for request in requests:
        yield _read_file(f"{root}/{request.key}", request)


def _read_file(path: str, request: Request) -> Array | None:
    """Read into an array of NumPy's, which asks for huge pages, and so faults far less often than `bytes` would."""
    try:
        with open(path, "rb") as file:
            start, stop, _ = as_slice(request.part).indices(os.fstat(file.fileno()).st_size)
            content = np.empty(max(0, stop - start), np.uint8)
            file.seek(start)
            count = file.readinto(content.data)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return _complete(request, content[:count])


@functools.lru_cache(16)
def _blocking_s3(pickled: bytes, pid: int) -> Any:
    """Return a blocking twin of zarr's file system, one for each process."""
    kind, arguments, options = pickle.loads(pickled)
    options["asynchronous"] = False
    options["config_kwargs"] = {"max_pool_connections": _CONNECTIONS} | (options.get("config_kwargs") or {})
    return kind(*arguments, **options)


def _from_s3(store: FsspecStore, requests: Sequence[Request]) -> Iterator[Array | None]:
    """Fetch side by side, and always by ranges, which spare s3fs a request for each size."""
    recipe = (type(store.fs), store.fs.storage_args, store.fs.storage_options)
    fs = _blocking_s3(pickle.dumps(recipe), os.getpid())
    slices = [as_slice(request.part) for request in requests]
    answers = fs.cat_ranges(
        [f"{store.path}/{request.key}" for request in requests],
        [part.start for part in slices],
        [part.stop for part in slices],
        batch_size=_CONNECTIONS,
        on_error="return",
    )
    return _handed_over([_content_of(request, answer) for request, answer in zip(requests, answers, strict=True)])


def _content_of(request: Request, answer: bytes | Exception) -> Array | None:
    """Return the bytes in an answer of S3, or raise the error that it is."""
    if isinstance(answer, FileNotFoundError):
        return None
    if isinstance(answer, Exception):
        if not _is_beyond_the_end(answer):
            raise answer
        answer = b""
    return _complete(request, np.frombuffer(answer, np.uint8))


async def _from_any_store(store: Store, requests: Sequence[Request]) -> list[Array | None]:
    """Fetch side by side through zarr's interface of a store."""
    strict = StrictStore(store)
    connections = asyncio.Semaphore(_CONNECTIONS)

    async def fetch(request: Request) -> Array | None:
        """Fetch one object, once a connection is free."""
        async with connections:
            return await strict.fetch(request)

    return await asyncio.gather(*map(fetch, requests))
