"""The search for few centres: look-ahead swaps on a small sample, which later stages refine on larger ones."""

from dataclasses import replace
from functools import cached_property

from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.means import next_centers
from mskm_dask._algorithms.track import Track
from mskm_dask._checks import finite_cost
from mskm_dask._passes.assignment import assign
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Points
from mskm_dask._search.dense.anneal import anneal
from mskm_dask._search.dense.efforts import EFFORTS, MOMENTUM, NORMAL_SWAPS, NORMAL_SWAPS_ALONE, Level
from mskm_dask._search.dense.lookahead import lookahead
from mskm_dask._search.dense.tactics import has_heavy_tails
from mskm_dask._search.driver_sample import FEW_ROWS, DriverSampleStrategy, SampleSize
from mskm_dask._search.options import SearchOptions
from mskm_dask._search.strategy import NEVER, SearchStage, stopping_early

_CHEAP_WORK = {"low": 0, "normal": 7e7, "high": 1e9}  # steps × rows × k × d that take a fraction of a second
_LAST_ITERATIONS = {"low": 1, "normal": 3, "high": 6}  # on all rows, after a sample that suffices
_FEWEST_STEPS = 3  # that must be cheap for an optional level to run
_PATIENT_STEPS = 4  # if fewer are cheap, the time is better spent on annealing
_MISSED = 1.5  # times the cost on the sample before
_MENDING_STEPS = 2
_MOST_REPEATS = 4  # of a row in an epoch
_SETTLED_AFTER_ANNEALING = {"low": 1e-3, "normal": 2e-4, "high": 0}  # of the cost: too little for a pass to gain


def local_search(points: Points, track: Track, options: SearchOptions, key: int) -> None:
    """A single stage of swaps on all of these points."""
    lookahead(points, track, NORMAL_SWAPS_ALONE, options.swap_size, options.n_steps, key)


def _settle_briefly(points: Points, track: Track, stage: SearchStage) -> None:
    """Record the cost. Unless far rows need more care, end the stage with one step of Lloyd, at that cost."""
    clusters = assign(points, track.centers)
    cost = finite_cost(clusters.cost)
    if has_heavy_tails(clusters) or _missed_far_rows(stage, cost):
        track.record(track.centers, cost)
    else:
        track.record(next_centers(points, track.centers, clusters), cost, last=True)


def _missed_far_rows(stage: SearchStage, first_cost: float) -> bool:
    """Whether a stage starts at so high a cost that the sample before it must have lacked some far rows."""
    return first_cost > _MISSED * stage.previous_cost


