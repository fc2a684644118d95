"""The course of an iterative algorithm."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from mskm_dask._types import Array

_ROUNDING = 1e-12  # two passes can sum one cost in different orders


@dataclass
class Track:
    """Centres and the costs that led to them: the cost at the start, then after each step.

    Steps are keyed by their number and depend on nothing but the track, so a saved track resumes exactly.
    """

    centers: Array
    history: list[float] = field(default_factory=list)
    finished: bool = False
    means: Array | None = None  # where Lloyd's last step would have gone without momentum
    state: dict[str, Array] = field(default_factory=dict)  # whatever else the next step depends on
    deadline: float = math.inf
    on_step: Callable[[], None] | None = None

    @property
    def cost(self) -> float:
        """The cost after the last step."""
        return self.history[-1]

    @property
    def to_beat(self) -> float:
        """The cost below which a swap is a true gain."""
        return self.cost * (1 - _ROUNDING)

    @property
    def expired(self) -> bool:
        """Whether the deadline has passed."""
        return time.monotonic() >= self.deadline

    def steps(self, n_steps: int) -> Iterator[int]:
        """Yield the number of each step that is left, until the track is finished or its time is up."""
        while len(self.history) <= n_steps and not (self.finished or self.expired):
            yield len(self.history) - 1

    def record(self, centers: Array, cost: float, *, last: bool = False) -> None:
        """End a step with these centres."""
        self.centers = centers
        self.finished = last
        self.history.append(cost)
        if self.on_step:
            self.on_step()

    def offer(self, centers: Array, cost: float) -> None:
        """End a step: keep the swap only if the cost falls."""
        if cost < self.to_beat:
            self.record(centers, cost)
        else:
            self.record(self.centers, self.cost)


def deadline_after(seconds: float | None) -> float:
    """Return the time on the monotonic clock so many seconds from now; without any, never."""
    if seconds is None:
        return math.inf
    return time.monotonic() + seconds
