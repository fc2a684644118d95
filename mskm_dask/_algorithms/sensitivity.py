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

_NO_COST = 1e-290
ROUGH_CENTERS = 64  # as many as k would cost a whole exact pass


class Sensitivity(NamedTuple):
    """A row of weight 1 has the rate `per_square` × its squared distance + `per_cluster` of its rough centre."""

    per_square: float
    per_cluster: Array

    @classmethod
    def of(cls, cluster_weights: Array, total_weight: float, total_squares: float) -> "Sensitivity":
        """Return rates that add up to one over rows with these totals."""
        filled = cluster_weights > 0
        by_cluster = _BY_CLUSTER / (np.count_nonzero(filled) * np.where(filled, cluster_weights, total_weight))
        per_square = _BY_COST / total_squares if total_squares > _NO_COST else 0.0
        return cls(per_square=per_square, per_cluster=by_cluster + _BY_WEIGHT / total_weight)

    def times(self, factor: float) -> "Sensitivity":
        """Return these rates multiplied by a factor."""
        return Sensitivity(per_square=self.per_square * factor, per_cluster=self.per_cluster * factor)

    def rates(self, nearest: Nearest, weights: Array) -> Array:
        """Rate rows by their rough centres. Empty `weights` mean ones."""
        rates: Array = nearest.squares * self.per_square
        rates += self.per_cluster.take(nearest.labels)
        if len(weights):
            rates *= weights
        return rates
