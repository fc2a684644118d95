"""The cosine metric, as in spherical k-means."""

from typing import Any

import numpy as np

from mskm_dask._geometry.metric import Array, Metric

_OPPOSITE = 4  # the squared distance between opposite directions
_LEAST_ANGLE = 1e-12  # that float64 is sure to tell from none, after the length of a long row was rounded


class Cosine(Metric):
    """Rows and centres are taken at unit length, where 1 − cos is half the squared distance."""

    cost_per_square = 0.5
    unit_length = True

    def project(self, means: Array) -> Array:
        largest = np.abs(means).max(axis=1, keepdims=True)  # divided out first, or squares might overflow
        centers: Array = means / np.where(largest > 0, largest, 1)
        centers[largest[:, 0] == 0, 0] = 1  # if rows cancel out, any direction is as good as another
        centers /= np.sqrt(np.square(centers).sum(axis=1, keepdims=True))
        return centers

    def for_kernels(self, centers: Array) -> Array:
        # A cosine ignores how float32 rounded a centre's length.
        return self.project(centers.astype(np.float64))

    def distances(self, squares: Array) -> Array:
        squares /= 2
        return squares

    def mean_variance(self, variances: Array) -> float:
        return 1 / len(variances)

    def rounding(self, dtype: Any) -> float:
        angle = max(float(np.finfo(dtype).eps), _LEAST_ANGLE)
        return angle * angle

    def undefined_row(self, origin: Array) -> Array:
        return origin

    def undefined_as_far(self, squares: Array) -> Array:
        return np.nan_to_num(squares, copy=False, nan=_OPPOSITE)
