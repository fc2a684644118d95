"""Passes over dense rows on the driver that skip the rows whose centre is unlikely to have changed.

`_kernels/bounds.py` explains the bound. A cost is that of the remembered labels, and so never too low.
"""

import copy
import functools
import math
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from mskm_dask._kernels.bounds import move_singly, reassign
from mskm_dask._kernels.nearest import COST, WEIGHT
from mskm_dask._kernels.simd import TILE32
from mskm_dask._kernels.tiles import aligned, padded
from mskm_dask._passes.assignment import Clusters
from mskm_dask._passes.points import Points
from mskm_dask._passes.tiles import zoom_for
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._search.dense.passes import Draws, ExactPasses, Survey
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

_EASE = 0.6  # of the drift counts; with less, runs end early on stale labels
_WORTH_THREADS = 8e6  # rows × (k + 32) × (d + 4), which take longer than waking a thread
_SHARP = 2.0**-34  # a cost below this share of the squares about the origin is blurred in float32
_CANCELLED = 1e-11  # so small a share of what a running sum has been is mostly rounding
_TINY = 16  # rows; with so small a cluster about, Hartigan's rule is worth its time


class _View(NamedTuple):
    """How the kernels see rows: scaled in float64 for the sums, and in float32 about an origin for the labels."""

    affine: Array  # the scaling's offset and factor
    frame: Array  # the same, for the map to float32
    origin: Array  # in scaled units
    zoom: float

    @classmethod
    def amid(cls, rows: Array, scaling: Scaling, centers: Array) -> Self:
        """A view from the median of a few rows, in which the centres lie well inside float32's range."""
        few_rows = rows[:: len(rows) // 16 + 1]
        median = np.sort(few_rows, axis=0)[len(few_rows) // 2]
        origin = scaling.apply(median)
        zoom = zoom_for(np.abs(centers - origin).max(), rows.shape[1])
        with np.errstate(over="ignore"):
            frame = padded(np.array([median, scaling.factor * zoom])).astype(rows.dtype)
        return cls(affine=padded(np.array([scaling.offset, scaling.factor])), frame=frame, origin=origin, zoom=zoom)


class _Part:
    """A chunk, and what its rows remember from pass to pass."""

    def __init__(self, chunk: Chunk, view: _View) -> None:
        n_rows = len(chunk.rows)
        self.chunk = chunk
        self.labels = np.empty(n_rows, np.uint32)
        self.summed_costs = np.empty(n_rows)  # running, as of the last fresh pass
        self.looked_at = n_rows  # in the last pass
        self._view = tuple(view)
        self._due = np.empty(n_rows, np.float32)
        self._picks = np.empty(n_rows + 2 * TILE32, np.uint32)

    def follow(self, centers: Array, fresh: bool) -> Array:
        """The totals of the clusters of these padded centres. If `fresh`, every row looks at them."""
        k, width = centers.shape
        if fresh:
            lanes = 8 * math.ceil(k / 8)
            lines = aligned(k * (2 * width + 16), np.float64)
            spans = np.zeros((3, lanes), np.float32)
            neighbours = np.zeros((k, lanes), np.float32)
            self._state = (self.labels, self._due, self._picks, self.summed_costs, lines, spans, neighbours)
        totals = np.zeros((k, width + 2))
        chunk = self.chunk
        self.looked_at = reassign(chunk.rows, chunk.weights, self._view, centers, self._state, _EASE, fresh, totals)
        return totals

    def move_singly(self, means: Array, masses: Array) -> None:
        """Move the means of small clusters, in place, as Hartigan's rule would move the rows last looked at."""
        move_singly(self.chunk.rows, self.chunk.weights, self._view, self._state, self.looked_at, means, masses)


class _Snapshot(NamedTuple):
    """A part's rows with their labels and the running sum of their costs, to draw from."""

    rows: Array
    labels: Array
    summed_costs: Array


class BoundedPasses(ExactPasses):
    """Where float32 cannot tell the clusters apart or hold a far row, they fall back on exact passes."""

    def __init__(self, points: Points, centers: Array) -> None:
        """`centers` tell the extent of the rows."""
        super().__init__(points)
        chunks, scaling = plain_chunks(points)
        self._scaling = scaling
        self._view = _View.amid(chunks[0].rows, scaling, centers)
        self._parts = [_Part(chunk, self._view) for chunk in chunks]
        self._lightest_row = min(_least_weight(chunk) for chunk in chunks)
        self._row_work = (len(centers) + 32) * (points.n_features + 4)
        self._threads = points.scheduler.threads()
        self._copies: list[Self] = []
        self.restart()

    def restart(self) -> None:
        self._fresh = True
        self._blurred = False

    def assign(self, centers: Array) -> Clusters:
        if self._blurred:
            return super().assign(centers)
        fresh = self._fresh
        self._fresh = False
        clusters = self._follow(centers, fresh)
        lightest = min(clusters.weights.tolist())
        if fresh:
            self._least_cost = _CANCELLED * clusters.cost
            self._least_weight = _CANCELLED * clusters.weights.sum()
            about_origin = (clusters.weights[:, None] * np.square(centers - self._view.origin)).sum()
            overflowed = not all(math.isfinite(part.summed_costs[-1]) for part in self._parts)
            self._blurred = overflowed or not clusters.cost > _SHARP * about_origin
            if self._blurred:
                return super().assign(centers)
        elif clusters.cost < self._least_cost or lightest < self._least_weight:
            self.restart()
            return self.assign(centers)
        if 0 < lightest < _TINY * self._lightest_row:
            return self._moved_singly(centers, clusters)
        return clusters

    def _follow(self, centers: Array, fresh: bool) -> Clusters:
        """One pass over the parts, on several threads if there is enough to do."""
        follow = partial(_Part.follow, centers=padded(centers), fresh=fresh)
        n_rows = self.points.n_rows if fresh else sum(part.looked_at for part in self._parts)
        if self._threads > 1 and n_rows * self._row_work > _WORTH_THREADS:
            totals = functools.reduce(np.add, side_by_side(follow, self._parts, self._threads))
        else:
            totals = functools.reduce(np.add, map(follow, self._parts))
        costs = totals[:, COST] * self.points.scaling.cost_per_square
        return Clusters(totals[:, : centers.shape[1]], totals[:, WEIGHT], costs, float(costs.sum()))

    def _moved_singly(self, centers: Array, clusters: Clusters) -> Clusters:
        """The clusters with the means and weights that Hartigan's rule gives them."""
        means = padded(clusters.means(centers, slice(None)))
        weights = clusters.weights.copy()
        for part in self._parts:
            part.move_singly(means, weights)
        shifts = means[:, : centers.shape[1]] - centers
        return Clusters(shifts * weights[:, None], weights, clusters.costs, clusters.cost)

    def labels(self, centers: Array) -> Array | None:
        if self._blurred:
            return super().labels(centers)
        return np.concatenate([part.labels for part in self._parts]).view(np.int32)

    def survey(self, centers: Array, known: Clusters | None) -> Survey:
        self.restart()
        clusters = self.assign(centers)
        if self._blurred:
            return super().survey(centers, clusters)
        snapshots = [
            _Snapshot(rows=part.chunk.rows, labels=part.labels.copy(), summed_costs=part.summed_costs.copy())
            for part in self._parts
        ]
        return Survey(clusters=clusters, labels=self.labels(centers), draw=partial(self._draw_from, snapshots))

    def concurrent_runs(self) -> int:
        """A whole run is worth a thread where a single pass is not."""
        if self.points.n_rows * self._row_work < _WORTH_THREADS / 2:
            return 1
        return self._threads

    def for_runs(self, count: int) -> list[Self]:
        if count == 1 or self.concurrent_runs() == 1:
            return [self] * count
        while len(self._copies) < count:
            passes = copy.copy(self)
            passes._parts = [_Part(part.chunk, self._view) for part in self._parts]
            passes._threads = math.ceil(self._threads / count)
            self._copies.append(passes)
        return self._copies[:count]

    def _draw_from(self, snapshots: list[_Snapshot], key: int, size: int) -> Draws:
        """Draw by D²: put marks at random along the running sum of the costs, and take the rows that they hit."""
        total = np.sum([snapshot.summed_costs[-1] for snapshot in snapshots])
        marks = np.random.default_rng(key).random(size) * total
        rows = np.empty((size, self.points.n_features))
        labels = np.empty(size, np.int32)
        for snapshot in snapshots:
            here = marks >= 0  # a mark beyond this part is overwritten by a later one
            found = snapshot.summed_costs.searchsorted(marks[here], "right")
            rows[here] = snapshot.rows.take(found, axis=0, mode="clip")
            labels[here] = snapshot.labels.take(found, mode="clip")
            marks -= snapshot.summed_costs[-1]
        return Draws(rows=self._scaling.apply(rows), labels=labels)


def plain_chunks(points: Points) -> tuple[list[Chunk], Scaling]:
    """The driver's rows that have weight, and a scaling that kernels can apply: rows at unit length are copies."""
    chunks = [chunk for chunk in map(_with_weight, points.chunks) if len(chunk.rows)]
    scaling = points.scaling
    if not scaling.unit:
        return chunks, scaling
    copies = [Chunk(scaling.apply(chunk.rows).astype(chunk.rows.dtype), chunk.weights) for chunk in chunks]
    return copies, Scaling.identity(points.n_features)


def _with_weight(chunk: Chunk) -> Chunk:
    """The chunk without its rows of no weight, which may hold any fill value."""
    if chunk.weights.all():
        return chunk
    kept = chunk.weights > 0
    return Chunk(chunk.rows[kept], chunk.weights[kept])


def _least_weight(chunk: Chunk) -> float:
    if not len(chunk.weights):
        return 1.0
    return float(chunk.weights.min())


def passes_for(points: Points, centers: Array) -> ExactPasses:
    """The quickest passes that these points allow."""
    if points.chunks and not points.sparse:
        return BoundedPasses(points, centers)
    return ExactPasses(points)
