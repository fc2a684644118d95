"""The search for sparse rows: look-ahead swaps on the labels of one sample, with no dense centres in between."""

from dataclasses import replace

from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.track import Track
from mskm_dask._passes.draws import subkey
from mskm_dask._search.driver_sample import SAMPLE_BYTES, DriverSampleStrategy, SampleSize, sample_row_bytes
from mskm_dask._search.sparse import lookahead
from mskm_dask._search.sparse.efforts import EFFORTS
from mskm_dask._search.sparse.sample import SparseSample
from mskm_dask._search.strategy import NEVER, Problem, ScannedRows, SearchStage, stopping_early

_LAST_ITERATIONS = {"low": 1, "normal": 2, "high": 6}  # on all rows, after a sample that suffices


def suits(problem: Problem) -> bool:
    """Whether the rows are sparse, stay so at unit length, and fit on the driver."""
    if not problem.sparse:
        return False
    if problem.metric == "cosine" and problem.scaling != "none":
        return False
    return problem.sample_size is not None or problem.n_rows * sample_row_bytes(problem) <= 4 * SAMPLE_BYTES


class SparseStrategy(DriverSampleStrategy):
    fewest_rows_per_cluster = 32

    @property
    def sample_sizes(self) -> list[SampleSize]:
        return [SampleSize(rows_per_cluster=EFFORTS[self.problem.effort].rows_per_cluster)]

    def draw_sample(self, data: ScannedRows, key: int) -> None:
        super().draw_sample(data, key)
        self._order_key = subkey(key, "order")
        self._prepared: SparseSample | None = None  # from a start's seeding to the end of its search

    def _prepare(self, k: int) -> SparseSample:
        return SparseSample(self.points(k, 0), k, self._order_key)

    def seed(self, k: int, key: int) -> Track:
        self._prepared = self._prepare(k)
        return lookahead.seed(self._prepared, (k, self.all_rows.n_features), self.center_dtype, key)

    def run_stage(self, track: Track, stage: SearchStage) -> None:
        sample = self._prepared or self._prepare(len(track.centers))
        self._prepared = None
        lookahead.search(sample, track, EFFORTS[self.problem.effort], self.problem.options, stage.key)

    def lloyd_rule(self, k: int, plain: Rule) -> Rule:
        """Without momentum, which would take two more copies of the centres."""
        problem = self.problem
        rule = replace(stopping_early(plain, problem), in_place=problem.n_starts == 1)
        if self.gathers:  # the search has moved these very rows, so even the first step may be left out
            rule = replace(rule, settled=max(rule.settled, rule.min_promise))
        if (self.sample_suffices or problem.effort == "low") and not problem.wants_convergence:
            return replace(rule, enough=_LAST_ITERATIONS[problem.effort])
        return rule

    def first_labelled_pass(self, rule: Rule) -> float:
        if self.gathers and self.problem.n_starts == 1:
            return 0
        return NEVER
