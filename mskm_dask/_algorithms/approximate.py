"""Building an index for approximate labels, and widening it until nearly all labels are the nearest centres."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mskm_dask._kernels import portable
from mskm_dask._passes.draws import earliest
from mskm_dask._passes.index import CenterIndex
from mskm_dask._passes.index.dense import DenseIndex
from mskm_dask._passes.index.nearby import GroupedCenters, NearbyIndex
from mskm_dask._passes.points import Points
from mskm_dask._passes.sparse import row_spans
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array

ASSIGNMENTS = ("exact", "approximate")
FEWEST_CENTERS = 1024  # with fewer, the guides and a few groups take as long as all centres
EXACT = 0.0  # the width that stands for exact labels
_SAMPLE_ROWS = 4096
# The promise is 2% of the labels and 0.3% of the cost. The rest is for the sample's own error.
_MISSES = 0.014
_EXCESS_COST = 0.0017
_WIDTHS = 1 + np.cumprod([0.25] + [1.06] * 100)
_MOST_WORK = 0.6  # of what exact labels take
_WORK_ROWS = 96  # that tell the work
_SMALL_CLUSTER = 32  # rows


@dataclass(frozen=True, kw_only=True)
class Approximation:
    """An index, and how it was found to do."""

    index: CenterIndex
    width: float  # of the index, or EXACT
    agreement: float  # the share of the sample whose label is its nearest centre


def can_gain(k: int, *, sparse: bool = False) -> bool:
    """Say whether an approximate index might beat the exact one. That of sparse rows skips most work already."""
    return k >= FEWEST_CENTERS and not sparse


def exactly(exact: CenterIndex) -> Approximation:
    """Return the approximation that is none."""
    return Approximation(index=exact, width=EXACT, agreement=1.0)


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


def _grouped(exact: CenterIndex) -> GroupedCenters:
    """Group the centres. The groups follow from the centres, in any order, so none are stored."""
    assert isinstance(exact, DenseIndex)
    return GroupedCenters.of(exact, np.argsort(_shuffle_keys(exact.centers), kind="stable"))


def with_width(exact: CenterIndex, width: float) -> CenterIndex:
    """Build again the index that was found to need this width."""
    if width == EXACT or not can_gain(exact.k):
        return exact
    return NearbyIndex(_grouped(exact), width)


def _every_row(chunk: Chunk) -> Array:
    return np.ones(len(chunk.rows))


def draw_test_rows(points: Points, key: int) -> Points:
    """Draw the rows that an index is tried on, all with the same chance, in one pass."""
    drawn = earliest(points, _every_row, key, _SAMPLE_ROWS)
    return Points.of_rows(drawn.rows, drawn.weights, points.scaling)


def _chunk_squares(index: CenterIndex, chunk: Chunk) -> Array:
    return index.cheapest(chunk, 1).squares[:, 0]


def _squares(index: CenterIndex, sample: Points) -> Array:
    """Return each row's squared distance to the centre that an index finds. All indexes round it alike."""
    return np.concatenate(sample.collect("agreement", partial(_chunk_squares, index)))


def agreement(index: CenterIndex, points: Points) -> float:
    """Return the share of a sample of the rows whose label is its nearest centre, or one that is just as near."""
    if not isinstance(index, NearbyIndex):
        return 1.0
    sample = draw_test_rows(points, 0)
    return float(np.mean(_squares(index, sample) <= _squares(index.exact, sample)))


@dataclass(frozen=True, kw_only=True)
class _Trial:
    """Rows whose true squared distances an index must find, all but a few."""

    rows: Array
    weights: Array
    true_squares: Array
    find: Callable[[NearbyIndex, Chunk], Array]
    leniency: float  # multiplies the misses and the excess cost that pass

    def misses(self, index: NearbyIndex, tried: Array) -> tuple[Array, bool]:
        """Return those of some rows that an index gets wrong, and whether it passes if it gets all others right."""
        excess = self.find(index, Chunk(self.rows[tried])) - self.true_squares[tried]
        missed = tried[excess > 0]
        most_cost = self.leniency * _EXCESS_COST * portable.dot(self.weights, self.true_squares)
        most_misses = self.leniency * _MISSES * len(self.rows)
        return missed, len(missed) <= most_misses and portable.dot(self.weights[tried], excess) <= most_cost


def _rows_trial(exact: CenterIndex, sample: Points) -> _Trial:
    """Return the trial in which rows must find their nearest centres."""
    return _Trial(
        rows=np.concatenate([chunk.rows for chunk in sample.chunks]),
        weights=np.concatenate([chunk.mass() for chunk in sample.chunks]),
        true_squares=_squares(exact, sample),
        find=_chunk_squares,
        leniency=1.0,
    )


def _centers_trial(groups: GroupedCenters, count: int, leniency: float) -> _Trial:
    """Return the trial in which some centres must find their nearest others, which is harder than for most rows."""
    exact = groups.exact
    rows = exact.scaling.undo(exact.centers[groups.order[-count:]])
    sample = Points.of_rows(rows, np.empty(0), exact.scaling)
    true_squares = sample.collect("agreement", lambda chunk: exact.cheapest(chunk, 2).squares[:, 1])
    return _Trial(
        rows=rows,
        weights=np.ones(len(rows)),
        true_squares=np.concatenate(true_squares),
        find=lambda index, chunk: index.neighbours(chunk).squares[:, 1],
        leniency=leniency,
    )


def _widened(groups: GroupedCenters, trial: _Trial, least_width: float = 0) -> tuple[NearbyIndex, int] | None:
    """Return the narrowest index that passes a trial, and its misses; or None if that would gain too little."""
    d = trial.rows.shape[1]
    most_work = _MOST_WORK * groups.exact.k * (d + 8) / (d + 32)  # a probed centre costs more than one of all
    everyone = np.arange(len(trial.rows))
    missed = everyone
    for width in _WIDTHS[least_width <= _WIDTHS].tolist():
        index = NearbyIndex(groups, width)
        if index.work(Chunk(trial.rows[:_WORK_ROWS])) > most_work:
            return None
        missed, passed = trial.misses(index, missed)  # a wider index seldom loses what a narrower has found
        if passed:
            missed, passed = trial.misses(index, everyone)
        if passed:
            return index, len(missed)
    return None


def tuned_on_rows(exact: CenterIndex, sample: Points, n_rows: int) -> Approximation:
    """Return the quickest index that agrees well enough on a sample of the `n_rows` that the centres were fitted to."""
    groups = _grouped(exact)
    least_width = 0.0
    rows_per_cluster = n_rows / exact.k
    if rows_per_cluster < _SMALL_CLUSTER:
        # Such rows lie almost on their centres, and tell little about new rows. The centres stand in for those.
        found = _widened(groups, _centers_trial(groups, _SAMPLE_ROWS // 2, 1 + rows_per_cluster / 4))
        if found is None:
            return exactly(exact)
        least_width = found[0].width
    found = _widened(groups, _rows_trial(exact, sample), least_width)
    if found is None:
        return exactly(exact)
    index, n_missed = found
    return Approximation(index=index, width=index.width, agreement=1 - n_missed / sample.n_rows)


def tuned_on_centers(exact: CenterIndex) -> CenterIndex:
    """Return an index for centres that come without rows."""
    if not can_gain(exact.k):
        return exact
    groups = _grouped(exact)
    found = _widened(groups, _centers_trial(groups, _SAMPLE_ROWS, 1.0))
    return found[0] if found else exact
