"""How much of the memory may hold data."""

import contextlib
import ctypes
import sys
from typing import TYPE_CHECKING

import dask.config
from dask.utils import parse_bytes

from mskm_dask._errors import InputError
from mskm_dask._types.dask_private import system_memory

if TYPE_CHECKING:
    from distributed import Client

# The rest is for the interpreter, blocks in flight and the sample. Workers spill at 60% of their limit.
_PROCESS_SHARE = 0.5
_WORKER_SHARE = 0.4


def _configured_limit() -> int | None:
    """Return the user's `mskm.memory_limit` in bytes, if it is set."""
    limit = dask.config.get("mskm.memory_limit", None)
    if limit is None:
        return None
    try:
        size = parse_bytes(limit)
    except (ValueError, TypeError, AttributeError):
        size = -1
    if size < 0:
        raise InputError(f"mskm.memory_limit is {limit!r}; give bytes or a size such as '4GB'.")
    return size


def process_limit() -> int:
    """Return the bytes that this process may take in all."""
    limit = _configured_limit()
    if limit is None:
        return int(system_memory())
    return limit


def process_budget() -> int:
    """Return the bytes of data that this process may keep."""
    return int(_PROCESS_SHARE * process_limit())


def cluster_budget(client: "Client", *, each: bool) -> int:
    """Return the bytes of data that a cluster's workers may keep: together, or `each` of them."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    limits = [worker["memory_limit"] or system_memory() / len(workers) for worker in workers]
    memory = min(limits, default=system_memory()) if each else sum(limits)
    budget = int(_WORKER_SHARE * memory)
    if _configured_limit() is None:
        return budget
    return min(budget, process_budget())


def release_free_memory() -> None:
    """Return freed memory to the system. glibc keeps freed arrays of up to 32 MiB for each thread."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
