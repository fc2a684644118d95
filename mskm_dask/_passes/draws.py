"""Drawing rows, as a reduction.

Each row has an exponential clock with a rate of its own, seeded by a key and its position. The rows
whose clocks ring first are a sample without replacement, in proportion to the rates, and the earliest of
all rows are among the earliest of their chunks.
"""

import hashlib
import heapq
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._geometry.lens import Lens, floats
from mskm_dask._kernels.arrivals import arrivals_before
from mskm_dask._passes.assignment import nearest, ready
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.points import OnChunk, Points
from mskm_dask._types import Array

_WORTH_FETCHING = 2**20  # values, from which rows that are at hand are copied once, and not at each merge


def subkey(key: int, *names: object) -> int:
    """An independent key for a named use."""
    text = " ".join(map(str, (key, *names)))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) >> 1


class Arrivals(NamedTuple):
    """Rows, in the data's own units, with the times that they are ranked by."""

    times: Array
    rates: Array
    positions: Array
    weights: Array
    rows: Any  # an array, or SparseRows

    def take(self, index: Array | slice) -> "Arrivals":
        if isinstance(index, slice):
            return Arrivals(*(column[index] for column in self))
        return Arrivals(*(column.take(index, axis=0) for column in self))  # several times quicker than [index]

    def first(self, size: int) -> "Arrivals":
        """The earliest, in order. Ties go to the earlier row."""
        order = np.argsort(self.times)
        if (np.diff(self.times[order]) == 0).any():
            order = np.lexsort((self.positions, self.times))
        return self.take(order[:size])


def _arrivals(chunk: Chunk, local: Array, times: Array, rates: Array, size: int) -> Arrivals:
    if len(local) > size:
        first = times <= np.partition(times, size - 1)[size - 1]
        local, times = local[first], times[first]
    weights = chunk.weights[local] if len(chunk.weights) else np.ones(len(local))
    return Arrivals(times, rates[local], chunk.positions(local), weights, floats(chunk.rows.take(local, axis=0)))


def chunk_earliest(chunk: Chunk, rates: Array, key: int, size: int, horizon: float = np.inf) -> Arrivals:
    """The first `size` rows of a chunk to arrive, among those that do so before `horizon`."""
    found, times = np.empty(len(rates), np.int64), np.empty(len(rates))
    rates = np.require(rates, np.float64, ["C", "W"])
    likely = min(horizon, (1.25 * size + 32) / max(float(rates.sum()), 1e-300))  # spares most logarithms
    count = arrivals_before(rates, chunk.start, chunk.kept, key, likely, found, times)
    if count < size and likely < horizon:
        count = arrivals_before(rates, chunk.start, chunk.kept, key, horizon, found, times)
    return _arrivals(chunk, found[:count], times[:count].copy(), rates, size)


def thinned_rows(chunk: Chunk, rates: Array, key: int) -> Array:
    """The rows that arrive before time 1, in order. Each does so with probability 1 − exp(−rate)."""
    found, rates = np.empty(len(rates), np.int64), np.require(rates, np.float64, ["C", "W"])
    return found[: arrivals_before(rates, chunk.start, chunk.kept, key, 1.0, found, np.empty(len(rates)))]


def merge_earliest(size: int, parts: Sequence[Arrivals]) -> Arrivals:
    """At least the first `size` arrivals. Sorting waits until there are many more."""
    joined = Arrivals(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    return joined if len(joined.times) <= 1.5 * size else joined.first(size)


def _earliest(
    rate: OnChunk[Array], key: int, size: int, horizon: float, bare: bool, chunk: Chunk, lens: Lens
) -> Arrivals:
    source = Chunk(chunk.rows[:, :0], chunk.weights, chunk.start, chunk.kept, chunk.size) if bare else chunk
    return chunk_earliest(source, rate(chunk, lens), key, size, horizon)


def _rows_at(chunks: Sequence[Chunk], positions: Array) -> Array:
    rows = np.empty((len(positions), chunks[0].rows.shape[1]), chunks[0].rows.dtype)
    for chunk in chunks:
        here = np.flatnonzero((positions >= chunk.start) & (positions < chunk.start + chunk.size))
        local = positions[here] - chunk.start
        rows[here] = chunk.rows.take(chunk.kept.searchsorted(local) if len(chunk.kept) else local, axis=0)
    return rows


def earliest(points: Points, rate: OnChunk[Array], key: int, size: int, horizon: float = np.inf) -> Arrivals:
    """Up to `size` distinct rows. A row of rate zero never arrives."""
    bare = bool(points.chunks) and not points.sparse and size * points.n_features > _WORTH_FETCHING
    on_chunk = partial(_earliest, rate, key, size, horizon, bare)
    found: Arrivals = points.reduce("draw", on_chunk, partial(merge_earliest, size)).first(size)
    return found._replace(rows=_rows_at(points.chunks, found.positions)) if bare else found


def weight_rate(chunk: Chunk, lens: Lens) -> Array:
    return chunk.mass()


def _cost_rate(centers: Array, chunk: Chunk, lens: Lens) -> Array:
    distances = nearest(chunk, lens, centers)[1]
    return distances * chunk.weights if len(chunk.weights) else distances


def with_repeats(first: Arrivals, key: int, size: int) -> Arrivals:
    """Independent draws from first arrivals: each clock rings again and again, as a Poisson process."""
    if size == 1 or not len(first.times):
        return first
    waits = np.random.default_rng(subkey(key, "repeats")).standard_exponential(size).tolist()
    queue, rates, drawn = list(zip(first.times.tolist(), range(size), strict=False)), first.rates.tolist(), []
    for wait in waits:
        time, i = queue[0]
        heapq.heapreplace(queue, (time + wait / rates[i], i))
        drawn.append(i)
    return first.take(np.array(drawn, np.int64))


def draw(points: Points, centers: Array, key: int, size: int) -> Arrivals:
    """Independent draws by D², or by weight if there are no centres. None at all if no row has cost."""
    rate = partial(_cost_rate, ready(points, centers)) if len(centers) else weight_rate
    return with_repeats(earliest(points, rate, key, size), key, size)


def _farthest(centers: Array, size: int, chunk: Chunk, lens: Lens) -> Arrivals:
    distances = nearest(chunk, lens, centers)[1]
    local = np.flatnonzero(distances * chunk.mass() > 0)
    return _arrivals(chunk, local, -distances[local], distances, size).first(size)


def farthest(points: Points, centers: Array, size: int) -> Arrivals:
    """Up to `size` rows that have cost, the farthest from its centre first."""
    on_chunk = partial(_farthest, ready(points, centers), size)
    found: Arrivals = points.reduce("farthest", on_chunk, partial(merge_earliest, size))
    return found.first(size)
