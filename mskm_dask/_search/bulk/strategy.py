"""The search for many centres: it works on one large sample, which is held where it was read."""

from dataclasses import replace

import numpy as np

from mskm_dask._algorithms import seeding
from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.sample import ROUGH_CENTERS, hold_sample
from mskm_dask._algorithms.track import Track
from mskm_dask._checks import finite_cost
from mskm_dask._passes.assignment import assign
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Points
from mskm_dask._passes.tiles import Frame, zoom_for
from mskm_dask._search.bulk import bulk
from mskm_dask._search.driver_sample import SAMPLE_BYTES, SampleSize, sample_row_bytes
from mskm_dask._search.strategy import NEVER, Problem, ScannedRows, SearchStage, Strategy, stopping_early

_MANY_CENTERS = 128
_MUCH_WORK = 8192  # centres times the work for each
_HELD_ROWS = 2**21  # the sample stops growing with k here,
_FEWEST_PER_CLUSTER = 50  # until this binds
_DRIVER_ROWS_PER_CLUSTER = {"normal": 4096, "high": 8192}  # in the largest sample of the search for few centres
_CENTER_COPIES = 20  # in float32, at the peak of the search
_PEAK_VALUES = 1.5e6  # centres × features, beyond which the search adds fewer centres
_CHEAP_PASSES = 3e10  # passes × rows × k × d that take a fraction of a second
_KEPT_LABELS = 2**24  # up to so many, with their distances, are kept from Lloyd's last pass
_MOMENTUM = 0.85  # of Lloyd


def suits(problem: Problem, k: int) -> bool:
    """Whether there are so many centres that dense rows should meet only those nearby."""
    return not problem.sparse and k >= _MANY_CENTERS and k * (problem.n_features + 16) >= _MUCH_WORK


class BulkStrategy(Strategy):
    @property
    def pilot_centers(self) -> int:
        return 8 * ROUGH_CENTERS

    @property
    def reserved_bytes(self) -> int:
        return _CENTER_COPIES * 4 * self.ks[-1] * self.problem.n_features

    def sample_rows(self, k: int) -> list[int]:
        return [self._held_rows(k)]

    def _held_rows(self, k: int) -> int:
        problem = self.problem
        n_rows = problem.n_rows
        if problem.sample_size is None:
            return n_rows
        if isinstance(problem.sample_size, int):
            return min(problem.sample_size, n_rows)
        size = min(bulk.EFFORTS[problem.effort].rows_per_cluster * k, max(_HELD_ROWS, _FEWEST_PER_CLUSTER * k))
        if problem.effort == "low":
            return size if size < 0.75 * n_rows else n_rows
        on_driver = SampleSize(rows_per_cluster=_DRIVER_ROWS_PER_CLUSTER[problem.effort]).rows(n_rows, k)
        size = max(size, min(on_driver, SAMPLE_BYTES // sample_row_bytes(problem)))
        return size if 2 * size < n_rows else n_rows

    def draw_sample(self, data: ScannedRows, key: int) -> None:
        self.all_rows = data.points
        self._data = data
        share = self._held_rows(self.ks[-1]) / self.problem.n_rows
        self._held = hold_sample(data.points, data.pilot, share, data.points.nbytes, subkey(key, "held"))

    def points(self, k: int, stage: int) -> Points:
        """The pilot, which is enough for a first estimate of the cost."""
        return self._data.pilot.points(self.all_rows.scaling)

    def seed(self, k: int, key: int) -> Track:
        return self.start_at(bulk.grow(self._space(k), self.points(k, 0), k, self._effort(k), key))

    def seed_randomly(self, k: int, key: int) -> Track:
        centers, _ = seeding.random_rows(self.all_rows, k, key)  # the pilot may have fewer than k rows
        return self.start_at(centers)

    def run_stage(self, track: Track, stage: SearchStage) -> None:
        k = len(track.centers)
        if not track.history:
            track.record(track.centers, finite_cost(assign(self.points(k, 0), track.centers).cost))
        swap_size = self.problem.options.swap_size or 4 * k
        bulk.bulk_search(self._space(k), track, self._effort(k), swap_size, stage.key, guarded=stage.centers_given)

    def _space(self, k: int) -> bulk.Space:
        share = self._held_rows(k) / self._held_rows(self.ks[-1])
        return bulk.Space(held=self._held, share=share, frame=self._frame(), total_weight=self._data.columns.weight)

    def _frame(self) -> Frame:
        """The map that puts the rows well inside the range of float32."""
        scaling = self.all_rows.scaling
        n_features = self.problem.n_features
        if scaling.unit:
            return Frame(scaling, np.zeros(n_features), 1.0)
        columns = self._data.columns
        origin = np.median(scaling.apply(self._data.pilot.drawn.rows[:255]), axis=0)
        extent = np.abs(scaling.apply(np.array([columns.low, columns.high])) - origin).max()
        return Frame(scaling, origin, zoom_for(extent, n_features))

    def _effort(self, k: int) -> bulk.Effort:
        """The search takes more steps if they are cheap, and adds fewer centres if they are large."""
        problem = self.problem
        effort = bulk.EFFORTS[problem.effort]
        more_steps = int(min(8 * effort.cheap / (self._held_rows(k) * bulk.row_work(problem.n_features)), 8))
        merge_steps = problem.options.n_steps
        if merge_steps is None:
            merge_steps = effort.merge_steps + more_steps
        return replace(
            effort,
            peak=min(effort.peak, max(1.2, effort.peak * _PEAK_VALUES / (k * problem.n_features))),
            merge_steps=merge_steps,
            last_steps=effort.last_steps + more_steps,
        )

    def lloyd_rule(self, k: int, plain: Rule) -> Rule:
        rule = replace(stopping_early(plain, self.problem), momentum=_MOMENTUM)
        if self.problem.wants_convergence:
            return rule
        return replace(rule, enough=self._lloyd_steps(k))

    def _lloyd_steps(self, k: int) -> int:
        problem = self.problem
        affordable = int(_CHEAP_PASSES / (problem.n_rows * k * bulk.row_work(problem.n_features)))
        cheap_steps = min(affordable, 1 if problem.effort == "low" else 20)
        if problem.effort != "high" and self._held_rows(k) == problem.n_rows:
            return cheap_steps  # the search's last sweeps did what Lloyd would
        return max(cheap_steps, bulk.EFFORTS[problem.effort].lloyd_steps)

    def first_labelled_pass(self, rule: Rule) -> float:
        """Every pass, since another just for the labels would take long."""
        return 0 if self.all_rows.n_rows <= _KEPT_LABELS else NEVER
