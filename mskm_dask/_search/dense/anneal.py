"""Annealing: each row in turn pulls its nearest centre towards itself, by a share of the way that falls to nothing.

This is online k-means (MacQueen, 1967) at a falling rate, which e-means (Bessa and others, 2026) showed to beat Lloyd.
Centres move thousands of times in the time of one pass, and the early noise shakes them out of shallow minima.
"""

import math
import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from mskm_dask._kernels.anneal import BATCH, gather_rows, pull_centers
from mskm_dask._kernels.tiles import all_distances, padded
from mskm_dask._passes.points import Points
from mskm_dask._runtime.chunk import Chunk, frozen
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._search.dense.bounds import plain_chunks
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

_RATE = 0.1  # of the way to a row of typical weight, at first
_LONGEST_STEP = 0.25  # of the way to the next centre; a far row would otherwise throw a centre out of its cluster
_SHARP = 2.0**-12  # steps below this share of a centre's distance from the origin are blurred in float32
_WALKERS = 2  # copies of the centres that meet different rows, side by side, and are averaged after each round
_ROUND_WORK = 2e7  # rows × (k + 32) × (d + 4) for a walker, which take far longer than waking a thread
_FEWEST_ROUNDS = 8
_FEWEST_ROWS = 1024  # in a round


def anneal(points: Points, centers: Array, visits: float, deadline: float, key: int) -> Array:
    """The centres after about so many visits to the rows, which are dense and on the driver."""
    k, d = centers.shape
    gaps = _gaps(centers)
    if k == 1 or not 1e-30 < np.median(gaps) < 1e30:
        return centers
    rng = np.random.default_rng(key)
    chunks, scaling = plain_chunks(points)
    frame = _Frame(centers, gaps, scaling, chunks[0].rows.dtype, points.scaling.unit)
    round_rows = min(max(_ROUND_WORK / ((k + 32) * (d + 4)), _FEWEST_ROWS), visits / (_WALKERS * _FEWEST_ROUNDS))
    dealer = _Dealer(chunks, frame.affine, round_rows, k, rng)
    n_rounds = math.ceil(visits / (_WALKERS * dealer.hand_rows))
    hands = np.resize(rng.permutation(dealer.n_hands), (n_rounds, _WALKERS))
    progress = np.arange(dealer.size) / dealer.size

    def walk(start: Array, rates: Array, hand: int) -> Array:
        rows, weights = dealer.hand(hand)
        shares = np.minimum(rates * weights, 1).astype(np.float32)
        moved = start.copy()
        pull_centers(rows, shares, d, frame.longest_steps, points.scaling.unit, moved)
        return moved

    current = frame.start
    for number in range(n_rounds):
        if time.monotonic() >= deadline:  # centres that are still hot are worse than those at the start
            return centers
        rates = _RATE * (1 - (number + progress) / n_rounds)
        walked = side_by_side(partial(walk, current, rates), hands[number].tolist(), points.scheduler.threads())
        current = np.mean(walked, axis=0)
    return points.scaling.project(centers + frame.shifts(current))


def _gaps(centers: Array) -> Array:
    """The distance from each centre to its nearest other."""
    k, d = centers.shape
    squares = np.empty((k, k))
    unscaled = padded(np.array([np.zeros(d), np.ones(d)]))
    all_distances(frozen(centers, np.float64), unscaled, padded(centers), squares)
    np.fill_diagonal(squares, np.inf)
    return np.asarray(np.sqrt(squares.min(axis=1)))


class _Frame:
    """Float32 coordinates that suit the typical centre. One that is too far out for them stays where it is."""

    def __init__(self, centers: Array, gaps: Array, scaling: Scaling, dtype: np.dtype[np.floating], unit: bool) -> None:
        k, self._d = centers.shape
        if unit:
            self._zoom = 1.0
            origin = np.zeros(self._d, dtype)
        else:
            self._zoom = math.ldexp(1, -math.frexp(np.median(gaps))[1])
            origin = scaling.undo(np.median(centers, axis=0)).astype(dtype)
        seen = (centers - scaling.apply(origin)) * self._zoom
        steps = _LONGEST_STEP * self._zoom * gaps
        extents = np.abs(seen).max(axis=1)
        self._moving = np.flatnonzero((steps > _SHARP * extents) & (extents < 1 / _SHARP / _SHARP))
        self.longest_steps = np.zeros(k, np.float32)
        self.longest_steps[self._moving] = steps[self._moving]
        self.start = np.full((4 * math.ceil(k / 4), 8 * math.ceil(self._d / 8)), np.inf, np.float32)
        self.start[:k] = padded(np.clip(seen, -1e30, 1e30))
        with np.errstate(over="ignore"):
            self.affine = padded(np.array([origin, scaling.factor * self._zoom])).astype(dtype)

    def shifts(self, moved: Array) -> Array:
        """How far each centre has come from its start, in scaled units."""
        shifts = np.zeros((len(self.longest_steps), self._d))
        shifts[self._moving] = moved[self._moving, : self._d] - self.start[self._moving, : self._d]
        return shifts / self._zoom


class _Dealer:
    """Deals the rows into hands as cards are dealt, so that each is a fair sample even of sorted rows."""

    def __init__(self, chunks: Sequence[Chunk], affine: Array, hand_rows: float, k: int, rng: np.random.Generator):
        n_rows = sum(len(chunk.rows) for chunk in chunks)
        self.n_hands = _prime_from(math.ceil(n_rows / hand_rows))  # so as not to keep step with a period in the rows
        self.hand_rows = n_rows / self.n_hands
        self.size = BATCH * math.ceil(math.ceil(n_rows / self.n_hands) / BATCH)
        self._chunks = chunks
        self._affine = affine
        self._places = rng.permutation(self.size)
        self._typical_weight = _typical_weight(chunks, k)

    def hand(self, number: int) -> tuple[Array, Array]:
        """Shuffled float32 rows, and their weights over the typical one. Rows of no weight fill the last batch."""
        rows = np.empty((self.size, self._affine.shape[1]), np.float32)
        weights = np.zeros(self.size)
        first = number  # within each chunk in turn; dealing goes on across their ends, so that those change nothing
        dealt = 0
        for chunk in self._chunks:
            count = len(range(first, len(chunk.rows), self.n_hands))
            places = self._places[dealt : dealt + count]
            gather_rows(chunk.rows, self._affine, first, self.n_hands, places, rows)
            weights[places] = chunk.weights[first :: self.n_hands] if len(chunk.weights) else 1
            first += count * self.n_hands - len(chunk.rows)
            dealt += count
        rows[weights == 0] = 0
        return rows, weights / self._typical_weight


def _typical_weight(chunks: Sequence[Chunk], k: int) -> float:
    """The mean weight of a row that is drawn by weight, which sets the noise. The k heaviest may be outliers."""
    if not any(len(chunk.weights) for chunk in chunks):
        return 1.0
    weights = np.concatenate([chunk.mass() for chunk in chunks])
    rank = max(len(weights) - 1 - k, 0)
    cap = float(np.partition(weights, rank)[rank])
    shares = np.minimum(weights, cap) / cap
    return cap * float(np.square(shares).sum() / shares.sum())


def _prime_from(number: int) -> int:
    """The least odd prime that is no less."""
    number = max(number, 3)
    while any(number % divisor == 0 for divisor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number
