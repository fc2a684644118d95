"""The search for many centres: what sample it takes, and how it is seeded and ended."""

from dataclasses import replace

from mskm_dask._algorithms import seeding
from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.sample import ROUGH_CENTERS, sampler
from mskm_dask._algorithms.track import Track
from mskm_dask._checks import finite_cost
from mskm_dask._passes.assignment import assign
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Points
from mskm_dask._search.bulk.efforts import EFFORTS, Effort
from mskm_dask._search.bulk.rows import SearchRows
from mskm_dask._search.bulk.sample import shuffled_sample
from mskm_dask._search.bulk.schedule import ROW_WORK
from mskm_dask._search.bulk.search import BulkSearch, grow
from mskm_dask._search.bulk.space import Space
from mskm_dask._search.bulk.visits import usual_cost
from mskm_dask._search.driver_sample import SAMPLE_BYTES, SampleSize, sample_row_bytes
from mskm_dask._search.strategy import NEVER, Problem, ScannedRows, SearchStage, Strategy, stopping_early
from mskm_dask._types import Array

_FIRST_CENTERS = 32
_PILOT_ROWS = 1024  # that those are drawn from, and that give first estimates of the cost
_FEWEST_BATCH_ROWS = 512
_MOST_BATCH_ROWS = 4096
_BATCH_VALUES = 2**21
_MANY_CENTERS = 128
_MUCH_WORK = 8192  # centres times the work for each
_MOST_ROWS = 2**21  # the sample stops growing with k here,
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
        if self._sample_size(self.ks[-1]) == self.problem.n_rows:
            return _FIRST_CENTERS
        return 8 * ROUGH_CENTERS

    @property
    def reserved_bytes(self) -> int:
        return _CENTER_COPIES * 4 * self.ks[-1] * self.problem.n_features

    def sample_rows(self, k: int) -> list[int]:
        return [self._sample_size(k)]

    def _sample_size(self, k: int) -> int:
        problem = self.problem
        n_rows = problem.n_rows
        if problem.sample_size is None:
            return n_rows
        if isinstance(problem.sample_size, int):
            return min(problem.sample_size, n_rows)
        size = min(EFFORTS[problem.effort].rows_per_cluster * k, max(_MOST_ROWS, _FEWEST_PER_CLUSTER * k))
        if problem.effort == "low":
            return size if size < 0.75 * n_rows else n_rows
        on_driver = SampleSize(rows_per_cluster=_DRIVER_ROWS_PER_CLUSTER[problem.effort]).rows(n_rows, k)
        size = max(size, min(on_driver, SAMPLE_BYTES // sample_row_bytes(problem)))
        return size if 2 * size < n_rows else n_rows

    def draw_sample(self, data: ScannedRows, key: int) -> None:
        points = data.points
        self.all_rows = points
        self._pilot = data.pilot.prefix(_PILOT_ROWS).points(points.scaling)
        self._space = Space(points.scaling, data.pilot.drawn.rows[:255], data.columns.low, data.columns.high)
        share = self._sample_size(self.ks[-1]) / self.problem.n_rows
        thin = sampler(points, data.pilot, share, subkey(key, "held"))
        batch_rows = min(max(self.ks[-1], _FEWEST_BATCH_ROWS), _MOST_BATCH_ROWS, 1 + _BATCH_VALUES // points.n_features)
        self._sample = shuffled_sample(points, thin, share, self._space, batch_rows, subkey(key, "order"))

    def drop_sample(self) -> None:
        del self._sample

    def points(self, k: int, stage: int) -> Points:
        """The pilot, which is enough for a first estimate of the cost."""
        return self._pilot

    def seed(self, k: int, key: int) -> Track:
        return self.start_at(self._grown(self._first_centers(key), k, key))

    def _first_centers(self, key: int) -> Array:
        centers, _ = seeding.kmeans_plusplus(self._pilot, _FIRST_CENTERS, key)
        return centers

    def _grown(self, first: Array, k: int, key: int) -> Array:
        return grow(self._rows(k), first, self._row_cost(first), k, self._effort(k), key)

    def seed_randomly(self, k: int, key: int) -> Track:
        centers, _ = seeding.random_rows(self.all_rows, k, key)  # the pilot may have fewer than k rows
        return self.start_at(centers)

    def run_stage(self, track: Track, stage: SearchStage) -> None:
        k = len(track.centers)
        if not track.history:
            track.record(track.centers, finite_cost(stage.previous_cost))
        start = track.centers
        if stage.centers_given and not track.state:
            first = self._first_centers(stage.key)
            if assign(self._pilot, first).cost < assign(self._pilot, start).cost:  # the given ones are of no use
                start = self._grown(first, k, stage.key)
        search = BulkSearch(self._rows(k), k, self._effort(k), self.problem.options, stage.key)
        search.run(track, start, self._row_cost(start), guarded=stage.centers_given)

    def _row_cost(self, centers: Array) -> float:
        """Return a usual row's squared distance to these centres, in the search's space."""
        squares = self._pilot.index(centers).nearest(self._pilot.chunks[0]).squares
        return usual_cost(squares) * self._pilot.scaling.geometry.cost_per_square / self._space.unit_cost

    def _rows(self, k: int) -> SearchRows:
        share = self._sample_size(k) / self._sample_size(self.ks[-1])
        return SearchRows(self._sample, share, self.all_rows.scheduler)

    def _effort(self, k: int) -> Effort:
        """The search adds fewer centres if they are large."""
        effort = EFFORTS[self.problem.effort]
        peak = max(1.2, effort.peak * _PEAK_VALUES / (k * self.problem.n_features))
        return replace(effort, peak=min(effort.peak, peak))

    def lloyd_rule(self, k: int, plain: Rule) -> Rule:
        rule = replace(stopping_early(plain, self.problem), momentum=_MOMENTUM)
        if self.problem.wants_convergence:
            return rule
        return replace(rule, enough=self._lloyd_steps(k))

    def _lloyd_steps(self, k: int) -> int:
        problem = self.problem
        affordable = int(_CHEAP_PASSES / (problem.n_rows * k * (problem.n_features + ROW_WORK)))
        cheap_steps = min(affordable, 1 if problem.effort == "low" else 20)
        if problem.effort != "high" and self._sample_size(k) == problem.n_rows:
            return cheap_steps  # the search's last sweeps did what Lloyd would
        return max(cheap_steps, EFFORTS[problem.effort].lloyd_steps)

    def first_labelled_pass(self, rule: Rule) -> float:
        """Every pass, since another just for the labels would take long."""
        return 0 if self.all_rows.n_rows <= _KEPT_LABELS else NEVER
