"""The arrays and groups of HDF5 and zarr, which are read alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mskm_dask._read.files import File
from mskm_dask._store.ids import id_values
from mskm_dask._types import Array
from mskm_dask._types.stacked import Part

Wrap = Callable[[Any], Any]  # makes a stored array fit to travel to workers


class InHdf5(Part):
    """An array that opens its file for each read, so that it can travel."""

    def __init__(self, file: File, node: Any) -> None:
        self.file = file
        self.name = file.name
        self.path = node.name
        self.shape = node.shape
        self.dtype = node.dtype

    def __getitem__(self, span: slice) -> Array:
        import h5py

        with self.file.blamed("HDF5"), self.file.open_anywhere() as raw, h5py.File(raw, "r") as root:
            return np.asarray(root[self.path][span])

    def read(self, start: int, stop: int) -> Array:
        return self[start:stop]


class StoredNames:
    """A stored list of names, as ids that are read a slice at a time."""

    ndim = 1

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = self[:1].dtype

    def __getitem__(self, span: Any) -> Array:
        return id_values(self._array[span[0] if isinstance(span, tuple) else span])


def is_group(node: Any) -> bool:
    return node is not None and not hasattr(node, "dtype")


def as_text(value: Any) -> str:
    """HDF5 gives text as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def texts(values: Any) -> list[str]:
    return [as_text(value) for value in values]
