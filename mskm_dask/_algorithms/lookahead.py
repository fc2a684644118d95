"""Look-ahead: multi-swap steps that are judged by where Lloyd takes them.

FLS++ (Conrads et al., 2024) does this for single swaps, and breathing k-means (Fritzke, 2020) adds and removes
several centres at a time. A search brings its own `Solution` and `Swap`, which say how each thing is done to its rows.
"""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from mskm_dask._algorithms.track import Track
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._types import Array

PROGRESS = 0.01  # a gain of this share of one cluster's cost counts as progress


class Swap(Protocol):
    """A try at putting p of the k centres in better places. It leaves the best solution as it is."""

    def add_centers(self) -> None:
        """Add p centres where they promise most."""

    def spread(self) -> None:
        """Let the k + p centres find their places."""

    def merge_back(self) -> None:
        """Merge the clusters that are cheapest to lose, until k are left."""

    def settle(self) -> None:
        """Let the k centres come to rest, and find their cost."""


S = TypeVar("S", bound=Swap)


class Solution(Protocol[S]):
    """The best centres so far."""

    centers: Array
    cost: float
    threads: int  # how many of a step's swaps may run at once

    def swaps(self, step: int) -> Sequence[S]:
        """The swaps to try in a step. They depend on the track alone, so that a saved one resumes exactly."""

    def keep_if_cheaper(self, swap: S) -> None:
        """Take the centres of a settled swap if they cost less."""

    def has_stalled(self) -> bool:
        """Whether further steps promise too little."""


def look_ahead(solution: Solution[S], track: Track, n_steps: int, *, stop_early: bool) -> None:
    """Improve a solution by up to `n_steps` steps, and record each in the track."""
    for step in track.steps(n_steps):
        swaps = solution.swaps(step)
        side_by_side(_make, swaps, solution.threads)
        for swap in swaps:
            solution.keep_if_cheaper(swap)
        track.record(solution.centers, solution.cost, last=stop_early and solution.has_stalled())


def _make(swap: Swap) -> None:
    swap.add_centers()
    swap.spread()
    swap.merge_back()
    swap.settle()


def is_progress(before: float, after: float, k: int, progress: float = PROGRESS) -> bool:
    """Whether the cost of k clusters has fallen by more than the share `progress` of one cluster's."""
    return after < before * (1 - progress / k)


def out_of_patience(history: list[float], cost: float, k: int, patience: int, progress: float = PROGRESS) -> bool:
    """Whether the last `patience` steps, which ended at `cost`, made no progress between them."""
    return len(history) >= patience and not is_progress(history[-patience], cost, k, progress)
