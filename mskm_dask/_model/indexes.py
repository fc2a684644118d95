"""The index in which a model's rows find their approximate labels."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mskm_dask._algorithms import approximate
from mskm_dask._passes.index import CenterIndex, exact_index
from mskm_dask._passes.points import Centers, Points
from mskm_dask._types import Array
from mskm_dask._types.model import Model


@dataclass(frozen=True)
class ApproximateIndex:
    """An index for dense rows, and the scaled centres that it was built from."""

    centers: Array
    index: CenterIndex

    @classmethod
    def of(cls, fitted: Model, centers: Array) -> Self:
        """Return it for a model's own centres, or for those that the user has put in their place."""
        if fitted.index is not None and fitted.index_width and fitted.index.exact.centers is centers:
            return cls(centers, fitted.index)
        exact = exact_index(centers, fitted.scaling)
        if fitted.index_width is not None and approximate.same_centers(fitted.centers, centers):
            return cls(centers, approximate.with_width(exact, fitted.index_width))
        return cls(centers, approximate.tuned_on_centers(exact))

    def serves(self, centers: Array) -> bool:
        """Say whether these are its centres."""
        return centers is self.centers or np.array_equal(centers, self.centers)


def labelling(model: Model, points: Points, assignment: str | None = None) -> Centers:
    """Return what labels these points: the model's centres, or an approximate index. By default, as in its fit."""
    assignment = assignment or model.parameters.get("assignment")
    if assignment != "approximate" or points.sparse:
        return model.centers
    return ApproximateIndex.of(model, model.centers).index
