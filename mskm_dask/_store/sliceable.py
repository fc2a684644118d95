"""Arrays on disk as sliceable objects that travel to workers, and that say what is wrong when a read fails."""

import contextlib
import dataclasses
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._store.place import redacted
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da, is_dask
from mskm_dask._types.dask_private import with_input_arrays
from mskm_dask._types.source import Source
from mskm_dask._types.stored import chunks_of
from mskm_dask._types.xarray_private import with_stored_array

if TYPE_CHECKING:  # zarr is imported only once one of its arrays turns up
    from mskm_dask._store.zarr_chunks import ChunkReader

UNSEEN = (
    "{} cannot be seen from the process that needs it. On a cluster, every worker needs it at the same "
    "absolute path or URL: use a shared file system or an object store."
)
_VALUES_OF_A_CHUNK = 2**21  # for an array that has no chunks of its own


class CheckedZarr:
    """A zarr array that names a damaged file, and notices a store that is not there, where zarr gives fill values."""

    def __init__(self, array: Any, complete: bool = False) -> None:
        self._array = array
        self._pid = os.getpid()
        self._readers: dict[int, ChunkReader | None] = {}  # by process
        self.complete = complete  # whether every chunk was written, so that an absent one is lost
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim
        self.chunks = chunks_of(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedZarr, (self._array, self.complete)

    @property
    def array(self) -> Any:
        """The zarr array, connected anew in a forked child."""
        from zarr.storage import FsspecStore

        if self._pid != os.getpid() and isinstance(self._array.store, FsspecStore):
            self._array = pickle.loads(pickle.dumps(self._array))
            self._pid = os.getpid()
        return self._array

    @property
    def oindex(self) -> "_Indexer":
        """zarr's orthogonal indexing, which xarray uses."""
        return _Indexer(lambda index: self._read_by_zarr(lambda array: array.oindex[index]))

    @property
    def vindex(self) -> "_Indexer":
        """zarr's pointwise indexing, which xarray uses."""
        return _Indexer(lambda index: self._read_by_zarr(lambda array: array.vindex[index]))

    def __setitem__(self, index: Any, values: Array) -> None:
        self._check_visible()
        self.array[index] = values

    def __getitem__(self, index: Any) -> Array:
        box = _as_box(index, self.shape)
        reader = self._reader()
        if box is None or reader is None:
            return self._read_by_zarr(itemgetter(index))
        with self._errors_named():
            values, absent = reader.read(box)
            self._check_absent(absent)
        return values

    def _read_by_zarr(self, select: Callable[[Any], Any]) -> Array:
        """Return what `select` takes from the array, through zarr's own pipeline."""
        from mskm_dask._store import zarr_pipeline

        with self._errors_named():
            values, absent = zarr_pipeline.read(self.array, select)
            self._check_absent(absent)
        return values

    def _reader(self) -> "ChunkReader | None":
        """Return this process's quick reader, or None if only zarr knows the array."""
        pid = os.getpid()
        if pid not in self._readers:
            from mskm_dask._store.zarr_chunks import ChunkReader

            self._readers[pid] = ChunkReader.of(self.array)
        return self._readers[pid]

    @property
    def _name(self) -> str:
        """The array's path or URL, without credentials."""
        from zarr.storage import FsspecStore

        store = self._array.store
        if not isinstance(store, FsspecStore):
            return redacted(str(self._array.store_path))
        fs = getattr(store.fs, "sync_fs", store.fs)  # zarr wraps one that is not asynchronous
        return redacted(fs.unstrip_protocol(f"{store.path}/{self._array.path}".rstrip("/")))

    def _chunk_name(self, key: str) -> str:
        """Name a chunk or a shard, given its key in the store."""
        return f"Chunk {key.removeprefix(f'{self._array.path}/')} of {self._name}"

    @contextlib.contextmanager
    def _errors_named(self) -> Iterator[None]:
        """Turn whatever goes wrong inside into an error that names the store, and the file if that is known."""
        from mskm_dask._store.zarr_objects import Damaged

        try:
            yield
        except (InputError, MemoryError):
            raise
        except Damaged as error:
            raise InputError(f"{self._chunk_name(error.key)} is corrupt and cannot be read: {error.cause}") from None
        except Exception as error:  # each store has errors of its own
            raise InputError(redacted(f"The store {self._name} cannot be read: {error}")) from None

    def _check_absent(self, keys: list[str]) -> None:
        """Refuse fill values for these chunks if the whole store is out of sight, or if the chunks were written."""
        if not keys:
            return
        self._check_visible()
        if self.complete:
            raise InputError(f"{self._chunk_name(keys[0])} is gone. Delete the store and convert again.")

    def _check_visible(self) -> None:
        """Refuse a store that this process cannot see."""
        from mskm_dask._store import zarr_pipeline

        if not zarr_pipeline.is_visible(self.array):
            raise InputError(UNSEEN.format(f"The store {self._name}"))


class _Indexer:
    """A function that is called with square brackets."""

    def __init__(self, read: Callable[[Any], Array]) -> None:
        self._read = read

    def __getitem__(self, index: Any) -> Array:
        return self._read(index)


def _as_box(index: Any, shape: tuple[int, ...]) -> list[range] | None:
    """Return the positions that an index takes along each axis, if it consists of plain slices that take some."""
    parts = index if isinstance(index, tuple) else (index,)
    if len(parts) > len(shape) or not all(isinstance(part, slice) for part in parts):
        return None
    box = [range(length) for length in shape]
    for axis, part in enumerate(parts):
        box[axis] = box[axis][part]
    if all(span.step == 1 and len(span) > 0 for span in box):
        return box
    return None


def is_zarr(value: Any, kind: str = "Array") -> bool:
    """Tell whether a value is a zarr `Array` or `Group`, without importing zarr."""
    return isinstance(value, getattr(sys.modules.get("zarr"), kind, ()))


def checked(array: Any) -> Any:
    """Return a zarr array as a CheckedZarr, and any other as it is."""
    return CheckedZarr(array) if is_zarr(array) else array


def with_checked_stores(source: Source) -> Source:
    """Return the source with a CheckedZarr in the place of each zarr array that its Dask arrays read."""
    if "zarr" not in sys.modules:
        return source
    arrays = {"rows": source.rows, "weights": source.weights, "ids": source.ids}
    check = partial(with_stored_array, change=checked)
    changed: dict[str, Any] = {key: with_input_arrays(array, check) for key, array in arrays.items() if is_dask(array)}
    return dataclasses.replace(source, **changed)


def as_dask(array: Any) -> "da.Array":
    """Return any sliceable array as a Dask array, in its own chunks if it has some."""
    if is_dask(array):
        return array
    chunks = getattr(array, "chunks", None)
    if not chunks:
        row_values = int(np.prod(array.shape[1:])) or 1
        chunks = (max(1, _VALUES_OF_A_CHUNK // row_values), *array.shape[1:])
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return da.from_array(array, chunks, name=False, asarray=False, fancy=False, meta=meta)  # type: ignore[no-any-return]
