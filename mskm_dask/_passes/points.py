"""Chunked points. A pass over them is one Dask graph, with reading fused into its chunk tasks."""

import functools
import itertools
import uuid
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef

from mskm_dask._errors import InputError
from mskm_dask._passes.blocks import MIB, Blocks, block_rows, even_spans
from mskm_dask._passes.chunk import Chunk
from mskm_dask._passes.lens import Lens, floats
from mskm_dask._passes.scheduler import Scheduler
from mskm_dask._passes.tree import Node, collapse
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import NAN_ADVICE, Source

T = TypeVar("T")
OnChunk = Callable[[Chunk, Lens], T]
Collapse = Callable[[Any], list[Node]]
_MOST_RESULTS = 16  # that one task, or the driver, takes in
_GROUP_BYTES, _LARGE_RESULT = 96 * MIB, 2 * MIB


class Group(NamedTuple):
    """The chunks of one task: a list of them, or a task or a future that gives that list."""

    indices: range
    chunks: Any


def _runs(n_chunks: int, nbytes: int, scheduler: Scheduler) -> list[range]:
    """Chunks in memory are quick, so a task takes several. Each thread gets the same number of tasks."""
    threads, most = scheduler.threads(), _GROUP_BYTES
    if scheduler.client:  # there a task costs milliseconds; but a group must be small enough to move or spill
        most = max(most, scheduler.budget() // (4 * threads))
    count = min(n_chunks, threads * (1 + nbytes // (threads * most)))
    return [range(n_chunks * i // count, n_chunks * (i + 1) // count) for i in range(count)]


def _reduce_group(on_chunk: OnChunk[Any], lens: Lens, merge: Collapse, first: int, chunks: list[Chunk]) -> list[Node]:
    return merge(Node(i, 1, on_chunk(chunk, lens)) for i, chunk in enumerate(chunks, first))


def _merge_groups(merge: Collapse, *parts: list[Node]) -> list[Node]:
    return merge(itertools.chain(*parts))


def _map_group(on_chunk: OnChunk[Array], lens: Lens, chunks: list[Chunk], index: int = 0) -> Array:
    return on_chunk(chunks[index], lens)


def _map_each(on_chunk: OnChunk[T], lens: Lens, chunks: list[Chunk]) -> list[T]:
    return [on_chunk(chunk, lens) for chunk in chunks]


def _singly(group: Group) -> list[Group]:
    if not isinstance(group.chunks, list):
        return [group]
    return [Group(range(i, i + 1), [chunk]) for i, chunk in zip(*group, strict=True)]


def _add_up(parts: Sequence[Array]) -> Array:
    return functools.reduce(np.add, parts)


def itself(chunk: Chunk, lens: Lens) -> Chunk:
    return chunk


def _in_list(on_chunk: OnChunk[T], chunk: Chunk, lens: Lens) -> list[T]:
    return [on_chunk(chunk, lens)]


def _chained(parts: Sequence[list[T]]) -> list[T]:
    return list(itertools.chain(*parts))


class Points:
    """Weighted rows in chunks, seen through a scaling. Algorithms touch data through `reduce` alone."""

    def __init__(self, groups: list[Group], n_rows: int, scaling: Scaling, scheduler: Scheduler) -> None:
        self._groups = groups
        self._graph: dict[Any, Any] = {}  # what the groups' tasks need
        self._task_bytes = 0
        self.n_rows, self.n_features = n_rows, len(scaling.offset)
        self.scheduler = scheduler
        self.passes = self.kept_bytes = 0
        self.rescale(scaling)

    @staticmethod
    def on_driver(chunks: list[Chunk], scaling: Scaling) -> "Points":
        scheduler = Scheduler(local=True)
        runs = _runs(len(chunks), sum(chunk.rows.nbytes for chunk in chunks), scheduler)
        groups = [Group(run, chunks[run.start : run.stop]) for run in runs]
        return Points(groups, sum(chunk.size for chunk in chunks), scaling, scheduler)

    @staticmethod
    def of_rows(rows: Array, weights: Array, scaling: Scaling) -> "Points":
        """Clean rows on the driver, such as a sample."""
        spans = even_spans(0, len(rows), block_rows(len(rows), rows.shape[1] * rows.itemsize))
        return Points.on_driver([Chunk(rows[start:stop], weights[start:stop], start) for start, stop in spans], scaling)

    def rescale(self, scaling: Scaling) -> Self:
        self.scaling, self.lens = scaling, Lens(scaling)
        return self

    def reduce(self, name: str, on_chunk: OnChunk[T], combine: Callable[[Sequence[T]], T], nbytes: int = 0) -> T:
        """One pass. `name` is what the dashboard shows. Results of many `nbytes` are combined two at a time."""
        self.passes += 1
        groups = self._groups
        fan_in, most = (2, 2) if nbytes > _LARGE_RESULT else (4, _MOST_RESULTS)
        merge = functools.partial(collapse, combine, groups[-1].indices.stop, fan_in=fan_in)
        work = functools.partial(_reduce_group, on_chunk, self.lens, merge)
        if len(groups) == 1 and isinstance(groups[0].chunks, list) and self.scheduler.in_process:
            nodes = work(0, groups[0].chunks)  # a scheduler would only add its overhead
        else:
            token = uuid.uuid4().hex
            keys: list[Any] = [(f"{name}-{token}", i) for i in range(len(groups))]
            graph = {key: Task(key, work, g.indices.start, g.chunks) for key, g in zip(keys, groups, strict=True)}
            while len(keys) > most:
                bundles = [keys[at : at + most] for at in range(0, len(keys), most)]
                keys = [(f"{name}-combine-{token}", len(graph) + i) for i in range(len(bundles))]
                for key, bundle in zip(keys, bundles, strict=True):
                    graph[key] = Task(key, _merge_groups, merge, *map(TaskRef, bundle))
            nodes = _merge_groups(merge, *self.scheduler.run(self._graph | graph, keys, self._task_bytes))
        result: T = nodes[0].value
        return result

    def total(self, name: str, on_chunk: OnChunk[Array]) -> Array:
        """One pass whose results add up."""
        return self.reduce(name, on_chunk, _add_up)

    def collect(self, name: str, on_chunk: OnChunk[T]) -> list[T]:
        """One pass that brings every chunk's result to the driver."""
        return self.reduce(name, functools.partial(_in_list, on_chunk), _chained)

    def mapped(self, name: str, on_chunk: OnChunk[Any]) -> list[Group]:
        """One pass whose results stay where they are made: on the workers, if there are any."""
        self.passes += 1
        name, groups = f"{name}-{uuid.uuid4().hex}", self._groups
        if self.scheduler.in_process:  # the finer the groups, the better they share out
            groups = [part for group in groups for part in _singly(group)]
        work = functools.partial(_map_each, on_chunk, self.lens)
        graph = {(name, i): Task((name, i), work, group.chunks) for i, group in enumerate(groups)}
        if client := self.scheduler.client:
            results = client.get(self._graph | graph, list(graph), sync=False)
        else:
            results = self.scheduler.run(self._graph | graph, list(graph), self._task_bytes)
        return [Group(group.indices, result) for group, result in zip(groups, results, strict=True)]

    def gathered(self) -> "Points":
        """The same chunks on the driver, as floats. Only for data known to be small."""
        at_hand = isinstance(self._groups[0].chunks, list)
        chunks = _chained([group.chunks for group in self._groups]) if at_hand else self.collect("gather", itself)
        return Points.on_driver(
            [Chunk(floats(c.rows), c.weights, c.start, c.kept, c.size) for c in chunks], self.scaling
        )


class SourcePoints(Points):
    """The user's data: streamed on every pass, until `keep_if_it_fits` holds it in memory."""

    def __init__(self, source: Source, *, omit: bool = False, scaling: Scaling | None = None) -> None:
        """A cosine scaling must be given here, since it decides which rows have no direction."""
        scaling = scaling or Scaling.identity(source.n_features)
        if source.first_missing and not omit:
            raise InputError(f"{source.first_missing}: the value is missing. {NAN_ADVICE}")
        self.source, self.omit = source, omit
        self.blocks = Blocks(source, omit=omit, origin=scaling.offset if scaling.unit else None)
        self._streamed = [Group(range(i, i + 1), List(task)) for i, task in enumerate(self.blocks.tasks)]
        super().__init__(self._streamed, source.n_rows, scaling, Scheduler())
        self._graph, self._task_bytes = self.blocks.graph, self.blocks.working_bytes
        per_row = source.n_features * source.kept_dtype.itemsize + 8 * (source.weights is not None) + 8 * omit
        self.nbytes = source.n_rows * per_row
        self.scheduler.check_cluster()

    def fits(self) -> bool:
        """Whether the data can be kept. Views cost nothing; the driver's rows go to a cluster only once."""
        source, rows = self.source, self.source.rows
        if hasattr(rows, "toarray") and self.nbytes > _GROUP_BYTES:
            return False  # sparse rows are at hand already, and may be a thousand times larger when dense
        views = (
            type(rows) is np.ndarray and rows.dtype == source.kept_dtype and rows.flags.c_contiguous and not self.omit
        )
        return (source.in_memory if self.scheduler.client else views) or self.nbytes <= self.scheduler.budget()

    def keep_if_it_fits(self) -> Self:
        if not self.fits():
            return self
        tasks, name = self.blocks.tasks, f"load-{uuid.uuid4().hex}"
        runs = _runs(len(tasks), self.nbytes, self.scheduler)
        graph = {(name, i): Task((name, i), list, List(*tasks[run.start : run.stop])) for i, run in enumerate(runs)}
        if client := self.scheduler.client:
            # Tasks and not `scatter`, so that the scheduler can restore what a lost worker held.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                kept = client.get(self._graph | graph, list(graph), sync=False)
        elif len(runs) == 1 and not self._graph and self.scheduler.in_process:
            kept = [graph[name, 0]()]
        else:
            kept = self.scheduler.run(self._graph | graph, list(graph), self._task_bytes)
        self._groups, self._graph, self._task_bytes = list(map(Group, runs, kept)), {}, 0
        self.kept_bytes = self.nbytes
        return self

    def by_row(self, name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...] = ()) -> Any:
        """A result for every row, in the input's own kind: NumPy, or a lazy Dask array."""
        if not self.source.lazy:
            return np.concatenate(self.collect(name, on_chunk))
        # Built on the source and not on kept chunks, so that it outlives the cluster and pins no memory.
        lazy = self._lazy(self.blocks.graph, self._streamed, name, on_chunk, dtype, columns)
        return lazy.rechunk({0: self.source.row_chunks}, method="tasks") if self.source.row_chunks else lazy

    def pending(self, name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...]) -> da.Array:
        """A result for every row, as a Dask array to be computed at once. It uses the kept chunks."""
        return self._lazy(self._graph, self._groups, name, on_chunk, dtype, columns)

    def _lazy(
        self,
        base: dict[Any, Any],
        groups: list[Group],
        name: str,
        on_chunk: OnChunk[Array],
        dtype: Any,
        columns: tuple[int, ...],
    ) -> da.Array:
        """A task for each chunk and not for each group, since results by row can be far larger than the rows."""
        name, zeros = f"{name}-{uuid.uuid4().hex}", (0,) * len(columns)
        work, graph = functools.partial(_map_group, on_chunk, self.lens), dict(base)
        for indices, chunks in groups:
            for place, i in enumerate(indices):
                inputs = ([chunks[place]],) if isinstance(chunks, list) else (chunks, place)
                graph[name, i, *zeros] = Task((name, i, *zeros), work, *inputs)
        lengths = tuple(stop - start for start, stop in self.blocks.spans)
        return da.Array(graph, name, (lengths, *((size,) for size in columns)), meta=np.empty((0, *zeros), dtype))
