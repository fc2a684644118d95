"""The passes that a look-ahead search makes over its rows, in their plain form: every row meets every centre."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from mskm_dask._algorithms.lloyd import Rule, lloyd
from mskm_dask._algorithms.track import Track
from mskm_dask._passes.assignment import Clusters, assign
from mskm_dask._passes.draws import draw
from mskm_dask._passes.index import exact_index
from mskm_dask._passes.points import Points
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array


class Draws(NamedTuple):
    """Scaled rows that were drawn by D², and the cluster of each."""

    rows: Array
    labels: Array


class Survey(NamedTuple):
    """What swaps need to know of the centres that they start from."""

    clusters: Clusters
    labels: Array | None
    draw: Callable[[int, int], Draws]  # from a key and a number of rows


class ExactPasses:
    """Passes over any points: in memory, streamed or on a cluster, dense or sparse."""

    def __init__(self, points: Points) -> None:
        self.points = points

    def restart(self) -> None:
        """Forget earlier passes. A run of Lloyd then depends on its own centres alone, so a search can resume."""

    def assign(self, centers: Array) -> Clusters:
        """The totals of each centre's cluster."""
        return assign(self.points, centers)

    def labels(self, centers: Array) -> Array | None:
        """The labels of the rows with weight in the last pass, which had these centres. None unless on the driver."""
        if not self.points.chunks:
            return None
        index = self.points.index(centers)
        return np.concatenate(self.points.collect("label", lambda chunk: index.labels(chunk)[chunk.mass() > 0]))

    def lloyd(self, centers: Array, rule: Rule, deadline: float) -> tuple[Array, Clusters]:
        """Run Lloyd from these centres. Returns where they end, and their clusters."""
        run = Track(self.points.scaling.project(centers), deadline=deadline)
        clusters = lloyd(self.points, run, rule, self.assign)
        return run.centers, clusters

    def survey(self, centers: Array, known: Clusters | None) -> Survey:
        """Prepare for swaps. `known` is what a run of Lloyd ended with at these centres."""
        clusters = known or self.assign(centers)
        return Survey(clusters=clusters, labels=self.labels(centers), draw=partial(self._draw, centers))

    def concurrent_runs(self) -> int:
        """How many runs of Lloyd are worth making at once."""
        return 1

    def for_runs(self, count: int) -> list[Self]:
        """Passes for each of so many runs, of which `concurrent_runs` may go at once."""
        return [self] * count

    def _draw(self, centers: Array, key: int, size: int) -> Draws:
        points = self.points
        rows = draw(points, centers, key, size).rows
        scaled = points.scaling.apply(rows)
        if points.sparse:
            return Draws(rows=scaled, labels=points.index(centers).labels(Chunk(rows)))
        return Draws(rows=scaled, labels=exact_index(centers).labels(Chunk(scaled)))
