"""Chunks that stay where they are, in memory or on disk, for passes whose sums are the same in any order.

Such a pass needs no fixed tree. Each thread takes one task, over chunks that its worker holds, and gives one result.
"""

import contextlib
import itertools
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from dask.base import annotate
from dask.task_spec import List, Task, TaskRef

from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.points import Group, OnChunk, Points
from mskm_dask._runtime.spill import Spilled
from mskm_dask._types import Array

T = TypeVar("T")
Work = Callable[[Iterable[tuple[Chunk, Array]]], T]  # takes chunks, each with the states of its rows
Share = tuple[str | None, list[Group]]  # a worker, and the groups of one task there


def _hold(on_chunk: OnChunk[Chunk], spill: str | None, chunk: Chunk) -> Chunk | Spilled:
    return Spilled(spill, on_chunk(chunk)) if spill else on_chunk(chunk)


def _loaded(groups: Sequence[list[Chunk | Spilled]]) -> Iterator[Chunk]:
    return (chunk.load() if isinstance(chunk, Spilled) else chunk for chunk in itertools.chain(*groups))


def _counts(groups: Sequence[list[Chunk | Spilled]]) -> list[tuple[int, int, int]]:
    return [(chunk.start, len(chunk.rows), int(np.count_nonzero(chunk.mass()))) for chunk in _loaded(groups)]


def _indices(groups: list[Group]) -> Iterator[int]:
    return itertools.chain(*(group.indices for group in groups))


def _work(work: Work[T], states: dict[int, Array], groups: Sequence[list[Chunk | Spilled]]) -> T:
    return work((chunk, states[chunk.start]) for chunk in _loaded(groups) if len(chunk.rows))


class Held:
    def __init__(self, points: Points, on_chunk: OnChunk[Chunk], nbytes: int) -> None:
        """What `on_chunk` makes of each chunk, which takes about `nbytes` beyond what the points keep already."""
        self.scaling, self._scheduler, self._budget = points.scaling, points.scheduler, points.scheduler.budget()
        spill = uuid.uuid4().hex if nbytes and nbytes > self._budget - points.kept_bytes - points.reserved else None
        self._groups = points.mapped("sample", partial(_hold, on_chunk, spill))
        shares = self._shares(0)
        starts, sizes, weighted = np.transpose(
            sorted(itertools.chain(*self._run("count", shares, [_counts] * len(shares))))
        )
        self._starts, self._edges = starts.tolist(), np.cumsum([0, *sizes])
        self.n_rows, self.n_weighted = int(sizes.sum()), int(weighted.sum())

    def _shares(self, task_bytes: int) -> list[Share]:
        """One for each thread that has work, and room for it."""
        scheduler = self._scheduler
        by_worker: dict[str | None, list[Group]] = {None: self._groups}
        threads: dict[str | None, int] = {None: scheduler.threads()}
        if (client := scheduler.client) and not isinstance(self._groups[0].chunks, list):
            holders, by_worker = client.who_has([group.chunks for group in self._groups]), defaultdict(list)
            threads |= client.nthreads()
            for group in self._groups:  # a chunk whose worker was lost has no holder, until Dask has made it again
                by_worker[min(holders.get(group.chunks.key) or [None], key=lambda w: len(by_worker[w]))].append(group)
        room = max(1 if client else 2, self._budget // max(1, task_bytes * len(by_worker)))
        return [
            (worker, [groups[i] for i in part])
            for worker, groups in by_worker.items()
            for part in np.array_split(np.arange(len(groups)), min(threads.get(worker, 1), room))
            if len(part)
        ]

    def _run(self, name: str, shares: list[Share], works: list[Any], combine: Any = None) -> list[Any]:
        token, graph = uuid.uuid4().hex, dict[Any, Task]()
        places: dict[Any, list[str]] = defaultdict(list)
        for work, (worker, groups) in zip(works, shares, strict=True):
            key = (f"{name}-{token}", len(graph))
            graph[key], places[key] = Task(key, work, List([g.chunks for g in groups])), [worker] if worker else []
        keys = list(graph)
        while combine and len(keys) > 2:  # results are large, so no task takes more than two
            key = (f"{name}-combine-{token}", len(graph))
            graph[key], keys = Task(key, combine, TaskRef(keys[0]), TaskRef(keys[1])), [*keys[2:], key]
        # Chunks on disk look light to the scheduler, which would otherwise copy them about.
        pinned = annotate(workers=places.__getitem__, allow_other_workers=True)
        with pinned if any(places.values()) else contextlib.nullcontext():
            return list(self._scheduler.run(graph, keys))

    def reduce(self, name: str, work: Work[T], states: Array, combine: Callable[..., T], nbytes: int) -> T:
        """One pass. `states` has a value for each row held, and a result takes about `nbytes`.

        `combine` takes two results, and may change the first if told `in_place`.
        """
        shares, by_chunk = self._shares(2 * nbytes), np.split(states, self._edges[1:-1])
        works = [partial(_work, work, {self._starts[i]: by_chunk[i] for i in _indices(groups)}) for _, groups in shares]
        first, *rest = self._run(name, shares, works, combine)
        result: T = combine(first, *rest, in_place=True) if rest else first
        return result
