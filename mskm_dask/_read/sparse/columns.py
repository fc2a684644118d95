"""Choosing among the columns of sparse rows."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from mskm_dask._store.csr import Joined
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import is_dask
from mskm_dask._types.sparse import SparseRows


def _chosen(which: list[int], replace: Any, block: Any) -> SparseRows:
    rows = SparseRows.of(SparseRows.of(block).matrix()[:, which])
    return rows.with_data(replace(rows.data))


def _chosen_matrix(which: list[int], replace: Any, block: Any) -> Any:
    return _chosen(which, replace, block).matrix()


def _one(which: int, block: Any) -> Array:
    return np.asarray(SparseRows.of(block).matrix()[:, [which]].toarray()[:, 0])


class _Column:
    ndim = 1

    def __init__(self, rows: Any, which: int) -> None:
        self._rows, self._which, self.shape, self.dtype = rows, which, rows.shape[:1], rows.dtype

    def __getitem__(self, span: Any) -> Array:
        return _one(self._which, self._rows[span[0] if isinstance(span, tuple) else span])


def features_of(rows: Any, which: list[int], replace: Any) -> Any:
    """`replace` is applied to the values that are stored."""
    if is_dask(rows):
        meta = scipy.sparse.csr_array((0, 0), dtype=replace(np.empty(0, rows.dtype)).dtype)
        work, chunks = partial(_chosen_matrix, which, replace), (rows.chunks[0], (len(which),))
        return rows.rechunk({1: -1}).map_blocks(work, chunks=chunks, meta=meta)
    step = partial(_chosen, which, replace)
    return step(rows) if isinstance(rows, SparseRows) else Joined([rows], step)


def column_of(rows: Any, which: int) -> Any:
    if is_dask(rows):
        return rows.rechunk({1: -1}).map_blocks(partial(_one, which), drop_axis=1, meta=np.empty(0, rows.dtype))
    return _one(which, rows) if isinstance(rows, SparseRows) else _Column(rows, which)
