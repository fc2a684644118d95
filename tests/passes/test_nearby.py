"""Shortlists of nearby centres, in each precision."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from mskm_dask._passes.nearby import Nearby, grouped
from mskm_dask._passes.precisions import BYTES, FLOATS, SHORTS
from tests import oracle


@settings(max_examples=30)
@given(
    seed=st.integers(0, 999), d=st.sampled_from([8, 24, 512, 4096]), kind=st.sampled_from(["normal", "ones", "spike"])
)
def test_scores_of_bytes_are_the_exact_products_of_their_integers(seed, d, kind):
    """Equal and opposite vectors have the largest sums, and large features the largest pairs of products."""
    rng = np.random.default_rng(seed)
    rows = {"normal": rng.normal(size=(8, d)), "ones": np.ones((8, d)), "spike": np.eye(8, d) + np.eye(8, d, 1)}[kind]
    rows = (rows * rng.uniform(0.5, 2, (8, 1))).astype("f4")
    centers = np.concatenate([rows, -rows])
    nearby = Nearby(centers, 1e9)
    assert nearby.precision is BYTES
    ours, theirs = BYTES.rows(rows), BYTES.centers(centers)
    products = (ours.values.view("u1").astype(int) - 128) @ theirs.values[:, 1:].copy().view("i1").astype(int).T
    expected = products * ours.scales[:, None] * theirs.scales + ours.norms[:, None] + theirs.norms
    found = nearby.panels.shortlists(ours, 1, 16)
    assert (np.sort(found.centers) == np.arange(16)).all()
    np.testing.assert_allclose(found.squares, np.sort(expected), atol=1e-5 * theirs.norms.max())


@pytest.mark.parametrize(("spread", "precision"), [(1, BYTES), (8, SHORTS), (1000, FLOATS)])
def test_tighter_clusters_get_finer_scores(spread, precision):
    rng = np.random.default_rng(0)
    modes = spread * rng.normal(size=(20, 64))
    rows, centers = ((modes[rng.integers(20, size=n)] + rng.normal(size=(n, 64))).astype("f4") for n in (900, 500))
    squares = cdist(rows, centers, "sqeuclidean")
    nearby = Nearby(centers, squares.min(axis=1).mean())
    assert nearby.precision is precision
    listed = np.take_along_axis(squares, nearby.shortlists(rows, 3).centers, axis=1)
    assert listed.min(axis=1).sum() < 1.001 * squares.min(axis=1).sum()


def test_a_narrow_index_keeps_its_recall_and_misses_no_far_row():
    X = oracle.blobs(5000, 32, 300, spread=0.8).astype("f4")
    X[-50:] *= 300
    rows, centers = X[2000:], np.concatenate([X[:2000], X[-50:] + 30])
    squares = cdist(rows, centers, "sqeuclidean")
    row_cost = np.median(squares.min(axis=1))
    nearby = Nearby(centers, row_cost, grouped(centers, row_cost, 0))
    nearby.narrow(rows[:500], 0.97, 999)
    found = nearby.shortlists(rows, 3).centers == squares.argmin(axis=1)[:, None]
    assert nearby.probes < nearby.n_groups / 2
    assert found.any(axis=1).mean() > 0.94
    assert found[-50:, 0].all()
    np.testing.assert_array_equal(nearby.shortlists(rows[7:9], 3).centers, nearby.shortlists(rows, 3).centers[7:9])
