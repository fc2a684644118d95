"""Building an index for approximate labels, and widening it until nearly all labels are the nearest centres."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mskm_dask._kernels import portable
from mskm_dask._passes.assignment import assign_each
from mskm_dask._passes.draws import earliest
from mskm_dask._passes.index import CenterIndex
from mskm_dask._passes.index.dense import DenseIndex
from mskm_dask._passes.index.probed import Groups, ProbedIndex
from mskm_dask._passes.points import Points
from mskm_dask._passes.sparse import row_spans
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

FEWEST_CENTERS = 1024  # with fewer, the guides and a few groups take as long as all centres
EXACT = 0  # the probes of an index that has none
_SAMPLE_ROWS = 4096
# The promise is 2% of the labels and 0.3% of the cost. The rest is for the sample's own error.
_MISSES = 0.014
_EXCESS_COST = 0.0022
_WIDENING = 1.15
_MOST_WORK = 0.6  # of what exact labels take
_GUIDE_STEPS = 4
_CENTERS_PER_GUIDE = 64  # that the guides are fitted to, at most


@dataclass(frozen=True, kw_only=True)
class Approximation:
    """An index, and how it was found to do."""

    index: CenterIndex
    probes: int  # the groups that a row meets, or EXACT
    agreement: float  # the share of the sample whose label is its nearest centre


def can_gain(k: int, *, sparse: bool = False) -> bool:
    """Say whether an approximate index might beat the exact one. That of sparse rows skips most work already."""
    return k >= FEWEST_CENTERS and not sparse


def exactly(exact: CenterIndex) -> Approximation:
    """Return the approximation that is none."""
    return Approximation(index=exact, probes=EXACT, agreement=1.0)


def _shuffle_keys(centers: Array) -> Array:
    """Return a number for each centre that looks random, and depends on the centre alone."""
    direction = np.random.default_rng(0).random(int(centers.shape[1]))
    products = [portable.row_dots(centers[at], direction) for at in row_spans(*centers.shape)]
    bits = np.concatenate(products).view(np.uint64)
    return np.asarray((bits ^ bits >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15))


def same_centers(centers: Array, others: Array) -> bool:
    """Say whether two sets of centres differ at most in their order."""
    if centers is others:
        return True
    return np.array_equal(np.sort(_shuffle_keys(centers)), np.sort(_shuffle_keys(others)))


def _grouped(exact: CenterIndex) -> Groups:
    """Group the centres by a short k-means. The groups follow from the centres, in any order, so none are stored."""
    assert isinstance(exact, DenseIndex)
    centers = exact.centers
    identity = Scaling.identity(centers.shape[1])
    count = math.isqrt(16 * exact.k)
    order = np.argsort(_shuffle_keys(centers), kind="stable")
    guides = centers[order[:count]].astype(np.float64)
    some = Points.of_rows(centers[order[: _CENTERS_PER_GUIDE * count]], np.empty(0), identity)
    for _ in range(_GUIDE_STEPS):
        (clusters,) = assign_each(some, [guides])
        guides = guides + clusters.residuals / np.maximum(clusters.weights, 1)[:, None]
    everyone = Points.of_rows(centers, np.empty(0), identity)
    labels = np.concatenate(everyone.collect("group", everyone.index(guides).labels))
    used, group_of = np.unique(labels, return_inverse=True)
    return Groups(exact, guides[used], group_of.astype(np.int32))


def with_probes(exact: CenterIndex, probes: int) -> CenterIndex:
    """Build again the index that was found to need so many probes."""
    if probes == EXACT or not can_gain(exact.k):
        return exact
    return ProbedIndex(_grouped(exact), probes)


def _every_row(chunk: Chunk) -> Array:
    return np.ones(len(chunk.rows))


def draw_test_rows(points: Points, key: int) -> Points:
    """Draw the rows that an index is tried on, all with the same chance, in one pass."""
    drawn = earliest(points, _every_row, key, _SAMPLE_ROWS)
    return Points.of_rows(drawn.rows, drawn.weights, points.scaling)


def _last_of(index: CenterIndex, m: int) -> Callable[[Chunk], Array]:
    """Return a chunk function for the squared distance to the m-th centre that an index finds."""
    return lambda chunk: index.cheapest(chunk, m).squares[:, -1]


def _found_squares(index: CenterIndex, sample: Points, m: int) -> Array:
    """Return each row's squared distance to the m-th centre that an index finds."""
    return np.concatenate(sample.collect("agreement", _last_of(index, m)))


def agreement(index: CenterIndex, points: Points) -> float:
    """Return the share of a sample of the rows whose label is its nearest centre, or one that is just as near."""
    if not isinstance(index, ProbedIndex):
        return 1.0
    sample = draw_test_rows(points, 0)
    return float(np.mean(_found_squares(index, sample, 1) <= _found_squares(index.exact, sample, 1)))


def _widen(exact: CenterIndex, sample: Points, m: int, allowance: float) -> Approximation:
    """Find the fewest probes that get the sample's m-th nearest centres right, within a share of the usual limits."""
    rows = np.concatenate([chunk.rows for chunk in sample.chunks])
    weights = np.concatenate([chunk.mass() for chunk in sample.chunks])
    true_squares = _found_squares(exact, sample, m)
    cost = portable.dot(weights, true_squares)
    groups = _grouped(exact)
    d = sample.n_features
    most_work = _MOST_WORK * exact.k * (d + 8) / (d + 32)  # a probed centre costs more than one of all
    missed = np.arange(len(rows))
    probes = 2
    while probes < len(groups.guides):
        index = ProbedIndex(groups, probes)
        if index.work(Chunk(rows[:128])) > most_work:
            break
        # More probes keep what fewer have found, so only the misses are tried again.
        excess = _last_of(index, m)(Chunk(rows[missed])) - true_squares[missed]
        excess_cost = portable.dot(weights[missed], excess)
        missed = missed[excess > 0]
        if len(missed) <= allowance * _MISSES * len(rows) and excess_cost <= allowance * _EXCESS_COST * cost:
            found = _found_squares(index, sample, m)
            return Approximation(index=index, probes=probes, agreement=float(np.mean(found <= true_squares)))
        probes = math.ceil(probes * _WIDENING)
    return exactly(exact)


def tuned_on_rows(exact: CenterIndex, sample: Points, n_rows: int) -> Approximation:
    """Return the quickest index that agrees well enough on a sample of the `n_rows` that the centres were fitted to."""
    # A row of a small cluster has pulled its centre close, and finds it more easily than a new row will.
    unfitted = max(1 - exact.k / n_rows, 0.5)
    return _widen(exact, sample, 1, unfitted * unfitted)


def tuned_on_centers(exact: CenterIndex) -> CenterIndex:
    """Return an index for centres that come without rows. Each of a sample of them must find its nearest other."""
    if not can_gain(exact.k):
        return exact
    assert isinstance(exact, DenseIndex)
    some = exact.centers[np.argsort(_shuffle_keys(exact.centers), kind="stable")[-_SAMPLE_ROWS:]]
    sample = Points.of_rows(exact.scaling.undo(some), np.empty(0), exact.scaling)
    return _widen(exact, sample, 2, 1.0).index
