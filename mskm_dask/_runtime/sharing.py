"""Kept chunks, shared out anew when workers come or go."""

import collections
import itertools
import operator
import uuid
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dask.task_spec import Task

from mskm_dask._runtime.groups import Group, ceil_div
from mskm_dask._runtime.scheduler import Scheduler


class Piece(NamedTuple):
    """Some of the chunks of a group, and the worker that is to hold them."""

    group: int
    indices: range
    worker: str


def _quotas(runs: Sequence[range], holders: Sequence[str | None], threads: Mapping[str, int]) -> dict[str, int]:
    """Return how many chunks each worker is to hold. Rounding favours those that hold most already."""
    held = collections.Counter[str | None]()
    for run, holder in zip(runs, holders, strict=True):
        held[holder] += len(run)
    workers = sorted(threads, key=lambda worker: (-held[worker], worker))
    threads_before = itertools.accumulate((threads[worker] for worker in workers), initial=0)
    all_threads = sum(threads.values())
    edges = [ceil_div(held.total() * count, all_threads) for count in threads_before]
    return {worker: stop - start for worker, (start, stop) in zip(workers, itertools.pairwise(edges), strict=True)}


def pieces(runs: Sequence[range], holders: Sequence[str | None], threads: Mapping[str, int]) -> list[Piece]:
    """Share out chunks in proportion to the threads, with a piece for each thread, and move as few as possible."""
    vacant = _quotas(runs, holders, threads)
    longest = ceil_div(sum(map(len, runs)), sum(threads.values()))
    result = []

    def give(group: int, run: range, worker: str) -> range:
        """Give a worker as much of a run as it may still take, and return the rest."""
        while run and vacant[worker]:
            part = run[: min(vacant[worker], longest)]
            result.append(Piece(group, part, worker))
            vacant[worker] -= len(part)
            run = run[len(part) :]
        return run

    to_move = list(runs)
    for group, holder in enumerate(holders):
        if holder is not None and holder in vacant:
            to_move[group] = give(group, runs[group], holder)
    for group, run in enumerate(to_move):
        while run:
            run = give(group, run, max(vacant, key=vacant.__getitem__))
    return sorted(result, key=lambda piece: piece.indices.start)


def shared_out(scheduler: Scheduler, groups: Sequence[Group], threads: Mapping[str, int]) -> list[Group]:
    """Return the chunks of groups of futures in new groups, which suit the workers that `threads` lists.

    Chunks move by tasks, so the scheduler can still restore from the source whatever a lost worker held.
    """
    assert scheduler.client
    who_has = scheduler.client.who_has([group.chunks for group in groups])
    holders = [next(iter(who_has.get(group.chunks.key, ())), None) for group in groups]
    token = uuid.uuid4().hex
    result = []
    for i, piece in enumerate(pieces([group.indices for group in groups], holders, threads)):
        run, future = groups[piece.group]
        holder = holders[piece.group]
        if piece.indices != run:  # cut where the chunks are, so that only those of the piece travel
            key = (f"cut-{token}", i)
            part = slice(piece.indices.start - run.start, piece.indices.stop - run.start)
            future = scheduler.start({key: Task(key, operator.itemgetter(part), future)}, key, holder)
        if piece.worker != holder:
            key = (f"move-{token}", i)
            future = scheduler.start({key: Task(key, list, future)}, key, piece.worker)
        result.append(Group(piece.indices, future))
    return result
