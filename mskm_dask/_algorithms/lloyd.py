"""Lloyd's algorithm."""

import itertools
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mskm_dask._algorithms.track import Track
from mskm_dask._passes.assignment import Clusters, assign, assign_each
from mskm_dask._passes.draws import farthest
from mskm_dask._passes.points import Points
from mskm_dask._passes.sparse import BLOCK_VALUES, row_spans
from mskm_dask._types import Array

_MUCH = 0.1  # of the cost
_HOPE = 10  # a run may yet gain this many times its last gain

Run = Generator[Array, Clusters, Clusters]


@dataclass(frozen=True)
class Rule:
    """How far to step, and when to stop."""

    max_iter: int
    settled: float = 1e-24  # end without a move if it promises no more of the cost; by default, only rounding
    min_shift: float = 0.0  # stop after a step whose squared moves sum to no more: scikit-learn's `tol`
    min_gain: float = 0.0  # stop after a step that lowers the cost by less than this share
    min_promise: float = 0.0  # stop before a later step if the moves alone, with no row changing sides, gain less
    enough: float = math.inf  # after so many steps, go on only while the moves promise much
    momentum: float = 0.0  # Nesterov's: overshoot the means by this share of their last move
    rival: float = math.inf  # give up once this cost is out of reach
    in_place: bool = False  # overwrite the centres, to hold one copy only; not with momentum or other tracks


def _iterate(points: Points, track: Track, rule: Rule) -> Run:
    """Yields centres and is sent their clusters, so that several runs can share their passes."""
    clusters = yield track.centers
    if not track.history:
        track.record(track.centers, clusters.cost)
    for _ in track.steps(rule.max_iter):
        centers, before = track.centers, clusters
        filled = np.count_nonzero(before.weights) == len(centers)
        if in_place := rule.in_place and filled:
            moved = means = centers
            shifts = np.concatenate([_squares(centers[at], some) for at, some in _filled(points, centers, before)])
        else:
            moved = means = (_all_means if filled else _refilled)(points, centers, before)
            shifts = _squares(centers, means)
        shift = float(shifts.sum())
        promised = (float(before.weights @ shifts) if filled else math.inf) if shift else 0.0
        promised *= points.scaling.cost_per_square
        if promised <= rule.settled * before.cost:
            track.record(centers, before.cost, last=True)
            break
        if len(track.history) > 1 and promised < rule.min_promise * before.cost:
            break
        if len(track.history) > rule.enough and promised < _MUCH * before.cost:
            break
        if track.means is not None and rule.min_gain * before.cost < 20 * promised < math.inf:
            moved = points.scaling.project(means + rule.momentum * (means - track.means))
        for at, some in _filled(points, centers, before) if in_place else ():
            centers[at] = some
        clusters = yield moved
        track.means = means if rule.momentum else None
        if moved is not means and clusters.cost >= before.cost:  # overshot: step plainly, and lose the momentum
            clusters, moved, track.means = (yield means), means, None
        gain = before.cost - clusters.cost
        slow = rule.min_gain > 0 and gain < rule.min_gain * before.cost
        hopeless = len(track.history) > 1 and clusters.cost - _HOPE * gain > rule.rival
        done = (shift <= rule.min_shift or slow or hopeless) and clusters.weights.all()
        track.record(moved, clusters.cost, last=bool(done))
    return clusters


def _squares(centers: Array, others: Array) -> Array:
    """From each centre to its own of the others."""
    if centers.size <= BLOCK_VALUES or len(centers) == 1:
        return np.asarray(np.square(others - centers, dtype=np.float64).sum(axis=1))
    return np.concatenate([_squares(centers[at], others[at]) for at in row_spans(*centers.shape)])


def _means(points: Points, centers: Array, clusters: Clusters, at: slice) -> Array:
    return points.scaling.project(clusters.means(centers, at)).astype(centers.dtype, copy=False)


def _filled(points: Points, centers: Array, clusters: Clusters) -> Iterator[tuple[slice, Array]]:
    """The means if no cluster is empty, a few at a time, since centres may be larger than the data."""
    return ((at, _means(points, centers, clusters, at)) for at in row_spans(*centers.shape))


def _all_means(points: Points, centers: Array, clusters: Clusters) -> Array:
    if centers.size <= BLOCK_VALUES:
        return _means(points, centers, clusters, slice(None))
    means = np.empty_like(centers)
    for at, some in _filled(points, centers, clusters):
        means[at] = some
    return means


def _refilled(points: Points, centers: Array, clusters: Clusters) -> Array:
    """The means if some clusters are empty. As in scikit-learn, each takes one of the rows farthest from a centre."""
    means = np.empty_like(centers)
    weights, empty, moves = clusters.weights.copy(), np.flatnonzero(clusters.weights == 0), []
    far = farthest(points, centers, len(empty))

    def far_row(i: int) -> Array:
        return np.asarray(points.scaling.apply(far.rows[i : i + 1])[0])

    for i, weight in enumerate(far.weights):
        donor = _squares(centers, np.broadcast_to(far_row(i), centers.shape)).argmin()
        weights[donor] -= weight
        moves.append((donor, empty[i]))
    filled = weights > 1e-9 * clusters.weights
    for at in row_spans(*centers.shape):
        pull, moved = clusters.residuals[at].copy(), centers[at].astype(np.float64)
        for i, (donor, target) in enumerate(moves):
            if at.start <= donor < at.stop:
                pull[donor - at.start] -= far.weights[i] * (far_row(i) - centers[donor])
            if at.start <= target < at.stop:
                moved[target - at.start] = far_row(i)
        moved[filled[at]] += pull[filled[at]] / weights[at][filled[at], None]
        means[at] = points.scaling.project(moved)
    return means


def _finish(runs: list[Run], one_pass: Callable[[list[Array]], list[Clusters]]) -> list[Clusters]:
    waiting, results = {i: next(run) for i, run in enumerate(runs)}, {}
    while waiting:
        for i, clusters in zip(list(waiting), one_pass(list(waiting.values())), strict=True):
            try:
                waiting[i] = runs[i].send(clusters)
            except StopIteration as stop:
                results[i] = stop.value
                del waiting[i]
    return [results[i] for i in range(len(runs))]


def lloyd_together(points: Points, tracks: list[Track], rules: list[Rule], labelled_from: float) -> list[Clusters]:
    """Advance every track to its end, with one pass for each round of iterations. Later passes may bring labels."""
    runs = [_iterate(points, track, rule) for track, rule in zip(tracks, rules, strict=True)]
    passes = itertools.count()
    return _finish(runs, lambda solutions: assign_each(points, solutions, labelled=next(passes) >= labelled_from))


def lloyd(points: Points, track: Track, rule: Rule, one_pass: Callable[[Array], Clusters] | None = None) -> Clusters:
    one_pass = one_pass or partial(assign, points)
    return _finish([_iterate(points, track, rule)], lambda solutions: [one_pass(*solutions)])[0]
