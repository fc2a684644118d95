"""Arrays on disk as sliceable objects that travel to workers, and that say what is wrong when a read fails."""

import itertools
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
import zarr
from zarr.core.sync import sync

from mskm_dask._errors import InputError
from mskm_dask._types import Array

UNSEEN = (
    "{} cannot be seen from the process that needs it. On a cluster, every worker needs it at the same "
    "absolute path or URL: use a shared file system or an object store."
)


class CheckedZarr:
    """A zarr array that notices a store that is not there, which zarr would read as all fill values."""

    def __init__(self, array: Any, *, complete: bool = False) -> None:
        self.array = array
        self.complete = complete  # whether every chunk was written, so that an absent one is lost
        self.shape, self.dtype, self.chunks, self.ndim = array.shape, array.dtype, array.chunks, array.ndim

    def __setitem__(self, index: Any, values: Array) -> None:
        self._check_visible()
        self.array[index] = values

    def __getitem__(self, index: Any) -> Array:
        array = self.array
        self._check_visible()
        for key, _ in self._chunks_under(index) if self.complete else ():
            if not self._has(key):
                raise InputError(f"Chunk {key} of {array.store_path} is gone. Delete the store and convert again.")
        try:
            return np.asarray(array[index])
        except MemoryError:
            raise
        except Exception as error:  # each codec has errors of its own
            raise InputError(f"{self._culprit(index)} cannot be read: {error}") from error

    def _check_visible(self) -> None:
        if not self._has("zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray"):
            raise InputError(UNSEEN.format(f"The store {self.array.store_path}"))

    def _has(self, key: str) -> bool:
        return bool(sync((self.array.store_path / key).exists()))

    def _chunks_under(self, index: Any) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """The key and the extent of each stored object that an index touches."""
        index = [*(index if isinstance(index, tuple) else [index]), *[slice(None)] * self.ndim]
        sizes, blocks = self.array.shards or self.chunks, []
        for length, size, part in zip(self.shape, sizes, index, strict=False):
            span = range(length)[part] if isinstance(part, slice) else range(part, part + 1)
            blocks.append(range(span.start // size, -(-span.stop // size)))
        for block in itertools.product(*blocks):
            extent = tuple(slice(b * size, (b + 1) * size) for b, size in zip(block, sizes, strict=True))
            yield self.array.metadata.encode_chunk_key(block), extent

    def _culprit(self, index: Any) -> str:
        for key, extent in self._chunks_under(index):
            try:
                self.array[extent]
            except Exception:
                return f"Chunk {key} of {self.array.store_path} is corrupt and"
        return f"The store {self.array.store_path}"


def checked(array: Any) -> Any:
    return CheckedZarr(array) if isinstance(array, zarr.Array) else array


def as_dask(array: Any) -> da.Array:
    if isinstance(array, da.Array):
        return array
    chunks = getattr(array, "chunks", None) or (max(1, 2**21 // int(np.prod(array.shape[1:]) or 1)), *array.shape[1:])
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return da.from_array(array, chunks, name=False, asarray=False, fancy=False, meta=meta)  # type: ignore[no-any-return]
