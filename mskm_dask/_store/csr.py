"""Sparse rows that stay in their files, and are checked as they are read."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mskm_dask._types.source import common_dtype
from mskm_dask._types.sparse import SparseRows, SparseSlices, check_indices, check_pointers, damaged, scipy_dtype

PARTS = ("indptr", "indices", "data")


class StoredCsr(SparseSlices):
    """Three arrays that can be sliced, and can travel to workers."""

    def __init__(self, indptr: Any, indices: Any, data: Any, shape: Sequence[int], name: str) -> None:
        if len(shape) != 2 or any(len(array.shape) != 1 for array in (indptr, indices, data)):
            raise damaged(name, f"its shape is {list(shape)}, and indptr, indices and data must be lists")
        self.arrays, self.name = (indptr, indices, data), name
        self.shape, self.dtype, self.nnz = (int(shape[0]), int(shape[1])), scipy_dtype(data.dtype), int(data.shape[0])
        if indptr.shape[0] != self.shape[0] + 1:
            raise damaged(name, f"it has {self.shape[0]:,} rows, but an indptr of {indptr.shape[0]:,} values")
        if indices.shape[0] != self.nnz or (last := indptr[self.shape[0] :][0]) != self.nnz:
            ending = "" if indices.shape[0] != self.nnz else f", and indptr ends at {last}"
            raise damaged(name, f"it has {self.nnz:,} values and {indices.shape[0]:,} indices{ending}")

    def read(self, start: int, stop: int) -> SparseRows:
        indptr = np.asarray(self.arrays[0][start : stop + 1])
        check_pointers(indptr, stop - start, self.nnz, self.name, start)
        indices, data = (np.asarray(array[int(indptr[0]) : int(indptr[-1])]) for array in self.arrays[1:])
        check_indices(indices, self.shape[1], len(data), f"{self.name}, in rows {start:,} to {stop - 1:,},")
        return SparseRows.tidy(indptr - indptr[0], indices, data, self.shape[1])


class Joined(SparseSlices):
    """Arrays of rows one after another, some of them sparse, and each slice changed by a `step`."""

    def __init__(self, parts: Sequence[Any], step: Callable[[SparseRows], SparseRows] | None = None) -> None:
        self._parts, self._step = parts, step
        self._edges = list(itertools.accumulate((part.shape[0] for part in parts), initial=0))
        self._stored_dtype = common_dtype(part.dtype for part in parts)
        self.nnz = sum(getattr(part, "nnz", part.shape[0] * part.shape[1]) for part in parts)
        none = self.read(0, 0)
        self.shape, self.dtype = (self._edges[-1], none.shape[1]), none.dtype

    def read(self, start: int, stop: int) -> SparseRows:
        edges, pieces = self._edges, [SparseRows.empty(0, self._parts[0].shape[1], self._stored_dtype)]
        for i in range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop)):
            piece = self._parts[i][max(start - edges[i], 0) : min(stop, edges[i + 1]) - edges[i]]
            pieces.append(SparseRows.of(piece).astype(self._stored_dtype))
        rows = SparseRows.stacked(pieces)
        return self._step(rows) if self._step else rows
