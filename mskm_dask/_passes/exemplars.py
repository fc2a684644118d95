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
        """Return the exemplars among a chunk's rows."""
        found = cls(np.full((k, COUNT), -1), np.full((k, COUNT), np.inf))
        keep_nearest(labels, squares, *found)
        filled = found.positions >= 0
        found.positions[filled] = chunk.positions(found.positions[filled])
        return found

    def then(self, later: "Exemplars") -> "Exemplars":
        """Merge with the exemplars of the rows that follow."""
        positions = np.concatenate([self.positions, later.positions], axis=1)
        squares = np.concatenate([self.squares, later.squares], axis=1)
        best = squares.argsort(axis=1, kind="stable")[:, :COUNT]
        return Exemplars(np.take_along_axis(positions, best, axis=1), np.take_along_axis(squares, best, axis=1))
