"""Chunked points. A pass over them is one Dask graph, with reading fused into its chunk tasks."""

import functools
import itertools
import operator
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from mskm_dask._errors import InputError
from mskm_dask._geometry.lens import Lens, floats
from mskm_dask._runtime import lazy
from mskm_dask._runtime.access import refuse_huge_chunks, within_reach
from mskm_dask._runtime.blocks import MIB, Blocks, block_rows, even_spans
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.pacing import paced
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._runtime.sharing import shared_out
from mskm_dask._runtime.streaming import Stream
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._runtime.tree import Node, collapse
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da, is_dask
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import NAN_ADVICE, Source

T = TypeVar("T")
OnChunk = Callable[[Chunk, Lens], T]
Collapse = Callable[[Any], list[Node]]
_MOST_RESULTS = 16  # that one task, or the driver, takes in
_GROUP_BYTES, _LARGE_RESULT = 96 * MIB, 2 * MIB
_PIECE_BYTES = 32 * MIB  # of the driver's data in one graph, and of results by row from one task
_LONGEST_RUN = {False: 16, True: 64}  # blocks that a task streams, without and with a client
_MOST_AHEAD, _READING_BYTES = 8, 192 * MIB  # blocks that a thread reads ahead, and the least room for a process's reads
_MANY_TASKS = 1024


class Group(NamedTuple):
    """The chunks of one task: a list of them, or a task or a future that gives them."""

    indices: range
    chunks: Any


