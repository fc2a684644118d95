"""The former place of `_passes.points`."""

from mskm_dask._passes.points import OnChunk, Points, SourcePoints, itself
from mskm_dask._runtime.groups import Group

__all__ = ["Group", "OnChunk", "Points", "SourcePoints", "itself"]
