"""The passes of a look-ahead search. On the driver they skip the rows whose centre is unlikely to have changed."""

import copy
import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from mskm_dask._geometry.lens import zoom_for
from mskm_dask._kernels.bounds import move_singly, reassign
from mskm_dask._kernels.nearest import COST, WEIGHT
from mskm_dask._kernels.simd import TILE32
from mskm_dask._kernels.tiles import aligned, padded
from mskm_dask._passes.assignment import Clusters, assign, nearest, nearest_of
from mskm_dask._passes.draws import draw
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.points import Points
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

T = TypeVar("T")
_EASE = 0.6  # of the drift counts; with less, runs end early on stale labels
_WORTH_THREADS = 8e6  # rows × (k + 32) × (d + 4), which take longer than waking a thread
_SHARP = 2.0**-34  # a cost below this share of the squares about the origin is blurred in float32
_CANCELLED = 1e-11  # so small a share of what a running sum has been is mostly rounding
_TINY = 16  # rows; with so small a cluster about, Hartigan's rule is worth its time


class Survey(NamedTuple):
    """Centres that swaps are to start from. `draw(key, size)` gives scaled rows by D², and their centres."""

    clusters: Clusters
    draw: Callable[[int, int], tuple[Array, Array]]


class ExactPasses:
    def __init__(self, points: Points) -> None:
        self.points = points

    def restart(self) -> Self:
        """Begin a run of Lloyd. Its passes depend on its own centres alone, so a search can resume between runs."""
        return self

    def assign(self, centers: Array) -> Clusters:
        return assign(self.points, centers)

    def survey(self, centers: Array, last: Clusters | None) -> Survey:
        """`last` is what a run of Lloyd ended with at these centres."""
        return Survey(last or self.assign(centers), partial(self._draw, centers))

    def each(self, runs: Sequence[Callable[["ExactPasses"], T]]) -> list[T]:
        """The results of independent runs."""
        return [run(self) for run in runs]

    def _draw(self, centers: Array, key: int, size: int) -> tuple[Array, Array]:
        points = self.points
        scaled = points.scaling.apply(rows := draw(points, centers, key, size).rows)
        return scaled, nearest(Chunk(rows), points.lens, centers)[0] if points.sparse else nearest_of(scaled, centers)


