"""Leaving out the columns that no sparse row uses, and putting them back into the results."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from mskm_dask._passes.columns import union_of
from mskm_dask._passes.points import SourcePoints
from mskm_dask._passes.scan import BriefStats, Scan
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

_WORTHWHILE = 0.8  # of the columns are used, at most


def _used_columns(points: SourcePoints, found: Scan, centers: Iterable[Array]) -> Array | None:
    """The columns where a row, a centre or the scaling's offset is not zero; None if those are nearly all."""
    if not isinstance(found.unweighted, BriefStats):
        return None
    parts = [np.array([0]), found.unweighted.columns]  # one column at least
    parts += [np.flatnonzero(some.any(axis=0)) for some in centers]
    if points.scaling.kind != "none":
        parts.append(np.flatnonzero(points.scaling.offset))
    used = union_of(parts)
    if len(used) > _WORTHWHILE * points.n_features:
        return None
    return used


class Narrowing:
    """`points` and `scan` have only the columns that are used, by the rows or by some given centres."""

    def __init__(self, points: SourcePoints, found: Scan, centers: Iterable[Array] = ()) -> None:
        """`found` is a brief scan of the points."""
        self._width = points.n_features
        self._used = _used_columns(points, found, centers)
        if self._used is None:
            self.points = points
            self.scan = found.on(self._width)
            return
        sample = found.sample._replace(rows=found.sample.rows.narrowed(self._used))
        self.scan = found.on(self._used)._replace(sample=sample)
        scaling = points.scaling
        scaling = dataclasses.replace(scaling, offset=scaling.offset[self._used], factor=scaling.factor[self._used])
        source = dataclasses.replace(points.source, used=self._used)
        self.points = SourcePoints(source, omit=points.omit, scaling=scaling)
        if points.kept_bytes:
            self.points.keep_if_it_fits()

    def mean_variance(self) -> float:
        """The mean variance of all columns, the unused ones too."""
        return self.scan.mean_variance(self.points.scaling) * (self.points.n_features / self._width)

    def cut(self, centers: Array) -> Array:
        """The centres with the used columns only."""
        if self._used is None:
            return centers
        return centers.take(self._used, axis=1)

    def spread(self, centers: Array, filler: float = 0) -> Array:
        """The centres with all columns again."""
        if self._used is None:
            return centers
        wide = np.zeros((*centers.shape[:-1], self._width), centers.dtype)  # zeros take no memory until written
        if filler:
            wide[:] = filler
        wide[..., self._used] = centers
        return wide

    def spread_scaling(self, scaling: Scaling) -> Scaling:
        """The scaling with all columns again."""
        if scaling.kind == "none":
            return Scaling.identity(self._width, scaling.metric)
        return dataclasses.replace(scaling, offset=self.spread(scaling.offset), factor=self.spread(scaling.factor, 1))
