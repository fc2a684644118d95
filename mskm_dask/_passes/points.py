"""Chunked points. A pass over them is one Dask graph, with reading fused into its chunk tasks."""

import functools
import uuid
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from mskm_dask._errors import InputError
from mskm_dask._io.scaling import Scaling
from mskm_dask._io.source import NAN_ADVICE, Source
from mskm_dask._kernels.tiles import padded
from mskm_dask._passes.blocks import Blocks, block_rows, even_spans
from mskm_dask._passes.chunk import Chunk
from mskm_dask._passes.scheduler import Scheduler
from mskm_dask._types import Array

T = TypeVar("T")
OnChunk = Callable[[Chunk, Array], T]  # takes a chunk and the scaling in the kernels' layout
_FAN_IN = 16


def _apply(on_chunk: OnChunk[T], affine: Array, chunk: Chunk) -> T:
    return on_chunk(chunk, affine)


def _apply_each(on_chunk: OnChunk[T], affine: Array, chunks: list[Chunk]) -> list[T]:
    return [on_chunk(chunk, affine) for chunk in chunks]


def _combine(combine: Callable[[Sequence[T]], T], *parts: T) -> T:
    return combine(parts)


def add_up(parts: Sequence[Any]) -> Any:
    return functools.reduce(np.add, parts)


