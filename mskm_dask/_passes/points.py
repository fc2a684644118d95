"""Rows in chunks, seen through a scaling. Algorithms touch data only by passes over these."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from mskm_dask._passes.index import CenterIndex, exact_index
from mskm_dask._passes.tiles import floats
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.chunked_rows import ChunkedRows, DriverRows
from mskm_dask._runtime.groups import Group
from mskm_dask._runtime.source_rows import SourceRows
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import Source

T = TypeVar("T")
OnChunk = Callable[[Chunk], T]
Centers = Array | CenterIndex


def itself(chunk: Chunk) -> Chunk:
    """Return the chunk as it is."""
    return chunk


def _add_up(parts: Sequence[Array]) -> Array:
    """Add arrays, from the first to the last."""
    return functools.reduce(np.add, parts)


class Points:
    """Weighted rows and their scaling. `data` decides where the chunks live and where passes run."""

    def __init__(self, data: ChunkedRows, scaling: Scaling) -> None:
        self.data = data
        self.n_rows = data.n_rows
        self.n_features = len(scaling.offset)
        self.sparse = data.sparse
        self.scheduler = data.scheduler
        self.chunks = data.driver_chunks  # empty unless they are on the driver, whatever the memory and the scheduler
        self._indexer: Callable[[Array], CenterIndex] | None = None
        self.rescale(scaling)

    @staticmethod
    def on_driver(chunks: list[Chunk], scaling: Scaling) -> "Points":
        """Return points of chunks that are in this process."""
        return Points(DriverRows(chunks), scaling)

    @staticmethod
    def of_rows(rows: Array, weights: Array, scaling: Scaling) -> "Points":
        """Return points of clean rows that are in this process, such as a sample."""
        return Points(DriverRows.of_rows(rows, weights), scaling)

    @property
    def passes(self) -> int:
        """The number of passes so far."""
        return self.data.passes

    @passes.setter
    def passes(self, count: int) -> None:
        self.data.passes = count

    @property
    def reserved(self) -> int:
        """The bytes of the memory budget that are needed for other things than rows."""
        return self.data.reserved

    @reserved.setter
    def reserved(self, nbytes: int) -> None:
        self.data.reserved = nbytes

    @property
    def kept_bytes(self) -> int:
        """The bytes of the memory budget that the rows take."""
        return self.data.kept_bytes

    def rescale(self, scaling: Scaling) -> Self:
        """See the rows through another scaling from now on."""
        self.scaling = scaling
        return self

    def index(self, centers: Centers) -> CenterIndex:
        """Return an index in which these rows find scaled centres. One that is given is returned as it is."""
        if isinstance(centers, CenterIndex):
            return centers
        if self._indexer:
            return self._indexer(centers)
        return exact_index(centers, self.scaling, sparse=self.sparse)

    def indexed_by(self, indexer: Callable[[Array], CenterIndex]) -> Self:
        """Return the same rows, for which every pass gets its index from `indexer`, and not the exact one."""
        twin = copy.copy(self)
        twin._indexer = indexer
        return twin

    def reduce(self, name: str, on_chunk: OnChunk[T], combine: Callable[[Sequence[T]], T], nbytes: int = 0) -> T:
        """Make one pass, and combine the chunks' results, of about `nbytes` each. The dashboard shows `name`."""
        return self.data.reduce(name, on_chunk, combine, nbytes)

    def total(self, name: str, on_chunk: OnChunk[Array]) -> Array:
        """Make one pass whose results add up."""
        return self.reduce(name, on_chunk, _add_up)

    def collect(self, name: str, on_chunk: OnChunk[T]) -> list[T]:
        """Make one pass, and bring every chunk's result to the driver."""
        return self.data.collect(name, on_chunk)

    def mapped(self, name: str, on_chunk: OnChunk[Any]) -> list[Group]:
        """Make one pass whose results stay where they are made: on the workers, if there are any."""
        return self.data.mapped(name, on_chunk)

    def gathered(self) -> "Points":
        """Return the same chunks on the driver, as floats. Only for data known to be small."""
        chunks = [
            Chunk(floats(chunk.rows), chunk.weights, chunk.start, chunk.kept, chunk.size)
            for chunk in self.data.gather()
        ]
        return Points.on_driver(chunks, self.scaling)


class SourcePoints(Points):
    """The user's data: streamed on every pass, until `keep_if_it_fits` holds it in memory."""

    data: SourceRows

    def __init__(self, source: Source, *, omit: bool = False, scaling: Scaling | None = None) -> None:
        """A cosine scaling must be given here, since it decides which rows have no direction."""
        scaling = scaling or Scaling.identity(source.n_features)
        super().__init__(SourceRows(source, omit=omit, origin=scaling.undefined_row), scaling)
        self.source = self.data.source
        self.omit = omit
        self.blocks = self.data.blocks
        self.nbytes = self.data.nbytes

    def keep_if_it_fits(self) -> Self:
        """Hold the rows in memory, if the budget allows."""
        self.data.keep_if_it_fits()
        return self

    def by_row(self, name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...] = ()) -> Any:
        """Return a result for every row, in the input's own kind: NumPy, or a lazy Dask array."""
        return self.data.by_row(name, on_chunk, dtype, columns)

    def pending(self, name: str, on_chunk: OnChunk[Array], dtype: Any, columns: tuple[int, ...]) -> "da.Array":
        """Return a result for every row, as a Dask array that is to be computed at once. It uses any kept chunks."""
        return self.data.pending(name, on_chunk, dtype, columns)
