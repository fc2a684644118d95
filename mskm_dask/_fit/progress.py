"""Timing the stages of a fit, and telling an observer about them."""

import contextlib
import math
import time
from collections.abc import Iterator

from mskm_dask._passes.points import SourcePoints
from mskm_dask._types.model import Stage

_TIME_SHARES = {"search": 0.6, "lloyd": 1.0}  # of max_time, by which a stage must end
_OTHER_SHARE = 0.85


class Observer:
    """Is told of a fit's progress."""

    def stage_began(self, name: str, k: int | None = None) -> None:
        """`k` is None for a stage that all starts share."""

    def stepped(self, cost: float) -> None: ...

    def stage_ended(self, stage: Stage) -> None: ...


class Progress:
    def __init__(self, observer: Observer, max_time: float | None) -> None:
        self.observer = observer
        self._max_time = max_time
        self._began = time.monotonic()

    def deadline(self, stage_name: str) -> float:
        """The time after which no step of this stage starts."""
        if self._max_time is None:
            return math.inf
        return self._began + self._max_time * _TIME_SHARES.get(stage_name, _OTHER_SHARE)

    def is_past(self, stage_name: str) -> bool:
        return time.monotonic() >= self.deadline(stage_name)

    @contextlib.contextmanager
    def stage(self, name: str, data: SourcePoints, k: int | None = None) -> Iterator[Stage]:
        """Gives the stage's record, and fills in its time, its cost and the passes over `data` at the end."""
        stage = Stage(name)
        began = time.monotonic()
        passes_before = data.passes
        self.observer.stage_began(name, k)
        with data.scheduler.span(name):
            yield stage
        stage.seconds = time.monotonic() - began
        stage.passes += data.passes - passes_before
        if stage.history:
            stage.cost = stage.history[-1]
        self.observer.stage_ended(stage)
