"""Kept chunks, shared out anew when workers come or go."""

import collections
import itertools
import operator
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dask.task_spec import Task

from mskm_dask._runtime.scheduler import Scheduler


class Piece(NamedTuple):
    """Some of the chunks of a group, and the worker that is to hold them."""

    group: int
    indices: range
    worker: str


def pieces(runs: Sequence[range], holders: Sequence[str | None], threads: Mapping[str, int]) -> list[Piece]:
    """Shares in proportion to the threads, with a piece for each thread. Chunks stay put as far as they can."""
    n, total = sum(map(len, runs)), sum(threads.values())
    held = collections.Counter[str | None]()
    for run, holder in zip(runs, holders, strict=True):
        held[holder] += len(run)
    workers = sorted(threads, key=lambda worker: (-held[worker], worker))
    edges = [-(-n * count // total) for count in itertools.accumulate((threads[w] for w in workers), initial=0)]
    room = {worker: stop - start for worker, (start, stop) in zip(workers, itertools.pairwise(edges), strict=True)}
    longest, found, left = -(-n // total), [], []

    def give(group: int, run: range, worker: str) -> range:
        while run and room[worker]:
            part = run[: min(room[worker], longest)]
            found.append(Piece(group, part, worker))
            run, room[worker] = run[len(part) :], room[worker] - len(part)
        return run

    for group, (run, holder) in enumerate(zip(runs, holders, strict=True)):
        left.append(give(group, run, holder) if holder and holder in room else run)
    for group, run in enumerate(left):
        while run:
            run = give(group, run, max(room, key=room.__getitem__))
    return sorted(found, key=lambda piece: piece.indices.start)


def shared_out(scheduler: Scheduler, groups: Sequence[tuple[range, Any]], threads: Mapping[str, int]) -> list[Any]:
    """Chunks move by tasks, so the scheduler can still restore from the source whatever a lost worker held."""
    assert scheduler.client
    where = scheduler.client.who_has([future for _, future in groups])
    holders = [next(iter(where.get(future.key, ())), None) for _, future in groups]
    token, result = uuid.uuid4().hex, []
    for i, (group, indices, worker) in enumerate(pieces([run for run, _ in groups], holders, threads)):
        run, future = groups[group]
        if indices != run:  # cut where the chunks are, so that only those of the piece travel
            key, part = (f"cut-{token}", i), slice(indices.start - run.start, indices.stop - run.start)
            future = scheduler.start({key: Task(key, operator.itemgetter(part), future)}, key, holders[group])
        if worker != holders[group]:
            key = (f"move-{token}", i)
            future = scheduler.start({key: Task(key, list, future)}, key, worker)
        result.append((indices, future))
    return result
