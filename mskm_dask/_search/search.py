"""The local searches behind one set of settings."""

import math
from dataclasses import dataclass
from typing import Any, Self

from mskm_dask import _checks as check
from mskm_dask._algorithms.track import Track
from mskm_dask._errors import InputError
from mskm_dask._passes.assignment import assign
from mskm_dask._runtime.points import Points
from mskm_dask._search.dense import lookahead
from mskm_dask._search.paper import multiswap
from mskm_dask._search.paper.approx_centers import approx_centers

METHODS = ("lookahead", "greedy", "exhaustive", "approx-centers")
_PAPER_STEPS = 50


@dataclass(frozen=True)
class Search:
    """None stands for "auto"."""

    method: str
    swap_size: int | None
    n_steps: int | None
    epsilon: float
    max_candidates: int

    @classmethod
    def checked(cls, method: Any, swap_size: Any, n_steps: Any, epsilon: Any, max_candidates: Any) -> Self:
        if not 0.001 <= check.not_negative("epsilon", epsilon) < 1:
            raise InputError(f"epsilon must be at least 0.001 and below 1, not {epsilon!r}.")
        return cls(
            method,
            check.whole_or_auto("swap_size", swap_size, 1, check.MAX_SWAP_SIZE),
            check.whole_or_auto("n_steps", n_steps, 0),
            float(epsilon),
            check.whole("max_candidates", max_candidates, 1, 10**6),
        )

    def p(self, k: int) -> int:
        """The swap size of the paper's methods."""
        auto = {"exhaustive": 3 if k <= 100 else 2 if k <= 1000 else 1, "approx-centers": math.ceil(1 / self.epsilon)}
        return self.swap_size or min(auto.get(self.method, 7), 10)

    def refuse_if_too_large(self, k: int) -> None:
        if self.method == "exhaustive":
            multiswap.check_exhaustive(k, self.p(k))

    def run(self, points: Points, track: Track, key: int, level: lookahead.Level) -> None:
        if self.method == "lookahead":
            lookahead.lookahead(points, track, level, self.swap_size, self.n_steps, key)
            return
        k = len(track.centers)
        if not track.history:
            track.record(track.centers, check.finite_cost(assign(points, track.centers).cost))
        n_steps = _PAPER_STEPS if self.n_steps is None else self.n_steps
        if self.method == "approx-centers":
            approx_centers(points, track, self.p(k), n_steps, self.epsilon, self.max_candidates, key)
        else:
            remove = multiswap.remove_greedily if self.method == "greedy" else multiswap.remove_best
            multiswap.multiswap(points, track, remove, self.p(k), n_steps, key)
