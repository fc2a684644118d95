import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import silhouette_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.utils import estimator_checks

from mskm_dask import MultiSwapKMeans, choose_k
from mskm_dask._kernels.merges import merge_cheapest
from mskm_dask._kernels.tiles import padded
from tests import oracle

METHODS = ["lookahead", "greedy", "exhaustive", "approx-centers", "none"]
# scikit-learn declares the same for its own KMeans: a random seeding cannot treat weights and repeats alike.
EXPECTED = {f"check_sample_weight_equivalence_on_{kind}_data": "random seeding" for kind in ("dense", "sparse")}


@pytest.mark.filterwarnings("ignore")
@estimator_checks.parametrize_with_checks([MultiSwapKMeans()], expected_failed_checks=lambda _: EXPECTED)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform_pandas",
    ],
)
def test_scikit_learn_conventions_for_frames(name):
    getattr(estimator_checks, name)("MultiSwapKMeans", MultiSwapKMeans())


def test_works_in_a_grid_search_over_a_pipeline():
    search = GridSearchCV(
        make_pipeline(StandardScaler(), MultiSwapKMeans(random_state=0)), {"multiswapkmeans__n_clusters": [2, 5]}, cv=2
    )
    assert search.fit(oracle.blobs()).best_params_ == {"multiswapkmeans__n_clusters": 5}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options", [{}, {"sample_size": 300}, {"sample_size": None, "init": "random", "n_init": 2}, {"max_time": 0}]
)
def test_inertia_and_labels_are_exact(method, options):
    X, weights = oracle.blobs(20_000, spread=3).astype("f4"), np.arange(20_000) % 3
    model = MultiSwapKMeans(6, method=method, n_steps=2, random_state=0, **options).fit(X, sample_weight=weights)
    assert model.cluster_centers_.dtype == np.float32
    assert model.inertia_ == pytest.approx(oracle.cost(X, model.cluster_centers_, weights), rel=1e-12)
    assert model.score(X, sample_weight=weights) == pytest.approx(-model.inertia_)
    np.testing.assert_array_equal(model.labels_, oracle.squared(X, model.cluster_centers_).argmin(axis=1))


