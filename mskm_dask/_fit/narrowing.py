"""Leaving out the columns that no sparse row uses, and putting them back into the results."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from mskm_dask._passes.points import SourcePoints
from mskm_dask._passes.scan import BriefStats, Scan
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

_WORTHWHILE = 0.8  # of the columns are used, at most


class Narrowing:
    """`points` and `scan` have the columns that are used, by the rows or by some `needed` centres."""

    def __init__(self, points: SourcePoints, found: Scan, needed: Iterable[Array] = ()) -> None:
        """Of a brief scan."""
        self.width, self._used, scaling = points.n_features, None, points.scaling
        if isinstance(found.unweighted, BriefStats):
            offsets = [] if scaling.kind == "none" else [scaling.offset[None]]
            others = (np.flatnonzero(centers.any(axis=0)) for centers in (*needed, *offsets))
            kept = np.unique(np.concatenate([[0], found.unweighted.columns, *others]))
            self._used = kept if len(kept) <= _WORTHWHILE * self.width else None
        if (used := self._used) is None:
            self.points, self.scan = points, found.on(self.width)
            return
        sample = found.sample._replace(rows=found.sample.rows.narrowed(used))
        self.scan = found.on(used)._replace(sample=sample)
        scaling = dataclasses.replace(scaling, offset=scaling.offset[used], factor=scaling.factor[used])
        self.points = SourcePoints(dataclasses.replace(points.source, used=used), omit=points.omit, scaling=scaling)
        self.points.passes = points.passes
        if points.kept_bytes:
            self.points.keep_if_it_fits()

    def mean_variance(self) -> float:
        """Over all columns."""
        return self.scan.mean_variance(self.points.scaling) * (self.points.n_features / self.width)

    def cut(self, centers: Array) -> Array:
        return centers if self._used is None else centers.take(self._used, axis=1)

    def spread(self, centers: Array, filler: float = 0) -> Array:
        if self._used is None:
            return centers
        shape = (*centers.shape[:-1], self.width)
        wide = np.full(shape, filler, centers.dtype) if filler else np.zeros(shape, centers.dtype)
        wide[..., self._used] = centers
        return wide

    def spread_scaling(self, scaling: Scaling) -> Scaling:
        if scaling.kind == "none":
            return Scaling.identity(self.width, scaling.metric)
        return dataclasses.replace(scaling, offset=self.spread(scaling.offset), factor=self.spread(scaling.factor, 1))
