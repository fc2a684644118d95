"""The user's data in chunks: read anew on every pass, or kept in memory if it fits."""

import uuid
from functools import partial
from typing import Any, TypeVar

import numpy as np
from dask.task_spec import List, Task

from mskm_dask._errors import InputError
from mskm_dask._runtime import digests, execution
from mskm_dask._runtime.access import readable_by_workers, refuse_huge_chunks
from mskm_dask._runtime.blocks import Blocks
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.chunked_rows import ChunkedRows, chained
from mskm_dask._runtime.execution import Combine, OnChunk
from mskm_dask._runtime.groups import GROUP_BYTES, MESSAGE_BYTES, Group, Layout, kept_runs, streamed_runs
from mskm_dask._runtime.lazy import LazyResults
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._runtime.sharing import shared_out
from mskm_dask._runtime.streaming import BlockReader
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da
from mskm_dask._types.source import NAN_ADVICE, Source

T = TypeVar("T")

_LONGEST_RUN = 16  # blocks that one task streams
_LONGEST_RUN_ON_CLUSTER = 64  # where a task costs milliseconds
_MOST_AHEAD = 8  # blocks that a thread reads ahead
_READING_BYTES = 192 * 2**20  # that a process may use for reads, however small the budget


def _unchanged(chunk: Chunk) -> Chunk:
    """Return the chunk."""
    return chunk


def _bytes_if_kept(source: Source, *, omit: bool) -> int:
    """Return the memory that all chunks take."""
    row_bytes = source.row_bytes(source.kept_dtype)
    if source.weights is not None:
        row_bytes += 8
    if omit:  # the offsets of the rows that remain
        row_bytes += 8
    return source.n_rows * row_bytes


