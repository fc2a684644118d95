"""The passes that skip rows, against passes that look at all."""

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mskm_dask import MultiSwapKMeans
from mskm_dask._passes.points import Points
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._search.dense import bounds
from mskm_dask._types.scaling import Scaling
from tests import oracle


def passes_over(X, weights, centers):
    halves = [Chunk(X[at], weights[at]) for at in (slice(len(X) // 3), slice(len(X) // 3, None))]
    return bounds.passes_for(Points.on_driver(halves, Scaling.identity(X.shape[1])), centers)


@given(
    st.integers(0, 99),
    st.integers(2, 20),
    st.integers(1, 11),
    st.sampled_from([("f4", 1e-20), ("f4", 1e20), ("f8", 1), ("f8", 1e100)]),
)
def test_with_the_whole_bound_the_totals_are_those_of_the_nearest_centres(seed, d, k, kind):
    rng, (dtype, scale) = np.random.default_rng(seed), kind
    X, weights = (scale * (5 + rng.normal(size=(700, d)))).astype(dtype), rng.integers(3, size=700).astype(float)
    centers = X[:k].astype(float)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bounds, "_EASE", 1.0), patch.setattr(bounds, "_TINY", 0)
        passes = passes_over(X, weights, centers)
        for _ in range(4):
            found, labels = passes.assign(centers), oracle.squared(X, centers).argmin(axis=1)
            assert found.cost == pytest.approx(oracle.cost(X, centers, weights), rel=1e-4)
            np.testing.assert_allclose(found.weights, np.bincount(labels, weights, k), atol=2)
            np.testing.assert_allclose(found.residuals.sum(axis=0) + found.weights @ centers, weights @ X, rtol=1e-9)
            centers = centers + 0.02 * scale * rng.normal(size=centers.shape)


def test_most_rows_are_skipped_and_a_cost_is_never_too_low():
    X = oracle.blobs(5000, 3, 9)
    passes = passes_over(X, np.ones(5000), centers := X[:9])
    for _ in range(8):
        found = passes.assign(centers)
        assert 1 - 1e-12 <= found.cost / oracle.cost(X, centers) < 1.01
        centers = found.means(centers, slice(None))
    assert sum(part.looked_at for part in passes._parts) < 0.25 * len(X)


def test_clusters_too_tight_for_float32_are_still_told_apart():
    X = np.concatenate([1e12 * side + oracle.blobs(300, 2, 3, spread=30) for side in (-1, 0, 1)])
    assert MultiSwapKMeans(9, random_state=0).fit(X).inertia_ < 1.1 * X.size


@pytest.mark.parametrize("weight", [0, 1e-80])
def test_a_fill_value_with_next_to_no_weight_changes_nothing(weight):
    X = oracle.blobs(600, 4, 8).astype("f4")
    clean = MultiSwapKMeans(8, random_state=0).fit(X[20:]).inertia_
    X[:20, 1] = 1e30
    weights = np.where(np.arange(600) < 20, weight, 1.0)
    assert MultiSwapKMeans(8, random_state=0).fit(X, sample_weight=weights).inertia_ == pytest.approx(clean, rel=1e-3)


def test_a_row_leaves_a_small_cluster_by_hartigans_rule():
    """4 is nearest to the mean 2 only because it pulls that towards itself."""
    X, centers = np.array([[0.0], [4], [6.5], [6.5], [6.5]]), np.array([[2.0], [6.5]])
    found = passes_over(X, np.ones(5), centers).assign(centers)
    np.testing.assert_allclose(found.means(centers, slice(None)), [[0], [X[1:].mean()]], atol=1e-12)


def test_draws_follow_the_cost():
    X, weights = np.arange(6.0)[:, None], np.array([9.0, 4, 0, 1, 2, 1])
    rows, hosts = passes_over(X, weights, X[:1]).survey(X[:1], None).draw(0, 20_000)
    costs = weights * X[:, 0] ** 2
    np.testing.assert_allclose(np.bincount(rows[:, 0].astype(int)) / 20_000, costs / costs.sum(), atol=0.01)
    assert not hosts.any()


def test_threads_change_no_bit():
    X, found = oracle.blobs(60_000, 30, 40, spread=0.7), set()
    for threads in (1, 2, 5):
        with dask.config.set(num_workers=threads):
            found.add(MultiSwapKMeans(30, random_state=0).fit(X).cluster_centers_.tobytes())
    assert len(found) == 1


def test_helper_threads_keep_the_order_and_pass_on_errors():
    assert side_by_side(abs, range(0, -50, -1), 4) == list(range(50))
    with pytest.raises(ZeroDivisionError):
        side_by_side(lambda i: 1 / (i - 7), range(50), 4)
