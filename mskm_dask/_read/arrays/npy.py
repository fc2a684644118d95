"""NumPy's .npy files."""

import io
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from mskm_dask._errors import InputError
from mskm_dask._read.arrays.raw import RawArray
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._types.source import bfloat16

_HEADER_BYTES = 2**14


class Header(NamedTuple):
    size: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    by_column: bool

    def checked(self, name: str) -> "Header":
        if self.dtype.hasobject:
            raise InputError(
                f"{name} holds Python objects, as a pickle. Save a 2-D array of numbers: np.stack makes one."
            )
        if min(self.shape, default=0) < 0:
            raise InputError(f"{name} is damaged: its shape is {self.shape}.")
        return self


def read_header(stream: IO[bytes]) -> Header:
    start = io.BytesIO(stream.read(_HEADER_BYTES))
    parse = (
        npy_format.read_array_header_1_0 if npy_format.read_magic(start)[0] == 1 else npy_format.read_array_header_2_0
    )
    shape, by_column, dtype = parse(start)
    is_bfloat16 = b"'descr': '<V2'" in start.getvalue()[: start.tell()]  # plain bytes have no byte order
    return Header(start.tell(), shape, bfloat16() if is_bfloat16 else dtype, by_column)


def read(file: File, options: ReadOptions) -> RawArray:
    with file.open_anywhere() as stream:
        array = RawArray(file, *read_header(stream).checked(file.name))
        if array.end != file.size and stream.seek(array.end) and stream.read(6) == npy_format.MAGIC_PREFIX:
            raise InputError(f"{file.name} holds several arrays, one after another. Save each to a file of its own.")
        if file.size is not None and 0 < array.row_bytes <= file.size - array.end:
            raise InputError(
                f"{file.name} is damaged: it has {file.size:,} bytes, and its shape {array.shape} takes {array.end:,}."
            )
    return array
