"""Assignment passes that compare each row with a few centres only, for Lloyd runs that steer a search.

Late in a run few rows change sides, and then to a centre that was already close. In many dimensions the
triangle inequality cannot prove that, so it is assumed, and the lists are renewed ever more rarely.
"""

from functools import partial

import numpy as np

from mskm_dask._kernels.shortlists import PLACES, new_ranks
from mskm_dask._passes.assignment import Clusters, chunk_totals, clusters_from
from mskm_dask._passes.chunk import Chunk
from mskm_dask._passes.points import Points
from mskm_dask._types import Array

_MIN_CENTERS, _MIN_WORK = 128, 8192  # below either, a full pass is about as quick
_COMPARISON = 16  # the work for each centre of a full pass, in features, beside that for its distance


class Shortlists:
    """The passes of one Lloyd run. A cost is exact if `exact` says so, and else an upper bound."""

    def __init__(self, points: Points) -> None:
        self._points = points
        self._lists: dict[int, Array] = {}  # by the start of their chunk
        self._passes = self._due = 0
        self.exact = False

    @staticmethod
    def suit(points: Points, k: int) -> bool:
        """The lists are state for each row, which only the driver's bounded sample may have."""
        return points.scheduler.local and k >= _MIN_CENTERS and k * (points.n_features + _COMPARISON) >= _MIN_WORK

    def assign(self, centers: Array) -> Clusters:
        self.exact = self._passes >= self._due
        clusters = clusters_from(self._points.total("assign", partial(self._totals, centers)), self._points)
        if self.exact:
            self._due = 2 * self._passes + 2
        if not clusters.weights.all():  # Lloyd will move that centre to rows that do not list it
            self._due = 0
        self._passes += 1
        return clusters

    def _totals(self, centers: Array, chunk: Chunk, affine: Array) -> Array:
        if self.exact:
            self._lists[chunk.start] = np.empty((len(chunk.rows), PLACES), np.int32)
        return chunk_totals(chunk, affine, centers, self._lists[chunk.start], new_ranks() if self.exact else None)
