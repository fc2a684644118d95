"""Cutting a source into blocks, and the Dask tasks that read them.

The cuts depend on the data's shape and chunks alone, never on the machine, so that sums are added in
the same order everywhere.
"""

import itertools
import uuid
from collections.abc import Callable, Iterable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse
from dask.base import optimize
from dask.task_spec import List, Task, TaskRef

from mskm_dask._errors import InputError
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.cleaning import Cleaner
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da, is_dask
from mskm_dask._types.source import Source
from mskm_dask._types.sparse import SparseRows, is_sparse
from mskm_dask._types.stacked import SequentialPart, Stacked, Window

MIB = 2**20
_FEW_BLOCKS = 8  # that even small data is cut into, to use the cores
_MANY_BLOCKS = 1024  # from which on the scheduler would be the bottleneck
_ROW_STATE = 16  # bytes of labels and distances that a task holds for a row
_COPIES = 3  # of a read in flight: compressed, decoded, converted
_SPARSE_GROWTH = 3  # of sparse rows in a task, which widens their values and sums them by cluster
_LARGEST_READ = 128 * MIB

Span = tuple[int, int]  # the first row, and the one after the last
Grid = list[list[Any]]  # chunks of a Dask array: a list of those side by side, for each run of rows
Reader = Callable[[int, int], Any]  # from a span to the task argument that stands for its rows


