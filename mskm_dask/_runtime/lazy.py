"""Results by row as Dask arrays. They are computed later, when the source may no longer be what it was."""

import math
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task

from mskm_dask._errors import InputError
from mskm_dask._runtime.blocks import Span
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.digests import digest
from mskm_dask._runtime.execution import OnChunk
from mskm_dask._runtime.groups import MESSAGE_BYTES, Group
from mskm_dask._runtime.pacing import paced
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._runtime.streaming import BlockReader
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da, is_dask
from mskm_dask._types.source import Source

_MANY_TASKS = 1024
_MOST_AHEAD = 2  # blocks that a task reads ahead


def _by_row(on_chunk: OnChunk[Array], name: str, digests: Sequence[int] | None, chunks: Iterable[Chunk]) -> Array:
    """Return the results for the rows of some chunks. Given `digests`, refuse rows that are not the fitted ones."""
    parts = []
    try:
        for i, chunk in enumerate(chunks):
            if digests is not None and digest(chunk) != digests[i]:
                raise InputError(f"Rows {chunk.start:,} to {chunk.start + chunk.size - 1:,} differ.")
            parts.append(on_chunk(chunk))
    except InputError as error:
        unreadable = " cannot be " in str(error)
        if digests is None or unreadable:
            raise
        raise InputError(
            f"{name} has changed since the fit. {error} "
            "Fit it again, or use predict for the labels of what it holds now."
        ) from None
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts)


def _refuse() -> None:
    """Say that the persisted data is gone."""
    raise InputError(
        "The data was persisted on a Dask client that is now closed, or was cancelled there. Compute or save lazy "
        "results while it is there, or call predict on the data once it is loaded again."
    )


class OnPersisted(MaterializedLayer):
    """Tasks on persisted data. It keeps that data on the cluster, and says so if it is gone."""

    def __init__(self, tasks: dict[Any, Any], futures: list[Any]) -> None:
        super().__init__(tasks)
        self._futures = futures

    def _gone(self) -> bool:
        """Tell whether any of the data can no longer be had."""
        return any(future.client.status in ("closing", "closed") or future.cancelled() for future in self._futures)

    def __iter__(self) -> Iterator[Any]:
        if self._gone():
            _refuse()
        return iter(self.mapping)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain layer. For another client, the error must come from the tasks."""
        if self._gone():
            return MaterializedLayer, ({key: Task(key, _refuse) for key in self.mapping},)
        return MaterializedLayer, (self.mapping,)


@dataclass(frozen=True)
class LazyResults:
    """Builds the Dask array of what `on_chunk` gives for each row: values of `dtype`, in the shape `columns`."""

    source: Source
    spans: Sequence[Span]  # the rows of each block
    scheduler: Scheduler
    name: str
    on_chunk: OnChunk[Array]
    dtype: Any
    columns: tuple[int, ...]

    def from_source(self, reader: BlockReader, digests: Sequence[int] | None) -> "da.Array":
        """Return an array whose tasks read the source, and check it against any `digests`."""
        step = self._blocks_per_task()
        blocks = range(len(self.spans))
        runs = [blocks[start : start + step] for start in blocks[::step]]
        groups = reader.groups(runs, ahead=min(step - 1, _MOST_AHEAD))
        return self._array(groups, reader.graph, digests)

    def from_kept(self, kept: Sequence[Group]) -> "da.Array":
        """Return an array whose tasks take chunks that are in memory."""
        step = self._blocks_per_task()
        groups = [part for group in kept for part in group.split(step)]
        return self._array(groups, {}, None)

    def _blocks_per_task(self) -> int:
        """Return 1, unless blocks are many and results are small: those can be far larger than the rows."""
        nbytes = self.source.n_rows * np.dtype(self.dtype).itemsize * math.prod(self.columns)
        n_tasks = max(_MANY_TASKS, nbytes // MESSAGE_BYTES)
        return max(1, len(self.spans) // n_tasks)

    def _array(self, groups: Sequence[Group], reads: dict[Any, Any], digests: Sequence[int] | None) -> "da.Array":
        """Return the array with one chunk for each group. `reads` has the tasks that the groups depend on."""
        name = f"{self.name}-{uuid.uuid4().hex}"
        zeros = (0,) * len(self.columns)
        graph = dict(reads)
        lengths = []
        for i, (run, chunks) in enumerate(groups):
            key = (name, i, *zeros)
            expected = None if digests is None else digests[run.start : run.stop]
            graph[key] = Task(key, partial(_by_row, self.on_chunk, self.source.name, expected), chunks)
            lengths.append(self.spans[run[-1]][1] - self.spans[run[0]][0])
        layer = self._holding_inputs(paced(graph, self.scheduler.threads))
        return da.Array(
            HighLevelGraph({name: layer}, {name: set()}),
            name,
            chunks=(tuple(lengths), *((size,) for size in self.columns)),
            meta=np.empty((0, *zeros), self.dtype),
        )

    def _holding_inputs(self, graph: dict[Any, Any]) -> Any:
        """Return the graph as a layer that keeps the source on the cluster, if the user has persisted it there."""
        if self.scheduler.client is None:
            return graph
        inputs = [array for array in (self.source.rows, self.source.weights) if is_dask(array)]
        futures = self.scheduler.client.futures_of(inputs)
        return OnPersisted(graph, futures) if futures else graph
