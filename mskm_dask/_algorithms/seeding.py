"""k-means++ (Arthur and Vassilvitskii, 2007) and random seeding. Both return centres and their row numbers."""

import numpy as np

from mskm_dask._kernels import portable
from mskm_dask._passes.draws import draw, earliest, subkey, weight_rate
from mskm_dask._passes.points import Points
from mskm_dask._passes.swaps import addition_costs
from mskm_dask._types import Array

_BATCH_VALUES = 2**20  # bounds the candidates on the driver


def kmeans_plusplus(points: Points, k: int, key: int, trials: int = 1) -> tuple[Array, Array]:
    """Seed each centre by a D² draw, or by the best of `trials` draws. Without enough distinct rows, some repeat."""
    first = draw(points, np.empty((0, points.n_features)), subkey(key, 0), 1)
    centers = points.scaling.apply(first.rows)
    positions = first.positions
    while len(centers) < k:
        missing = k - len(centers)
        size = trials
        if trials <= 1:
            size = min(4 * missing + 8, max(64, _BATCH_VALUES // points.n_features))
        drawn = draw(points, centers, subkey(key, len(centers)), size)
        if not len(drawn.rows):
            return _fill_up(points, centers, positions, k, key)
        candidates = points.scaling.apply(drawn.rows)
        if trials > 1:
            chosen = [int(addition_costs(points, centers, candidates).argmin())]
        else:
            chosen = thin(candidates, drawn.rates / drawn.weights, missing, subkey(key, "thin", len(centers)))
        centers = np.concatenate([centers, candidates[chosen]])
        positions = np.concatenate([positions, drawn.positions[chosen]])
    return centers, positions


def thin(candidates: Array, costs: Array, wanted: int, key: int) -> list[int]:
    """Choose up to `wanted` candidates of one pass by rejection, so that they are exact k-means++ draws.

    The candidates were drawn by their old costs. Each is accepted with probability (cost now) / (old cost),
    that is, unless a candidate accepted before it is nearer than a uniform share of its old cost.
    """
    thresholds = costs * np.random.default_rng(key).random(len(costs))
    waiting = np.arange(len(costs))
    chosen: list[int] = []
    while len(waiting) and len(chosen) < wanted:
        chosen.append(int(waiting[0]))
        waiting = waiting[1:]
        gaps = candidates[waiting] - candidates[chosen[-1]]
        waiting = waiting[portable.row_squares(gaps) > thresholds[waiting]]
    return chosen


def random_rows(points: Points, k: int, key: int) -> tuple[Array, Array]:
    """Seed with distinct rows, drawn by weight."""
    return _fill_up(points, np.empty((0, points.n_features)), np.empty(0, np.int64), k, key)


def _fill_up(points: Points, centers: Array, positions: Array, k: int, key: int) -> tuple[Array, Array]:
    """Add other rows, drawn by weight, until there are k centres. If the rows run out, the centres repeat."""
    others = earliest(points, weight_rate, subkey(key, "fill"), k)
    others = others.take(np.flatnonzero(~np.isin(others.positions, positions)))
    centers = np.concatenate([centers, points.scaling.apply(others.rows)])
    positions = np.concatenate([positions, others.positions])
    cycle = np.arange(k) % len(centers)
    return centers[cycle], positions[cycle]
