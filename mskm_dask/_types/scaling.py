"""The affine map from the data's own units to the units that costs are measured in."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mskm_dask._types import Array


@dataclass(frozen=True)
class Scaling:
    """scaled = (x − offset) × factor, in float64. Kernels compute it in the same way, to the last bit."""

    kind: str
    offset: Array
    factor: Array

    @classmethod
    def identity(cls, n_features: int) -> Self:
        return cls("none", np.zeros(n_features), np.ones(n_features))

    def apply(self, rows: Array) -> Array:
        scaled: Array = (rows - self.offset) * self.factor
        return scaled

    def undo(self, scaled: Array) -> Array:
        if self.kind == "none":
            return scaled
        rows: Array = scaled / self.factor + self.offset
        return rows
