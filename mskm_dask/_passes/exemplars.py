"""The rows nearest to each centre, gathered on the way by a pass that has their distances anyway."""

from typing import NamedTuple, Self

import numpy as np

from mskm_dask._kernels.results import keep_nearest
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array

COUNT = 5


class Exemplars(NamedTuple):
    """A line for each cluster, nearest first and ties by position. −1 and infinity fill it up."""

    positions: Array
    squares: Array

    @classmethod
    def of(cls, chunk: Chunk, k: int, labels: Array, squares: Array) -> Self:
        found = cls(np.full((k, COUNT), -1), np.full((k, COUNT), np.inf))
        keep_nearest(labels, squares, *found)
        filled = found.positions >= 0
        found.positions[filled] = chunk.positions(found.positions[filled])
        return found

    def then(self, later: "Exemplars") -> "Exemplars":
        positions, squares = (np.concatenate(pair, axis=1) for pair in zip(self, later, strict=True))
        best = np.arange(len(squares))[:, None], squares.argsort(axis=1, kind="stable")[:, :COUNT]
        return Exemplars(positions[best], squares[best])
