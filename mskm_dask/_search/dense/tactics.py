"""How boldly the swaps of a step go about it, which depends on whether the data has heavy tails."""

import math
from typing import NamedTuple

from mskm_dask._algorithms.lookahead import PROGRESS
from mskm_dask._passes.assignment import Clusters
from mskm_dask._search.dense.efforts import Level
from mskm_dask._search.dense.passes import Survey

_LIGHT = 1 / 16  # of the mean weight of a cluster
_TAIL_SHARE = 0.2  # of the cost, in light clusters
_NOISE_AFTER_RETURN = 0.4
_TAIL_NOISE = 0.7
_TAIL_DECAY = 0.95


class Tactics(NamedTuple):
    """`Level` and `DenseSwap` explain the fields."""

    noise: float
    give_up_above: float
    decay: float
    progress: float
    patience: int
    returns: float


def tactics_for(level: Level, survey: Survey, step: int, returns: int) -> Tactics:
    """The tactics for a step, after so many swaps in a row have led back to the same cost."""
    if survey.labels is None or not has_heavy_tails(survey.clusters):  # without labels there is no crossover
        return Tactics(
            noise=_NOISE_AFTER_RETURN if returns else 0,
            give_up_above=survey.clusters.cost,
            decay=level.decay,
            progress=level.progress,
            patience=level.patience,
            returns=level.returns,
        )
    # Each stretch of a tail has local minima of its own, and Ward's formula leads back to the same ones. So swaps stay
    # large and are noisy. Most of such a swap does harm, but crossover keeps the parts that gain.
    return Tactics(
        noise=_TAIL_NOISE if step else 0,
        give_up_above=math.inf,
        decay=_TAIL_DECAY,
        progress=PROGRESS,
        patience=level.tail_patience,
        returns=math.inf,
    )


def has_heavy_tails(clusters: Clusters) -> bool:
    """Whether much of the cost is in clusters of few rows."""
    light = clusters.weights < _LIGHT * clusters.weights.mean()
    return bool(clusters.costs[light].sum() > _TAIL_SHARE * clusters.cost)