class Points:
    """Weighted rows in chunks, seen through a scaling. Algorithms touch data through `reduce` alone."""

    def __init__(self, chunks: list[Any], n_rows: int, scaling: Scaling, scheduler: Scheduler) -> None:
        self._chunks = chunks  # each a Chunk, a task that reads one, or a future that holds one
        self._graph: dict[Any, Any] = {}
        self._read_bytes = 0
        self.n_rows, self.n_features = n_rows, len(scaling.offset)
        self.scheduler = scheduler
        self.passes = 0
        self.rescale(scaling)

    @classmethod
    def of_rows(cls, rows: Array, weights: Array, scaling: Scaling) -> "Points":
        """Clean rows on the driver, such as a sample. They are cut up only if threads would pay."""
        n, row_bytes = len(rows), rows.shape[1] * rows.itemsize
        spans = even_spans(0, n, block_rows(n, row_bytes))
        chunks = [Chunk(rows[start:stop], weights[start:stop], start) for start, stop in spans]
        return Points(chunks, n, scaling, Scheduler(local=True))

    def rescale(self, scaling: Scaling) -> Self:
        self.scaling, self._affine = scaling, padded(np.array([scaling.offset, scaling.factor]))
        return self

    def reduce(self, name: str, on_chunk: OnChunk[T], combine: Callable[[Sequence[T]], T] = add_up) -> T:
        """One pass. Partial results combine in a tree whose shape depends only on the number of chunks."""
        self.passes += 1
        if len(self._chunks) <= _FAN_IN and isinstance(self._chunks[0], Chunk) and self.scheduler.threads:
            return combine(self._in_batches(name, on_chunk))
        token = uuid.uuid4().hex
        graph, keys = self._mapped(f"{name}-{token}", on_chunk, self._chunks)
        level, merge = 0, functools.partial(_combine, combine)
        while len(keys) > _FAN_IN:
            groups = [keys[at : at + _FAN_IN] for at in range(0, len(keys), _FAN_IN)]
            keys = [(f"{name}-combine-{token}", level, i) for i in range(len(groups))]
            graph.update({key: Task(key, merge, *map(TaskRef, g)) for key, g in zip(keys, groups, strict=True)})
            level += 1
        return combine(self.scheduler.run(self._graph | graph, keys, self._read_bytes))

    def _in_batches(self, name: str, on_chunk: OnChunk[T]) -> list[T]:
        """For a few chunks at hand, a task costs as much as its work: one task a thread, and none for one."""
        chunks = self._chunks
        if min(len(chunks), self.scheduler.threads) == 1:
            return _apply_each(on_chunk, self._affine, chunks)
        name, size = f"{name}-{uuid.uuid4().hex}", -(-len(chunks) // self.scheduler.threads)
        apply = functools.partial(_apply_each, on_chunk, self._affine)
        graph = {
            (name, at): Task((name, at), functools.partial(apply, chunks[at : at + size]))
            for at in range(0, len(chunks), size)
        }
        return _chained(self.scheduler.run(graph, list(graph)))

    def collect(self, name: str, on_chunk: OnChunk[T]) -> list[T]:
        """One pass that brings every chunk's result to the driver."""
        return self.reduce(name, functools.partial(_in_list, on_chunk), _chained)

    def gathered(self) -> "Points":
        """The same chunks on the driver. Only for data known to be small."""
        chunks = self._chunks
        if not isinstance(chunks[0], Chunk):
            chunks = self.collect("gather", _itself)
        return Points(chunks, self.n_rows, self.scaling, Scheduler(local=True))

    def _mapped(
        self, name: str, on_chunk: OnChunk[Any], chunks: list[Any], tail: tuple[int, ...] = ()
    ) -> tuple[dict[Any, Any], list[Any]]:
        apply = functools.partial(_apply, on_chunk, self._affine)
        graph = {(name, i, *tail): Task((name, i, *tail), apply, chunk) for i, chunk in enumerate(chunks)}
        return graph, list(graph)


def _itself(chunk: Chunk, affine: Array) -> Chunk:
    return chunk


def _in_list(on_chunk: OnChunk[T], chunk: Chunk, affine: Array) -> list[T]:
    return [on_chunk(chunk, affine)]


def _chained(parts: Sequence[list[T]]) -> list[T]:
    return [item for part in parts for item in part]


class SourcePoints(Points):
    """The user's data: streamed on every pass, until `keep_if_it_fits` holds it in memory."""

    def __init__(self, source: Source, *, omit: bool = False) -> None:
        if source.first_missing and not omit:
            raise InputError(f"{source.first_missing}: the value is missing. {NAN_ADVICE}")
        self.source, self.omit, self.blocks = source, omit, Blocks(source, omit=omit)
        super().__init__(self.blocks.tasks, source.n_rows, Scaling.identity(source.n_features), Scheduler())
        self._graph, self._read_bytes = self.blocks.graph, self.blocks.largest_read
        per_row = source.n_features * source.dtype.itemsize + 8 * (source.weights is not None) + 8 * omit
        self.nbytes = source.n_rows * per_row
        rows = source.rows
        self._views = type(rows) is np.ndarray and rows.dtype == source.dtype and rows.flags.c_contiguous
        self._views &= not omit
        self.scheduler.check_cluster()

    def fits(self) -> bool:
        """Whether the data can be kept. Views cost nothing; the driver's rows go to a cluster only once."""
        free = self.source.in_memory if self.scheduler.client else self._views
        return free or self.nbytes <= self.scheduler.budget()

    def keep_if_it_fits(self) -> Self:
        if not self.fits():
            return self
        graph, keys = self._mapped(f"load-{uuid.uuid4().hex}", _itself, self._chunks)
        if client := self.scheduler.client:
            # Tasks and not `scatter`, so that the scheduler can restore what a lost worker held.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._chunks = client.get(self._graph | graph, keys, sync=False)
        elif len(keys) == 1 and not self._graph and self.scheduler.threads:
            self._chunks = [self._chunks[0]()]
        else:
            self._chunks = list(self.scheduler.run(self._graph | graph, keys, self._read_bytes))
        self._graph, self._read_bytes = {}, 0
        return self

    def by_row(self, name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...] = ()) -> Any:
        """A result for every row, in the input's own kind: NumPy, or a lazy Dask array."""
        if not self.source.lazy:
            return np.concatenate(self.collect(name, on_chunk))
        # Built on the source and not on kept chunks, so that it outlives the cluster and pins no memory.
        lazy = self._lazy(self.blocks.graph, self.blocks.tasks, name, on_chunk, dtype, columns)
        return lazy.rechunk({0: self.source.row_chunks}, method="tasks") if self.source.row_chunks else lazy

    def pending(self, name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...]) -> da.Array:
        """A result for every row, as a Dask array to be computed at once. It uses the kept chunks."""
        return self._lazy(self._graph, self._chunks, name, on_chunk, dtype, columns)

    def _lazy(
        self,
        base: dict[Any, Any],
        chunks: list[Any],
        name: str,
        on_chunk: OnChunk[Array],
        dtype: Any,
        columns: tuple[int, ...],
    ) -> da.Array:
        name, zeros = f"{name}-{uuid.uuid4().hex}", (0,) * len(columns)
        graph = self._mapped(name, on_chunk, chunks, zeros)[0]
        sizes = (tuple(stop - start for start, stop in self.blocks.spans), *((size,) for size in columns))
        return da.Array(base | graph, name, sizes, meta=np.empty((0, *zeros), dtype))
