"""What is saved is true."""

import gc
import os
import pickle

import dask.array as da
import numpy as np
import pytest

from mskm_dask import MultiSwapKMeans, load
from tests import oracle

X = oracle.blobs(400)


def fit(data, **parameters):
    return MultiSwapKMeans(5, method="none", random_state=0, **parameters).fit(data)


def assert_run_is_true(model, rows, weights=None):
    model.save("run", overwrite=True, report=False)
    run = load("run")
    np.testing.assert_allclose(run.cluster_centers_, model.cluster_centers_)
    squares = oracle.squared(rows, run.cluster_centers_)
    np.testing.assert_array_equal(run.labels_, squares.argmin(axis=1))
    np.testing.assert_array_equal(run.exemplars_[:, 0], squares.argmin(axis=0))
    np.testing.assert_allclose(run._model.cluster_weights, np.bincount(squares.argmin(axis=1), weights))
    assert run.inertia_ == pytest.approx(oracle.cost(rows, run.cluster_centers_, weights))


@pytest.mark.parametrize("kind", [np.asarray, da.from_array])
def test_the_labels_follow_centres_that_were_sorted_dropped_or_moved(kind):
    weights = 1.0 + np.arange(len(X)) % 3
    data = kind(X)
    model = MultiSwapKMeans(5, random_state=0).fit(data, sample_weight=weights)
    fitted = model.cluster_centers_
    for centers in (fitted[[2, 0, 1, 4, 3]], fitted[1:] + 0.5):
        model.cluster_centers_ = centers
        assert_run_is_true(model, X, weights)


def test_sorting_needs_no_rows_and_other_changes_do():
    rows = X.copy()
    model = fit(rows)
    rows[:] = 0
    model.cluster_centers_ = model.cluster_centers_[::-1]
    model.labels_[:] = 4 - model.labels_
    assert_run_is_true(model, X)
    model.cluster_centers_ = model.cluster_centers_[:3]
    with pytest.raises(ValueError, match=r"cluster_centers_ .* changed too"):
        model.save("other")
    del rows
    gc.collect()
    with pytest.raises(ValueError, match="no longer at hand"):
        model.save("other")
    assert not os.path.exists("other")


def test_a_stream_labels_its_batch_with_the_centres_as_they_are():
    model = MultiSwapKMeans(5, random_state=0).partial_fit(X).partial_fit(X[:200])
    model.cluster_centers_ = model.cluster_centers_[:3]
    assert_run_is_true(model, X[:200])
    assert load("run")._model.stream_weights.sum() == pytest.approx(600)


def test_a_run_has_the_parameters_of_the_moment():
    model = fit(X).set_params(nan_policy="omit", n_clusters=7, random_state=3, effort="low", verbose=1)
    model.save("run", report=False)
    assert load("run").get_params() == model.get_params()
    assert oracle.summary("run")["seed"] == 0


@pytest.mark.parametrize("sample_size", ["auto", 64], ids=["whole", "sampled"])
@pytest.mark.parametrize("kind", ["zarr", "memmap"])
def test_labels_never_come_from_other_rows_than_the_batch(kind, sample_size):
    if kind == "zarr":
        batch = oracle.store("x.zarr", X, (100, 4))
    else:
        batch = np.memmap("x.bin", X.dtype, "w+", shape=X.shape)
        batch[:] = X
    model = MultiSwapKMeans(5, sample_size=sample_size, random_state=0).partial_fit(batch)
    batch[:] = X[::-1]
    with pytest.raises(ValueError, match="has changed"):
        np.asarray(model.labels_)
    batch[:] = X
    np.testing.assert_array_equal(model.labels_, model.predict(X))


@pytest.mark.parametrize("looked", [False, True])
def test_a_stream_saves_after_its_last_batch_is_gone(looked):
    np.save("shard.npy", X)
    model = MultiSwapKMeans(5, random_state=0).partial_fit("shard.npy")
    if looked:
        assert len(model.labels_) == len(X)
    os.remove("shard.npy")
    with pytest.warns(UserWarning, match=r"no labels of the last batch.*shard\.npy"):
        model.save("run")
    run = load("run")
    assert len(run.labels_) == 0
    np.testing.assert_array_equal(run.partial_fit(X).cluster_centers_, model.partial_fit(X).cluster_centers_)


def test_a_batch_without_rows_has_no_labels_and_moves_no_centre(mskm):
    model = fit(X)
    centers = model.cluster_centers_
    model = pickle.loads(pickle.dumps(model.partial_fit(X[:0])))
    assert (len(model.labels_), model.inertia_) == (0, 0)
    np.testing.assert_array_equal(model.cluster_centers_, centers)
    model.save("run")
    mskm("export", "run", "--labels", "labels.csv")
    assert -load("run").partial_fit(X[:5] + 1).score(X) < 1.01 * oracle.cost(X, centers)


def test_prices_that_were_set_are_used_and_saved():
    model = fit(X)
    prices = np.array([1e9, 0, 0, 0, 0])
    expected = (oracle.squared(X, model.cluster_centers_) + prices).argmin(axis=1)
    model.prices_ = prices
    model.save("run", report=False)
    bare = MultiSwapKMeans(5)
    bare.cluster_centers_ = model.cluster_centers_
    bare.prices_ = prices
    for each in (model, load("run"), bare):
        np.testing.assert_array_equal(each.predict(X, balanced=True), expected)


def test_a_stream_whose_centres_were_dropped_has_no_prices():
    model = MultiSwapKMeans(5, method="none", random_state=0).partial_fit(X)
    model.cluster_centers_ = model.cluster_centers_[:3]
    np.testing.assert_array_equal(model.labels_, model.predict(X, balanced=True))


def test_sorted_centres_keep_their_approximate_labels_although_scaling_rounds_them():
    rng = np.random.default_rng(0)
    rows = 3 * rng.normal(size=(300, 32))[rng.integers(300, size=7000)] + rng.normal(size=(7000, 32))
    parameters = {"assignment": "approximate", "metric": "cosine", "scaling": "standard", "effort": "low"}
    model = MultiSwapKMeans(2048, max_iter=0, random_state=0, **parameters).fit(rows)
    model.cluster_centers_ = model.cluster_centers_[::-1]
    np.testing.assert_array_equal(model.predict(rows), 2047 - model.labels_)
