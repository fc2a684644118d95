"""The last stage for approximate labels, and the hint that they would save time."""

import dataclasses
import math

from mskm_dask._algorithms import approximate
from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.track import Track
from mskm_dask._errors import option
from mskm_dask._fit.last_stage import Lloyd
from mskm_dask._fit.narrowing import Narrowing
from mskm_dask._fit.plan import Plan
from mskm_dask._fit.settings import Settings
from mskm_dask._passes.assignment import Clusters
from mskm_dask._passes.index import CenterIndex
from mskm_dask._passes.points import Points
from mskm_dask._types import Array
from mskm_dask._types.model import Model

# Each pass misses other rows. So the cost never settles to the last digit, and a few small clusters are always empty.
_LEAST_GAIN = 1e-5
_CENTERS_PER_EMPTY = 1000

_HINT_CENTERS = 4096  # with fewer, approximate labels often save little
_HINT_WORK = 2e11  # rows × k × d, which take a second or two
_SEARCH_WORK = {"low": 40, "normal": 75, "high": 300}  # times √k: the exact distances that a sampled row is worth


class ApproximateLloyd(Lloyd):
    """Lloyd with an approximate index, which is built and widened anew for each set of centres."""

    def __init__(self, narrowing: Narrowing, all_rows: Points, key: int) -> None:
        super().__init__(narrowing, all_rows.indexed_by(self._index))
        self._data = self._data.indexed_by(self._index)
        self._plain = all_rows
        self._key = key
        self._sample: Points | None = None
        self._recent: list[tuple[Array, approximate.Approximation]] = []
        self._n_tracks = 1

    def run(self, tracks: list[Track], rules: list[Rule], first_labelled_pass: float) -> list[Clusters]:
        self._n_tracks = len(tracks)
        rules = [self._eased(rule, len(track.centers)) for rule, track in zip(rules, tracks, strict=True)]
        return super().run(tracks, rules, first_labelled_pass)

    def finish(self, model: Model, clusters: Clusters) -> Model:
        found = self._approximation(self._centers(model))
        model = dataclasses.replace(model, label_agreement=found.agreement, index_width=found.width, index=found.index)
        return super().finish(model, clusters)

    def _eased(self, rule: Rule, k: int) -> Rule:
        if not approximate.can_gain(k, sparse=self._plain.sparse):
            return rule
        return dataclasses.replace(rule, min_gain=max(rule.min_gain, _LEAST_GAIN), most_empty=k // _CENTERS_PER_EMPTY)

    def _index(self, centers: Array) -> CenterIndex:
        return self._approximation(centers).index

    def _approximation(self, centers: Array) -> approximate.Approximation:
        """Return the index of these centres. The last few are kept, since the labels are of the same centres."""
        if not approximate.can_gain(len(centers), sparse=self._plain.sparse):
            return approximate.exactly(self._plain.index(centers))
        for known, found in self._recent:
            if known is centers:
                return found
        if len(self._recent) >= self._n_tracks:
            del self._recent[0]
        if self._sample is None:
            self._sample = approximate.draw_test_rows(self._plain, self._key)
        found = approximate.tuned_on_rows(self._plain.index(centers), self._sample, self._narrowing.scan.n_rows)
        self._recent.append((centers, found))
        return found


def slow_labels_hint(settings: Settings, plan: Plan) -> str | None:
    """Return a sentence for a run whose exact labels are likely to take most of its time."""
    problem = plan.problem
    k = settings.ks[-1]
    if settings.approximate or settings.bounded or problem.sparse or k < _HINT_CENTERS:
        return None
    distances = problem.n_rows * k
    searching = 0.0
    if settings.method != "none":
        searching = sum(plan.rows(k)) * _SEARCH_WORK[settings.effort] * math.sqrt(k)
    if distances * problem.n_features < _HINT_WORK or distances < searching:
        return None
    return (
        f"Exact labels will take most of this run's time: each of {problem.n_rows:,} rows meets all {k:,} centres. "
        f"{option('assignment', 'approximate')} is quicker, and gives at least 98% of the rows their nearest centre."
    )
