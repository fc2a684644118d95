"""Look-ahead search: multi-swap steps that are judged by where Lloyd takes them.

FLS++ (Conrads et al., 2024) does this for single swaps, and breathing k-means (Fritzke, 2020) adds and
removes several centres at a time.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mskm_dask._algorithms.lloyd import Rule, lloyd
from mskm_dask._algorithms.track import Track
from mskm_dask._kernels.merges import merge_cheapest
from mskm_dask._kernels.tiles import padded
from mskm_dask._passes.assignment import Clusters, nearest, nearest_of
from mskm_dask._passes.chunk import Chunk
from mskm_dask._passes.draws import draw, subkey
from mskm_dask._passes.points import Points
from mskm_dask._types import Array

MOMENTUM = 0.85
_SPREAD = Rule(5, min_gain=1e-3, momentum=MOMENTUM)  # for new centres to find their place before any is removed
_DRAWS_PER_SWAP = 3
_REACH = 0.3  # of the way from a centre to a drawn row; at the row itself, a centre often keeps that row alone
_PROGRESS = 0.01  # a gain of this share of one cluster's cost counts as progress


@dataclass(frozen=True)
class Level:
    """The work to do on one size of sample. With no steps, that is Lloyd alone."""

    rows_per_cluster: int
    share: float = 1  # of the data, at most
    max_steps: int = 0
    patience: int = 1  # steps in a row without progress that end the search
    sweeps: float = math.inf  # steps × sample rows may be this many times the data's rows, unless that is cheap
    decay: float = 0.8  # of the swap size, for each step without progress
    max_iter: int = 30
    min_gain: float = 3e-3  # Lloyd stops when it gains less than this share of one cluster's cost


EFFORTS = {
    "low": (Level(48, share=1 / 16, max_steps=1, max_iter=6), Level(256, max_iter=8)),
    "normal": (
        Level(256, share=1 / 16, max_steps=12, patience=4, sweeps=0.75),
        Level(1024, share=1 / 4, max_steps=8, patience=4, sweeps=0.75, min_gain=1e-3),
        Level(4096),
    ),
    "high": (
        Level(256, share=1 / 16, max_steps=20, patience=8, sweeps=2, decay=0.9),
        Level(2048, share=1 / 3, max_steps=60, patience=14, sweeps=5, decay=0.9, max_iter=100, min_gain=3e-4),
        Level(8192, max_steps=10, patience=5, sweeps=5, decay=0.9, max_iter=100, min_gain=3e-4),
    ),
}


def lookahead(points: Points, track: Track, level: Level, swap_size: int | None, n_steps: int | None, key: int) -> None:
    k = len(track.centers)
    rule = Rule(level.max_iter, min_gain=level.min_gain / k, momentum=MOMENTUM)
    centers, clusters = track.centers, None
    for step in track.steps(max(1, level.max_steps) if n_steps is None else n_steps):
        if clusters is None:  # the start is settled first, so that swaps are judged against like
            centers, clusters = _settle(points, centers, rule if step == 0 else Rule(0), track)
        if k > 1 and (level.max_steps or n_steps):
            p = swap_size or _swap_size(k, track.history, level.decay, subkey(key, step, "size"))
            grown = np.concatenate([centers, _newcomers(points, centers, clusters, p, subkey(key, step))])
            grown, spread = _settle(points, grown, _SPREAD, track)
            trial, outcome = _settle(points, _merge(grown, spread, k), replace(rule, rival=clusters.cost), track)
            if outcome.cost < clusters.cost * (1 - 1e-9):
                centers, clusters = trial, outcome
        recent = track.history[-level.patience :]
        stalled = len(recent) == level.patience and step > 0 and clusters.cost >= recent[0] * (1 - _PROGRESS / k)
        track.record(centers, min(clusters.cost, track.cost), last=stalled and n_steps is None)


def _settle(points: Points, centers: Array, rule: Rule, track: Track) -> tuple[Array, Clusters]:
    run = Track(points.scaling.project(centers), deadline=track.deadline)
    clusters = lloyd(points, run, rule)
    return run.centers, clusters


def _swap_size(k: int, history: list[float], decay: float, key: int) -> int:
    """As large as k at first, which rearranges whole regions. It shrinks, faster when steps fail."""
    costs = np.array(history)
    misses = np.count_nonzero(costs[1:] >= costs[:-1] * (1 - _PROGRESS / k))
    return max(round(k * decay ** (misses + (len(costs) - 1) / 2)), 1 + key % max(2, math.isqrt(k)))


def _newcomers(points: Points, centers: Array, clusters: Clusters, p: int, key: int) -> Array:
    """Up to p new centres, towards D² draws; of those, the ones that split the dearest clusters."""
    rows, scale = draw(points, centers, key, _DRAWS_PER_SWAP * p).rows, points.scaling.apply
    hosts = nearest(Chunk(rows), points.lens, centers)[0] if points.sparse else nearest_of(scale(rows), centers)
    promise = 0.3 * clusters.costs[hosts]  # a second split of one cluster gains less than the first
    first = np.unique(hosts, return_index=True)[1]
    promise[first] = clusters.costs[hosts[first]]
    best = np.argsort(-promise, kind="stable")[:p]
    return np.asarray(centers[hosts[best]] + _REACH * (scale(rows[best]) - centers[hosts[best]]))


def _merge(centers: Array, clusters: Clusters, k: int) -> Array:
    """Remove centres greedily down to k. Unlike a plain removal, a merge foresees that the neighbour moves in."""
    weights = clusters.weights.copy()
    means = padded(centers + clusters.pull[:] / np.maximum(weights, 1e-300)[:, None])
    alive = np.ones(len(centers), bool)
    merge_cheapest(means, weights, len(centers) - k, alive)
    return means[alive, : centers.shape[1]]
