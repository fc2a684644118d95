"""The map from the data's own units to the space that costs are measured in."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mskm_dask._geometry import METRICS_BY_NAME, Metric
from mskm_dask._types import Array

METRICS = tuple(METRICS_BY_NAME)
_WIDE = 2**17


@dataclass(frozen=True)
class Scaling:
    """scaled = (x − offset) × factor, in float64, and the name of the metric that measures the scaled rows.

    Kernels compute it in the same way, to the last bit. Pickles of 0.2.0 and 0.3.0 name this class and its fields.
    """

    kind: str
    offset: Array
    factor: Array
    metric: str = "euclidean"

    @classmethod
    def identity(cls, n_features: int, metric: str = "euclidean") -> Self:
        """Return the scaling that leaves rows as they are."""
        if n_features > _WIDE:  # hashed features: it must take no memory, here or in a task
            return cls("none", np.broadcast_to(0.0, n_features), np.broadcast_to(1.0, n_features), metric)
        return cls("none", np.zeros(n_features), np.ones(n_features), metric)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.kind == "none":
            return Scaling.identity, (len(self.offset), self.metric)
        return Scaling, (self.kind, self.offset, self.factor, self.metric)

    @property
    def geometry(self) -> Metric:
        """The metric itself."""
        return METRICS_BY_NAME[self.metric]

    @property
    def unit(self) -> bool:
        """Whether rows are taken at unit length."""
        return self.geometry.unit_length

    @property
    def cost_per_square(self) -> float:
        """The cost of a row of weight 1, for each unit of squared distance."""
        return self.geometry.cost_per_square

    @property
    def undefined_row(self) -> Array | None:
        """The row, in the data's own units, that the metric cannot measure; None if it can measure all."""
        return self.geometry.undefined_row(self.offset)

    def apply(self, rows: Array) -> Array:
        """Scale rows, and prepare them for the metric."""
        return self.project((np.asarray(rows) - self.offset) * self.factor)

    def project(self, means: Array) -> Array:
        """Return the best centres for clusters with these scaled means."""
        return self.geometry.project(means)

    def undo(self, scaled: Array) -> Array:
        """Return scaled centres in the data's own units."""
        if self.kind == "none":
            return scaled
        rows: Array = scaled / self.factor + self.offset
        return rows
