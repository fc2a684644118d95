"""Reading through zarr's own pipeline, which knows every layout, with damage noticed and traced to its file."""

from collections.abc import Callable
from typing import Any

import numpy as np
import zarr
from zarr.storage import StorePath

from mskm_dask._store.zarr_codecs import blosc_size
from mskm_dask._store.zarr_objects import Damaged, Request, StrictStore
from mskm_dask._types import Array

Select = Callable[[Any], Any]  # takes values from a zarr array


def _on_store(array: Any, store: StrictStore) -> Any:
    """Return the same array, read through another view of its store."""
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))


def _ends_with_blosc(array: Any) -> bool:
    """Tell whether each stored object of an array is a Blosc frame."""
    metadata = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        return bool(metadata["compressor"] and metadata["compressor"]["id"] == "blosc")
    return metadata["codecs"][-1]["name"] in ("blosc", "numcodecs.blosc")


class _Only(StrictStore):
    """A view of a store in which one object alone is there."""

    def __init__(self, store: Any, key: str) -> None:
        super().__init__(store)
        self._key = key

    async def fetch(self, request: Request) -> Array | None:
        """Return the wanted bytes of that object, and None for all others."""
        if request.key != self._key:
            return None
        return await super().fetch(request)


def read(array: Any, select: Select) -> tuple[Array, list[str]]:
    """Return the selected values, and the keys of the objects that are not stored and so gave fill values."""
    is_blosc = _ends_with_blosc(array)
    fetched: dict[str, bool] = {}  # for each key, whether the object is there

    def inspect(request: Request, content: Array | None) -> None:
        """Note a request, and refuse a Blosc frame that is cut short."""
        fetched[request.key] = content is not None
        if is_blosc and content is not None and request.part is None:
            try:
                blosc_size(content)
            except ValueError as error:
                raise Damaged(request.key, error) from None

    try:
        values = np.asarray(select(_on_store(array, StrictStore(array.store, inspect))))
    except (Damaged, MemoryError, OSError):
        raise
    except Exception:  # each codec has errors of its own, and none names the object
        _blame(array, select, sorted(key for key, is_there in fetched.copy().items() if is_there))
        raise
    return values, [key for key, is_there in fetched.items() if not is_there]


def _blame(array: Any, select: Select, keys: list[str]) -> None:
    """Raise `Damaged` for the first of these objects that cannot be decoded on its own, if there is one."""
    if not keys:
        return
    select(_on_store(array, _Only(array.store, "")))  # an error with no object at all is not the fault of one
    for key in keys:
        try:
            select(_on_store(array, _Only(array.store, key)))
        except (Damaged, MemoryError, OSError):
            raise
        except Exception as error:  # each codec has errors of its own
            raise Damaged(key, error) from error


def is_visible(array: Any) -> bool:
    """Tell whether this process finds the array's metadata in its store."""
    try:
        zarr.open_array(StrictStore(array.store), path=array.path, zarr_format=array.metadata.zarr_format, mode="r")
    except FileNotFoundError:
        return False
    except ValueError:  # it is there, and zarr would parse it only with the options that it was opened with
        pass
    return True
