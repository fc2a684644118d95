"""Arrays on disk as sliceable objects that travel to workers, and that say what is wrong when a read fails."""

import contextlib
import itertools
import os
import pickle
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._store.place import redacted
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da, is_dask

if TYPE_CHECKING:  # zarr is imported only once one of its arrays turns up
    from mskm_dask._store.zarr_chunks import ChunkReader

UNSEEN = (
    "{} cannot be seen from the process that needs it. On a cluster, every worker needs it at the same "
    "absolute path or URL: use a shared file system or an object store."
)


class CheckedZarr:
    """A zarr array that notices a store that is not there, which zarr would read as all fill values."""

    def __init__(self, array: Any, complete: bool = False) -> None:
        self._array, self._pid = array, os.getpid()
        self._readers: dict[int, ChunkReader | None] = {}  # by process
        self.complete = complete  # whether every chunk was written, so that an absent one is lost
        self.shape, self.dtype, self.chunks, self.ndim = array.shape, array.dtype, array.chunks, array.ndim

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedZarr, (self._array, self.complete)

    @property
    def array(self) -> Any:
        from zarr.storage import FsspecStore

        if self._pid != os.getpid() and isinstance(self._array.store, FsspecStore):  # a fork has no connections
            self._array, self._pid = pickle.loads(pickle.dumps(self._array)), os.getpid()
        return self._array

    def __setitem__(self, index: Any, values: Array) -> None:
        self._check_visible()
        self.array[index] = values

    def __getitem__(self, index: Any) -> Array:
        parts = [*(index if isinstance(index, tuple) else [index]), *[slice(None)] * self.ndim][: self.ndim]
        spans = [range(length)[part] for length, part in zip(self.shape, parts, strict=True)]
        plain = all(isinstance(span, range) and span.step == 1 and span for span in spans)
        try:
            reader = self._reader() if plain else None
            return self._read_directly(reader, spans) if reader else self._read_by_zarr(index, spans)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each store has errors of its own
            raise InputError(redacted(f"The store {self._name} cannot be read: {error}")) from None

    def _reader(self) -> "ChunkReader | None":
        if (pid := os.getpid()) not in self._readers:
            from mskm_dask._store.zarr_chunks import ChunkReader

            self._readers[pid] = ChunkReader.of(self.array)
        return self._readers[pid]

    @property
    def _name(self) -> str:
        return redacted(str(self._array.store_path))

    def _read_directly(self, reader: "ChunkReader", spans: list[range]) -> Array:
        blocks, shape = list(_blocks(spans, self.chunks)), tuple(map(len, spans))
        contents = reader.fetch(blocks)
        if absent := [block for block, content in zip(blocks, contents, strict=True) if content is None]:
            self._check_absent(reader.key(absent[0]))
        result = None  # an array that is not used still makes the allocator give back and fault in its pages
        for block in reversed(blocks):
            within, target = _overlap(spans, block, self.chunks)
            values: Any = self.array.fill_value or 0
            if (content := contents.pop()) is not None:
                with self._decoding(reader.key(block)):
                    whole = reader.decode(content)
                if whole.shape == shape == whole[within].shape:
                    return whole.astype(self.dtype, copy=False)
                values = whole[within]
            result = np.empty(shape, self.dtype) if result is None else result
            result[target] = values
        return np.asarray(result)

    def _read_by_zarr(self, index: Any, spans: list[Any]) -> Array:
        array, sizes = self.array, self.array.shards or self.chunks
        blocks = list(_blocks([s if isinstance(s, range) else range(s, s + 1) for s in spans], sizes))
        self._check_visible()
        for key in map(array.metadata.encode_chunk_key, blocks) if self.complete else ():
            if not self._has(key):
                self._check_absent(key)
        try:
            return np.asarray(array[index])
        except (InputError, MemoryError, OSError):
            raise
        except Exception:  # each codec has errors of its own
            for block in blocks:
                with self._decoding(array.metadata.encode_chunk_key(block)):
                    array[tuple(slice(b * size, (b + 1) * size) for b, size in zip(block, sizes, strict=True))]
            raise

    @contextlib.contextmanager
    def _decoding(self, key: str) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise InputError(f"Chunk {key} of {self._name} is corrupt and cannot be read: {error}") from error

    def _check_absent(self, key: str) -> None:
        self._check_visible()
        if self.complete:
            raise InputError(f"Chunk {key} of {self._name} is gone. Delete the store and convert again.")

    def _check_visible(self) -> None:
        if not self._has("zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray"):
            raise InputError(UNSEEN.format(f"The store {self._name}"))

    def _has(self, key: str) -> bool:
        from zarr.core.sync import sync

        return bool(sync((self.array.store_path / key).exists()))


def _blocks(spans: list[range], sizes: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """The places in the grid of the chunks that the spans touch."""
    places = [range(span.start // size, -(-span.stop // size)) for span, size in zip(spans, sizes, strict=True)]
    return itertools.product(*places)


def _overlap(spans: list[range], block: tuple[int, ...], sizes: tuple[int, ...]) -> tuple[Any, Any]:
    """What a chunk shares with the spans: as an index into the chunk, and into the result."""
    within, target = [], []
    for span, b, size in zip(spans, block, sizes, strict=True):
        low, high = max(span.start, b * size), min(span.stop, (b + 1) * size)
        within.append(slice(low - b * size, high - b * size))
        target.append(slice(low - span.start, high - span.start))
    return tuple(within), tuple(target)


def is_zarr(value: Any, kind: str = "Array") -> bool:
    return isinstance(value, getattr(sys.modules.get("zarr"), kind, ()))


def checked(array: Any) -> Any:
    return CheckedZarr(array) if is_zarr(array) else array


def as_dask(array: Any) -> "da.Array":
    if is_dask(array):
        return array
    chunks = getattr(array, "chunks", None) or (max(1, 2**21 // int(np.prod(array.shape[1:]) or 1)), *array.shape[1:])
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return da.from_array(array, chunks, name=False, asarray=False, fancy=False, meta=meta)  # type: ignore[no-any-return]
