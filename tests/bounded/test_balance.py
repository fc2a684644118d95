"""Labels for fixed centres, against SciPy's solvers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from mskm_dask._bounded.balance import Goal, balance, better_prices, final_goal
from mskm_dask._bounded.border import find_border
from mskm_dask._bounded.bounds import Bounds
from mskm_dask._bounded.priced import PricedIndex, grain_for
from mskm_dask._passes.assignment import assign, assign_each
from mskm_dask._passes.points import Points
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types.scaling import Scaling
from tests.bounded.oracle import cheapest_within, uneven

SHAPES = {
    "plain": lambda X, rng: X,
    "far apart": lambda X, rng: X + 100 * (rng.random((len(X), 1)) < 0.25),
    "on a lattice": lambda X, rng: X.round(),
    "two values": lambda X, rng: 0 * X + (rng.random((len(X), 1)) < 0.1),
    "all equal": lambda X, rng: 0 * X + 3,
    "heavy tails": lambda X, rng: np.exp(3 * X),
}
WEIGHTS = {
    "ones": lambda n, rng: np.ones(n),
    "counts": lambda n, rng: np.append(1.0, rng.integers(0, 5, n - 1)),
    "real": lambda n, rng: rng.lognormal(size=n),
}


def start(X, weights, centers, n_chunks=3):
    parts = np.array_split(np.arange(len(X)), n_chunks)
    points = Points.on_driver([Chunk(X[at], weights[at], int(at[0])) for at in parts], Scaling.identity(X.shape[1]))
    free = assign(points, centers)
    prices = np.zeros(len(centers))
    return points, PricedIndex(points.index(centers), prices, grain_for(centers, free.weights, free.costs, prices))


def check(X, weights, centers, labels, bounds):
    """Returns the cost."""
    sizes = np.bincount(labels, weights, len(centers))
    assert sizes.max() < bounds.high + weights.max()
    assert sizes.min() > bounds.low - weights.max()
    return (weights * np.square(X - centers[labels]).sum(axis=1)).sum()


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from(list(SHAPES)),
    weighting=st.sampled_from(list(WEIGHTS)),
    low=st.sampled_from([0, 0.7, 1]),
    high=st.sampled_from([1, 1.2, 50]),
)
def test_labels_meet_the_bounds_at_the_least_cost(seed, shape, weighting, low, high):
    rng = np.random.default_rng(seed)
    n, k, d = rng.integers(20, 150), rng.integers(1, 18), rng.choice([1, 2, 8])
    X = SHAPES[shape](rng.normal(size=(n, d)), rng)
    weights = WEIGHTS[weighting](n, rng)
    centers = X[rng.choice(n, k, replace=False)] + rng.integers(2) * rng.normal(size=(k, d))
    bounds = Bounds(low, high).times(weights.sum() / k)
    points, index = start(X, weights, centers)
    found = balance(points, index, bounds, final_goal(k, n))
    labels = assign_each(points, [found.index], labelled=True)[0].labels
    cost = check(X, weights, centers, labels, bounds)
    assert cost <= 1.0002 * cheapest_within(cdist(X, centers, "sqeuclidean"), weights, *bounds) + 1e-9


@pytest.mark.parametrize("weighting", ["ones", "real"])
@pytest.mark.parametrize("shape", list(SHAPES))
def test_a_border_of_few_rows_does_as_well_as_all_rows(shape, weighting):
    rng = np.random.default_rng(1)
    X = SHAPES[shape](rng.normal(size=(6000, 2)), rng)
    weights = WEIGHTS[weighting](len(X), rng)
    centers = X[:8].copy()
    bounds = Bounds(1, 1).times(weights.sum() / 8)
    points, index = start(X, weights, centers, n_chunks=9)
    costs = []
    for goal in (final_goal(8, len(X)), Goal(gap=5e-4, passes=30, border_rows=600)):
        found = balance(points, index, bounds, goal)
        costs.append(check(X, weights, centers, assign_each(points, [found.index], labelled=True)[0].labels, bounds))
    assert not found.border.complete
    assert costs[1] <= 1.001 * costs[0] + 1e-9


def test_the_bounds_are_met_even_if_the_prices_never_are_right():
    X = uneven(3000, 2)
    weights = np.ones(len(X))
    points, index = start(X, weights, X[:10].copy())
    found = balance(points, index, Bounds(300, 300), Goal(gap=0, passes=1, border_rows=100))
    assert assign(points, found.index).weights.tolist() == [300] * 10


def test_a_border_is_bounded_and_its_rows_stand_for_all():
    X = uneven(40_000, 3)
    points, index = start(X, np.ones(len(X)), X[:5].copy(), n_chunks=21)
    border = find_border(points, index, np.inf, 4000)
    assert 3000 < len(border.rows.labels) <= 4000
    assert border.sizes.tolist() == np.bincount(cdist(X, X[:5]).argmin(axis=1)).tolist()
    assert border.estimated_weights().sum() == pytest.approx(len(X), rel=0.15)
    two = np.sort(cdist(X, X[:5], "sqeuclidean"), axis=1)[:, :2]
    assert np.isin(np.argsort(two[:, 1] - two[:, 0])[:50], border.rows.positions).all()


def test_a_cluster_that_is_too_large_brings_enough_rows_to_part_with():
    X = np.random.default_rng(0).normal(size=(20_000, 8))
    centers = X[:40] / np.linalg.norm(X[:40], axis=1, keepdims=True)
    centers[0] = 0
    X[::10] *= 0.1
    points, index = start(X, np.ones(len(X)), centers, n_chunks=8)
    largest = np.bincount(cdist(X, centers).argmin(axis=1)).max()
    border = find_border(points, index, largest - 300, 2000)
    assert len(border.rows.labels) <= 2000
    assert np.bincount(border.rows.labels)[border.sizes.argmax()] >= 300


def test_a_price_falls_no_further_than_the_border_can_see():
    """In many dimensions the origin is nearest to most rows. At too high a price, no row has it among its choices."""
    X = np.random.default_rng(0).standard_normal((8000, 64))
    centers = np.concatenate([np.zeros((1, 64)), 0.7 * X[:39]])
    prices = np.append(40.0, np.zeros(39))
    points = Points.of_rows(X, np.empty(0), Scaling.identity(64))
    index = PricedIndex(points.index(centers), prices, 2.0**-20)
    border = find_border(points, index, 600, 1000)
    assert not border.complete
    assert border.sizes[0] == 0
    better = better_prices(border, index, Bounds(0, 600))
    assert better[0] < prices[0]
    assert np.count_nonzero((cdist(X, centers, "sqeuclidean") + better).argmin(axis=1) == 0) <= 600
