"""Shortlists for batches of rows. This is most of the search's work, and runs on all threads or workers."""

import itertools
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task

from mskm_dask._passes.nearby import Nearby, Panels, Shortlists
from mskm_dask._passes.screen import Quantised
from mskm_dask._runtime.scheduler import own_worker
from mskm_dask._search.bulk.rows import Batch, SearchRows
from mskm_dask._types import Array

_TASK_WORK = 4e9  # rows × centres met × features, that take far longer than scheduling a task
_TASK_VALUES = 2**23  # rows × features, at most
_PENDING_VALUES = 2**27  # on their way to or from the workers, at most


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


def _on_workers(rows: SearchRows, batches: list[Batch], nearby: Nearby, length: int) -> Iterator[Listed]:
    """Send the centres once, and each row once in the index's precision. A task's size follows from its work alone."""
    scheduler = rows.scheduler
    batch_values = max(len(batch.rows) for batch in batches) * rows.space.width
    per_task = max(1, int(min(_TASK_WORK / nearby.centers_met, _TASK_VALUES) / batch_values))
    workers = scheduler.workers()
    slots = itertools.cycle([worker for worker, threads in workers.items() for _ in range(threads)] or [None])
    token = uuid.uuid4().hex
    key: Any = f"centers-{token}"
    panels = scheduler.start({key: Task(key, _itself, nearby.panels)}, key, next(iter(workers), None))

    def prepared(batch: Batch) -> Quantised:
        return nearby.precision.rows(rows.points(batch))

    def start(task_batches: list[Batch]) -> tuple[list[Array], Any]:
        quantised = list(rows.ahead(prepared, task_batches))
        key = (f"shortlist-{token}", task_batches[0].number)
        task = Task(key, _shortlist_each, panels, [list(batch) for batch in quantised], nearby.probes, length)
        return [batch.norms for batch in quantised], scheduler.start({key: task}, key, next(slots))

    tasks = [batches[first : first + per_task] for first in range(0, len(batches), per_task)]
    most_pending = max(2, _PENDING_VALUES // (per_task * batch_values))
    pending = [start(task) for task in tasks[:most_pending]]
    for number, task in enumerate(tasks):
        all_norms, future = pending.pop(0)
        results = zip(task, rows.ahead(rows.points, task), all_norms, future.result(), strict=True)
        if number + most_pending < len(tasks):
            pending.append(start(tasks[number + most_pending]))
        for batch, points, norms, found in results:
            writable = Shortlists(*map(np.array, found))
            yield Listed(batch=batch, points=points, shortlists=nearby.sharpened(points, norms, writable))