class SourceRows(ChunkedRows):
    """The rows of a source: streamed on every pass, until `keep_if_it_fits` holds them in memory."""

    def __init__(self, source: Source, *, omit: bool = False, origin: Array | None = None) -> None:
        """A row with NaN, or one that equals `origin`, is left out if `omit`, and is an error otherwise."""
        if source.first_missing and not omit:
            raise InputError(f"{source.first_missing}: the value is missing. {NAN_ADVICE}")
        scheduler = Scheduler()
        scheduler.check_cluster()
        refuse_huge_chunks(source, scheduler)
        source, scheduler = readable_by_workers(source, scheduler)
        super().__init__(source.n_rows, scheduler, sparse=source.sparse)
        self.source = source
        self.omit = omit
        self.blocks = Blocks(source, omit=omit, origin=origin)
        self.nbytes = _bytes_if_kept(source, omit=omit)
        self._reader = BlockReader(self.blocks, scheduler.threads(), self._bytes_on_driver())
        self._kept: list[Group] = []
        self._workers: dict[str, int] | None = None  # as `keep_if_it_fits` last saw them
        self.digests: list[int] | None = None  # of the chunks, as the first pass of a fit saw them
        self._refuses_changes = False

    def _bytes_on_driver(self) -> int:
        """Return the bytes of rows and weights that only this process has, and that tasks must carry."""
        if self.source.in_memory:
            return self.nbytes
        if isinstance(self.source.weights, np.ndarray):
            return 8 * self.n_rows
        return 0

    def keep_if_it_fits(self) -> None:
        """Hold the chunks in memory, if the budget allows. On a cluster this is settled anew as workers come and go."""
        self._workers = self.scheduler.workers()
        if not self._fits():
            self._kept = []
            self.kept_bytes = 0
        elif not self._kept:
            self._kept = self._load()
            self.kept_bytes = self.nbytes
        elif self._workers:
            self._kept = shared_out(self.scheduler, self._kept, self._workers)

    def _fits(self) -> bool:
        """Tell whether the chunks can be kept."""
        made_dense = hasattr(self.source.rows, "toarray") and not self.sparse
        if made_dense and self.nbytes > GROUP_BYTES:
            return False  # the matrix is at hand already, and is several times larger when dense
        if self.scheduler.client:
            if self.source.in_memory:
                return True  # or the driver would send its rows on every pass
        elif self._chunks_are_views():
            return True
        return self.nbytes + self.reserved <= self.scheduler.budget()

    def _chunks_are_views(self) -> bool:
        """Tell whether the chunks are slices of the user's own array, which take no memory."""
        rows = self.source.rows
        if type(rows) is not np.ndarray or self.omit:
            return False
        return bool(rows.dtype == self.source.kept_dtype and rows.flags.c_contiguous)

    def _load(self) -> list[Group]:
        """Read all chunks into memory: that of the workers, if there are any."""
        threads = self.scheduler.threads()
        group_bytes = GROUP_BYTES
        if self.scheduler.client:  # there a task costs milliseconds; but a group must be small enough to move or spill
            group_bytes = max(group_bytes, self.scheduler.budget() // (4 * threads))
        if self._carries_data():
            group_bytes = min(group_bytes, MESSAGE_BYTES * self.nbytes // self._reader.carried_bytes)
        runs = kept_runs(len(self.blocks.spans), self.nbytes, threads, group_bytes)

        name = f"load-{uuid.uuid4().hex}"
        ahead = self._blocks_ahead(threads)
        tasks = {}
        for i, run in enumerate(runs):
            reads = [group.chunks for group in self._reader.groups([run], ahead)]
            tasks[name, i] = Task((name, i), chained, List(*reads))
        if len(runs) == 1 and not self._reader.graph and self.scheduler.in_process:
            return [Group(runs[0], tasks[name, 0]())]  # quicker than Dask can schedule it
        results = execution.persist(self.scheduler, self._streamed([]), tasks)
        return [Group(run, chunks) for run, chunks in zip(runs, results, strict=True)]

    def _carries_data(self) -> bool:
        """Tell whether the reads take more of the driver's data to a cluster than one graph should hold."""
        return self.scheduler.client is not None and self._reader.carried_bytes > MESSAGE_BYTES

    def _blocks_ahead(self, threads: int) -> int:
        """Return how many blocks a thread may read ahead, if the storage proves slow."""
        if self.source.in_memory or self.scheduler.serial:
            return 0
        processes = max(1, len(self.scheduler.workers()))
        thread_bytes = max(self.scheduler.budget() // 4, _READING_BYTES * processes) // threads
        task_bytes = self.blocks.working_bytes
        blocks = 2 * (thread_bytes - task_bytes) // task_bytes  # a read takes half of what a whole task does
        return max(0, min(_MOST_AHEAD, blocks))

    def _streamed(self, groups: list[Group]) -> Layout:
        """Return the layout of groups whose tasks read their chunks."""
        return Layout(
            groups=groups,
            graph=self._reader.graph,
            task_bytes=self.blocks.working_bytes,
            carries_data=self._carries_data(),
        )

    def _follow_workers(self) -> None:
        """Decide anew where the chunks are kept, if workers have come or gone."""
        if self._workers is None:
            return
        workers = self.scheduler.workers()
        if workers and workers != self._workers:
            self.keep_if_it_fits()

    def layout(self, *, large_results: bool = False) -> Layout:
        """Return the kept groups, or else groups that read their chunks."""
        self._follow_workers()
        if self._kept:
            return Layout(self._kept)
        n_blocks = len(self.blocks.spans)
        threads = self.scheduler.threads()
        longest = _LONGEST_RUN_ON_CLUSTER if self.scheduler.client else _LONGEST_RUN
        if self._carries_data():
            longest = max(1, min(longest, MESSAGE_BYTES * n_blocks // self._reader.carried_bytes))
        runs = streamed_runs(n_blocks, threads, longest, large_results=large_results)
        return self._streamed(self._reader.groups(runs, self._blocks_ahead(threads)))

    def refuse_changes(self, expected: list[int] | None = None) -> None:
        """Let every pass fail if its chunks lack the `expected` digests, or by default those of the first pass."""
        self._refuses_changes = True
        self.digests = expected

    def reduce(self, name: str, on_chunk: OnChunk[T], combine: Combine[T], nbytes: int = 0) -> T:
        """Make one pass. The first of a fit also takes the chunks' digests, for lazy results to check."""
        first_of_a_fit = self._workers is not None and self.digests is None
        if not (self._refuses_changes or (self.source.lazy and first_of_a_fit)):
            return super().reduce(name, on_chunk, combine, nbytes)
        result: T
        result, found = super().reduce(
            name, partial(digests.with_digest, on_chunk), partial(digests.combine_with_digests, combine), nbytes
        )
        if self.digests not in (None, found):
            raise InputError(
                f"{self.source.name} has changed since the fit. Use predict for the labels of what it holds now."
            )
        self.digests = found
        return result

    def gather(self) -> list[Chunk]:
        """Return all chunks, on the driver. Only for rows that are known to be few."""
        if self._kept and self._kept[0].on_driver:
            return chained([group.chunks for group in self._kept])
        return self.collect("gather", _unchanged)

    def by_row(self, name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...] = ()) -> Any:
        """Return a result for every row, in the input's own kind: NumPy, or a lazy Dask array."""
        if not self.source.lazy:
            return np.concatenate(self.collect(name, on_chunk))
        # Built on the source and not on kept chunks, so that it outlives the cluster and pins no memory.
        results = LazyResults(self.source, self.blocks.spans, self.scheduler, name, on_chunk, dtype, columns)
        array = results.from_source(self._reader, self.digests)
        if self.source.row_chunks:
            return array.rechunk({0: self.source.row_chunks}, method="tasks")
        return array

    def pending(self, name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...]) -> "da.Array":
        """Return a result for every row, as a Dask array that is to be computed at once. It uses any kept chunks."""
        self._follow_workers()
        results = LazyResults(self.source, self.blocks.spans, self.scheduler, name, on_chunk, dtype, columns)
        if self._kept:
            return results.from_kept(self._kept)
        return results.from_source(self._reader, self.digests)
