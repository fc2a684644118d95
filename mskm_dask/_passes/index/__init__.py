"""The ways of finding a row's nearest centres, each behind `CenterIndex`."""

from mskm_dask._passes.index.base import CenterIndex, Nearest, RelabellingIndex, Totals
from mskm_dask._passes.index.dense import DenseIndex
from mskm_dask._passes.index.screened import ScreenedIndex
from mskm_dask._passes.index.sparse import SparseIndex
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

__all__ = ["CenterIndex", "Nearest", "RelabellingIndex", "Totals", "exact_index"]


def exact_index(centers: Array, scaling: Scaling | None = None, *, sparse: bool = False) -> CenterIndex:
    """Return the quickest exact index of scaled centres. Without a `scaling`, rows are scaled already."""
    if scaling is None:
        scaling = Scaling.identity(centers.shape[1])
    if sparse:
        return SparseIndex(centers, scaling)
    if ScreenedIndex.suits(*centers.shape):
        return ScreenedIndex(centers, scaling)
    return DenseIndex(centers, scaling)
