"""Tensors of any library, through DLPack."""

import ctypes
from typing import Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._types import Array
from mskm_dask._types.source import bfloat16

_CPU = 1
_UNSIGNED, _BFLOAT = 1, 4  # DLPack's codes of types


class _Tensor(ctypes.Structure):
    """The start of DLPack's DLTensor."""

    _fields_ = [
        ("data", ctypes.c_void_p),
        ("device", ctypes.c_int32 * 2),
        ("ndim", ctypes.c_int32),
        ("code", ctypes.c_uint8),
        ("bits", ctypes.c_uint8),
    ]


class _Versioned(ctypes.Structure):
    _fields_ = [
        ("version", ctypes.c_uint32 * 2),
        ("manager", ctypes.c_void_p),
        ("deleter", ctypes.c_void_p),
        ("flags", ctypes.c_uint64),
        ("tensor", _Tensor),
    ]


_is_named = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_IsValid", ctypes.pythonapi))
_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def described_by(capsule: Any) -> Any:
    """The tensor in a capsule; None if its layout is of a later version."""
    if _is_named(capsule, b"dltensor"):
        return _Tensor.from_address(_pointer(capsule, b"dltensor"))
    managed = _Versioned.from_address(_pointer(capsule, b"dltensor_versioned"))
    return managed.tensor if managed.version[0] == 1 else None


class _Export:
    """NumPy does not know bfloat16, so it is told that those are 16-bit integers."""

    def __init__(self, tensor: Any) -> None:
        self.tensor, self.is_bfloat16 = tensor, False

    def __dlpack__(self, **keywords: Any) -> Any:
        capsule = self.tensor.__dlpack__(**keywords)
        if (described := described_by(capsule)) and (described.code, described.bits) == (_BFLOAT, 16):
            described.code, self.is_bfloat16 = _UNSIGNED, True
        return capsule


def from_tensor(tensor: Any, name: str) -> Array:
    """A view if the tensor is in main memory, and else a copy."""
    export: Any = _Export(tensor.detach() if getattr(tensor, "requires_grad", False) else tensor)
    try:
        in_memory = tensor.__dlpack_device__()[0] == _CPU
        array = np.from_dlpack(export) if in_memory else np.from_dlpack(export, device="cpu")
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read through DLPack: {error}. Move it to the CPU, as float32.") from error
    return array.view(bfloat16()) if export.is_bfloat16 else array
