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
        merged = Exemplars(self.positions.copy(), self.squares.copy())
        lines = np.flatnonzero(later.positions[:, 0] >= 0)  # of very many clusters, a chunk has rows in few
        positions = np.concatenate([self.positions[lines], later.positions[lines]], axis=1)
        squares = np.concatenate([self.squares[lines], later.squares[lines]], axis=1)
        best = squares.argsort(axis=1, kind="stable")[:, :COUNT]
        merged.positions[lines] = np.take_along_axis(positions, best, axis=1)
        merged.squares[lines] = np.take_along_axis(squares, best, axis=1)
        return merged
