"""Cutting a source into blocks, and the Dask tasks that read them.

The cuts depend on the data's shape and chunks alone, never on the machine, so that sums are added in
the same order everywhere.
"""

import itertools
import uuid
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse
from dask.base import optimize
from dask.task_spec import List, Task, TaskRef

from mskm_dask._errors import InputError
from mskm_dask._runtime.chunk import Chunk, Cleaner
from mskm_dask._types.dask_arrays import is_dask
from mskm_dask._types.source import Source
from mskm_dask._types.sparse import SparseRows, is_sparse
from mskm_dask._types.stacked import SequentialPart, Stacked, Window

MIB = 2**20
_FEW = 8  # blocks that even small data is cut into, to use the cores
_ROW_STATE = 16  # bytes of labels and distances that a task holds for a row
_COPIES = 3  # of a read in flight: compressed, decoded, converted
_SPARSE_GROWTH = 3  # of sparse rows in a task, which widens their values and sums them by cluster
_LARGEST_READ = 128 * MIB

Span = tuple[int, int]


def block_rows(n_rows: int, row_bytes: int) -> int:
    """1 to 16 MiB a block; up to 64 MiB for data so large that the scheduler would be the bottleneck."""
    row_bytes += _ROW_STATE
    size = n_rows * row_bytes
    target = max(min(max(size // _FEW, MIB), 16 * MIB), min(size // 1024, 64 * MIB))
    return target // row_bytes + 1


def even_spans(start: int, stop: int, rows: int) -> list[Span]:
    count = max(1, round((stop - start) / rows))
    count += count > 1 and count % 2  # an even count shares out better over cores
    return list(itertools.pairwise(start + (stop - start) * i // count for i in range(count + 1)))


def _merged_spans(lengths: Any, rows: int) -> list[Span]:
    """Neighbouring chunks joined until they are worth a task."""
    edges, end = [0], 0
    for length in lengths:
        end += int(length)
        if end - edges[-1] >= 0.75 * rows:
            edges.append(end)
    return list(itertools.pairwise(edges if edges[-1] == end else [*edges, end]))


def _read_spans(array: Any, rows: int, row_bytes: int) -> list[Span]:
    """The rows to read at a time: whole stored chunks, so that each is decoded once."""
    if is_dask(array):
        return _merged_spans(array.chunks[0], rows)
    if isinstance(array, Stacked) and any(isinstance(part, SequentialPart) for part in array.parts):
        sizes = [part.shape[0] for part in array.parts]
        cuts = [even_spans(0, size, rows) if size > 2 * rows else [(0, size)] for size in sizes]
        return _merged_spans([stop - start for spans in cuts for start, stop in spans], rows)
    n, chunks = array.shape[0], getattr(array, "chunks", None)
    if not isinstance(chunks, tuple) or not isinstance(chunks[0], int):
        return even_spans(0, n, rows)
    spans = _merged_spans([min(chunks[0], n - at) for at in range(0, n, chunks[0])], rows)
    if chunks[1] < array.shape[1]:  # tall chunks of a few columns: decode them again rather than hold them all
        return [part for span in spans for part in even_spans(*span, max(rows, _LARGEST_READ // row_bytes))]
    return spans


def _cut(array: Any, start: int, stop: int) -> Any:
    return None if array is None else array[start:stop]


def _join_sparse(grid: list[list[Any]]) -> SparseRows:
    lines = [scipy.sparse.hstack([SparseRows.of(block).matrix() for block in line], "csr") for line in grid]
    return SparseRows.stacked(list(map(SparseRows.of, lines)))


def _join(grid: list[list[Any]]) -> Any:
    grid = [[SparseRows.of(block).toarray() if is_sparse(block) else block for block in line] for line in grid]
    join = np.ma.concatenate if any(np.ma.is_masked(b) for line in grid for b in line) else np.concatenate
    lines = [line[0] if len(line) == 1 else join(line, axis=1) for line in grid]
    return lines[0] if len(lines) == 1 else join(lines)


def _clean_part(clean: Cleaner, origin: int, span: Span, block: Any, weights: Any) -> Chunk:
    low, high = span[0] - origin, span[1] - origin
    return clean(block if high - low == block.shape[0] else block[low:high], _cut(weights, low, high), span[0])


def _clean_in_place(clean: Cleaner, window: Window, origin: int, span: Span, block: Any, weights: Any) -> Chunk:
    """Also says in which file a value is that cannot be used."""
    try:
        return _clean_part(clean, origin, span, block, weights)
    except InputError as error:
        rows = np.ma.filled(block[span[0] - origin : span[1] - origin].astype(np.float64), np.nan)
        bad = np.isinf(rows) if clean.omit or np.isinf(rows).any() else np.isnan(rows)
        if not bad.any():
            raise
        place = window.place(span[0] - origin + int(bad.any(axis=1).argmax()))
        raise InputError(f"{error} The row is in {place}.") from None


def _optimized(rows: Any, weights: Any) -> Any:
    """Not if they share tasks: fusion would run those twice, and they may give their rows in a new order each time."""
    arrays = [array for array in (rows, weights) if is_dask(array)]
    if len(arrays) == 2 and rows.dask.layers.keys() & weights.dask.layers.keys():
        return rows, weights
    return [optimize(array)[0] if is_dask(array) else array for array in (rows, weights)]


class Blocks:
    """`tasks[i]` gives the Chunk for `spans[i]`, and may need keys of `graph`."""

    def __init__(self, source: Source, *, omit: bool, origin: Any = None) -> None:
        self.graph: dict[Any, Any] = {}
        self.spans: list[Span] = []
        self.tasks: list[Task] = []
        row_bytes = source.row_bytes(source.dtype) * (_SPARSE_GROWTH if source.sparse else 1)
        rows = block_rows(source.n_rows, row_bytes)
        reads = _read_spans(source.rows, rows, row_bytes)
        self.working_bytes = _COPIES * max(stop - start for start, stop in reads) * (row_bytes + _ROW_STATE)
        clean = Cleaner(source.name, source.feature_names, source.kept_dtype, omit, origin, source.sparse, source.used)
        weights = source.weights
        if is_dask(weights):
            weights = weights.rechunk((tuple(stop - start for start, stop in reads),), method="tasks")
        array, weights = _optimized(source.rows, weights)
        read_rows = self._reader(array, source.in_memory, _join_sparse if source.sparse else _join)
        read_weights = self._reader(weights, weights is None or isinstance(weights, np.ndarray))
        name = f"read-{uuid.uuid4().hex}"
        for i, (start, stop) in enumerate(reads):
            inputs, parts = [read_rows(start, stop), read_weights(start, stop)], [(start, stop)]
            if stop - start > 2 * rows and (len(reads) < _FEW or (stop - start) * row_bytes > _LARGEST_READ):
                parts = even_spans(start, stop, rows)  # read once, then shared by several tasks
                self.graph[name, i] = Task((name, i), _same, inputs[0])
                inputs[0] = TaskRef((name, i))
            self.spans += parts
            in_files = isinstance(array, Stacked)
            work = (
                partial(_clean_in_place, clean, array.window(start, stop)) if in_files else partial(_clean_part, clean)
            )
            self.tasks += [Task(None, partial(work, start, part), *inputs) for part in parts]

    def _read_window(self, array: Stacked, name: str, start: int, stop: int) -> Task:
        """The reads of one stream form a chain that hands its decoder on: it is decoded once, and never whole."""
        window = array.window(start, stop)
        if not (window.resumes or window.pauses):
            return Task(None, window.read)
        self.graph[name, stop] = Task((name, stop), window.read_on, TaskRef((name, start)) if window.resumes else None)
        return Task(None, itemgetter(0), TaskRef((name, stop)))

    def _reader(self, array: Any, in_memory: bool, joined: Any = _join) -> Callable[[int, int], Any]:
        """A function from a span to the task argument that stands for those rows."""
        if isinstance(array, Stacked):
            return partial(self._read_window, array, f"read-{uuid.uuid4().hex}")
        if not is_dask(array):
            if in_memory:  # sliced here, so that a task carries only its own rows
                return partial(_cut, array)
            return lambda start, stop: Task(None, partial(_cut, array, start, stop))
        self.graph.update(array.__dask_graph__())
        keys: Any = array.__dask_keys__()
        edges = np.cumsum([0, *array.chunks[0]])

        def join(start: int, stop: int) -> Task:
            inside = range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))
            lines = [keys[i] if array.ndim == 2 else [keys[i]] for i in inside if edges[i + 1] > edges[i]]
            return Task(None, joined, List(*[List(*map(TaskRef, line)) for line in lines]))

        return join


def _same(value: Any) -> Any:
    return value
