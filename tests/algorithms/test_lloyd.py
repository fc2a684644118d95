import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans

from mskm_dask import cost, d2_sample, kmeans_plusplus, lloyd, local_search
from tests import oracle


@given(st.integers(0, 99), st.sampled_from([0, 1e-4, 1e-2]), st.sampled_from([1, 3, 300]), st.booleans())
def test_matches_scikit_learn(seed, tol, max_iter, weighted):
    X = oracle.blobs(400, 3, seed=seed, spread=2)
    weights = np.random.default_rng(seed).random(400) if weighted else None
    theirs = KMeans(7, init=X[:7], tol=tol, max_iter=max_iter).fit(X, sample_weight=weights)
    ours = lloyd(X, X[:7], tol=tol, max_iter=max_iter, sample_weight=weights)
    np.testing.assert_allclose(ours.centers, theirs.cluster_centers_, atol=1e-10)
    assert ours.cost == pytest.approx(theirs.inertia_)
    assert len(ours.history) - 1 == theirs.n_iter_


def test_an_empty_cluster_moves_as_in_scikit_learn():
    X = oracle.blobs()
    start = np.concatenate([X[:3], np.full((1, 4), 1e3)])
    np.testing.assert_allclose(lloyd(X, start).centers, KMeans(4, init=start).fit(X).cluster_centers_)


def test_identical_centres_all_find_rows():
    X = oracle.blobs()
    assert len(set(oracle.squared(X, lloyd(X, np.zeros((6, 4))).centers).argmin(axis=1))) == 6


def test_weights_equal_repeats():
    X, weights = oracle.blobs(spread=2), np.arange(600) % 3
    weighted = lloyd(da.from_array(X, 100), X[:5], tol=0, sample_weight=da.from_array(weights, 77))
    np.testing.assert_allclose(weighted.centers, lloyd(np.repeat(X, weights, axis=0), X[:5], tol=0).centers)


CALLS = {
    "cost": lambda X, **more: cost(X, np.ones((2, 4)), **more),
    "d2_sample": lambda X, **more: d2_sample(X, np.ones((2, 4)), 3, **more),
    "kmeans_plusplus": lambda X, **more: kmeans_plusplus(X, 2, **more),
    "local_search": lambda X, **more: local_search(X, np.ones((2, 4)), **more),
    "lloyd": lambda X, **more: lloyd(X, np.ones((2, 4)), **more),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_bad_input_is_named(call):
    X = oracle.blobs()
    with pytest.raises(ValueError, match=r"weight of row 1 .* is -1"):
        call(X, sample_weight=1 - 2 * (np.arange(600) == 1))
    with pytest.raises(ValueError, match=r"0 sample.*\(0, 4\)"):
        call(X[:0])
    for value, word in ((np.nan, "NaN.*row 417, column 2.*omit"), (-np.inf, "inf.*row 417, column 2")):
        X[417, 2] = value
        with pytest.raises(ValueError, match=word):
            call(da.from_array(X, 100))


def test_more_clusters_than_rows_is_named():
    with pytest.raises(ValueError, match=r"n_samples=3 .* n_clusters=4"):
        kmeans_plusplus(np.eye(3), 4)
