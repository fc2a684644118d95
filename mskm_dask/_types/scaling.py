"""The map from the data's own units to the space that costs are measured in."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mskm_dask._types import Array

METRICS = ("euclidean", "cosine")
_WIDE = 2**17


@dataclass(frozen=True)
class Scaling:
    """scaled = (x − offset) × factor, in float64. Kernels compute it in the same way, to the last bit.

    The cosine metric then takes it at unit length, where 1 − cos is half the squared distance.
    """

    kind: str
    offset: Array
    factor: Array
    metric: str = "euclidean"

    @classmethod
    def identity(cls, n_features: int, metric: str = "euclidean") -> Self:
        if n_features > _WIDE:  # hashed features: it must take no memory, here or in a task
            return cls("none", np.broadcast_to(0.0, n_features), np.broadcast_to(1.0, n_features), metric)
        return cls("none", np.zeros(n_features), np.ones(n_features), metric)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.kind == "none":
            return Scaling.identity, (len(self.offset), self.metric)
        return Scaling, (self.kind, self.offset, self.factor, self.metric)

    @property
    def unit(self) -> bool:
        return self.metric == "cosine"

    @property
    def cost_per_square(self) -> float:
        return 0.5 if self.unit else 1.0

    def apply(self, rows: Array) -> Array:
        return self.project((np.asarray(rows) - self.offset) * self.factor)

    def project(self, means: Array) -> Array:
        """The best centres for clusters with these means. If rows cancel out, any direction is as good as another."""
        if not self.unit:
            return means
        largest = np.abs(means).max(axis=1, keepdims=True)  # divided out first, or squares might overflow
        centers: Array = means / np.where(largest > 0, largest, 1)
        centers[largest[:, 0] == 0, 0] = 1
        centers /= np.sqrt(np.einsum("ij,ij->i", centers, centers))[:, None]
        return centers

    def undo(self, scaled: Array) -> Array:
        if self.kind == "none":
            return scaled
        rows: Array = scaled / self.factor + self.offset
        return rows