@pytest.mark.parametrize(("scaling", "scaler"), [("minmax", MinMaxScaler), ("standard", StandardScaler)])
def test_scaling_equals_scaling_first(scaling, scaler):
    X = (oracle.blobs() * [1, 1e3, 1e-3, 0] + [1e6, 0, 0, 0.1]).astype("f4")
    fitted = scaler().fit(X.astype(float))
    ours, scaled = MultiSwapKMeans(5, scaling=scaling, random_state=0).fit(X), fitted.transform(X.astype(float))
    assert ours.inertia_ == pytest.approx(oracle.cost(scaled, fitted.transform(ours.cluster_centers_)), rel=1e-8)
    assert ours.inertia_ == pytest.approx(KMeans(5, n_init=10, random_state=0).fit(scaled).inertia_, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_edge_cases(method):
    X = oracle.blobs(12)
    model = MultiSwapKMeans(method=method, swap_size=4, n_steps=2, random_state=0)
    np.testing.assert_allclose(model.set_params(n_clusters=1).fit(X).cluster_centers_, [X.mean(axis=0)])
    assert model.set_params(n_clusters=12).fit(X).inertia_ == 0
    for repeats in (10, 10_000):
        with pytest.warns(ConvergenceWarning, match=r"distinct clusters \(3\)"):
            assert model.set_params(n_clusters=5).fit(np.repeat(X[:3], repeats, axis=0)).inertia_ < 1e-18


def test_more_starts_are_never_worse():
    X = oracle.blobs(1000, 2, 30)
    one, many = (MultiSwapKMeans(30, method="none", n_init=n, random_state=0).fit(X).inertia_ for n in (1, 8))
    assert many < one


@pytest.mark.parametrize("seed", range(5))
def test_finds_every_cluster_of_a_grid(seed):
    means = 6.0 * np.indices((8, 8)).reshape(2, -1).T
    X = np.repeat(means, 500, axis=0) + np.random.default_rng(seed).normal(size=(32_000, 2))
    assert MultiSwapKMeans(64, random_state=seed).fit(X).inertia_ <= oracle.cost(X, means)


def test_beats_ten_restarts_where_there_are_no_clusters():
    X = np.random.default_rng(0).exponential(size=(10_000, 4))
    assert MultiSwapKMeans(30, random_state=0).fit(X).inertia_ < KMeans(30, n_init=10, random_state=0).fit(X).inertia_


@pytest.mark.parametrize(
    ("size", "distance", "effort"), [(10, 1500, "normal"), (10, 1500, "low"), (150, 1e7, "normal")]
)
def test_rare_far_groups_get_their_own_centres(size, distance, effort):
    rng = np.random.default_rng(0)
    means = np.concatenate([20 * np.eye(5), distance * np.eye(5)])
    X = np.repeat(means, [400_000] * 5 + [size] * 5, axis=0).astype("f4")
    X += rng.standard_normal(X.shape, "f4")
    for seed in range(10):
        centers = MultiSwapKMeans(10, effort=effort, random_state=seed).fit(X).cluster_centers_
        assert oracle.squared(means, centers).min(axis=1).max() < 4


def test_heavy_tails_do_no_harm():
    X = np.random.default_rng(0).standard_t(1.5, (300_000, 3))
    assert (
        MultiSwapKMeans(12, random_state=0).fit(X).inertia_
        <= 1.003 * KMeans(12, n_init=3, random_state=0).fit(X).inertia_
    )


@given(st.integers(0, 99), st.integers(1, 29))
def test_merging_is_wards_method(seed, left):
    X, alive = oracle.blobs(30, 3, seed=seed), np.ones(30, bool)
    merge_cheapest(merged := padded(X), np.ones(30), 30 - left, alive)
    groups = fcluster(linkage(X, "ward"), left, "maxclust")
    expected = [X[groups == g].mean(axis=0) for g in set(groups)]
    np.testing.assert_allclose(np.sort(merged[alive, :3], axis=0), np.sort(expected, axis=0))


def test_lazy_input_gives_lazy_results_that_pickle():
    X = oracle.blobs()
    model = pickle.loads(pickle.dumps(MultiSwapKMeans(5, random_state=0).fit(chunked := da.from_array(X, (250, 2)))))
    assert model.labels_.chunks == chunked.chunks[:1]
    np.testing.assert_array_equal(model.labels_.compute(), model.predict(X))
    np.testing.assert_array_equal(model.transform(chunked).compute(), model.transform(X))


def test_changed_centres_take_effect_and_names_are_forgotten():
    X = oracle.blobs()
    model = MultiSwapKMeans(2, random_state=0).fit(pd.DataFrame(X, columns=list("abcd"))).fit(X)
    model.cluster_centers_ = model.cluster_centers_[::-1]
    np.testing.assert_array_equal(model.predict(X), 1 - model.labels_)
    assert not hasattr(model, "feature_names_in_")


@pytest.mark.parametrize(
    "bad",
    [
        {"n_clusters": 0},
        {"n_clusters": 2.5},
        {"method": "gredy"},
        {"effort": 1},
        {"swap_size": 0},
        {"sample_size": 3},
        {"tol": -1},
        {"init": np.eye(3)},
        {"epsilon": 1},
        {"scaling": "z"},
        {"random_state": "a"},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        MultiSwapKMeans(**bad).fit(oracle.blobs())


def test_choose_k_suggests_the_true_number():
    X = oracle.blobs(900, 6, 7)
    sweep = choose_k(X, range(1, 12), random_state=0)
    assert sweep.suggested_k == 7
    assert "k=7" in sweep.reason
    assert "suggested: 7" in sweep.to_svg()
    for k, cost, score in sweep.table.iloc[1:].itertuples(index=False):
        assert cost == pytest.approx(oracle.cost(X, sweep.models[k].cluster_centers_))
        assert score == pytest.approx(silhouette_score(X, sweep.models[k].labels_))


def test_a_long_tail_ends_near_the_exact_optimum():
    """In one dimension, dynamic programming finds the best clusters."""
    x = np.sort(np.random.default_rng(0).lognormal(0, 2.5, 1500))
    sums, squares, ends = np.cumsum([0, *x]), np.cumsum([0, *x**2]), np.arange(1501)
    sizes = ends - ends[:, None]
    spans = np.where(sizes > 0, squares - squares[:, None] - (sums - sums[:, None]) ** 2 / np.maximum(sizes, 1), np.inf)
    best = spans[0]
    for _ in range(29):
        best = (best[:, None] + spans).min(axis=0)
    costs = [MultiSwapKMeans(30, effort="high", random_state=seed).fit(x[:, None]).inertia_ for seed in range(3)]
    assert 1 - 1e-6 <= np.mean(costs) / best[-1] < 1.005
