"""safetensors: the length of a JSON header, that header, and the tensors."""

import json

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._read.arrays.raw import RawArray, choose_array
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._types.source import bfloat16

_LARGEST_HEADER = 100_000_000  # as in the format's own library
_DTYPES = {"BF16": bfloat16(), "BOOL": np.dtype(bool)} | {
    f"{kind.upper()}{8 * size}": np.dtype(f"<{kind}{size}")
    for kind in "fiu"
    for size in (1, 2, 4, 8)
    if (kind, size) != ("f", 1)
}


def read(file: File, options: ReadOptions) -> RawArray:
    with file.open_anywhere() as stream:
        if (length := int.from_bytes(stream.read(8), "little")) > _LARGEST_HEADER:
            raise ValueError(f"its header is past the limit of {_LARGEST_HEADER:,} bytes")
        tensors = json.loads(stream.read(length))
    tensors.pop("__metadata__", None)
    key = choose_array(file.name, {key: tuple(tensor["shape"]) for key, tensor in tensors.items()}, options)
    kind, shape, (start, stop) = (tensors[key][field] for field in ("dtype", "shape", "data_offsets"))
    if kind not in _DTYPES:
        raise InputError(f"{file.name}: {key!r} has the type {kind}, which is not read. Save it as BF16 or F16.")
    if not all(type(number) is int and number >= 0 for number in (*shape, start, stop)):
        raise ValueError(f"the shape or the place of {key!r} is not in whole numbers")
    array = RawArray(file, 8 + length + start, tuple(shape), _DTYPES[kind])
    if array.end != 8 + length + stop:
        raise ValueError(f"the size of {key!r} does not match its shape")
    return array
