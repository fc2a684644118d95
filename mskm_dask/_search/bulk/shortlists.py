"""Shortlists for batches of rows. This is most of the search's work, and runs on all threads or workers."""

import collections
import itertools
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._passes.nearby import Nearby, Panels, Shortlists
from mskm_dask._passes.screen import Quantised
from mskm_dask._runtime import memory
from mskm_dask._runtime.scheduler import own_worker
from mskm_dask._search.bulk.rows import Batch, SearchRows
from mskm_dask._types import Array

_TASK_WORK = 4e9  # rows × centres met × features, that take far longer than scheduling a task
_TASK_VALUES = 2**23  # rows × features, at most
_PENDING_SHARE = 0.25  # of the driver's memory budget, for rows that wait for their shortlists


class Listed(NamedTuple):
    """A batch, its points and their shortlists."""

    batch: Batch
    points: Array
    shortlists: Shortlists


def shortlisted(rows: SearchRows, batches: list[Batch], nearby: Nearby, length: int) -> Iterator[Listed]:
    """Yield the batches in turn, with `length` near centres for each row."""
    if rows.scheduler.client and not own_worker():  # a task that waited for others might block them
        return _on_workers(rows, batches, nearby, length)

    def listed(batch: Batch) -> Listed:
        points = rows.points(batch)
        return Listed(batch=batch, points=points, shortlists=nearby.shortlists(points, length))

    return rows.ahead(listed, batches)


def _itself(panels: Panels) -> Panels:
    return panels


def _shortlist_each(panels: Panels, batches: list[list[Array]], probes: int, length: int) -> list[Shortlists]:
    return [panels.shortlists(Quantised(*batch), probes, length) for batch in batches]


class _Task(NamedTuple):
    """Batches that a worker is shortlisting."""

    batches: list[Batch]
    points: list[Array]
    norms: list[Array]
    future: Any

    def results(self, nearby: Nearby) -> Iterator[Listed]:
        for batch, points, norms, found in zip(
            self.batches, self.points, self.norms, self.future.result(), strict=True
        ):
            writable = Shortlists(*map(np.array, found))
            yield Listed(batch=batch, points=points, shortlists=nearby.sharpened(points, norms, writable))


def _on_workers(rows: SearchRows, batches: list[Batch], nearby: Nearby, length: int) -> Iterator[Listed]:
    """Send the centres once, and each row once in the index's precision. A task's size follows from its work alone."""
    scheduler = rows.scheduler
    workers = scheduler.workers()
    slots = itertools.cycle([worker for worker, threads in workers.items() for _ in range(threads)] or [None])
    token = uuid.uuid4().hex
    panels = scheduler.call(f"centers-{token}", next(iter(workers), None), _itself, nearby.panels)

    def prepared(batch: Batch) -> tuple[Array, Quantised]:
        points = rows.points(batch)
        return points, nearby.precision.rows(points)

    def start(some: list[Batch]) -> _Task:
        points, quantised = zip(*rows.ahead(prepared, some), strict=True)
        key = (f"shortlist-{token}", some[0].number)
        plain = [list(each) for each in quantised]
        future = scheduler.call(key, next(slots), _shortlist_each, panels, plain, nearby.probes, length)
        return _Task(batches=some, points=list(points), norms=[each.norms for each in quantised], future=future)

    batch_values = max(len(batch.rows) for batch in batches) * rows.space.width
    per_task = max(1, int(min(_TASK_WORK / nearby.centers_met, _TASK_VALUES) / batch_values))
    most_pending = max(2, int(_PENDING_SHARE * memory.process_budget() / (4 * per_task * batch_values)))
    pending: collections.deque[_Task] = collections.deque()
    for first in range(0, len(batches), per_task):
        pending.append(start(batches[first : first + per_task]))
        if len(pending) >= most_pending:
            yield from pending.popleft().results(nearby)
    while pending:
        yield from pending.popleft().results(nearby)