def _even_runs(n_chunks: int, count: int) -> list[range]:
    count = min(n_chunks, count)
    return [range(n_chunks * i // count, n_chunks * (i + 1) // count) for i in range(count)]


def _kept_runs(n_chunks: int, nbytes: int, threads: int, most: int = _GROUP_BYTES) -> list[range]:
    """Chunks in memory are quick, so a task takes up to `most` bytes. Each thread gets the same number of tasks."""
    return _even_runs(n_chunks, threads * (1 + nbytes // (threads * most)))


def _streamed_runs(n_chunks: int, threads: int, longest: int, *, large_results: bool) -> list[range]:
    """Long enough to read ahead in; but a few for each thread, so that a slow or a late worker changes little."""
    each = -(-n_chunks // threads)
    if large_results:  # a run that is a whole subtree gives only one of them
        size = 1 << max(1, min(longest, each // 8)).bit_length() - 1
        return [range(at, min(at + size, n_chunks)) for at in range(0, n_chunks, size)]
    return _even_runs(n_chunks, threads * max(-(-each // longest), min(4, each // 8)))


def _reduce_group(
    on_chunk: OnChunk[Any], lens: Lens, merge: Collapse, first: int, chunks: Iterable[Chunk]
) -> list[Node]:
    results = map(functools.partial(_through, on_chunk, lens), chunks)  # frees a chunk before the next is read
    return merge(map(Node, itertools.count(first), itertools.repeat(1), results))  # and keeps no result


def _merge_groups(merge: Collapse, *parts: list[Node]) -> list[Node]:
    return merge(itertools.chain(*parts))


def _map_each(on_chunk: OnChunk[T], lens: Lens, chunks: Iterable[Chunk]) -> list[T]:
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


def _chained(parts: Sequence[Iterable[T]]) -> list[T]:
    return list(itertools.chain(*parts))


def _with_digest(on_chunk: OnChunk[T], chunk: Chunk, lens: Lens) -> tuple[T, list[int]]:
    return on_chunk(chunk, lens), [lazy.digest(chunk)]


def _with_digests(combine: Callable[[Sequence[T]], T], parts: Sequence[tuple[T, list[int]]]) -> tuple[T, list[int]]:
    results, digests = zip(*parts, strict=True)
    return combine(results), _chained(digests)


def _through(on_chunk: OnChunk[T], lens: Lens, chunk: Chunk) -> T:
    return on_chunk(chunk, lens)


class Points:
    """Weighted rows in chunks, seen through a scaling. Algorithms touch data through `reduce` alone."""

    chunks: Sequence[Chunk] = ()  # all of them, if they are on the driver whatever the memory and the scheduler
    reserved = 0  # bytes of the budget that are needed for other things than rows

    def __init__(self, groups: list[Group], n_rows: int, scaling: Scaling, scheduler: Scheduler) -> None:
        self._groups = groups
        self._graph: dict[Any, Any] = {}  # what the groups' tasks need
        self._task_bytes = 0
        self._apart = False  # whether the tasks carry so much data to a cluster that each needs a graph of its own
        self.n_rows, self.n_features = n_rows, len(scaling.offset)
        self.scheduler = scheduler
        self.passes = self.kept_bytes = 0
        self.sparse = any(isinstance(group.chunks, list) and group.chunks[0].sparse for group in groups[:1])
        self.rescale(scaling)

    @staticmethod
    def on_driver(chunks: list[Chunk], scaling: Scaling) -> "Points":
        scheduler = Scheduler(local=True)
        runs = _kept_runs(len(chunks), sum(chunk.rows.nbytes for chunk in chunks), scheduler.threads())
        groups = [Group(run, chunks[run.start : run.stop]) for run in runs]
        points = Points(groups, sum(chunk.size for chunk in chunks), scaling, scheduler)
        points.chunks = chunks
        return points

    @staticmethod
    def of_rows(rows: Array, weights: Array, scaling: Scaling) -> "Points":
        """Clean rows on the driver, such as a sample."""
        spans = even_spans(0, len(rows), block_rows(len(rows), rows.nbytes // max(1, len(rows))))
        return Points.on_driver([Chunk(rows[start:stop], weights[start:stop], start) for start, stop in spans], scaling)

    def rescale(self, scaling: Scaling) -> Self:
        self.scaling, self.lens = scaling, Lens(scaling)
        return self

    def _groups_now(self, *, large_results: bool = False) -> list[Group]:
        return self._groups

    def reduce(self, name: str, on_chunk: OnChunk[T], combine: Callable[[Sequence[T]], T], nbytes: int = 0) -> T:
        """One pass. `name` is what the dashboard shows. Results of many `nbytes` are combined two at a time."""
        self.passes += 1
        groups = self._groups_now(large_results=nbytes > _LARGE_RESULT)
        fan_in, most = (2, 2) if nbytes > _LARGE_RESULT else (4, _MOST_RESULTS)
        merge = functools.partial(collapse, combine, groups[-1].indices.stop, fan_in=fan_in)
        work = functools.partial(_reduce_group, on_chunk, self.lens, merge)
        at_hand = isinstance(groups[0].chunks, list) and self.scheduler.in_process
        if at_hand and (len(groups) == 1 or (nbytes <= _LARGE_RESULT and len(groups) <= _MOST_RESULTS)):
            parts = side_by_side(lambda g: work(g.indices.start, g.chunks), groups, self.scheduler.threads())
            nodes = _merge_groups(merge, *parts)
        else:
            token = uuid.uuid4().hex
            keys: list[Any] = [(f"{name}-{token}", i) for i in range(len(groups))]
            graph: dict[Any, Any] = {}
            call: Any = work
            if nbytes > _LARGE_RESULT and not self._apart and len(groups) > 2 * self.scheduler.threads():
                call = TaskRef(f"{name}-input-{token}")  # as large as a result, so it goes to each worker only once
                graph[call.key] = DataNode(call.key, work)
            for key, group in zip(keys, groups, strict=True):
                graph[key] = Task(key, operator.call, call, group.indices.start, group.chunks)
            if self._apart:
                graph = dict(zip(keys, self.scheduler.start_apart(self._graph, graph), strict=True))
            while len(keys) > most:
                bundles = [keys[at : at + most] for at in range(0, len(keys), most)]
                keys = [(f"{name}-combine-{token}", len(graph) + i) for i in range(len(bundles))]
                for key, bundle in zip(keys, bundles, strict=True):
                    graph[key] = Task(key, _merge_groups, merge, *map(TaskRef, bundle))
            nodes = _merge_groups(merge, *self.scheduler.run(self._whole(graph), keys, self._task_bytes))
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
        name, groups = f"{name}-{uuid.uuid4().hex}", self._groups_now()
        if self.scheduler.in_process:  # the finer the groups, the better they share out
            groups = [part for group in groups for part in _singly(group)]
        work = functools.partial(_map_each, on_chunk, self.lens)
        graph = {(name, i): Task((name, i), work, group.chunks) for i, group in enumerate(groups)}
        return [Group(group.indices, result) for group, result in zip(groups, self._held(graph), strict=True)]

    def _whole(self, tasks: dict[Any, Any]) -> dict[Any, Any]:
        return paced(self._graph | tasks, self.scheduler.threads) if self._graph else tasks

    def _held(self, tasks: dict[Any, Any]) -> list[Any]:
        """The results, or futures for them. Tasks and not `scatter`, so that a lost worker's can be restored."""
        if self._apart:
            return self.scheduler.start_apart(self._graph, tasks)
        if client := self.scheduler.client:
            return list(client.get(self._whole(tasks), list(tasks), sync=False))
        return list(self.scheduler.run(self._whole(tasks), list(tasks), self._task_bytes))

    def gathered(self) -> "Points":
        """The same chunks on the driver, as floats. Only for data known to be small."""
        at_hand = self._groups and isinstance(self._groups[0].chunks, list)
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
        scheduler = Scheduler()
        scheduler.check_cluster()
        refuse_huge_chunks(source, scheduler)
        source, scheduler = within_reach(source, scheduler)
        super().__init__([], source.n_rows, scaling, scheduler)
        self.source, self.omit, self.sparse = source, omit, source.sparse
        self.blocks = Blocks(source, omit=omit, origin=scaling.offset if scaling.unit else None)
        per_row = source.row_bytes(source.kept_dtype) + 8 * (source.weights is not None) + 8 * omit
        self.nbytes = source.n_rows * per_row
        carried = self.nbytes if source.in_memory else 8 * source.n_rows * isinstance(source.weights, np.ndarray)
        self._stream = Stream(self.blocks, scheduler.threads(), carried)
        self._workers: dict[str, int] | None = None  # those that the data was last to be kept on
        self._digests: list[int] | None = None
        self._let_go()

    def fits(self) -> bool:
        """Whether the data can be kept. Views cost nothing; the driver's rows go to a cluster only once."""
        source, rows = self.source, self.source.rows
        if hasattr(rows, "toarray") and not self.sparse and self.nbytes > _GROUP_BYTES:
            return False  # sparse rows are at hand already, and are several times larger when dense
        views = (
            type(rows) is np.ndarray and rows.dtype == source.kept_dtype and rows.flags.c_contiguous and not self.omit
        )
        free = source.in_memory if self.scheduler.client else views
        return free or self.nbytes + self.reserved <= self.scheduler.budget()

    def keep_if_it_fits(self) -> Self:
        """On a cluster this is settled anew whenever workers come or go."""
        self._workers = workers = self.scheduler.workers()
        if not self.fits():
            self._let_go()
        elif not self._groups:
            self._load()
        elif workers:
            self._groups = [Group(*group) for group in shared_out(self.scheduler, self._groups, workers)]
        return self

    def _let_go(self) -> None:
        self._groups, self.kept_bytes = [], 0
        self._graph, self._task_bytes = self._stream.graph, self.blocks.working_bytes
        self._apart = self.scheduler.client is not None and self._stream.carried > _PIECE_BYTES

    def _load(self) -> None:
        threads, most = self.scheduler.threads(), _GROUP_BYTES
        if self.scheduler.client:  # there a task costs milliseconds; but a group must be small enough to move or spill
            most = max(most, self.scheduler.budget() // (4 * threads))
        if self._apart:
            most = min(most, _PIECE_BYTES * self.nbytes // self._stream.carried)
        runs, name = _kept_runs(len(self.blocks.spans), self.nbytes, threads, most), f"load-{uuid.uuid4().hex}"
        ahead, tasks = self._ahead(threads), {}
        for i, run in enumerate(runs):
            parts = [self._stream.task(part, ahead) for part in self._stream.split([run])]
            tasks[name, i] = Task((name, i), _chained, List(*parts))
        alone = len(runs) == 1 and not self._graph and self.scheduler.in_process
        self._groups = list(map(Group, runs, [tasks[name, 0]()] if alone else self._held(tasks)))
        self._graph, self._task_bytes, self._apart, self.kept_bytes = {}, 0, False, self.nbytes

    def _ahead(self, threads: int) -> int:
        """The blocks that a thread may read ahead, if the storage proves slow. One takes half of what a task does."""
        if self.source.in_memory or self.scheduler.serial:
            return 0
        room = max(self.scheduler.budget() // 4, _READING_BYTES * max(1, len(self.scheduler.workers()))) // threads
        return max(0, min(_MOST_AHEAD, 2 * (room - self.blocks.working_bytes) // self.blocks.working_bytes))

    def _groups_now(self, *, large_results: bool = False) -> list[Group]:
        if self._workers is not None and (workers := self.scheduler.workers()) and workers != self._workers:
            self.keep_if_it_fits()
        if self._groups:
            return self._groups
        n, threads = len(self.blocks.spans), self.scheduler.threads()
        longest, ahead = _LONGEST_RUN[self.scheduler.client is not None], self._ahead(threads)
        if self._apart:
            longest = max(1, min(longest, _PIECE_BYTES * n // self._stream.carried))
        runs = self._stream.split(_streamed_runs(n, threads, longest, large_results=large_results))
        return [Group(run, self._stream.task(run, ahead)) for run in runs]

    def reduce(self, name: str, on_chunk: OnChunk[T], combine: Callable[[Sequence[T]], T], nbytes: int = 0) -> T:
        """The first pass of a fit also notes what the rows are, for lazy results to check."""
        if not self.source.lazy or self._workers is None or self._digests is not None:
            return super().reduce(name, on_chunk, combine, nbytes)
        noting, joining = functools.partial(_with_digest, on_chunk), functools.partial(_with_digests, combine)
        result: T
        result, self._digests = super().reduce(name, noting, joining, nbytes)
        return result

    def by_row(self, name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...] = ()) -> Any:
        """A result for every row, in the input's own kind: NumPy, or a lazy Dask array."""
        if not self.source.lazy:
            return np.concatenate(self.collect(name, on_chunk))
        # Built on the source and not on kept chunks, so that it outlives the cluster and pins no memory.
        found = self._lazy([], name, on_chunk, dtype, columns)
        return found.rechunk({0: self.source.row_chunks}, method="tasks") if self.source.row_chunks else found

    def pending(self, name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...]) -> "da.Array":
        """A result for every row, as a Dask array to be computed at once. It uses the kept chunks."""
        self._groups_now()
        return self._lazy(self._groups, name, on_chunk, dtype, columns)

    def _lazy(
        self, kept: list[Group], name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...]
    ) -> "da.Array":
        """Results by row can be far larger than the rows, so a task takes several blocks only if there are many."""
        name, zeros, spans = f"{name}-{uuid.uuid4().hex}", (0,) * len(columns), self.blocks.spans
        nbytes = self.n_rows * np.dtype(dtype).itemsize * int(np.prod(columns))
        step = max(1, len(spans) // max(_MANY_TASKS, nbytes // _PIECE_BYTES))
        parts = []
        for indices, chunks in kept or [Group(range(len(spans)), None)]:
            cuts = [slice(at, at + step) for at in range(0, len(indices), step)]
            if chunks is None:
                runs, ahead = self._stream.split([indices[cut] for cut in cuts]), min(step - 1, 2)
                parts += [Group(run, self._stream.task(run, ahead)) for run in runs]
            elif isinstance(chunks, list):
                parts += [Group(indices[cut], chunks[cut]) for cut in cuts]
            else:
                parts += [Group(indices[cut], Task(None, operator.itemgetter(cut), chunks)) for cut in cuts]
        work = functools.partial(lazy.by_row, functools.partial(_through, on_chunk, self.lens), self.source.name)
        graph = {} if kept else dict(self._stream.graph)
        for i, (run, chunks) in enumerate(parts):
            digests = None if kept or self._digests is None else self._digests[run.start : run.stop]
            graph[name, i, *zeros] = Task((name, i, *zeros), functools.partial(work, digests), chunks)
        lengths = tuple(spans[run[-1]][1] - spans[run[0]][0] for run, _ in parts)
        inputs = [array for array in (self.source.rows, self.source.weights) if is_dask(array)]
        futures = client.futures_of(inputs) if (client := self.scheduler.client) else []
        graph = paced(graph, self.scheduler.threads)
        layers = HighLevelGraph({name: lazy.OnPersisted(graph, futures) if futures else graph}, {name: set()})
        return da.Array(layers, name, (lengths, *((size,) for size in columns)), meta=np.empty((0, *zeros), dtype))