class _Part:
    """A chunk, and what its rows remember."""

    def __init__(self, rows: Array, weights: Array, view: tuple[Array, Array, Array, float]) -> None:
        n, self.rows, self.given = len(rows), rows, (rows, weights, view)
        self.labels, self.summed_costs, self.looked_at = np.empty(n, np.uint32), np.empty(n), n
        self._by_row = self.labels, np.empty(n, np.float32), np.empty(n + 2 * TILE32, np.uint32), self.summed_costs

    def follow(self, centers: Array, fresh: bool) -> Array:
        k, width = centers.shape
        if fresh:
            tables = np.zeros((3 + k, -(-k // 8) * 8), np.float32)
            self._state = *self._by_row, aligned(k * (2 * width + 16), np.float64), tables[:3], tables[3:]
        totals = np.zeros((k, width + 2))
        self.looked_at = reassign(*self.given, centers, self._state, _EASE, fresh, totals)
        return totals

    def move_singly(self, means: Array, masses: Array) -> None:
        move_singly(*self.given, self._state, self.looked_at, means, masses)


class BoundedPasses(ExactPasses):
    """`_kernels/bounds.py` explains them. A cost is that of the remembered labels, and so never too low."""

    def __init__(self, points: Points, centers: Array) -> None:
        """For dense rows on the driver. `centers` tell their extent."""
        super().__init__(points)
        chunks, scaling, d = [chunk for chunk in points.chunks if len(chunk.rows)], points.scaling, points.n_features
        if scaling.unit:
            chunks = [Chunk(scaling.apply(chunk.rows).astype(chunk.rows.dtype), chunk.weights) for chunk in chunks]
            scaling = Scaling.identity(d)
        self._scaling, self._threads = scaling, points.scheduler.threads()
        masses = [chunk.weights if len(chunk.weights) else np.ones(1) for chunk in chunks]
        self._lightest = min(mass.min(where=mass > 0, initial=np.inf) for mass in masses)
        some = chunks[0].rows[:: len(chunks[0].rows) // 16 + 1]
        self._origin = scaling.apply(middle := np.sort(some, axis=0)[len(some) // 2])
        zoom = zoom_for(np.abs(centers - self._origin).max(), d)
        with np.errstate(over="ignore"):
            frame = padded(np.array([middle, scaling.factor * zoom])).astype(middle.dtype)
        view = padded(np.array([scaling.offset, scaling.factor])), frame, self._origin, zoom
        self._parts = [_Part(chunk.rows, chunk.weights, view) for chunk in chunks]
        self._twins, self._row_work = list[BoundedPasses](), (len(centers) + 32) * (d + 4)
        self.restart()

    def restart(self) -> Self:
        self._fresh, self._blurred = True, False
        return self

    def assign(self, centers: Array) -> Clusters:
        if self._blurred:
            return super().assign(centers)
        d, lines, parts, fresh, self._fresh = centers.shape[1], padded(centers), self._parts, self._fresh, False
        if len(parts) == 1:
            totals = parts[0].follow(lines, fresh)
        else:
            work = (self.points.n_rows if fresh else sum(part.looked_at for part in parts)) * self._row_work
            threads = self._threads if work > _WORTH_THREADS else 1
            totals = functools.reduce(np.add, side_by_side(lambda part: part.follow(lines, fresh), parts, threads))
        weights, costs = totals[:, WEIGHT], totals[:, COST] * self.points.scaling.cost_per_square
        cost, lightest = sum(costs.tolist()), min(weights.tolist())
        if fresh:
            self._least = _CANCELLED * cost, _CANCELLED * weights.sum()
            self._blurred = not cost > _SHARP * (weights @ np.square(centers - self._origin)).sum()
            if self._blurred:
                return super().assign(centers)
        elif cost < self._least[0] or lightest < self._least[1]:
            return self.restart().assign(centers)
        if not 0 < lightest < _TINY * self._lightest:
            return Clusters(totals[:, :d], weights, costs, cost)
        means, weights = lines + totals[:, :WEIGHT] / weights[:, None], weights.copy()
        for part in parts:
            part.move_singly(means, weights)
        return Clusters((means[:, :d] - centers) * weights[:, None], weights, costs, cost)

    def survey(self, centers: Array, last: Clusters | None) -> Survey:
        self.restart()
        clusters = self.assign(centers)
        if self._blurred:
            return super().survey(centers, clusters)
        seen = [(part.rows, part.labels.copy(), part.summed_costs.copy()) for part in self._parts]
        return Survey(clusters, partial(self._draw_seen, seen))

    def each(self, runs: Sequence[Callable[[ExactPasses], T]]) -> list[T]:
        """Side by side: a whole run is worth a thread where a single pass is not."""
        if self._threads == 1 or self.points.n_rows * self._row_work < _WORTH_THREADS / 2:
            return super().each(runs)
        while len(self._twins) < len(runs):
            self._twins.append(twin := copy.copy(self))
            twin._parts, twin._threads = [_Part(*part.given) for part in self._parts], -(-self._threads // len(runs))
        return side_by_side(lambda i: runs[i](self._twins[i]), range(len(runs)), self._threads)

    def _draw_seen(self, seen: list[tuple[Array, Array, Array]], key: int, size: int) -> tuple[Array, Array]:
        marks = np.random.default_rng(key).random(size) * sum(sums[-1] for _, _, sums in seen)
        rows, hosts = np.empty((size, self.points.n_features)), np.empty(size, np.int32)
        for own, labels, sums in seen:  # a mark beyond this part is overwritten by a later one
            found = sums.searchsorted(marks[here := marks >= 0], "right")
            rows[here], hosts[here] = own.take(found, axis=0, mode="clip"), labels.take(found, mode="clip")
            marks -= sums[-1]
        return self._scaling.apply(rows), hosts


def passes_for(points: Points, centers: Array) -> ExactPasses:
    return BoundedPasses(points, centers) if points.chunks and not points.sparse else ExactPasses(points)
