"""zarr chunks, fetched side by side and decoded on the caller's thread.

zarr's own pipeline passes each chunk through one event loop several times, and copies it on the way. That leaves
cores idle, and costs more than decoding does for small chunks. Codecs that are not known here are left to it.
"""

import asyncio
import functools
import os
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numcodecs
import numpy as np
from numcodecs.compat import ensure_contiguous_ndarray
from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, ShardingCodec, ZstdCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from mskm_dask._types import Array

Step = Callable[[Any], Any]
_CONNECTIONS = 64
_ABSENT = 2**64 - 1  # in the index of a shard


def _step(codec: Any) -> Step | None:
    names = {ZstdCodec: "zstd", BloscCodec: "blosc", GzipCodec: "gzip", Crc32cCodec: "crc32c"}
    if type(codec) not in names:
        return None
    options = {"location": "end"} if isinstance(codec, Crc32cCodec) else {}
    step: Step = numcodecs.get_codec({"id": names[type(codec)], **options}).decode
    return step


def _word(option: Any) -> Any:
    """A codec's option, which is an enum or plain text by zarr's release."""
    return getattr(option, "value", option)


class Decoder(NamedTuple):
    steps: Sequence[Step]
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    order: Any = "C"

    @staticmethod
    def of(codecs: Sequence[Any], dtype: np.dtype[Any], shape: tuple[int, ...]) -> "Decoder | None":
        """For format 3."""
        first, *others = codecs
        steps = [step for codec in reversed(others) if (step := _step(codec))]
        if type(first) is not BytesCodec or len(steps) < len(others):
            return None
        return Decoder(steps, dtype.newbyteorder(">" if _word(first.endian) == "big" else "<"), shape)

    def __call__(self, content: Any) -> Array:
        for step in self.steps:
            content = step(content)
        return np.frombuffer(ensure_contiguous_ndarray(content), self.dtype).reshape(self.shape, order=self.order)


@functools.lru_cache(16)
def _connected(pickled: bytes, pid: int) -> Any:
    """A blocking twin of zarr's file system, one for each process."""
    kind, arguments, options = pickle.loads(pickled)
    options |= {"asynchronous": False}
    if "s3" in kind.protocol:
        options["config_kwargs"] = {"max_pool_connections": _CONNECTIONS} | (options.get("config_kwargs") or {})
    return kind(*arguments, **options)


class ChunkReader:
    """Gives None for a chunk that is not stored."""

    def __init__(self, array: Any, decode: Decoder, index: Decoder | None = None) -> None:
        self._array, self._decode, self._index = array, decode, index
        self._store, self._prefix = array.store, f"{array.path}/".lstrip("/")

    @staticmethod
    def of(array: Any) -> "ChunkReader | None":
        metadata, dtype = array.metadata, array.dtype
        if dtype.kind not in "biuf" or not array.ndim:
            return None
        if metadata.zarr_format == 2:
            steps = [codec.decode for codec in (metadata.compressor, *reversed(metadata.filters or ())) if codec]
            return ChunkReader(array, Decoder(steps, dtype, array.chunks, metadata.order))
        if type(sharding := metadata.codecs[0]) is not ShardingCodec:
            decode = Decoder.of(metadata.codecs, dtype, array.chunks)
            return decode and ChunkReader(array, decode)
        grid = tuple(outer // inner for outer, inner in zip(array.shards, array.chunks, strict=True))
        decode = Decoder.of(sharding.codecs, dtype, array.chunks)
        index = Decoder.of(sharding.index_codecs, np.dtype(np.uint64), (*grid, 2))
        return ChunkReader(array, decode, index) if decode and index and len(metadata.codecs) == 1 else None

    def key(self, block: tuple[int, ...]) -> str:
        """Of the stored object that holds a chunk."""
        if self._index:
            block = tuple(b // count for b, count in zip(block, self._index.shape, strict=False))
        return str(self._array.metadata.encode_chunk_key(block))

    def fetch(self, blocks: list[tuple[int, ...]]) -> list[Any]:
        keys = list(map(self.key, blocks))
        if self._index is None:
            return self._get([(key, None) for key in keys])
        shards, sharding = list(dict.fromkeys(keys)), self._array.metadata.codecs[0]
        size = 8 * int(np.prod(self._index.shape)) + 4 * len(self._index.steps)
        at = SuffixByteRequest(size) if _word(sharding.index_location) == "end" else RangeByteRequest(0, size)
        contents = self._get([(key, at) for key in shards])
        tables = {key: self._index(found) for key, found in zip(shards, contents, strict=True) if found is not None}
        wanted = {}
        for block, key in zip(blocks, keys, strict=True):
            if key in tables:
                start, length = tables[key][tuple(np.mod(block, self._index.shape[:-1]))].tolist()
                if start != _ABSENT:
                    wanted[block] = key, RangeByteRequest(start, start + length)
        return list(map(dict(zip(wanted, self._get(list(wanted.values())), strict=True)).get, blocks))

    def decode(self, content: Any) -> Array:
        return self._decode(content)

    def _get(self, requests: Sequence[tuple[str, ByteRequest | None]]) -> list[Any]:
        store = self._store
        if type(store) is LocalStore:
            return [_from_disk(f"{store.root}/{self._prefix}{key}", part) for key, part in requests]
        if type(store) is FsspecStore and "s3" in store.fs.protocol:
            recipe = type(store.fs), store.fs.storage_args, store.fs.storage_options
            fs = _connected(pickle.dumps(recipe), os.getpid())
            return _from_s3(fs, [(f"{store.path}/{self._prefix}{key}", part) for key, part in requests])
        return sync(_from_store(store, [(self._prefix + key, part) for key, part in requests]))


def _bounds(part: ByteRequest | None) -> tuple[int, int | None]:
    if isinstance(part, RangeByteRequest):
        return part.start, part.end
    return -part.suffix if isinstance(part, SuffixByteRequest) else 0, None


def _from_disk(path: str, part: ByteRequest | None) -> bytes | None:
    start, stop = _bounds(part)
    try:
        with open(path, "rb") as file:
            if start:
                file.seek(start, os.SEEK_END if start < 0 else os.SEEK_SET)
            return file.read(None if stop is None else stop - start)
    except (FileNotFoundError, NotADirectoryError):
        return None


def _from_s3(fs: Any, requests: list[tuple[str, ByteRequest | None]]) -> list[bytes | None]:
    """By ranges, which spare s3fs a request for each size."""
    bounds = [_bounds(part) for _, part in requests]
    starts, stops = [start for start, _ in bounds], [stop for _, stop in bounds]
    found = fs.cat_ranges([path for path, _ in requests], starts, stops, batch_size=_CONNECTIONS, on_error="return")
    for result in found:
        if isinstance(result, Exception) and not isinstance(result, FileNotFoundError):
            raise result
    return [None if isinstance(result, Exception) else result for result in found]


async def _from_store(store: Any, requests: list[tuple[str, ByteRequest | None]]) -> list[Any]:
    room = asyncio.Semaphore(_CONNECTIONS)

    async def get(key: str, part: ByteRequest | None) -> Any:
        async with room:
            found = await store.get(key, default_buffer_prototype(), part)
        return None if found is None else found.as_numpy_array()

    return await asyncio.gather(*(get(key, part) for key, part in requests))
