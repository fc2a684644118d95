"""A weighted sample that stands in for the data.

A pilot sample, drawn by weight, gives rough centres. One pass then draws rows by their `Sensitivity` to those.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mskm_dask._algorithms.seeding import kmeans_plusplus
from mskm_dask._algorithms.sensitivity import ROUGH_CENTERS, Sensitivity, capped_total
from mskm_dask._kernels import portable
from mskm_dask._passes.draws import Arrivals, earliest, horizon_for, subkey, thinned_rows
from mskm_dask._passes.index import CenterIndex
from mskm_dask._passes.points import OnChunk, Points
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

__all__ = ["ROUGH_CENTERS", "Kept", "Sample", "draw_sample", "pilot_size", "rate_from", "sampler"]

_MIN_SUPPORT = 4  # pilot rows that a cluster needs before its estimated weight is believed
_MAX_ROUNDS = 3


def pilot_size(k: int, n_features: int) -> int:
    """Return the number of rows that k rough centres are drawn from."""
    return max(16 * k, min(2048, 2**22 // n_features))


def _chance(rates: Array) -> Array:
    """Return the probability that rows of these rates arrive before time 1."""
    return np.asarray(-portable.expm1(-rates))


class Sample:
    """Rows in order of arrival. Every prefix is a sample too, so one draw serves all sizes."""

    def __init__(self, drawn: Arrivals, horizon: float) -> None:
        self.drawn = drawn
        self.horizon = horizon  # every row that arrives before it is here

    @classmethod
    def first(cls, drawn: Arrivals, size: int, horizon: float = np.inf) -> "Sample":
        """Return a sample of the first `size` arrivals."""
        if len(drawn.times) <= size:
            return cls(drawn, horizon)
        return cls(drawn.take(slice(size)), float(drawn.times[size]))

    def prefix(self, size: int) -> "Sample":
        """Return a smaller sample."""
        return Sample.first(self.drawn, size, self.horizon)

    @property
    def weights(self) -> Array:
        """The weight that each row stands for."""
        weights: Array = self.drawn.weights / _chance(self.drawn.rates * self.horizon)
        return weights

    def points(self, scaling: Scaling) -> Points:
        """Return the weighted rows, ready for passes."""
        return Points.of_rows(self.drawn.rows, self.weights, scaling)


def _chunk_rates(index: CenterIndex, sensitivity: Sensitivity, chunk: Chunk) -> Array:
    return sensitivity.rates(index.nearest(chunk), chunk.weights)


def _chunk_nearest(index: CenterIndex, chunk: Chunk) -> tuple[Array, Array, Array]:
    return *index.nearest(chunk), chunk.weights


def rate_from(pilot: Points, k: int, key: int) -> OnChunk[Array]:
    """Return a chunk function whose rates add up to about one over the data, as far as the pilot can tell."""
    centers = kmeans_plusplus(pilot, k, key)[0]
    parts = pilot.collect("assign", partial(_chunk_nearest, pilot.index(centers)))
    labels, squares, weights = map(np.concatenate, zip(*parts, strict=True))
    support = np.bincount(labels, minlength=k)
    masses = np.bincount(labels, weights, k)
    # A lone far row in the pilot stands for many that are not there. Without its centre, its kind gets high rates.
    trusted = support >= min(_MIN_SUPPORT, support.max())
    total_weight = capped_total(weights, len(weights) / 2)  # rows drawn by weight stand for equal weights, or their own
    sensitivity = Sensitivity.of(masses[trusted], total_weight, portable.dot(weights, squares))
    return partial(_chunk_rates, pilot.index(centers[trusted]), sensitivity)


def draw_sample(points: Points, pilot: Sample, k: int, smallest: int, largest: int, key: int) -> Sample:
    """Draw up to `largest` rows, rated by k rough centres. Every prefix from `smallest` rows on is fit for use."""
    rows = pilot.drawn.rows
    weights = pilot.weights
    horizon = horizon_for(largest)  # lets each chunk send only its share
    for attempt in range(_MAX_ROUNDS):
        rate = rate_from(Points.of_rows(rows, weights, points.scaling), k, subkey(key, "pilot", attempt))
        drawn = earliest(points, rate, subkey(key, attempt), largest + 1, horizon)
        sample = Sample.first(drawn, largest, horizon)
        head = sample.prefix(smallest)
        if head.horizon > smallest / 3:
            break
        # Far rows that the pilot missed crowd out the rest. Now that they are known, rate the rows again.
        rows = np.concatenate([rows, head.drawn.rows])
        weights = np.concatenate([weights, head.weights])
    return sample


class Kept(NamedTuple):
    """Some rows of a chunk, by their numbers in it, and the weights that they stand for."""

    rows: Array
    weights: Array


def _all_rows(chunk: Chunk) -> Kept:
    weights = chunk.mass()
    rows = np.flatnonzero(weights)
    return Kept(rows=rows, weights=weights[rows])


def _thinned(rate: OnChunk[Array], horizon: float, key: int, chunk: Chunk) -> Kept:
    """Return the rows of a chunk that arrive before `horizon`, weighted to stand for all."""
    rates = horizon * rate(chunk)
    rows = thinned_rows(chunk, rates, key)
    return Kept(rows=rows, weights=chunk.mass()[rows] / _chance(rates[rows]))


def sampler(points: Points, pilot: Sample, share: float, key: int) -> OnChunk[Kept]:
    """Return a chunk function that keeps about this share of all rows, and none without weight."""
    if share == 1:
        return _all_rows
    rate = rate_from(pilot.points(points.scaling), ROUGH_CENTERS, subkey(key, "pilot"))
    horizon = -points.n_rows * portable.log1p(-share)
    return partial(_thinned, rate, horizon, key)