class DenseStrategy(DriverSampleStrategy):
    @cached_property
    def _levels(self) -> list[Level]:
        """One for each stage. An optional level that is not worthwhile asks for no new rows, and so is skipped."""
        levels = list(EFFORTS[self.problem.effort])
        for stage, level in enumerate(levels):
            if level.optional and not self._is_worthwhile(level.sample):
                levels[stage] = replace(level, sample=levels[stage - 1].sample)
        return levels

    def _is_worthwhile(self, size: SampleSize) -> bool:
        """Whether several steps on such a sample are cheap."""
        k = self.ks[-1]
        return _FEWEST_STEPS * size.rows(self.problem.n_rows, k) <= self._cheap_rows(k)

    def _cheap_rows(self, k: int) -> float:
        """The rows × steps that take so little time that they are always worthwhile."""
        return _CHEAP_WORK[self.problem.effort] / (k * (self.problem.n_features + 4))

    @property
    def sample_sizes(self) -> list[SampleSize]:
        return [level.sample for level in self._levels]

    @property
    def stage_names(self) -> list[str]:
        return ["search", *(f"refine-{i}" for i in range(1, len(self._levels)))]

    def run_stage(self, track: Track, stage: SearchStage) -> None:
        k = len(track.centers)
        if self._repeats_rows(k, stage.index):
            track.record(track.centers, stage.previous_cost)
            return
        options = self.problem.options
        points = self.points(k, stage.index)
        level = self._affordable_level(k, stage.index)
        n_steps = options.n_steps
        if n_steps is not None and stage.index > 0:  # the first stage has taken all of the user's steps
            level = replace(level, max_steps=0)
            n_steps = None
        anneals = self._anneals(k, stage.index)
        if anneals and not track.history:
            visits = level.epochs * self._epoch_rows(k, stage.index)
            track.centers = anneal(points, track.centers, visits, track.deadline, subkey(stage.key, "anneal"))
        if anneals and not level.max_steps:
            if not track.history:
                _settle_briefly(points, track, stage)
            if _missed_far_rows(stage, track.history[0]):
                level = replace(level, max_steps=_MENDING_STEPS)
        if not track.finished:
            lookahead(points, track, level, options.swap_size, n_steps, stage.key)

    def _repeats_rows(self, k: int, stage: int) -> bool:
        """Whether a stage would only go over the rows of the one before it."""
        if stage == 0 or self.problem.effort != "normal":
            return False
        rows = self.sample_rows(k)
        return rows[stage] == rows[stage - 1]

    def _anneals(self, k: int, stage: int) -> bool:
        """Whether a stage starts by annealing. That may undo what was won on the same rows, so it needs new ones."""
        rows = self.sample_rows(k)
        if not self._levels[stage].epochs or rows[stage] == rows[stage - 1]:
            return False
        return not self.problem.sparse and (self.gathers or self.on_sample(k, stage))

    def _ends_by_annealing(self, k: int) -> bool:
        return self._anneals(k, len(self._levels) - 1)

    def _epoch_rows(self, k: int, stage: int) -> int:
        """The visits in an epoch. Centres need many to get anywhere, so few rows are each visited several times."""
        size = self._levels[stage].sample
        rows = self.sample_rows(k)[stage]
        fewest = min(size.rows_per_cluster * k // 2, _MOST_REPEATS * rows)
        return max(min(rows, size.rows(self.problem.n_rows, k)), fewest)

    def _affordable_level(self, k: int, stage: int) -> Level:
        """The stage's level, with its steps cut to what the data's size makes worthwhile."""
        problem = self.problem
        level = self._levels[stage]
        if level is NORMAL_SWAPS and not self._ends_by_annealing(k):
            level = NORMAL_SWAPS_ALONE
        affordable = (level.sweeps * problem.n_rows + self._cheap_rows(k)) / self.sample_rows(k)[stage]
        steps = int(min(level.max_steps, max(1, affordable)))
        patience = level.patience + min(k // 64, 2)  # more centres have more to gain
        if level is NORMAL_SWAPS and self._cheap_rows(k) < _PATIENT_STEPS * self.sample_rows(k)[stage]:
            patience -= 1
        if problem.n_rows <= FEW_ROWS and k < 32:
            patience -= 2
        return replace(level, max_steps=steps, patience=max(1, patience))

    def lloyd_rule(self, k: int, plain: Rule) -> Rule:
        problem = self.problem
        rule = stopping_early(plain, problem)
        if self.sample_suffices and not problem.wants_convergence:
            rule = replace(rule, max_iter=min(rule.max_iter, _LAST_ITERATIONS[problem.effort]))
        if not self.gathers:
            return replace(rule, momentum=MOMENTUM)
        # The last stage was Lloyd on these very rows, so even the first step may be left out.
        settled = max(rule.settled, rule.min_promise)
        if self._ends_by_annealing(k) and not problem.wants_convergence:
            settled = max(settled, _SETTLED_AFTER_ANNEALING[problem.effort])
        return replace(rule, settled=settled, min_promise=0)

    def first_labelled_pass(self, rule: Rule) -> float:
        if self.problem.n_starts > 1:
            return NEVER
        if self.gathers:
            return 0
        if self.problem.in_memory:
            return rule.max_iter
        return NEVER
