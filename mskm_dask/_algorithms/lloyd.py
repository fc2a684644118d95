"""Lloyd's algorithm."""

import itertools
import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mskm_dask._algorithms.means import means_by_span, next_centers, refilled, squared_shifts
from mskm_dask._algorithms.track import Track
from mskm_dask._kernels import portable
from mskm_dask._passes.assignment import Clusters, assign, assign_each
from mskm_dask._passes.points import Points
from mskm_dask._types import Array

_LARGE_PROMISE = 0.1  # of the cost
_FEW_STEPS = 2
_SMALL_PROMISE = 0.01  # of the cost
_GAINS_LEFT = 10  # a run may yet gain this many times its last gain

Run = Generator[Array, Clusters, Clusters]


@dataclass(frozen=True)
class Rule:
    """How far to step, and when to stop. A step's *promise* is what its moves gain if no row changes sides."""

    max_iter: int
    settled: float = 1e-24  # end without a move if it promises no more of the cost; by default, only rounding
    min_shift: float = 0.0  # stop after a step whose squared moves sum to no more: scikit-learn's `tol`
    min_gain: float = 0.0  # stop after a step that lowers the cost by less than this share
    min_promise: float = 0.0  # stop before a later step that promises less than this share
    enough: float = math.inf  # after so many steps, go on only while they promise much
    superseded: Callable[[Clusters], bool] | None = None  # whether a later stage will take the last few of those
    momentum: float = 0.0  # Nesterov's: overshoot the means by this share of their last move
    rival: float = math.inf  # give up once this cost is out of reach
    most_empty: int = 0  # so many clusters may stay empty; if there are more, all take far rows
    in_place: bool = False  # overwrite the centres, to hold one copy only; not with momentum or other tracks

    def needs_refill(self, clusters: Clusters) -> bool:
        """Say whether too many clusters are empty."""
        return len(clusters.weights) - int(np.count_nonzero(clusters.weights)) > self.most_empty

    def stops_before(self, steps_done: int, promise: float, clusters: Clusters) -> bool:
        """Say whether the next step promises too little to be taken."""
        cost = clusters.cost
        nearly_done = steps_done + _FEW_STEPS >= self.enough and promise < _SMALL_PROMISE * cost
        if nearly_done and self.superseded and self.superseded(clusters):
            return True
        if steps_done > 0 and promise < self.min_promise * cost:
            return True
        return steps_done >= self.enough and promise < _LARGE_PROMISE * cost

    def stops_after(self, steps_done: int, shift: float, before: Clusters, after: Clusters) -> bool:
        """Say whether a step, which followed `steps_done` others, was the last. An empty cluster needs another."""
        gain = before.cost - after.cost
        slow = self.min_gain > 0 and gain < self.min_gain * before.cost
        hopeless = steps_done > 0 and after.cost - _GAINS_LEFT * gain > self.rival
        return (shift <= self.min_shift or slow or hopeless) and not self.needs_refill(after)


class _Step(NamedTuple):
    """A step that is yet to be taken. Without `means`, they are to be written over the centres."""

    means: Array | None
    shift: float  # the sum of the squared moves
    promise: float


def _propose(points: Points, centers: Array, clusters: Clusters, rule: Rule) -> _Step:
    """Work out the next step, and change nothing yet."""
    filled = not rule.needs_refill(clusters)
    if rule.in_place and filled:
        means = None
        spans = means_by_span(points, centers, clusters)
        shifts = np.concatenate([squared_shifts(centers[at], some) for at, some in spans])
    else:
        update = next_centers if filled else refilled
        means = update(points, centers, clusters)
        shifts = squared_shifts(centers, means)
    shift = float(shifts.sum())
    if shift == 0:
        promise = 0.0
    elif filled:
        promise = portable.dot(clusters.weights, shifts) * points.scaling.cost_per_square
    else:
        promise = math.inf
    return _Step(means=means, shift=shift, promise=promise)


def _take(points: Points, track: Track, rule: Rule, step: _Step, before: Clusters) -> Run:
    """Move the track's centres, with momentum if that lowers the cost, and return their clusters."""
    means = step.means
    if means is None:
        means = track.centers
        for at, some in means_by_span(points, track.centers, before):
            means[at] = some
    memory = means if rule.momentum else None
    if track.means is not None and rule.min_gain * before.cost < 20 * step.promise < math.inf:
        beyond = points.scaling.project(means + rule.momentum * (means - track.means))
        clusters = yield beyond
        if clusters.cost < before.cost:
            track.centers = beyond
            track.means = memory
            return clusters
        memory = None  # it overshot: step plainly, and lose the momentum
    clusters = yield means
    track.centers = means
    track.means = memory
    return clusters


def _iterate(points: Points, track: Track, rule: Rule) -> Run:
    """Run Lloyd on a track. It yields centres and is sent their clusters, so that runs can share their passes."""
    clusters = yield track.centers
    if not track.history:
        track.record(track.centers, clusters.cost)
    for steps_done in track.steps(rule.max_iter):
        before = clusters
        if points.scaling.geometry.is_exact_fit(before.costs, before.weights, track.centers.dtype):
            track.record(track.centers, before.cost, last=True)  # or empty clusters would chase rounding for ever
            break
        step = _propose(points, track.centers, before, rule)
        if step.promise <= rule.settled * before.cost:
            track.record(track.centers, before.cost, last=True)
            break
        if rule.stops_before(steps_done, step.promise, before):
            break
        clusters = yield from _take(points, track, rule, step, before)
        track.record(track.centers, clusters.cost, last=rule.stops_after(steps_done, step.shift, before, clusters))
    return clusters


def run_tracks(
    points: Points, tracks: list[Track], rules: list[Rule], one_pass: Callable[[list[Array]], list[Clusters]]
) -> list[Clusters]:
    """Advance every track to its end, and return its last clusters. `one_pass` serves all that are still running."""
    runs = [_iterate(points, track, rule) for track, rule in zip(tracks, rules, strict=True)]
    waiting = {i: next(run) for i, run in enumerate(runs)}
    results = {}
    while waiting:
        for i, clusters in zip(list(waiting), one_pass(list(waiting.values())), strict=True):
            try:
                waiting[i] = runs[i].send(clusters)
            except StopIteration as stop:
                results[i] = stop.value
                del waiting[i]
    return [results[i] for i in range(len(runs))]


def lloyd_together(points: Points, tracks: list[Track], rules: list[Rule], labelled_from: float) -> list[Clusters]:
    """Run several tracks with shared passes. Those from number `labelled_from` on bring every row's label."""
    numbers = itertools.count()

    def one_pass(solutions: list[Array]) -> list[Clusters]:
        return assign_each(points, solutions, labelled=next(numbers) >= labelled_from)

    return run_tracks(points, tracks, rules, one_pass)


def lloyd(points: Points, track: Track, rule: Rule, one_pass: Callable[[Array], Clusters] | None = None) -> Clusters:
    """Run one track. `one_pass` may take the place of the plain assignment."""
    one_pass = one_pass or partial(assign, points)
    return run_tracks(points, [track], [rule], lambda solutions: [one_pass(solutions[0])])[0]
