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

from mskm_dask._kernels.arrivals import arrivals_before
from mskm_dask._passes.index import CenterIndex
from mskm_dask._passes.points import Centers, OnChunk, Points
from mskm_dask._passes.tiles import floats
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array

_WORTH_FETCHING = 2**20  # values, from which rows that are at hand are copied once, and not at each merge


def subkey(key: int, *names: object) -> int:
    """Return an independent random key for a named use."""
    text = " ".join(map(str, (key, *names)))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) >> 1


def horizon_for(size: int) -> float:
    """Return a time by which `size` rows have almost surely arrived, if all rates add up to one."""
    return 1.25 * size + 32


class Arrivals(NamedTuple):
    """Rows, in the data's own units, with the times that they are ranked by."""

    times: Array
    rates: Array
    positions: Array
    weights: Array
    rows: Any  # an array, or SparseRows

    def take(self, index: Array | slice) -> "Arrivals":
        """Return some of them."""
        if isinstance(index, slice):
            return Arrivals(*(column[index] for column in self))
        return Arrivals(*(column.take(index, axis=0) for column in self))  # several times quicker than [index]

    def first(self, size: int) -> "Arrivals":
        """Return the earliest, in order. Ties go to the earlier row."""
        order = np.argsort(self.times)  # portable: ties are sorted again
        if (np.diff(self.times[order]) == 0).any():
            order = np.lexsort((self.positions, self.times))
        return self.take(order[:size])


def _arrivals(chunk: Chunk, local: Array, times: Array, rates: Array, size: int) -> Arrivals:
    """Fetch the `size` earliest of some rows of a chunk, and any that tie with them. `rates` covers all its rows."""
    if len(local) > size:
        early = times <= np.partition(times, size - 1)[size - 1]
        local = local[early]
        times = times[early]
    weights = chunk.weights[local] if len(chunk.weights) else np.ones(len(local))
    rows = floats(chunk.rows.take(local, axis=0))
    return Arrivals(times=times, rates=rates[local], positions=chunk.positions(local), weights=weights, rows=rows)


def _ringing(chunk: Chunk, rates: Array, key: int, horizon: float) -> tuple[Array, Array]:
    """Return the rows of a chunk that arrive before `horizon`, in the order of the rows, and their times."""
    local = np.empty(len(rates), np.int64)
    times = np.empty(len(rates))
    count = arrivals_before(rates, chunk.start, chunk.kept, key, horizon, local, times)
    return local[:count], times[:count].copy()


def chunk_earliest(chunk: Chunk, rates: Array, key: int, size: int, horizon: float = np.inf) -> Arrivals:
    """Return the first `size` rows of a chunk to arrive, among those that do so before `horizon`."""
    rates = np.require(rates, np.float64, ["C", "W"])
    likely = min(horizon, horizon_for(size) / max(float(rates.sum()), 1e-300))  # spares most logarithms
    local, times = _ringing(chunk, rates, key, likely)
    if len(local) < size and likely < horizon:
        local, times = _ringing(chunk, rates, key, horizon)
    return _arrivals(chunk, local, times, rates, size)


def thinned_rows(chunk: Chunk, rates: Array, key: int) -> Array:
    """Return the rows that arrive before time 1, in order. Each does so with probability 1 − exp(−rate)."""
    return _ringing(chunk, np.require(rates, np.float64, ["C", "W"]), key, 1.0)[0]


def merge_earliest(size: int, parts: Sequence[Arrivals]) -> Arrivals:
    """Return at least the first `size` arrivals of several parts. Sorting waits until there are many more."""
    joined = Arrivals(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    if len(joined.times) <= 1.5 * size:
        return joined
    return joined.first(size)


def _earliest(rate: OnChunk[Array], key: int, size: int, horizon: float, fetch_later: bool, chunk: Chunk) -> Arrivals:
    """Rate a chunk and return its earliest rows; without their values, if those are to be fetched later."""
    rates = rate(chunk)
    if fetch_later:
        chunk = Chunk(chunk.rows[:, :0], chunk.weights, chunk.start, chunk.kept, chunk.size)
    return chunk_earliest(chunk, rates, key, size, horizon)


def _rows_at(chunks: Sequence[Chunk], positions: Array) -> Array:
    """Copy the rows at some positions out of dense chunks."""
    rows = np.empty((len(positions), chunks[0].rows.shape[1]), chunks[0].rows.dtype)
    for chunk in chunks:
        here = np.flatnonzero((positions >= chunk.start) & (positions < chunk.start + chunk.size))
        local = positions[here] - chunk.start
        if len(chunk.kept):
            local = chunk.kept.searchsorted(local)
        rows[here] = chunk.rows.take(local, axis=0)
    return rows


def earliest(points: Points, rate: OnChunk[Array], key: int, size: int, horizon: float = np.inf) -> Arrivals:
    """Draw up to `size` distinct rows, in one pass. A row of rate zero never arrives."""
    fetch_later = bool(points.chunks) and not points.sparse and size * points.n_features > _WORTH_FETCHING
    on_chunk = partial(_earliest, rate, key, size, horizon, fetch_later)
    found: Arrivals = points.reduce("draw", on_chunk, partial(merge_earliest, size)).first(size)
    if fetch_later:
        return found._replace(rows=_rows_at(points.chunks, found.positions))
    return found


def weight_rate(chunk: Chunk) -> Array:
    """Rate each row by its weight."""
    return chunk.mass()


def _cost_rate(index: CenterIndex, chunk: Chunk) -> Array:
    """Rate each row by its weighted squared distance."""
    squares = index.nearest(chunk).squares
    if len(chunk.weights):
        squares *= chunk.weights
    return squares


def with_repeats(first: Arrivals, key: int, size: int) -> Arrivals:
    """Turn first arrivals into independent draws: each clock rings again and again, as a Poisson process."""
    if size == 1 or not len(first.times):
        return first
    rng = np.random.default_rng(subkey(key, "repeats"))
    waits = rng.standard_exponential(size).tolist()  # portable: but for ties, as docs/platforms.md says
    queue = list(zip(first.times.tolist(), range(size), strict=False))
    rates = first.rates.tolist()
    drawn = []
    for wait in waits:
        time, i = queue[0]
        heapq.heapreplace(queue, (time + wait / rates[i], i))
        drawn.append(i)
    return first.take(np.array(drawn, np.int64))


def draw(points: Points, centers: Array, key: int, size: int) -> Arrivals:
    """Make independent draws by D², or by weight if there are no centres. There are none if no row has cost."""
    rate: OnChunk[Array] = weight_rate
    if len(centers):
        rate = partial(_cost_rate, points.index(centers))
    return with_repeats(earliest(points, rate, key, size), key, size)


def _chunk_farthest(index: CenterIndex, size: int, chunk: Chunk) -> Arrivals:
    squares = index.nearest(chunk).squares
    local = np.flatnonzero(squares * chunk.mass() > 0)
    return _arrivals(chunk, local, -squares[local], squares, size).first(size)


def farthest(points: Points, centers: Centers, size: int) -> Arrivals:
    """Return up to `size` rows that have cost, the farthest from its centre first."""
    on_chunk = partial(_chunk_farthest, points.index(centers), size)
    found: Arrivals = points.reduce("farthest", on_chunk, partial(merge_earliest, size))
    return found.first(size)
