"""Look-ahead search: multi-swap steps that are judged by where Lloyd takes them.

FLS++ (Conrads et al., 2024) does this for single swaps, and breathing k-means (Fritzke, 2020) adds and
removes several centres at a time.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mskm_dask._algorithms.lloyd import Rule, lloyd
from mskm_dask._algorithms.track import Track
from mskm_dask._checks import finite_cost
from mskm_dask._kernels.merges import merge_cheapest
from mskm_dask._kernels.tiles import padded
from mskm_dask._passes.assignment import Clusters
from mskm_dask._passes.draws import subkey
from mskm_dask._runtime.points import Points
from mskm_dask._search.dense.bounds import ExactPasses, Survey, passes_for
from mskm_dask._types import Array

MOMENTUM = 0.85
_SPREAD = 1, 2, 3, 5  # iterations, drawn at random, for new centres to find their place before any is removed
_JITTER = 0.4  # of the logarithms of the weights that price merges, after a swap that led straight back
_DRAWS_PER_SWAP = 3
_REACH = 0.3  # of the way from a centre to a drawn row; at the row itself, a centre often keeps that row alone
_SAME = 1e-3  # of one cluster's cost
_PROGRESS = 0.01  # a gain of this share of one cluster's cost counts as progress


@dataclass(frozen=True)
class Level:
    """The work to do on one size of sample. With no steps, that is Lloyd alone."""

    rows_per_cluster: int
    share: float = 1  # of the data, at most
    max_steps: int = 0
    patience: int = 1  # steps in a row without progress that end the search
    returns: int = 2  # swaps in a row that lead back to the same cost, which end it too
    sweeps: float = math.inf  # steps × sample rows may be this many times the data's rows, unless that is cheap
    swaps: tuple[float, ...] = (1, 0.4)  # the sizes of a step's swaps at first, as shares of k
    decay: float = 0.6  # of those, for each step without progress
    max_iter: int = 30
    min_gain: float = 3e-3  # Lloyd stops when it gains less than this share of one cluster's cost


_THOROUGH = Level(2048, 1 / 3, max_steps=40, patience=8, returns=8, sweeps=2, decay=0.92, max_iter=100, min_gain=3e-4)
EFFORTS = {
    "low": (Level(48, share=1 / 16, max_steps=1, swaps=(1,), max_iter=6), Level(256, max_iter=8)),
    "normal": (
        Level(384, share=1 / 10, max_steps=16, patience=3, sweeps=0.7, decay=0.75, min_gain=1e-3),
        Level(768, share=1 / 4, max_steps=6, patience=1, sweeps=0.15, swaps=(0.7, 0.3), min_gain=1e-3),
        Level(4096),
    ),
    "high": (
        Level(512, share=1 / 8, max_steps=20, patience=6, returns=4, sweeps=1.5, decay=0.9, min_gain=1e-3),
        _THOROUGH,
        replace(_THOROUGH, rows_per_cluster=8192, share=1, max_steps=10, patience=3, swaps=(0.7, 0.2), min_gain=1e-4),
    ),
}


def lookahead(points: Points, track: Track, level: Level, swap_size: int | None, n_steps: int | None, key: int) -> None:
    """A step tries a large and a small swap side by side, or only one if `n_steps` counts them."""
    centers, k, passes = track.centers, len(track.centers), passes_for(points, track.centers)
    rule, survey, clusters = Rule(level.max_iter, min_gain=level.min_gain / k, momentum=MOMENTUM), None, None
    returns, shares = int(track.state.get("returns", 0)), level.swaps[: None if n_steps is None else 1]
    if len(track.history) <= 1:
        first = finite_cost(passes.assign(centers).cost)
        if not track.history:
            track.record(centers, first)
    for step in track.steps(max(1, level.max_steps) if n_steps is None else n_steps):
        if step == 0:  # the start is settled first, so that swaps are judged against like
            centers, clusters = _settle(passes, centers, rule, track)
        if k > 1 and (level.max_steps or n_steps):
            survey = survey or passes.survey(centers, clusters)
            clusters, swap = survey.clusters, partial(_swap, centers, survey, rule, track, returns > 0)
            keys = {subkey(key, step, share): share for share in shares}
            sizes = {own: swap_size or _swap_size(k, track.history, share, level, own) for own, share in keys.items()}
            for trial, outcome in passes.each([partial(swap, p, own) for own, p in sizes.items()]):
                returns = returns + 1 if abs(outcome.cost - clusters.cost) <= _SAME * clusters.cost / k else 0
                if outcome.cost < clusters.cost * (1 - 1e-9):
                    centers, clusters, survey = trial, outcome, None
        cost, recent = min(clusters.cost, track.cost) if clusters else track.cost, track.history[-level.patience :]
        stalled = len(recent) == level.patience and step > 0 and cost >= recent[0] * (1 - _PROGRESS / k)
        track.state = {"returns": np.array(returns)}
        track.record(centers, cost, last=(stalled or returns >= level.returns) and n_steps is None)


def _swap(
    centers: Array, survey: Survey, rule: Rule, track: Track, stuck: bool, p: int, key: int, passes: ExactPasses
) -> tuple[Array, Clusters]:
    """Add p centres and let them spread, merge back to k and let those settle."""
    grown = np.concatenate([centers, _newcomers(centers, survey, p, key)])
    spread = Rule(_SPREAD[subkey(key, "spread") % len(_SPREAD)], momentum=MOMENTUM)
    jitter = np.random.default_rng(subkey(key, "jitter")).lognormal(0, _JITTER, len(grown)) if stuck else 1
    merged = _merge(*_settle(passes.restart(), grown, spread, track), len(centers), jitter)
    return _settle(passes.restart(), merged, replace(rule, rival=survey.clusters.cost), track)


def _settle(passes: ExactPasses, centers: Array, rule: Rule, track: Track) -> tuple[Array, Clusters]:
    run = Track(passes.points.scaling.project(centers), deadline=track.deadline)
    clusters = lloyd(passes.points, run, rule, passes.assign)
    return run.centers, clusters


def _swap_size(k: int, history: list[float], share: float, level: Level, key: int) -> int:
    """Large at first, which rearranges whole regions. It shrinks, faster when steps fail."""
    misses = sum(after >= before * (1 - _PROGRESS / k) for before, after in itertools.pairwise(history))
    return max(round(share * k * level.decay ** (misses + (len(history) - 1) / 2)), 1 + key % max(2, math.isqrt(k)))


def _newcomers(centers: Array, survey: Survey, p: int, key: int) -> Array:
    """Up to p new centres, towards D² draws; of those, the ones that split the dearest clusters."""
    clusters, (rows, hosts) = survey.clusters, survey.draw(key, _DRAWS_PER_SWAP * p)
    promise = 0.3 * clusters.costs[hosts]  # a second split of one cluster gains less than the first
    first = np.unique(hosts, return_index=True)[1]
    promise[first] = clusters.costs[hosts[first]]
    best = np.argsort(-promise, kind="stable")[:p]
    return np.asarray(centers[hosts[best]] + _REACH * (rows[best] - centers[hosts[best]]))


def _merge(centers: Array, clusters: Clusters, k: int, jitter: Array | float) -> Array:
    """Remove centres greedily down to k. Unlike a plain removal, a merge foresees that the neighbour moves in."""
    weights = clusters.weights
    means = padded(centers + clusters.pull[:] / np.maximum(weights, 1e-300)[:, None])
    alive = np.ones(len(centers), bool)
    merge_cheapest(means, weights * jitter, len(centers) - k, alive)
    return means[alive, : centers.shape[1]]
