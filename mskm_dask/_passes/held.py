"""Chunks that stay where they are, in memory or on disk, for passes whose sums are the same in any order.

Such a pass needs no fixed tree. Each thread takes one task, over chunks that its worker holds, and gives one result.
"""

import itertools
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from dask.base import annotate
from dask.task_spec import List, Task, TaskRef

from mskm_dask._passes.chunk import Chunk
from mskm_dask._passes.lens import Lens
from mskm_dask._passes.points import Group, OnChunk, Points
from mskm_dask._passes.spill import Spilled
from mskm_dask._types import Array

T = TypeVar("T")
Work = Callable[[Iterable[tuple[Chunk, Array]]], T]  # takes chunks, each with the states of its rows


def _hold(on_chunk: OnChunk[Chunk], spill: str | None, chunk: Chunk, lens: Lens) -> Chunk | Spilled:
    return Spilled(spill, on_chunk(chunk, lens)) if spill else on_chunk(chunk, lens)


def _loaded(groups: Sequence[list[Chunk | Spilled]]) -> Iterator[Chunk]:
    return (chunk.load() if isinstance(chunk, Spilled) else chunk for chunk in itertools.chain(*groups))


def _sizes(groups: Sequence[list[Chunk | Spilled]]) -> list[tuple[int, int]]:
    return [(chunk.start, len(chunk.rows)) for chunk in _loaded(groups)]


def _work(work: Work[T], states: dict[int, Array], groups: Sequence[list[Chunk | Spilled]]) -> T:
    return work((chunk, states[chunk.start]) for chunk in _loaded(groups) if len(chunk.rows))


class Held:
    def __init__(self, points: Points, on_chunk: OnChunk[Chunk], nbytes: int) -> None:
        """What `on_chunk` makes of each chunk, which takes about `nbytes` beyond what the points keep already."""
        self.scaling, self._scheduler = points.scaling, points.scheduler
        spill = uuid.uuid4().hex if nbytes and nbytes > points.scheduler.budget() - points.kept_bytes else None
        self._groups = points.mapped("sample", partial(_hold, on_chunk, spill))
        shares = self._shares()
        found = self._run("count", shares, [_sizes] * len(shares))
        self._starts = {
            i: start
            for (_, groups), sizes in zip(shares, found, strict=True)
            for i, (start, _) in zip(_indices(groups), sizes, strict=True)
        }
        sizes = sorted(itertools.chain(*found))
        edges = itertools.pairwise(itertools.accumulate((size for _, size in sizes), initial=0))
        self.spans = {start: slice(*span) for (start, _), span in zip(sizes, edges, strict=True)}  # of the rows held
        self.n_rows = sum(size for _, size in sizes)

    def _shares(self) -> list[tuple[str | None, list[Group]]]:
        """For each thread that has work, its worker and its groups."""
        by_worker: dict[str | None, list[Group]] = {None: self._groups}
        threads: dict[str | None, int] = {None: self._scheduler.threads()}
        if (client := self._scheduler.client) and not isinstance(self._groups[0].chunks, list):
            holders, by_worker = client.who_has([group.chunks for group in self._groups]), defaultdict(list)
            threads |= client.nthreads()
            for group in self._groups:
                by_worker[min(holders.get(group.chunks.key) or [None], key=lambda w: len(by_worker[w]))].append(group)
        return [
            (worker, [groups[i] for i in part])
            for worker, groups in by_worker.items()
            for part in np.array_split(np.arange(len(groups)), threads.get(worker, 1))
            if len(part)
        ]

    def _run(
        self, name: str, shares: list[tuple[Any, list[Group]]], works: list[Any], combine: Any = None
    ) -> list[Any]:
        token = uuid.uuid4().hex
        keys: list[Any] = [(f"{name}-{token}", i) for i in range(len(shares))]
        graph = {
            key: Task(key, work, List([group.chunks for group in groups]))
            for key, work, (_, groups) in zip(keys, works, shares, strict=True)
        }
        places = {key: [worker] for key, (worker, _) in zip(keys, shares, strict=True) if worker}
        while combine and len(keys) > 2:  # results are large, so no task takes more than two
            key = (f"{name}-combine-{token}", len(graph))
            graph[key], keys = Task(key, combine, TaskRef(keys[0]), TaskRef(keys[1])), [*keys[2:], key]
        # Chunks on disk look light to the scheduler, which would otherwise copy them about.
        with annotate(
            **({"workers": defaultdict(list, places).__getitem__, "allow_other_workers": True} if places else {})
        ):
            return list(self._scheduler.run(graph, keys))

    def reduce(self, name: str, work: Work[T], states: Array, combine: Callable[[T, T], T]) -> T:
        """One pass. `states` has a value for each row held."""
        shares = self._shares()
        starts = [[self._starts[i] for i in _indices(groups)] for _, groups in shares]
        works = [partial(_work, work, {start: states[self.spans[start]] for start in some}) for some in starts]
        first, *rest = self._run(name, shares, works, combine)
        result: T = combine(first, *rest) if rest else first
        return result


def _indices(groups: list[Group]) -> Iterator[int]:
    return itertools.chain(*(group.indices for group in groups))
