"""A weighted sample that stands in for the data: sensitivity sampling, after Feldman and Langberg (2011).

Rough centres from a pilot sample rate each row by its cost and by how small its cluster is. One pass then
draws rows by those rates. A row's weight is divided by its chance of being drawn, so costs on the sample
estimate costs on the data, and a far row, which is certain to be drawn, keeps its own weight.
"""

import math
from functools import partial

import numpy as np

from mskm_dask._algorithms.seeding import kmeans_plusplus
from mskm_dask._geometry.lens import Lens
from mskm_dask._passes.assignment import nearest, ready
from mskm_dask._passes.draws import Arrivals, earliest, subkey, thinned_rows
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.held import Held
from mskm_dask._runtime.points import OnChunk, Points, itself
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

BY_COST, BY_CLUSTER, BY_WEIGHT = 0.4, 0.2, 0.4  # shares of the sample
_MIN_SUPPORT = 4  # pilot rows that a cluster needs before its estimated weight is believed
_MAX_ROUNDS = 3
ROUGH_CENTERS = 64  # that rate the rows of a held sample; as many as k would cost a whole exact pass


def pilot_size(k: int, n_features: int) -> int:
    return max(16 * k, min(2048, 2**22 // n_features))


class Sample:
    """Rows in order of arrival. Every prefix is a sample too, so one draw serves all sizes."""

    def __init__(self, drawn: Arrivals, horizon: float) -> None:
        self.drawn, self.horizon = drawn, horizon  # every row that arrives before the horizon is here

    @classmethod
    def first(cls, drawn: Arrivals, size: int, horizon: float = np.inf) -> "Sample":
        if len(drawn.times) <= size:
            return cls(drawn, horizon)
        return cls(drawn.take(slice(size)), float(drawn.times[size]))

    def prefix(self, size: int) -> "Sample":
        return Sample.first(self.drawn, size, self.horizon)

    @property
    def weights(self) -> Array:
        weights: Array = self.drawn.weights / -np.expm1(-self.drawn.rates * self.horizon)
        return weights

    def points(self, scaling: Scaling) -> Points:
        return Points.of_rows(self.drawn.rows, self.weights, scaling)


def _sensitivity(centers: Array, per_cost: float, per_cluster: Array, chunk: Chunk, lens: Lens) -> Array:
    labels, rates = nearest(chunk, lens, centers)
    rates *= per_cost
    rates += per_cluster.take(labels)
    return rates * chunk.weights if len(chunk.weights) else rates


def _rate(pilot: Points, k: int, key: int) -> partial[Array]:
    """Rates that add up to about one over the data, as far as the pilot can tell."""
    centers = kmeans_plusplus(pilot, k, key)[0]
    given = ready(pilot, centers)
    found = pilot.collect("assign", lambda chunk, lens: (*nearest(chunk, lens, given), chunk.weights))
    labels, distances, weights = map(np.concatenate, zip(*found, strict=True))
    support, masses = np.bincount(labels, minlength=k), np.bincount(labels, weights, k)
    # A lone far row in the pilot stands for many that are not there. Without its centre, its kind gets high rates.
    trusted = support >= min(_MIN_SUPPORT, support.max())
    spread = np.ptp(centers, axis=0) @ np.ptp(centers, axis=0) + 1e-100
    cost = max(weights @ distances, 1e-18 * spread * masses.sum())
    per_cluster = BY_CLUSTER / (trusted.sum() * masses[trusted]) + BY_WEIGHT / masses.sum()
    return partial(_sensitivity, ready(pilot, centers[trusted]), BY_COST / cost, per_cluster)


def draw_sample(points: Points, pilot: Sample, k: int, smallest: int, largest: int, key: int) -> Sample:
    """A sample of up to `largest` rows, of which every prefix from `smallest` rows on is fit for use."""
    rows, weights = pilot.drawn.rows, pilot.weights
    for attempt in range(_MAX_ROUNDS):
        rate = _rate(Points.of_rows(rows, weights, points.scaling), k, subkey(key, "pilot", attempt))
        horizon = 1.25 * largest + 32  # lets each chunk send only its share
        sample = Sample.first(earliest(points, rate, subkey(key, attempt), largest + 1, horizon), largest, horizon)
        head = sample.prefix(smallest)
        if head.horizon > smallest / 3:
            break
        # Far rows that the pilot missed crowd out the rest. Now that they are known, rate the rows again.
        rows, weights = np.concatenate([rows, head.drawn.rows]), np.concatenate([weights, head.weights])
    return sample


def _thinned(rate: OnChunk[Array], horizon: float, key: int, chunk: Chunk, lens: Lens) -> Chunk:
    rates = horizon * rate(chunk, lens)
    kept = thinned_rows(chunk, rates, key)
    weights = chunk.mass()[kept] / -np.expm1(-rates[kept])
    return Chunk(chunk.rows.take(kept, axis=0), weights, chunk.start, chunk.positions(kept) - chunk.start, chunk.size)


def hold_sample(points: Points, pilot: Sample, share: float, nbytes: int, key: int) -> Held:
    """About this share of the rows, which take `nbytes` in all, left where they were read."""
    if share == 1:
        return Held(points, itself, 0 if points.kept_bytes else nbytes)
    rate = _rate(pilot.points(points.scaling), ROUGH_CENTERS, subkey(key, "pilot"))
    horizon = -points.n_rows * math.log1p(-share)
    return Held(points, partial(_thinned, rate, horizon, key), max(1, round(share * nbytes)))
