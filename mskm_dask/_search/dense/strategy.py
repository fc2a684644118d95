"""The search for few centres: look-ahead swaps on a small sample, which later stages refine on larger ones."""

from dataclasses import replace

from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.track import Track
from mskm_dask._passes.points import Points
from mskm_dask._search.dense.efforts import EFFORTS, MOMENTUM, Level
from mskm_dask._search.dense.lookahead import lookahead
from mskm_dask._search.driver_sample import FEW_ROWS, DriverSampleStrategy, SampleSize
from mskm_dask._search.options import SearchOptions
from mskm_dask._search.strategy import NEVER, SearchStage, stopping_early

_CHEAP_WORK = {"low": 0, "normal": 7e7, "high": 1e9}  # steps × rows × k × d that take a fraction of a second
_LAST_ITERATIONS = {"low": 1, "normal": 3, "high": 6}  # on all rows, after a sample that suffices


def local_search(points: Points, track: Track, options: SearchOptions, key: int) -> None:
    """The first stage of a normal effort, on all of these points."""
    lookahead(points, track, EFFORTS["normal"][0], options.swap_size, options.n_steps, key)


class DenseStrategy(DriverSampleStrategy):
    @property
    def _levels(self) -> tuple[Level, ...]:
        """One for each stage."""
        return EFFORTS[self.problem.effort]

    @property
    def sample_sizes(self) -> list[SampleSize]:
        return [SampleSize(rows_per_cluster=level.rows_per_cluster, share=level.share) for level in self._levels]

    @property
    def stage_names(self) -> list[str]:
        return ["search", *(f"refine-{i}" for i in range(1, len(self._levels)))]

    def run_stage(self, track: Track, stage: SearchStage) -> None:
        k = len(track.centers)
        if self._repeats_rows(k, stage.index):
            track.record(track.centers, stage.previous_cost)
            return
        options = self.problem.options
        level = self._affordable_level(k, stage.index)
        n_steps = options.n_steps
        if n_steps is not None and stage.index > 0:  # the first stage has taken all of the user's steps
            level = replace(level, max_steps=0)
            n_steps = None
        lookahead(self.points(k, stage.index), track, level, options.swap_size, n_steps, stage.key)

    def _repeats_rows(self, k: int, stage: int) -> bool:
        """Whether a stage would only go over the rows of the one before it."""
        if stage == 0 or self.problem.effort != "normal":
            return False
        rows = self.sample_rows(k)
        return rows[stage] == rows[stage - 1]

    def _affordable_level(self, k: int, stage: int) -> Level:
        """The stage's level, with its steps cut to what the data's size makes worthwhile."""
        problem = self.problem
        level = self._levels[stage]
        cheap_rows = _CHEAP_WORK[problem.effort] / (k * (problem.n_features + 4))
        affordable = (level.sweeps * problem.n_rows + cheap_rows) / self.sample_rows(k)[stage]
        steps = int(min(level.max_steps, max(1, affordable)))
        patience = level.patience + min(k // 64, 2)  # more centres have more to gain
        if problem.n_rows <= FEW_ROWS and k < 32:
            patience -= 2
        return replace(level, max_steps=steps, patience=max(1, patience))

    def lloyd_rule(self, k: int, plain: Rule) -> Rule:
        rule = stopping_early(plain, self.problem)
        if self.sample_suffices and not self.problem.wants_convergence:
            rule = replace(rule, max_iter=min(rule.max_iter, _LAST_ITERATIONS[self.problem.effort]))
        if self.gathers:  # the last stage was Lloyd on these very rows, so even the first step may be left out
            return replace(rule, settled=max(rule.settled, rule.min_promise), min_promise=0)
        return replace(rule, momentum=MOMENTUM)

    def first_labelled_pass(self, rule: Rule) -> float:
        if self.problem.n_starts > 1:
            return NEVER
        if self.gathers:
            return 0
        if self.problem.in_memory:
            return rule.max_iter
        return NEVER
