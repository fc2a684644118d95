"""The files of nearest-neighbour benchmarks. In .fvecs each row starts with its length; .fbin starts with its shape."""

import struct
from typing import IO

import numpy as np

from mskm_dask._errors import InputError, option
from mskm_dask._read.arrays.raw import RawArray, fill
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._types import Array
from mskm_dask._types.source import MAX_FEATURES

_DTYPES = {"f": "<f4", "f16": "<f2", "b": "u1", "u8": "u1", "i8": "i1", "i": "<i4"}  # by what precedes vecs or bin
_LENGTH_BYTES = 4


class _Prefixed(RawArray):
    @property
    def row_bytes(self) -> int:
        return _LENGTH_BYTES + super().row_bytes

    def _rows(self, stream: IO[bytes], start: int, stop: int) -> Array:
        d = self.shape[1]
        records = fill(stream, np.empty(stop - start, [("length", "<i4"), ("row", self.dtype, (d,))]))
        if len(odd := np.flatnonzero(records["length"] != d)):
            found = records["length"][odd[0]]
            raise InputError(f"{self.place(start + odd[0])}: a vector of {found} numbers, where {d} are expected.")
        return np.ascontiguousarray(records["row"])


def read(file: File, options: ReadOptions) -> RawArray:
    kind = str(options.format)
    dtype, prefixed = np.dtype(_DTYPES[kind.removesuffix("vecs").removesuffix("bin")]), kind.endswith("vecs")
    with file.open_anywhere() as stream:
        first, second = struct.unpack("<II", stream.read(8).ljust(8, b"\0"))
        size = stream.seek(0, 2)
    n, d = (-(-size // (_LENGTH_BYTES + first * dtype.itemsize)), first) if prefixed else (first, second)
    if not 0 < d <= MAX_FEATURES:
        raise InputError(
            f"{file.name} is not .{kind}: its rows would have {d:,} numbers. The limit is {MAX_FEATURES:,}."
        )
    array = _Prefixed(file, 0, (n, d), dtype) if prefixed else RawArray(file, 8, (n, d), dtype)
    if array.end != size:
        raise InputError(
            f"{file.name} has {size:,} bytes, and {n:,} rows of {d} {dtype.name} take {array.end:,}. "
            f"If it has another type, name that, as in {option('format', 'u8bin' if kind == 'fbin' else 'fbin')}."
        )
    return array
