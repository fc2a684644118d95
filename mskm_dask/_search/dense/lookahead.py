"""The look-ahead search for few centres. Each step tries a large swap and a small one, side by side."""

import itertools
import math

import numpy as np

from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.lookahead import is_progress, look_ahead, out_of_patience
from mskm_dask._algorithms.track import Track
from mskm_dask._checks import finite_cost
from mskm_dask._kernels import portable
from mskm_dask._passes.assignment import Clusters
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Points
from mskm_dask._search.dense.bounds import passes_for
from mskm_dask._search.dense.crossover import Labelled, crossover
from mskm_dask._search.dense.efforts import MOMENTUM, Level
from mskm_dask._search.dense.passes import ExactPasses, Survey
from mskm_dask._search.dense.swap import DenseSwap
from mskm_dask._search.dense.tactics import Tactics, tactics_for

_SAME = 1e-3  # costs that differ by less than this share of one cluster's are those of the same solution
_ROUNDING = 1e-9  # of the cost


def lookahead(points: Points, track: Track, level: Level, swap_size: int | None, n_steps: int | None, key: int) -> None:
    """Improve the track's centres on these points. If `n_steps` is given, there are so many steps of one swap each."""
    passes = passes_for(points, track.centers)
    if len(track.history) <= 1:
        cost = finite_cost(passes.assign(track.centers).cost)
        if not track.history:
            track.record(track.centers, cost)
    shares = level.swaps if n_steps is None else level.swaps[:1]
    if len(track.centers) == 1 or not (level.max_steps or n_steps):
        shares = ()
    solution = _Solution(passes, track, level, shares, swap_size, key)
    if n_steps is None:
        look_ahead(solution, track, max(1, level.max_steps), stop_early=True)
    else:
        look_ahead(solution, track, n_steps, stop_early=False)


class _Solution:
    """The best centres so far. A step has a swap for each of the `shares` of k."""

    def __init__(
        self, passes: ExactPasses, track: Track, level: Level, shares: tuple[float, ...], size: int | None, key: int
    ) -> None:
        self.centers = track.centers
        self.cost = track.cost
        self.threads = passes.concurrent_runs()
        self._k = len(track.centers)
        self._passes = passes
        self._track = track
        self._level = level
        self._shares = shares
        self._given_size = size
        self._key = key
        self._rule = Rule(max_iter=level.max_iter, min_gain=level.min_gain / self._k, momentum=MOMENTUM)
        self._clusters: Clusters | None = None
        self._survey: Survey | None = None
        self._tactics: Tactics | None = None
        self._returns = int(track.state.get("returns", 0))  # swaps in a row that led back to the same cost

    def swaps(self, step: int) -> list[DenseSwap]:
        if step == 0:  # the start is settled first, so that swaps are judged against like
            self.centers, self._clusters = self._passes.lloyd(self.centers, self._rule, self._track.deadline)
            self.cost = min(self._clusters.cost, self._track.cost)
        if not self._shares:
            return []
        survey = self._survey or self._passes.survey(self.centers, self._clusters)
        tactics = tactics_for(self._level, survey, step, self._returns)
        self._survey = survey
        self._tactics = tactics
        self._best = Labelled(centers=self.centers, costs=survey.clusters.costs, labels=survey.labels)
        self.cost = min(survey.clusters.cost, self._track.cost)
        swaps = []
        for share, passes in zip(self._shares, self._passes.for_runs(len(self._shares)), strict=True):
            key = subkey(self._key, step, share)
            swap = DenseSwap(
                centers=self.centers,
                survey=survey,
                size=self._given_size or self._swap_size(share, tactics.decay, key),
                noise=tactics.noise,
                give_up_above=tactics.give_up_above,
                passes=passes,
                rule=self._rule,
                deadline=self._track.deadline,
                key=key,
            )
            swaps.append(swap)
        return swaps

    def _swap_size(self, share: float, decay: float, key: int) -> int:
        """Large at first, which rearranges whole regions. It shrinks, faster when steps fail."""
        history = self._track.history
        failures = sum(not is_progress(before, after, self._k) for before, after in itertools.pairwise(history))
        size = round(share * self._k * portable.power(decay, failures + (len(history) - 1) / 2))
        least = 1 + key % max(2, math.isqrt(self._k))
        return max(size, least)

    def keep_if_cheaper(self, swap: DenseSwap) -> None:
        """Keep the swap in the regions where it is cheaper."""
        to_beat = self._best.cost
        if abs(swap.clusters.cost - to_beat) <= _SAME * to_beat / self._k:
            self._returns += 1
        else:
            self._returns = 0
        self._track.state = {"returns": np.array(self._returns)}
        trial = Labelled(centers=swap.centers, costs=swap.clusters.costs, labels=swap.labels)
        child = crossover(self._best, trial)
        if child.cost < to_beat * (1 - _ROUNDING):
            self.centers = child.centers
            self.cost = min(child.cost, self._track.cost)
            self._best = child
            self._clusters = swap.clusters if child is trial else None
            self._survey = None

    def has_stalled(self) -> bool:
        tactics = self._tactics
        if tactics is None or self._returns >= tactics.returns:
            return True
        history = self._track.history
        if len(history) == 1:  # the first step is judged against centres that had not settled
            return False
        return out_of_patience(history, self.cost, self._k, tactics.patience, tactics.progress)
