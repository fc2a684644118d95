"""The options that every search shares, checked."""

from dataclasses import dataclass
from typing import Any, Self

from mskm_dask import _checks as check
from mskm_dask._errors import InputError

METHODS = ("lookahead", "greedy", "exhaustive", "approx-centers")
EFFORTS = ("low", "normal", "high")


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """None stands for "auto"."""

    method: str
    swap_size: int | None
    n_steps: int | None
    epsilon: float
    max_candidates: int

    @classmethod
    def checked(cls, *, method: str, swap_size: Any, n_steps: Any, epsilon: Any, max_candidates: Any) -> Self:
        if not 0.001 <= check.not_negative("epsilon", epsilon) < 1:
            raise InputError(f"epsilon must be at least 0.001 and below 1, not {epsilon!r}.")
        return cls(
            method=method,
            swap_size=check.whole_or_auto("swap_size", swap_size, 1, check.MAX_SWAP_SIZE),
            n_steps=check.whole_or_auto("n_steps", n_steps, 0),
            epsilon=float(epsilon),
            max_candidates=check.whole("max_candidates", max_candidates, 1, 10**6),
        )
