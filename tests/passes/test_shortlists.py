import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mskm_dask import MultiSwapKMeans
from mskm_dask._passes import shortlists
from mskm_dask._passes.points import Points
from mskm_dask._types.scaling import Scaling
from tests import oracle


@given(
    n=st.integers(1, 300),
    d=st.integers(1, 20),
    k=st.integers(1, 40),
    offset=st.sampled_from([0, 1e7]),
    scale=st.sampled_from([1e-25, 1, 1e30]),
    seed=st.integers(0, 99),
)
def test_a_renewal_is_exact_and_later_passes_keep_to_the_lists(n, d, k, offset, scale, seed):
    rng = np.random.default_rng(seed)
    X, weights = scale * (rng.normal(size=(n, d)) + offset * rng.choice([-1, 1], (n, 1))), rng.random(n) + 0.1
    centers, lists = X[:k], shortlists.Shortlists(Points.of_rows(X, weights, Scaling.identity(d)))
    assert lists.assign(centers).cost == pytest.approx(oracle.cost(X, centers, weights), rel=1e-12, abs=0)
    assert lists.exact
    moved = centers + scale * rng.normal(size=centers.shape)
    distances, stored = oracle.squared(X, moved), lists._lists[0]
    least = distances.min(axis=1)
    listed = np.where(stored[:, 0] < 0, least, np.take_along_axis(distances, stored, axis=1).min(axis=1))
    assert lists.assign(moved).cost == pytest.approx(weights @ listed, rel=1e-12, abs=0)
    assert not lists.exact


def test_rows_that_float32_cannot_rank_see_every_centre():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3)) + rng.choice([-1e7, 1e7], (2000, 1))
    lists = shortlists.Shortlists(Points.of_rows(X, np.ones(2000), Scaling.identity(3)))
    lists.assign(X[:60])
    assert lists.assign(X[:60] + 0.5).cost == pytest.approx(oracle.cost(X, X[:60] + 0.5), rel=1e-12)
    assert not lists.exact


def test_a_list_has_the_best_of_the_four_best_groups():
    X = np.random.default_rng(0).normal(size=(200, 6))
    lists = shortlists.Shortlists(Points.of_rows(X, np.ones(200), Scaling.identity(6)))
    lists.assign(X[:40])
    groups = oracle.squared(X, X[:40]).reshape(200, 10, 4)
    best = np.argsort(groups.min(axis=2), axis=1)[:, :4]
    np.testing.assert_array_equal(lists._lists[0], 4 * best + np.take_along_axis(groups.argmin(axis=2), best, axis=1))


def test_a_fit_on_shortlists_is_as_good_and_does_not_depend_on_the_chunks(monkeypatch):
    X, model = oracle.blobs(12_000, 64, 200, spread=0.7), MultiSwapKMeans(128, random_state=0)
    centers, cost, stages = model.fit(X).cluster_centers_, model.inertia_, model._fitted.stages
    assert stages[-2].cost == pytest.approx(stages[-1].history[0], rel=1e-12)  # a search ends on an exact cost
    np.testing.assert_allclose(model.fit(da.from_array(X, (5000, 64))).cluster_centers_, centers, atol=1e-9)
    monkeypatch.setattr(shortlists, "_MIN_CENTERS", 10**6)
    assert cost != model.fit(X).inertia_
    assert cost <= 1.003 * model.inertia_
