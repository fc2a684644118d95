"""Rows in chunks, and the passes that can be made over them, wherever they live."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Self, TypeVar

from mskm_dask._runtime import execution
from mskm_dask._runtime.blocks import block_rows, even_spans
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.execution import Combine, OnChunk
from mskm_dask._runtime.groups import Group, Layout, kept_runs
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._types import Array

T = TypeVar("T")


def chained(parts: Sequence[Iterable[T]]) -> list[T]:
    """Return the items of all parts in one list."""
    return list(itertools.chain(*parts))


def _in_list(on_chunk: OnChunk[T], chunk: Chunk) -> list[T]:
    """Return a chunk's result as a list of one."""
    return [on_chunk(chunk)]


class ChunkedRows(ABC):
    """Weighted rows in chunks. A pass applies a function to each chunk; its `name` is what the dashboard shows."""

    driver_chunks: Sequence[Chunk] = ()  # all of them, if they are on the driver whatever the memory and the scheduler

    def __init__(self, n_rows: int, scheduler: Scheduler, *, sparse: bool) -> None:
        self.n_rows = n_rows
        self.scheduler = scheduler
        self.sparse = sparse
        self.passes = 0  # made so far
        self.kept_bytes = 0  # that the chunks take of the memory budget
        self.reserved = 0  # bytes of the budget that are needed for other things than rows

    @abstractmethod
    def layout(self, *, large_results: bool = False) -> Layout:
        """Return the groups of chunks for the next pass."""

    @abstractmethod
    def gather(self) -> list[Chunk]:
        """Return all chunks, on the driver. Only for rows that are known to be few."""

    def reduce(self, name: str, on_chunk: OnChunk[T], combine: Combine[T], nbytes: int = 0) -> T:
        """Make one pass, and combine the chunks' results, of about `nbytes` each, in the same order everywhere."""
        self.passes += 1
        large = execution.is_large(nbytes)
        layout = self.layout(large_results=large)
        return execution.reduce(self.scheduler, layout, name, on_chunk, combine, large=large)

    def collect(self, name: str, on_chunk: OnChunk[T]) -> list[T]:
        """Make one pass, and bring every chunk's result to the driver."""
        return self.reduce(name, partial(_in_list, on_chunk), chained)

    def mapped(self, name: str, on_chunk: OnChunk[Any]) -> list[Group]:
        """Make one pass whose results stay where they are made: on the workers, if there are any."""
        self.passes += 1
        return execution.map_chunks(self.scheduler, self.layout(), name, on_chunk)


class DriverRows(ChunkedRows):
    """Clean rows in the driver's memory, such as a sample. Its threads compute on them even if there is a cluster."""

    def __init__(self, chunks: list[Chunk]) -> None:
        super().__init__(sum(chunk.size for chunk in chunks), Scheduler(local=True), sparse=chunks[0].sparse)
        self.driver_chunks = chunks
        nbytes = sum(chunk.rows.nbytes for chunk in chunks)
        runs = kept_runs(len(chunks), nbytes, self.scheduler.threads())
        self._layout = Layout([Group(run, chunks[run.start : run.stop]) for run in runs])

    @classmethod
    def of_rows(cls, rows: Array, weights: Array) -> Self:
        """Cut rows into chunks. Empty `weights` mean ones."""
        row_bytes = rows.nbytes // max(1, len(rows))
        spans = even_spans(0, len(rows), block_rows(len(rows), row_bytes))
        return cls([Chunk(rows[start:stop], weights[start:stop], start) for start, stop in spans])

    def layout(self, *, large_results: bool = False) -> Layout:
        """Return the groups of chunks, which are the same for every pass."""
        return self._layout

    def gather(self) -> list[Chunk]:
        """Return all chunks."""
        return list(self.driver_chunks)
