"""Reading a box of a zarr array: its chunks are fetched side by side, and decoded on the caller's thread.

zarr's own pipeline passes each chunk through one event loop several times, and copies it on the way. That leaves
cores idle, and costs more than decoding does for small chunks. Layouts that are not known here are left to it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest

from mskm_dask._store.zarr_codecs import Decoder
from mskm_dask._store.zarr_objects import Damaged, Fetcher, Request, fetcher
from mskm_dask._types import Array

Box = Sequence[range]  # the wanted positions along each axis
Position = tuple[int, ...]  # of a chunk in the grid of chunks

_NOT_STORED = 2**64 - 1  # as the start and the length of a chunk, in the index of a shard
_CHECKSUM_BYTES = 4
_NARROW_BYTES = 256  # of a line of a chunk
_PADDING_ROWS = 24
_SMALL_BAND_BYTES = 32 * 2**20


class _Stored(NamedTuple):
    """The key of the object that holds a chunk, and the chunk's bytes if it is stored."""

    key: str
    content: Array | None


@dataclass(frozen=True)
class _ShardIndex:
    """Where a shard has its table of the start and the length of each chunk, and how that is decoded."""

    part: ByteRequest
    decode: Decoder

    @staticmethod
    def of(sharding: dict[str, Any], grid: tuple[int, ...]) -> "_ShardIndex | None":
        """Return the index for a configuration of the sharding codec, or None if it is not known here."""
        decode = Decoder.of(sharding["index_codecs"], np.dtype(np.uint64), (*grid, 2))
        if decode is None or any(codec.codec_id != "crc32c" for codec in decode.codecs):
            return None
        size = 8 * math.prod(decode.shape) + _CHECKSUM_BYTES * len(decode.codecs)
        if sharding.get("index_location", "end") == "end":
            return _ShardIndex(SuffixByteRequest(size), decode)
        return _ShardIndex(RangeByteRequest(0, size), decode)

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of chunks along each axis of a shard."""
        return self.decode.shape[:-1]


def _decoded(decode: Decoder, key: str, content: Array, out: Array | None = None) -> Array:
    """Decode the bytes of an object, and blame it for any failure."""
    try:
        return decode(content, out)
    except MemoryError:
        raise
    except Exception as error:  # each codec has errors of its own
        raise Damaged(key, error) from error


def _positions(box: Box, chunk_shape: tuple[int, ...]) -> list[Position]:
    """Return the chunks that a box touches."""
    axes = [range(span.start // size, span[-1] // size + 1) for span, size in zip(box, chunk_shape, strict=True)]
    return list(itertools.product(*axes))


def _overlap(box: Box, position: Position, chunk_shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Return what a chunk shares with a box: as an index into the chunk, and into the box."""
    in_chunk = []
    in_box = []
    for span, number, size in zip(box, position, chunk_shape, strict=True):
        origin = number * size
        start = max(span.start, origin)
        stop = min(span.stop, origin + size)
        in_chunk.append(slice(start - origin, stop - origin))
        in_box.append(slice(start - span.start, stop - span.start))
    return tuple(in_chunk), tuple(in_box)


def _interleave(chunks: Array, target: Array) -> None:
    """Copy narrow chunks side by side into rows. The last may be wider than what is left.

    NumPy starts a loop for each line of a chunk, so a line is moved as one item; and the rows are written only once.
    """
    width = chunks.shape[2]
    n_whole, rest = divmod(target.shape[1], width)
    line = np.dtype((np.void, width * chunks.itemsize))
    target[:, : n_whole * width].view(line)[...] = chunks[:n_whole].view(line)[:, :, 0].T
    if rest:
        target[:, -rest:] = chunks[n_whole, :, :rest]


