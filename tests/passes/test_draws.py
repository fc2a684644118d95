import itertools

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from mskm_dask import d2_sample, kmeans_plusplus
from mskm_dask._passes.draws import earliest, weight_rate
from mskm_dask._passes.points import SourcePoints
from mskm_dask._read.opening import open_source
from mskm_dask._runtime import blocks
from tests import oracle


@pytest.fixture(autouse=True)
def _tiny_blocks(monkeypatch):
    """Small chunks would be joined into one task."""
    monkeypatch.setattr(blocks, "MIB", 64)


def assert_follows(indices, shares):
    counts = np.bincount(indices, minlength=len(shares))
    assert not counts[shares == 0].any()
    assert chisquare(counts[shares > 0], shares[shares > 0] / shares.sum() * len(indices)).pvalue > 1e-3


def test_draws_follow_weighted_costs_across_uneven_chunks():
    X, weights = oracle.blobs(60, 2, spread=2), np.arange(60) % 4
    rows, indices = d2_sample(
        da.from_array(X, ((1, 0, 40, 7, 12), 2)), X[:3], 50_000, sample_weight=weights, random_state=0
    )
    np.testing.assert_array_equal(rows, X[indices])
    assert_follows(indices, oracle.squared(X, X[:3]).min(axis=1) * weights)


def test_draws_of_one_call_are_independent():
    X = np.array([[1.0], [2.0], [3.0]])
    pairs = np.array([d2_sample(X, [[0]], 2, random_state=seed)[1] for seed in range(2000)])
    assert_follows(pairs @ [3, 1], np.outer(X**2, X**2).ravel())


def test_rows_at_hand_are_fetched_by_their_positions():
    X = oracle.blobs(30_000, 64)
    X[::5, 0] = np.nan
    drawn = earliest(SourcePoints(open_source(X), omit=True).gathered(), weight_rate, 0, 20_000)
    assert len(set(drawn.positions)) == 20_000
    np.testing.assert_array_equal(drawn.rows, X[drawn.positions])


@given(st.lists(st.integers(0, 80), min_size=1, max_size=8).filter(lambda sizes: sum(sizes) > 5), st.integers(0, 99))
def test_chunks_do_not_change_the_draw(sizes, seed):
    X = oracle.blobs(sum(sizes), 3)
    chunked = da.from_array(X, (tuple(sizes), (2, 1)))
    for draw in (
        lambda data: d2_sample(data, X[:2], 9, random_state=seed),
        lambda data: kmeans_plusplus(data, 5, random_state=seed),
    ):
        np.testing.assert_array_equal(draw(chunked)[1], draw(X)[1])


def test_without_any_cost_rows_are_drawn_by_weight():
    assert set(d2_sample(np.ones((4, 1)), [[1]], 50, sample_weight=[0, 1, 0, 1], random_state=0)[1]) == {1, 3}


def test_seeding_has_the_distribution_of_sequential_kmeans_plusplus():
    X, weights = np.array([[0.0], [1.0], [2.5], [4.0]]), np.array([1, 2, 1, 0.5])
    shares = np.zeros((4, 4, 4))
    for a, b, c in itertools.permutations(range(4), 3):
        second, third = (weights * oracle.squared(X, X[chosen]).min(axis=1) for chosen in ([a], [a, b]))
        shares[a, b, c] = weights[a] * second[b] / second.sum() * third[c] / third.sum()
    drawn = np.array([kmeans_plusplus(X, 3, sample_weight=weights, random_state=seed)[1] for seed in range(2500)])
    assert_follows(drawn @ [16, 4, 1], shares.ravel())


def test_local_trials_lower_the_cost():
    X = oracle.blobs(500, 2, 20)
    costs = [
        np.mean([oracle.cost(X, kmeans_plusplus(X, 20, n_local_trials=t, random_state=s)[0]) for s in range(8)])
        for t in (1, 8)
    ]
    assert costs[1] < 0.9 * costs[0]


def test_k_equal_to_n_takes_every_row_even_with_duplicates():
    with pytest.warns(UserWarning, match="only 3 distinct rows"):
        indices = kmeans_plusplus(np.repeat(np.eye(3), 2, axis=0), 6, random_state=0)[1]
    assert sorted(indices) == list(range(6))
