"""The Euclidean metric."""

from typing import Any

import numpy as np

from mskm_dask._geometry.metric import Array, Metric


class Euclidean(Metric):
    """A row costs its squared distance, and a centre is the mean of its rows."""

    cost_per_square = 1.0
    unit_length = False

    def project(self, means: Array) -> Array:
        return means

    def for_kernels(self, centers: Array) -> Array:
        return centers

    def distances(self, squares: Array) -> Array:
        np.sqrt(squares, out=squares)
        return squares

    def mean_variance(self, variances: Array) -> float:
        return float(np.mean(variances))

    def rounding(self, dtype: Any) -> float:
        return 0.0

    def undefined_row(self, origin: Array) -> None:
        return None

    def undefined_as_far(self, squares: Array) -> Array:
        return squares
