"""Which chunks each task of a pass takes. This follows the threads and the memory at hand, and changes no result."""

import itertools
import operator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dask.task_spec import Task

GROUP_BYTES = 96 * 2**20  # of chunks in memory, for one task
MESSAGE_BYTES = 32 * 2**20  # of the driver's data in one graph, and of results by row from one task


class Group(NamedTuple):
    """The consecutive chunks of one task: a list of them, or a task or a future that gives them."""

    indices: range
    chunks: Any

    @property
    def on_driver(self) -> bool:
        """Whether the chunks are in this process's memory."""
        return isinstance(self.chunks, list)

    def split(self, size: int) -> list["Group"]:
        """Return the same chunks in groups of at most `size`. They must be in memory, here or on a worker."""
        parts = [slice(start, start + size) for start in range(0, len(self.indices), size)]
        if self.on_driver:
            return [Group(self.indices[part], self.chunks[part]) for part in parts]
        return [Group(self.indices[part], Task(None, operator.itemgetter(part), self.chunks)) for part in parts]


@dataclass(frozen=True)
class Layout:
    """The groups of one pass, and what their tasks need."""

    groups: list[Group]
    graph: dict[Any, Any] = field(default_factory=dict)  # the tasks that the groups depend on
    task_bytes: int = 0  # the memory that a task takes to read its chunks
    carries_data: bool = False  # whether the tasks take so much data to a cluster that each is sent on its own

    @property
    def on_driver(self) -> bool:
        """Whether the chunks are in this process's memory."""
        return self.groups[0].on_driver

    @property
    def n_chunks(self) -> int:
        """The number of chunks in all groups."""
        return self.groups[-1].indices.stop


def ceil_div(dividend: int, divisor: int) -> int:
    """Divide, and round up."""
    return -(-dividend // divisor)


def even_runs(n_chunks: int, count: int) -> list[range]:
    """Split the chunks into at most `count` runs of about equal length."""
    count = min(n_chunks, count)
    edges = [n_chunks * i // count for i in range(count + 1)]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def kept_runs(n_chunks: int, nbytes: int, threads: int, group_bytes: int = GROUP_BYTES) -> list[range]:
    """Split chunks in memory into runs of up to `group_bytes`, and the same number of runs for each thread."""
    runs_per_thread = 1 + nbytes // (threads * group_bytes)
    return even_runs(n_chunks, threads * runs_per_thread)


def streamed_runs(n_chunks: int, threads: int, longest: int, *, large_results: bool) -> list[range]:
    """Split chunks that must be read into runs of at most `longest`.

    A run is long enough to read ahead in. But each thread gets a few, so that a slow or a late worker changes little.
    """
    chunks_per_thread = ceil_div(n_chunks, threads)
    if large_results:  # a run whose length is a power of two is a whole subtree, and gives only one result
        length = max(1, min(longest, chunks_per_thread // 8))
        length = 2 ** (length.bit_length() - 1)
        return [range(start, min(start + length, n_chunks)) for start in range(0, n_chunks, length)]
    runs_per_thread = max(ceil_div(chunks_per_thread, longest), min(4, chunks_per_thread // 8))
    return even_runs(n_chunks, threads * runs_per_thread)
