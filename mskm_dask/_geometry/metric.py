"""The interface of a metric.

Kernels compute squared Euclidean distances only. A metric says on which surface rows and centres lie when they do,
and how such a square turns into a cost and into the distance that users see.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


class Metric(ABC):
    """What passes and algorithms need to know of a metric. All rows and centres here are scaled already."""

    cost_per_square: ClassVar[float]
    """The cost of a row of weight 1, for each unit of squared distance."""

    unit_length: ClassVar[bool]
    """Whether kernels divide each row by its length as they read it."""

    @abstractmethod
    def project(self, means: Array) -> Array:
        """Return the best centres for clusters with these means. Rows are prepared in the same way."""

    @abstractmethod
    def for_kernels(self, centers: Array) -> Array:
        """Return stored centres, which may be rounded to float32, as kernels should measure from them."""

    @abstractmethod
    def distances(self, squares: Array) -> Array:
        """Turn squared distances into the distances that users see, in place."""

    @abstractmethod
    def mean_variance(self, variances: Array) -> float:
        """Return the unit of Lloyd's `tol`, given the variances of the scaled columns."""

    @abstractmethod
    def rounding(self, dtype: Any) -> float:
        """Return the cost that rounding alone may give a row whose centre, of this type, was made from it."""

    def is_exact_fit(self, costs: Array, weights: Array, dtype: Any) -> bool:
        """Say whether clusters with these costs and weights hold only duplicates of their centres."""
        return bool((costs <= self.rounding(dtype) * weights).all())

    @abstractmethod
    def undefined_row(self, origin: Array) -> Array | None:
        """Return the row that has no distance to anything, if there is one. Scaling takes `origin` to zero."""

    @abstractmethod
    def undefined_as_far(self, squares: Array) -> Array:
        """Give the squared distances of undefined rows the largest possible value, in place."""
