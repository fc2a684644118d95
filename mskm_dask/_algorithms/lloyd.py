"""Lloyd's algorithm."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from mskm_dask._algorithms.track import Track
from mskm_dask._passes.assignment import Clusters, assign_each
from mskm_dask._passes.draws import farthest
from mskm_dask._passes.points import Points
from mskm_dask._types import Array

_SETTLED = 1e-24  # a relative gain that only rounding in the sums can explain


@dataclass(frozen=True)
class Rule:
    """How far to step, and when to stop."""

    max_iter: int
    min_shift: float = 0.0  # stop after a step whose squared moves sum to no more: scikit-learn's `tol`
    min_gain: float = 0.0  # stop after a step that lowers the cost by less than this share
    stride: float = 1.0  # a centre moves this many times the way to its mean; below 2 the cost cannot rise


def iterate(points: Points, track: Track, rule: Rule) -> Generator[Array, Clusters, Clusters]:
    """Yields centres and is sent their clusters, so that several runs can share their passes."""
    centers = track.centers
    clusters = yield centers
    if not track.history:
        track.record(centers, clusters.cost)
    for _ in track.steps(rule.max_iter):
        before = clusters
        moved = _move(points, centers, clusters, rule.stride)
        shifts = np.square(moved - centers, dtype=np.float64).sum(axis=1)
        if before.weights.all() and before.weights @ shifts <= _SETTLED * before.cost:
            moved, shifts = centers, 0 * shifts
        if shifts.any():
            clusters = yield moved
        centers = moved
        slow = rule.min_gain > 0 and before.cost - clusters.cost < rule.min_gain * before.cost
        done = not shifts.any() or ((shifts.sum() <= rule.min_shift or slow) and clusters.weights.all())
        track.record(centers, clusters.cost, last=done)
    return clusters


def _move(points: Points, centers: Array, clusters: Clusters, stride: float) -> Array:
    pull, weights = clusters.pull, clusters.weights
    if weights.all():
        return (centers + pull * (stride / weights)[:, None]).astype(centers.dtype, copy=False)  # type: ignore[no-any-return]
    # As in scikit-learn, each empty cluster takes one of the rows that are farthest from their centres.
    pull, weights, moved = pull.copy(), weights.copy(), centers.astype(np.float64)
    empty = np.flatnonzero(weights == 0)
    far = farthest(points, centers, len(empty))
    for target, row, weight in zip(empty, points.scaling.apply(far.rows), far.weights, strict=False):
        donor = np.square(row - centers).sum(axis=1).argmin()
        pull[donor] -= weight * (row - centers[donor])
        weights[donor] -= weight
        moved[target] = row
    filled = weights > 1e-9 * clusters.weights
    moved[filled] += pull[filled] / weights[filled, None]
    return moved.astype(centers.dtype, copy=False)


def lloyd_together(points: Points, tracks: list[Track], rule: Rule) -> list[Clusters]:
    """Advance every track to its end, with one pass for each round of iterations."""
    runs = [iterate(points, track, rule) for track in tracks]
    waiting, results = {i: next(run) for i, run in enumerate(runs)}, {}
    while waiting:
        for i, clusters in zip(list(waiting), assign_each(points, list(waiting.values())), strict=True):
            try:
                waiting[i] = runs[i].send(clusters)
            except StopIteration as stop:
                results[i] = stop.value
                del waiting[i]
    return [results[i] for i in range(len(runs))]


def lloyd(points: Points, track: Track, rule: Rule) -> Clusters:
    return lloyd_together(points, [track], rule)[0]