class ChunkReader:
    """Reads boxes of one array. It raises `Damaged` for an object that cannot be decoded."""

    def __init__(self, array: Any, fetch: Fetcher, decode: Decoder, index: _ShardIndex | None = None) -> None:
        self._array = array
        self._fetch = fetch
        self._decode = decode
        self._index = index
        self._fill_value = 0 if array.fill_value is None else array.fill_value
        self._prefix = f"{array.path}/".lstrip("/")

    @staticmethod
    def of(array: Any) -> "ChunkReader | None":
        """Return the reader of an array, or None if its type, layout or store is not known here."""
        try:
            if array.dtype.kind not in "biuf" or not array.ndim:
                return None
            fetch = fetcher(array.store)
            if fetch is None:
                return None
            reader = _reader(array, fetch)
            if reader is not None:
                reader._key((0,) * array.ndim)  # the one further thing that reading asks of the metadata
        except (AttributeError, LookupError, NotImplementedError, TypeError):  # an extension, or a later zarr
            return None
        return reader

    def read(self, box: Box) -> tuple[Array, list[str]]:
        """Return the values in a box, and the keys of the chunks that are not stored and so gave fill values."""
        positions = _positions(box, self._decode.shape)
        absent: list[str] = []
        chunks = self._stored_chunks(positions, absent)
        shape = tuple(map(len, box))
        if len(positions) == 1 and shape == self._decode.shape and not self._decode.can_fill_a_buffer:
            return self._whole(next(chunks)), absent
        result = np.empty(shape, self._array.dtype)
        if self._has_narrow_chunks(box):
            self._read_by_bands(box, positions, chunks, result)
            return result, absent
        for position in positions:
            in_chunk, in_box = _overlap(box, position, self._decode.shape)
            self._place(next(chunks), in_chunk, result[in_box])
        return result, absent

    def _whole(self, stored: _Stored) -> Array:
        """Return one chunk in the memory that it is decoded to, without a copy."""
        if stored.content is None:
            return np.full(self._decode.shape, self._fill_value, self._array.dtype)
        return _decoded(self._decode, stored.key, stored.content).astype(self._array.dtype, copy=False)

    def _has_narrow_chunks(self, box: Box) -> bool:
        """Tell whether a box is rows in several narrow chunks, which are not much taller than it."""
        if len(box) != 2:
            return False
        rows, columns = box
        height, width = self._decode.shape
        narrow = width * self._array.dtype.itemsize <= _NARROW_BYTES and width < len(columns)
        small = height * len(columns) * self._array.dtype.itemsize <= _SMALL_BAND_BYTES
        return narrow and columns.start == 0 and (small or height <= 2 * len(rows))

    def _read_by_bands(self, box: Box, positions: list[Position], chunks: Iterator[_Stored], result: Array) -> None:
        """Decode chunks that lie side by side, and then copy them into their rows together."""
        height, width = self._decode.shape
        across = positions[-1][1] + 1
        # Half a band at a time: glibc returns twice its largest buffer to the system, and must fault it in again.
        at_once = max(2, (across + 1) // 2)
        # The padding keeps equal rows of the chunks from competing for the same lines of the cache.
        band = np.empty((at_once, height + _PADDING_ROWS, width), result.dtype)[:, :height]
        for position in positions[::across]:
            in_chunk, in_box = _overlap(box, position, self._decode.shape)
            for first in range(0, across, at_once):
                for target in band[: across - first]:
                    self._place(next(chunks), ..., target)
                columns = slice(first * width, (first + at_once) * width)
                _interleave(band[:, in_chunk[0]], result[in_box[0], columns])

    def _place(self, stored: _Stored, in_chunk: Any, target: Array) -> None:
        """Decode part of a chunk into its place, or put fill values there if the chunk is not stored."""
        if stored.content is None:
            target[...] = self._fill_value
            return
        out = target if target.shape == self._decode.shape else None
        chunk = _decoded(self._decode, stored.key, stored.content, out)
        if chunk is not target:
            target[...] = chunk[in_chunk]

    def _stored_chunks(self, positions: list[Position], absent: list[str]) -> Iterator[_Stored]:
        """Yield the chunks one at a time, and add the keys of those that are not stored to `absent`."""
        keys = [self._key(position) for position in positions]
        for key, content in zip(keys, self._contents(positions, keys), strict=True):
            if content is None:
                absent.append(key)
            yield _Stored(key, content)

    def _key(self, position: Position) -> str:
        """Return the key in the store of the object that holds a chunk."""
        if self._index:
            position = tuple(number // count for number, count in zip(position, self._index.grid, strict=True))
        return self._prefix + str(self._array.metadata.encode_chunk_key(position))

    def _contents(self, positions: list[Position], keys: list[str]) -> Iterator[Array | None]:
        """Return the stored bytes of each chunk, one at a time, and None for a chunk that is not stored."""
        if self._index is None:
            return self._fetch([Request(key) for key in keys])
        requests = self._find_in_shards(self._index, positions, keys)
        contents = self._fetch([request for request in requests if request is not None])
        return (None if request is None else next(contents) for request in requests)

    def _find_in_shards(self, index: _ShardIndex, positions: list[Position], keys: list[str]) -> list[Request | None]:
        """Look up each chunk in the index of its shard, and return the request for it if it is stored."""
        shards = list(dict.fromkeys(keys))
        contents = self._fetch([Request(key, index.part) for key in shards])
        tables = {
            key: _decoded(index.decode, key, content)
            for key, content in zip(shards, contents, strict=True)
            if content is not None
        }
        requests: list[Request | None] = []
        for position, key in zip(positions, keys, strict=True):
            start = length = _NOT_STORED
            if key in tables:
                start, length = tables[key][tuple(np.mod(position, index.grid))].tolist()
            if start == length == _NOT_STORED:
                requests.append(None)
            else:
                requests.append(Request(key, RangeByteRequest(start, start + length)))
        return requests


def _reader(array: Any, fetch: Fetcher) -> ChunkReader | None:
    """Return the reader for an array of numbers, if its metadata has only what is known here."""
    metadata = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        codecs = [*array.compressors, *reversed(array.filters)]
        return ChunkReader(array, fetch, Decoder(codecs, array.dtype, array.chunks, metadata["order"]))
    if metadata["chunk_grid"]["name"] != "regular" or metadata.get("storage_transformers"):
        return None
    stored_shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
    codecs = metadata["codecs"]
    if [codec["name"] for codec in codecs] != ["sharding_indexed"]:
        decode = Decoder.of(codecs, array.dtype, stored_shape)
        return None if decode is None else ChunkReader(array, fetch, decode)
    sharding = codecs[0]["configuration"]
    chunk_shape = tuple(sharding["chunk_shape"])
    grid = tuple(outer // inner for outer, inner in zip(stored_shape, chunk_shape, strict=True))
    decode = Decoder.of(sharding["codecs"], array.dtype, chunk_shape)
    index = _ShardIndex.of(sharding, grid)
    if decode is None or index is None:
        return None
    return ChunkReader(array, fetch, decode, index)
