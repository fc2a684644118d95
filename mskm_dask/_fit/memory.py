"""Memory for large centres. Those of sparse rows are dense, and so may be far larger than the data."""

from typing import Any

import numpy as np
from dask.utils import format_bytes

from mskm_dask._errors import InputError, option
from mskm_dask._runtime.memory import process_limit
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._types.source import Source

_COPIES = 2  # of the centres: before and after a step, or the model's and the caller's
_PASS_BYTES = 32  # for each value of a centre in a pass over dense rows: itself, the kernels' copies, and sums
_CLUSTER_BYTES = 256  # for its totals and exemplars
_SMALL = 2**26  # bytes that any process can spare


def check_center_memory(source: Source, k: int, dtype: Any, search_bytes: int = 0) -> None:
    """Refuse k centres that cannot fit in this process. `search_bytes` is what the search reserves for them."""
    if source.sparse:
        _check_for_sparse_rows(source, k, np.dtype(dtype))
    else:
        _check_for_dense_rows(source, k, search_bytes)


def _check_for_dense_rows(source: Source, k: int, search_bytes: int) -> None:
    """Dense rows can be streamed, so the centres may take the whole limit."""
    needed = max(search_bytes, k * (_PASS_BYTES * source.n_features + _CLUSTER_BYTES))
    if needed <= 4 * _SMALL:  # asking for the limit imports distributed, which takes longer than a small fit
        return
    limit = process_limit()
    if needed <= limit:
        return
    raise InputError(
        f"A fit of {k:,} centres to the {source.n_features:,} features of {source.name} needs {format_bytes(needed)} "
        f"for them and their sums, and the memory limit of this process is {format_bytes(limit)}. Use fewer clusters "
        f"or features, or raise the limit with {option('mskm.memory_limit', f'{needed // 10**9 + 1}GB')}."
    )


def _check_for_sparse_rows(source: Source, k: int, dtype: np.dtype[Any]) -> None:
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
