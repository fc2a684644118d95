"""The sample of the search: on the driver, in a random order, and cut into batches.

A row's place in that order follows from its position in the data alone. Rows keep the width that they were read at.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mskm_dask._algorithms.sample import Kept
from mskm_dask._kernels.arrivals import uniforms
from mskm_dask._passes.points import OnChunk, SourcePoints
from mskm_dask._passes.tiles import floats
from mskm_dask._runtime import execution, memory
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.groups import MESSAGE_BYTES
from mskm_dask._runtime.spill import Spilled
from mskm_dask._search.bulk.space import Space
from mskm_dask._types import Array

Stored = TypeVar("Stored", Chunk, Spilled)
_ROW_STATE = 128  # bytes that the search holds for each row of the sample
_WEIGHT_RANGE = 1e60  # on either side of the median, so that no product overflows


class _Part(NamedTuple, Generic[Stored]):
    """The rows of a chunk that are in the sample, their weights, and the random times that order them."""

    chunk: Stored
    rows: Array
    weights: Array
    times: Array


def _in_place(thin: OnChunk[Kept], key: int, chunk: Chunk) -> _Part[Chunk]:
    """Return the part of a chunk that stays in memory anyway."""
    rows, weights = thin(chunk)
    times = np.empty(len(rows))
    uniforms(key, chunk.positions(rows), times)
    return _Part(chunk=chunk, rows=rows, weights=weights, times=times)


def _copied(thin: OnChunk[Kept], key: int, chunk: Chunk) -> _Part[Chunk]:
    """Return a part that holds no other rows. They are sorted by time, so that a disk can read them in order."""
    part = _in_place(thin, key, chunk)
    order = np.argsort(part.times, kind="stable")
    copy = Chunk(chunk.rows.take(part.rows[order], axis=0))
    return _Part(chunk=copy, rows=np.arange(len(order)), weights=part.weights[order], times=part.times[order])


def _spilled(thin: OnChunk[Kept], key: int, file: str, chunk: Chunk) -> _Part[Spilled]:
    """Return a part whose rows are on the disk of whichever process has it."""
    part = _copied(thin, key, chunk)
    return _Part(chunk=Spilled(file, part.chunk), rows=part.rows, weights=part.weights, times=part.times)


class ShuffledSample(ABC):
    """Rows of positive weight, which are read as points of a space."""

    def __init__(self, parts: list[_Part[Stored]], space: Space, batch_rows: int) -> None:
        self.space = space
        self._order = np.argsort(np.concatenate([part.times for part in parts]), kind="stable")
        weights = np.concatenate([part.weights for part in parts])[self._order]
        self.unit_weight = float(np.median(weights))
        self.weights = np.clip(weights / self.unit_weight, 1 / _WEIGHT_RANGE, _WEIGHT_RANGE)
        self.n_batches = max(1, round(len(weights) / batch_rows))
        self.edges = np.arange(self.n_batches + 1) * len(weights) // self.n_batches

    @abstractmethod
    def points(self, batch: int, numbers: Array) -> Array:
        """Return some points of a batch, by their numbers in the sample."""


class _InMemory(ShuffledSample):
    """The rows stay in their chunks, and are found by their addresses. A shuffled copy would take longer to make."""

    def __init__(self, parts: list[_Part[Chunk]], space: Space, batch_rows: int) -> None:
        parts = [part for part in parts if len(part.rows)]
        super().__init__(parts, space, batch_rows)
        self._arrays = [part.chunk.rows for part in parts]  # which the addresses do not keep alive
        if len({array.dtype for array in self._arrays}) > 1:  # a narrow chunk with masked values has been widened
            self._arrays = [floats(array) for array in self._arrays]
        first = self._arrays[0]
        starts = [
            (array.ctypes.data - first.ctypes.data) // first.itemsize + first.shape[1] * part.rows
            for array, part in zip(self._arrays, parts, strict=True)
        ]
        self._starts = np.concatenate(starts)[self._order]

    def points(self, batch: int, numbers: Array) -> Array:
        return self.space.of_rows(self._arrays[0], self._starts[numbers])


class _OnDisk(ShuffledSample):
    """The rows are copied to another file batch by batch, so that a batch is one read."""

    def __init__(self, parts: list[_Part[Spilled]], space: Space, batch_rows: int) -> None:
        super().__init__(parts, space, batch_rows)
        self._batches: list[Spilled] = []
        file = uuid.uuid4().hex
        part_edges = np.cumsum([0, *(len(part.rows) for part in parts)])
        step = max(1, MESSAGE_BYTES // (batch_rows * space.width * 4))
        for first in range(0, self.n_batches, step):
            edges = self.edges[first : first + step + 1]
            wanted = self._order[edges[0] : edges[-1]]
            ascending = np.sort(wanted, kind="stable")
            by_part = np.split(ascending, np.searchsorted(ascending, part_edges[1:-1]))
            rows = np.concatenate(
                [
                    part.chunk.load().rows.take(some - start, axis=0)
                    for part, some, start in zip(parts, by_part, part_edges, strict=False)
                    if len(some)
                ]
            )
            for places in np.split(np.searchsorted(ascending, wanted), edges[1:-1] - edges[0]):
                self._batches.append(Spilled(file, Chunk(rows.take(places, axis=0))))

    def points(self, batch: int, numbers: Array) -> Array:
        rows = self._batches[batch].load().rows
        return self.space.of_rows(rows, rows.shape[1] * (numbers - self.edges[batch]))


def _fetched(points: SourcePoints, on_chunk: OnChunk[_Part[Stored]], nbytes: float) -> Iterator[_Part[Stored]]:
    """Make one pass, and bring its results to the driver a few at a time."""
    at_a_time = max(1, int(MESSAGE_BYTES * len(points.blocks.spans) / nbytes))
    for group in points.mapped("sample", on_chunk):
        yield from execution.fetch(points.scheduler, group, at_a_time)


def shuffled_sample(
    points: SourcePoints, thin: OnChunk[Kept], share: float, space: Space, batch_rows: int, key: int
) -> ShuffledSample:
    """Draw the sample, of which `thin` keeps about this `share` of the rows. It goes to disk if it does not fit."""
    if points.kept_bytes and points.scheduler.in_process:
        return _InMemory(points.collect("sample", partial(_in_place, thin, key)), space, batch_rows)
    nbytes = share * points.nbytes
    free = memory.process_budget() - points.reserved - share * points.n_rows * _ROW_STATE
    if points.scheduler.client is None:
        free -= points.kept_bytes
    if nbytes <= free:
        return _InMemory(list(_fetched(points, partial(_copied, thin, key), nbytes)), space, batch_rows)
    spill = partial(_spilled, thin, key, uuid.uuid4().hex)
    return _OnDisk(list(_fetched(points, spill, nbytes)), space, batch_rows)
