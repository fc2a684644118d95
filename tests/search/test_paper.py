import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mskm_dask import MultiSwapKMeans, d2_sample, kmeans_plusplus, local_search
from mskm_dask._search.paper import approx_centers
from tests import oracle

METHODS = ["greedy", "exhaustive", "approx-centers", "lookahead"]


def problem(seed, k, ties):
    """On a small integer lattice, ties and duplicates abound and sums are exact."""
    rng = np.random.default_rng(seed)
    X = rng.integers(7, size=(90, 2)).astype(float) if ties else rng.normal(size=(90, 3))
    return X, X[:k], rng.integers(4, size=90).astype(float)


@given(st.integers(0, 999), st.integers(1, 30), st.integers(1, 20), st.booleans())
def test_greedy_step_is_the_papers(seed, k, p, ties):
    X, centers, weights = problem(seed, k, ties)
    drawn = d2_sample(X, centers, p, sample_weight=weights, random_state=seed)[0]
    found = local_search(X, centers, swap_size=p, n_steps=1, sample_weight=weights, random_state=seed)
    expected = oracle.greedy_step(X, centers, drawn, weights)
    assert found.cost == pytest.approx(oracle.cost(X, expected, weights), rel=1e-12)
    if ties:
        np.testing.assert_array_equal(found.centers, expected)


@given(st.integers(0, 999), st.integers(1, 7), st.integers(1, 4), st.booleans())
def test_exhaustive_step_is_the_best_and_never_worse_than_greedy(seed, k, p, ties):
    X, centers, weights = problem(seed, k, ties)
    common = {"sample_weight": weights, "random_state": seed}
    best, greedy = (
        local_search(X, centers, method=m, swap_size=p, n_steps=1, **common) for m in ("exhaustive", "greedy")
    )
    expected = oracle.best_swap_cost(X, centers, d2_sample(X, centers, p, **common)[0], weights)
    assert (best.cost, oracle.cost(X, best.centers, weights)) == pytest.approx((expected, expected), rel=1e-12)
    assert best.cost <= greedy.cost * (1 + 1e-12)


def test_too_many_subsets_are_refused_with_the_count():
    with pytest.raises(ValueError, match=r"183,579,396 subsets.*greedy"):
        local_search(oracle.blobs(), oracle.blobs()[:25], method="exhaustive", swap_size=10)


@pytest.mark.parametrize("method", METHODS)
def test_history_never_rises_and_chunks_change_nothing(method):
    X = oracle.blobs(40_000, 6, 12, spread=3).astype("f4")
    X.flags.writeable = False
    whole, chunked = (
        local_search(data, X[:8], method=method, n_steps=5, random_state=1) for data in (X, da.from_array(X, (7001, 4)))
    )
    assert len(whole.history) == 6
    assert (np.diff(whole.history) <= 0).all()
    assert whole.history[[0, -1]] == pytest.approx([oracle.cost(X, X[:8]), oracle.cost(X, whole.centers)], rel=1e-10)
    assert whole.cost < 0.9 * whole.history[0]
    np.testing.assert_allclose(chunked.centers, whole.centers, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_no_step_starts_after_max_time(method):
    X = oracle.blobs()
    assert len(local_search(X, X[:5], method=method, n_steps=10**9, max_time=0).history) == 1


def test_a_greedy_step_takes_about_three_passes():
    model = MultiSwapKMeans(25, method="greedy", swap_size=10, n_steps=30, random_state=0).fit(
        oracle.blobs(5000, 8, spread=1)
    )
    assert {stage.name: stage.passes for stage in model._model.stages}["search"] <= 4 * 30


@pytest.mark.parametrize("seed", range(3))
def test_approx_centers_gets_inside_the_spheres(seed):
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(5, 200, 16))
    clusters = rng.normal(0, 20, (5, 1, 16)) + directions / np.linalg.norm(directions, axis=2, keepdims=True)
    X = clusters.reshape(-1, 16)
    optimum, start = oracle.cost(X, clusters.mean(axis=1)), kmeans_plusplus(X, 5, random_state=seed)[0]
    assert local_search(X, start, random_state=seed).cost > 1.7 * optimum
    assert oracle.cost(X, local_search(X, start, method="approx-centers", random_state=seed).centers) < 1.3 * optimum


@pytest.mark.parametrize(
    ("p", "epsilon", "budget", "full"), [(1, 0.5, 2048, True), (2, 0.9, 10**6, True), (1, 0.5, 50, False)]
)
def test_approx_centers_enumerates_the_grid_when_it_fits(monkeypatch, p, epsilon, budget, full):
    priced, price = [], approx_centers.addition_costs
    monkeypatch.setattr(approx_centers, "addition_costs", lambda *args: priced.append(args) or price(*args))
    X = oracle.blobs(100, 2, 2)
    found = local_search(
        X,
        X[:2],
        method="approx-centers",
        swap_size=p,
        n_steps=1,
        epsilon=epsilon,
        max_candidates=budget,
        random_state=0,
    )
    assert found.cost == pytest.approx(oracle.cost(X, found.centers))
    assert all(len(args) == 3 + full for args in priced)
    assert sum(len(args[-1]) for args in priced) <= budget
    if full:
        assert len(priced) == {1: 2, 2: 5}[p]  # every way to swap


def test_the_grid_of_coefficients_is_the_papers():
    values = [0.5**i for i in range(8)] + [0]
    expected = {round(a / (a + b), 12) for a in values for b in values if a + b}
    alphas = approx_centers.Grid(0.5, 1, 1).mixtures(1, 1000, 0, 0)
    assert sorted(np.round(alphas[:, 0] / alphas.sum(axis=1), 12)) == sorted(expected)