def block_rows(n_rows: int, row_bytes: int) -> int:
    """Return the rows of a block: 1 to 16 MiB of them, and up to 64 MiB if there would be very many blocks."""
    row_bytes += _ROW_STATE
    nbytes = n_rows * row_bytes
    usual = min(max(nbytes // _FEW_BLOCKS, MIB), 16 * MIB)
    for_large_data = min(nbytes // _MANY_BLOCKS, 64 * MIB)
    return max(usual, for_large_data) // row_bytes + 1


def even_spans(start: int, stop: int, rows: int) -> list[Span]:
    """Cut a span into equal ones of about so many rows."""
    count = max(1, round((stop - start) / rows))
    if count > 1:
        count += count % 2  # an even count shares out better over cores
    edges = [start + (stop - start) * i // count for i in range(count + 1)]
    return list(itertools.pairwise(edges))


def _merged_spans(lengths: Iterable[Any], rows: int) -> list[Span]:
    """Join neighbouring chunks of these lengths into spans of about so many rows, which are worth a task."""
    edges = [0]
    end = 0
    for length in lengths:
        end += int(length)
        if end - edges[-1] >= 0.75 * rows:
            edges.append(end)
    if edges[-1] != end:
        edges.append(end)
    return list(itertools.pairwise(edges))


def _part_lengths(array: Stacked, rows: int) -> list[int]:
    """Return the lengths of the parts, with each long one cut into pieces of about so many rows."""
    lengths = []
    for part in array.parts:
        length = part.shape[0]
        if length > 2 * rows:
            lengths += [stop - start for start, stop in even_spans(0, length, rows)]
        else:
            lengths.append(length)
    return lengths


def _read_spans(array: Any, rows: int, row_bytes: int) -> list[Span]:
    """Return the spans to read at a time: whole stored chunks, so that each is decoded once."""
    if is_dask(array):
        return _merged_spans(array.chunks[0], rows)
    if isinstance(array, Stacked) and any(isinstance(part, SequentialPart) for part in array.parts):
        return _merged_spans(_part_lengths(array, rows), rows)
    n_rows = array.shape[0]
    chunks = getattr(array, "chunks", None)
    if not isinstance(chunks, tuple) or not isinstance(chunks[0], int | tuple):
        return even_spans(0, n_rows, rows)
    heights, width = chunks
    if isinstance(heights, int):
        heights = [min(heights, n_rows - start) for start in range(0, n_rows, heights)]
    else:  # chunks that vary
        width = max(width)
    spans = _merged_spans(heights, rows)
    if width < array.shape[1]:  # tall chunks of a few columns: decode them again rather than hold them all
        most_rows = max(rows, _LARGEST_READ // row_bytes)
        return [part for start, stop in spans for part in even_spans(start, stop, most_rows)]
    return spans


def _slice_rows(array: Any, start: int, stop: int) -> Any:
    """Return some rows of an array, or None if there is no array."""
    if array is None:
        return None
    return array[start:stop]


def _same(value: Any) -> Any:
    """Return the value."""
    return value


def _join_sparse(grid: Grid) -> SparseRows:
    """Join chunks of a Dask array into sparse rows."""
    lines = [scipy.sparse.hstack([SparseRows.of(block).matrix() for block in line], "csr") for line in grid]
    return SparseRows.stacked([SparseRows.of(line) for line in lines])


def _dense(block: Any) -> Any:
    """Return a chunk of a Dask array as a dense one."""
    if is_sparse(block):
        return SparseRows.of(block).toarray()
    return block


def _concatenated(blocks: list[Any], axis: int) -> Any:
    """Concatenate arrays, with their masks if they have any, and without a copy if there is only one."""
    if len(blocks) == 1:
        return blocks[0]
    masked = any(np.ma.is_masked(block) for block in blocks)
    concatenate: Any = np.ma.concatenate if masked else np.concatenate
    return concatenate(blocks, axis=axis)


def _join_dense(grid: Grid) -> Any:
    """Join chunks of a Dask array into dense rows."""
    lines = [_concatenated([_dense(block) for block in line], axis=1) for line in grid]
    return _concatenated(lines, axis=0)


def _clean_part(clean: Cleaner, first_row: int, span: Span, block: Any, weights: Any) -> Chunk:
    """Return the chunk of a span, out of the rows and weights that were read from `first_row` on."""
    start = span[0] - first_row
    stop = span[1] - first_row
    if stop - start != block.shape[0]:
        block = block[start:stop]
    return clean(block, _slice_rows(weights, start, stop), span[0])


def _clean_part_of_files(clean: Cleaner, window: Window, first_row: int, span: Span, block: Any, weights: Any) -> Chunk:
    """Do as `_clean_part`, and if a value cannot be used, also say which file it is in."""
    try:
        return _clean_part(clean, first_row, span, block, weights)
    except InputError as error:
        start = span[0] - first_row
        rows = np.ma.filled(block[start : span[1] - first_row].astype(np.float64), np.nan)
        bad = np.isinf(rows)
        if not clean.omit and not bad.any():
            bad = np.isnan(rows)
        if not bad.any():
            raise
        place = window.place(start + int(bad.any(axis=1).argmax()))
        raise InputError(f"{error} The row is in {place}.") from None


def _optimized(rows: Any, weights: Any) -> list[Any]:
    """Optimize the graphs of the rows and the weights, unless they share tasks.

    Fusion would run those twice, and they may give their rows in a new order each time.
    """
    if is_dask(rows) and is_dask(weights) and rows.dask.layers.keys() & weights.dask.layers.keys():
        return [rows, weights]
    return [optimize(array)[0] if is_dask(array) else array for array in (rows, weights)]


class Blocks:
    """The blocks of a source. `tasks[i]` gives the Chunk of the rows `spans[i]`, and may need keys of `graph`.

    `working_bytes` is the memory that one such task takes.
    """

    def __init__(self, source: Source, *, omit: bool, origin: Array | None = None) -> None:
        self.graph: dict[Any, Any] = {}
        self.spans: list[Span] = []
        self.tasks: list[Task] = []
        row_bytes = source.row_bytes(source.dtype)
        if source.sparse:
            row_bytes *= _SPARSE_GROWTH
        rows_per_block = block_rows(source.n_rows, row_bytes)
        reads = _read_spans(source.rows, rows_per_block, row_bytes)
        lengths = tuple(stop - start for start, stop in reads)
        self.working_bytes = _COPIES * max(lengths) * (row_bytes + _ROW_STATE)

        weights = source.weights
        if is_dask(weights):
            weights = weights.rechunk((lengths,), method="tasks")
        rows, weights = _optimized(source.rows, weights)
        join = _join_sparse if source.sparse else _join_dense
        read_rows = self._reader(rows, join, in_memory=source.in_memory)
        read_weights = self._reader(weights, _join_dense, in_memory=weights is None or isinstance(weights, np.ndarray))
        clean = Cleaner(
            name=source.name,
            feature_names=source.feature_names,
            dtype=source.kept_dtype,
            omit=omit,
            origin=origin,
            sparse=source.sparse,
            used=source.used,
        )

        name = f"read-{uuid.uuid4().hex}"
        for i, (start, stop) in enumerate(reads):
            block = read_rows(start, stop)
            block_weights = read_weights(start, stop)
            spans = [(start, stop)]
            too_few_or_large = len(reads) < _FEW_BLOCKS or lengths[i] * row_bytes > _LARGEST_READ
            if too_few_or_large and lengths[i] > 2 * rows_per_block:  # read once, then shared by several tasks
                spans = even_spans(start, stop, rows_per_block)
                self.graph[name, i] = Task((name, i), _same, block)
                block = TaskRef((name, i))
            clean_span = partial(_clean_part, clean, start)
            if isinstance(rows, Stacked):
                clean_span = partial(_clean_part_of_files, clean, rows.window(start, stop), start)
            self.spans += spans
            self.tasks += [Task(None, partial(clean_span, span), block, block_weights) for span in spans]

    def _reader(self, array: Any, join: Callable[[Grid], Any], *, in_memory: bool) -> Reader:
        """Return the reader for any kind of array, and add what it needs to the graph."""
        if isinstance(array, Stacked):
            return partial(self._read_window, array, f"read-{uuid.uuid4().hex}")
        if is_dask(array):
            return self._dask_reader(array, join)
        if in_memory:  # sliced here, so that a task carries only its own rows
            return partial(_slice_rows, array)
        return lambda start, stop: Task(None, partial(_slice_rows, array, start, stop))

    def _read_window(self, array: Stacked, name: str, start: int, stop: int) -> Task:
        """Return the task that reads a span of files.

        The reads of one sequential part form a chain that hands its decoder on: it is decoded once, and never whole.
        """
        window = array.window(start, stop)
        if not (window.resumes or window.pauses):
            return Task(None, window.read)
        previous = TaskRef((name, start)) if window.resumes else None
        self.graph[name, stop] = Task((name, stop), window.read_on, previous)
        return Task(None, itemgetter(0), TaskRef((name, stop)))

    def _dask_reader(self, array: "da.Array", join: Callable[[Grid], Any]) -> Reader:
        """Return the reader that joins the chunks of a Dask array, and add the array's tasks to the graph."""
        self.graph.update(array.__dask_graph__())
        keys: Any = array.__dask_keys__()
        if array.ndim == 1:
            keys = [[key] for key in keys]
        edges = np.cumsum([0, *array.chunks[0]])

        def read(start: int, stop: int) -> Task:
            """Return the task that joins the chunks of a span, but for the empty ones."""
            inside = range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))
            lines = [List(*map(TaskRef, keys[i])) for i in inside if edges[i + 1] > edges[i]]
            return Task(None, join, List(*lines))

        return read
