"""The samples of a fit: one on the driver for small k, and one that is held where it was read for large k."""

import numpy as np

from mskm_dask._algorithms.sample import Sample, draw_sample, hold_sample
from mskm_dask._fit.plan import Plan
from mskm_dask._geometry.lens import Frame, zoom_for
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.scan import Scan
from mskm_dask._runtime.points import Points, SourcePoints
from mskm_dask._search.bulk.bulk import Space


class Samples:
    """Each is drawn for the largest k that it serves."""

    def __init__(self, data: SourcePoints, plan: Plan, scan: Scan, pilot: Sample) -> None:
        self._plan, self._scan, self._pilot, self._scaling = plan, scan, pilot, data.scaling
        self.all_rows: Points = data.gathered() if plan.gathers else data
        key, k = subkey(plan.settings.seed, "sample"), plan.settings.ks[-1]
        if sizes := plan.sample_sizes:
            self._sample = draw_sample(self.all_rows, pilot, plan.rough_centers, sizes[0], sizes[-1], key)
        if plan.in_bulk(k):
            self._held = hold_sample(data, pilot, plan.rows(k)[0] / plan.n_rows, data.nbytes, subkey(key, "held"))

    def points(self, k: int, level: int) -> Points:
        """The rows of a level; for a search in bulk, the pilot."""
        if self._plan.in_bulk(k):
            return self._pilot.points(self._scaling)
        size = self._plan.rows(k)[level]
        return self._sample.prefix(size).points(self._scaling) if size < self._plan.n_rows else self.all_rows

    def space(self, k: int) -> Space:
        plan, scaling, columns = self._plan, self._scaling, self._scan.weighted
        frame = Frame(scaling, np.zeros(plan.n_features), 1.0)
        if not scaling.unit:
            origin = np.median(scaling.apply(self._pilot.drawn.rows[:255]), axis=0)
            extent = np.abs(scaling.apply(np.array([columns.low, columns.high])) - origin).max()
            frame = Frame(scaling, origin, zoom_for(extent, plan.n_features))
        return Space(self._held, plan.rows(k)[0] / plan.rows(plan.settings.ks[-1])[0], frame, columns.weight)
