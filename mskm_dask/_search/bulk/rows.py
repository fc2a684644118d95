"""The rows that one search works on, a batch at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._runtime.threads import map_ahead
from mskm_dask._search.bulk.sample import ShuffledSample
from mskm_dask._types import Array

T = TypeVar("T")


class Batch(NamedTuple):
    """Some rows of one batch of the sample, by their numbers in the sample."""

    number: int
    rows: Array


class SearchRows:
    """The first batches of a sample, as points of a space. Their weights have a median of 1."""

    def __init__(self, sample: ShuffledSample, share: float, scheduler: Scheduler) -> None:
        self.space = sample.space
        self.scheduler = scheduler
        self.n_batches = max(1, round(share * sample.n_batches))
        self.n_rows = int(sample.edges[self.n_batches])
        self.weights = sample.weights[: self.n_rows]
        self.unit_cost = self.space.unit_cost * sample.unit_weight * len(sample.weights) / self.n_rows
        self.threads = Scheduler(local=True).threads()
        self._sample = sample

    def batch(self, number: int) -> Batch:
        """Return a whole batch. After the last comes the first again."""
        number %= self.n_batches
        return Batch(number=number, rows=np.arange(*self._sample.edges[number : number + 2]))

    def batches_of(self, rows: Array) -> list[Batch]:
        """Cut ascending row numbers into their batches."""
        parts = np.split(rows, np.searchsorted(rows, self._sample.edges[1 : self.n_batches]))
        return [Batch(number=number, rows=part) for number, part in enumerate(parts) if len(part)]

    def points(self, batch: Batch) -> Array:
        return self._sample.points(batch.number, batch.rows)

    def points_at(self, rows: Array) -> Array:
        """Return the points of row numbers in any order."""
        points = np.empty((len(rows), self.space.width), np.float32)
        order = np.argsort(rows, kind="stable")
        if len(rows):
            points[order] = np.concatenate([self.points(batch) for batch in self.batches_of(rows[order])])
        return points

    def ahead(self, function: Callable[[Batch], T], batches: Iterable[Batch]) -> Iterator[T]:
        """Yield a function's result for each batch in turn, while threads work on the next ones."""
        return map_ahead(function, batches, self.threads)
