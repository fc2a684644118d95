"""Memory for large centres. Those of sparse rows are dense, and so may be far larger than the data."""

import contextlib
import ctypes
import sys
from typing import Any

import numpy as np
from dask.utils import format_bytes

from mskm_dask._errors import InputError, option
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._types.source import Source

_COPIES = 2  # of the centres: before and after a step, or the model's and the caller's
_SMALL = 2**26  # bytes that any process can spare


def check_center_memory(source: Source, k: int, dtype: Any) -> None:
    """Refuse k centres for sparse rows if they cannot fit in this process."""
    if not source.sparse:
        return
    dtype = np.dtype(dtype)
    size = k * source.n_features * dtype.itemsize
    budget = Scheduler(local=True).budget()
    if _COPIES * size <= max(budget, _SMALL):
        return
    narrower = ", or float32 without scaling" if dtype.itemsize > 4 else ""
    raise InputError(
        f"{k:,} centres of the {source.n_features:,} features of {source.name} take {format_bytes(size)} in "
        f"{dtype}, and a fit needs {format_bytes(_COPIES * size)} for {_COPIES} copies. The memory "
        f"budget of this process is {format_bytes(budget)}, half its limit. Use fewer clusters or features"
        f"{narrower}, or raise the limit with {option('mskm.memory_limit', f'{2 * _COPIES * size // 10**9 + 1}GB')}."
    )


def release_free_memory() -> None:
    """Return freed memory to the system. glibc keeps freed arrays of up to 32 MiB for each thread."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
