"""How likely a row is to be sampled: sensitivity sampling, after Feldman and Langberg (2011).

Rough centres rate each row by its cost, by how small its cluster is, and by its weight alone. A sampled row's weight is
divided by its chance, so costs on the sample estimate costs on the data, and a far row, which is certain to be drawn,
keeps its own weight.
"""

from typing import NamedTuple

import numpy as np

from mskm_dask._passes.index import Nearest
from mskm_dask._types import Array

# The shares of a sample that are drawn for each reason.
_BY_COST = 0.4
_BY_CLUSTER = 0.2
_BY_WEIGHT = 0.4

_LEAST_SQUARE = 1e-118  # a mean squared distance counts as no less, so that rates stay finite
_HIGHEST_RATE = 1e200  # for a unit of weight; infinity times a weight or a time of 0 would be NaN
ROUGH_CENTERS = 64  # as many as k would cost a whole exact pass


def capped_total(values: Array, count: float) -> float:
    """Return the total t for which the chances min(1, count × value / t) add up to `count`; 0 if there is none.

    It is the plain sum unless some values are sure to be drawn. Those then count as no larger than makes them so,
    or one extreme value would leave no chance for the others.
    """
    uncapped = count
    while True:
        total = float(values.sum())
        is_sure = values > total / uncapped
        n_sure = np.count_nonzero(is_sure)
        if n_sure == 0 or n_sure >= uncapped:
            return total * count / uncapped
        values = values[~is_sure]
        uncapped -= n_sure


class Sensitivity(NamedTuple):
    """A row of weight 1 has the rate `per_square` × its squared distance + `per_cluster` of its rough centre."""

    per_square: float
    per_cluster: Array

    @classmethod
    def of(cls, cluster_weights: Array, total_weight: float, total_squares: float) -> "Sensitivity":
        """Return rates that add up to one over rows with these totals."""
        filled = cluster_weights > 0
        by_cluster = _BY_CLUSTER / (np.count_nonzero(filled) * np.where(filled, cluster_weights, total_weight))
        per_square = _BY_COST / max(total_squares, _LEAST_SQUARE * total_weight)
        return cls(per_square=per_square, per_cluster=by_cluster + _BY_WEIGHT / total_weight)

    @classmethod
    def for_size(cls, nearest: Nearest, weights: Array, k: int, size: int) -> "Sensitivity":
        """Return rates for drawing `size` of these rows, which extreme rows do not take from the others."""
        return cls.of(
            cluster_weights=np.bincount(nearest.labels, weights, k),
            total_weight=capped_total(weights, _BY_WEIGHT * size),
            total_squares=capped_total(weights * nearest.squares, _BY_COST * size),
        )

    def times(self, factor: float) -> "Sensitivity":
        """Return these rates multiplied by a factor."""
        return Sensitivity(per_square=self.per_square * factor, per_cluster=self.per_cluster * factor)

    def rates(self, nearest: Nearest, weights: Array) -> Array:
        """Rate rows by their rough centres. Empty `weights` mean ones."""
        with np.errstate(over="ignore"):
            rates: Array = nearest.squares * self.per_square
            rates += self.per_cluster.take(nearest.labels)
            np.minimum(rates, _HIGHEST_RATE, out=rates)
            if len(weights):
                rates *= weights
        return rates
