"""Approximate labels, against brute force."""

import logging
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from mskm_dask import MultiSwapKMeans, load
from mskm_dask._algorithms import numbering
from mskm_dask._fit import approximate
from tests import oracle

K = 1500
X, NEW = np.split(np.random.default_rng(0).normal(size=(9000, 6)) @ np.random.default_rng(1).random((6, 48)), [7000])


def fitted(rows=X, **options):
    options = {"init": rows[:K], "method": "none", "max_iter": 1, "assignment": "approximate"} | options
    return MultiSwapKMeans(K, random_state=0, **options).fit(rows)


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_the_figures_are_the_true_ones_of_the_labels_given(metric):
    model = fitted(metric=metric)
    distances = cdist(X, model.cluster_centers_, metric)
    own = distances[np.arange(len(X)), model.labels_]
    power = 2 if metric == "euclidean" else 1
    agreement = np.mean(model.labels_ == distances.argmin(axis=1))
    assert 0.98 <= agreement < 1
    assert model.label_agreement_ == pytest.approx(agreement, abs=0.004)
    np.testing.assert_allclose(model.distances_, own, atol=1e-12)
    assert model.inertia_ == pytest.approx(np.sum(own**power))
    assert model.inertia_ < 1.003 * np.sum(distances.min(axis=1) ** power)


def test_a_step_takes_each_centre_to_the_mean_of_its_rows_in_all_chunks():
    rows = np.concatenate([X, np.full((9000, 48), np.nan), NEW])  # some chunks have no rows left
    before = fitted(rows, max_iter=0, nan_policy="omit")
    after = fitted(rows, nan_policy="omit")
    means = pd.DataFrame(rows).groupby(before.labels_).mean().drop(-1)
    np.testing.assert_allclose(after.cluster_centers_[means.index], means, atol=1e-12)


def test_a_row_gets_one_label_however_it_comes(model):
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    np.testing.assert_array_equal(model.predict(da.from_array(X[::-1], (997, -1)))[::-1], model.labels_)
    np.testing.assert_array_equal(model.nearest_centers(X, 3)[1][:, 0], model.labels_)
    missed = np.flatnonzero(model.labels_ != cdist(X, model.cluster_centers_).argmin(axis=1))[:3]
    assert [model.predict(X[[i]])[0] for i in missed] == model.labels_[missed].tolist()


def test_new_rows_agree_though_the_fitted_ones_lie_on_their_centres():
    model = fitted(X[: K + 100])
    assert 0.98 <= np.mean(model.predict(NEW) == cdist(NEW, model.cluster_centers_).argmin(axis=1)) < 1


@pytest.mark.parametrize("distance", [30, 1e4])
def test_rows_agree_in_tight_clusters_far_from_the_others(distance):
    """Eight bits suit most centres, and are too coarse for those."""
    rows = X.copy()
    rows[::16] = distance + rows[::16] / 2
    model = fitted(rows)
    nearest = cdist(rows[::16], model.cluster_centers_).argmin(axis=1)
    assert 0.98 <= model.label_agreement_ < 1
    assert np.mean(model.labels_[::16] == nearest) >= 0.97
    np.testing.assert_array_equal(model.nearest_centers(rows, 9)[1][:, 0], model.labels_)


def test_very_many_centres_keep_their_numbers_without_meeting_all_others(monkeypatch):
    monkeypatch.setattr(numbering, "_MOST_EXACT", K - 1)
    order = numbering.successors(X[:K], X[:K][::-1] + 1e-3, sparse=False)
    np.testing.assert_array_equal(order, np.arange(K)[::-1])


def test_a_cluster_gives_the_same_bits(model, client):
    spread = fitted()
    np.testing.assert_array_equal(spread.cluster_centers_, model.cluster_centers_)
    np.testing.assert_array_equal(spread.predict(da.from_array(X, (999, -1))), model.labels_)


def test_it_holds_through_pickles_runs_and_a_new_order_of_the_centres(model, mskm):
    model.save("run", report=False)
    assert oracle.summary("run")["label_agreement"] == model.label_agreement_
    for copy in (pickle.loads(pickle.dumps(model)), load("run")):
        assert copy.label_agreement_ == model.label_agreement_
        np.testing.assert_array_equal(copy.predict(X), model.labels_)
    copy.cluster_centers_ = copy.cluster_centers_[::-1]
    np.testing.assert_array_equal(copy.predict(X), K - 1 - model.labels_)
    np.save("x.npy", X)
    mskm("predict", "run", "x.npy", "-o", "same.csv")
    np.testing.assert_array_equal(pd.read_csv("same.csv")["label"], model.labels_)
    mskm("predict", "run", "x.npy", "-o", "exact.csv", "--assignment", "exact")
    np.testing.assert_array_equal(pd.read_csv("exact.csv")["label"], cdist(X, model.cluster_centers_).argmin(axis=1))


def test_centres_that_come_without_rows_get_an_index_too(model):
    bare = MultiSwapKMeans(K, assignment="approximate")
    bare.cluster_centers_ = model.cluster_centers_
    assert 0.98 <= np.mean(bare.predict(NEW) == cdist(NEW, model.cluster_centers_).argmin(axis=1)) < 1


def test_a_row_gets_all_centres_asked_for_even_if_it_is_far_away(model):
    rows = np.vstack([NEW[:5], NEW[5] * 1e12])
    for m in (2, K):
        distances, labels = model.nearest_centers(rows, m)
        assert all(len(set(line)) == m for line in labels.tolist())
        np.testing.assert_allclose(distances, np.take_along_axis(cdist(rows, model.cluster_centers_), labels, axis=1))
        assert (np.diff(distances) >= 0).all()


def test_the_last_batch_of_a_stream_has_the_labels_that_predict_gives():
    model = MultiSwapKMeans(K, init=X[:K], method="none", max_iter=1, assignment="approximate", random_state=0)
    model.partial_fit(X).partial_fit(NEW)
    np.testing.assert_array_equal(model.predict(NEW), model.labels_)
    nearest = cdist(NEW, model.cluster_centers_).argmin(axis=1)
    assert model.label_agreement_ == np.mean(model.labels_ == nearest) < 1


def test_labels_are_exact_where_an_index_gains_nothing():
    noise = np.random.default_rng(0).normal(size=(2500, 64))
    for model in (fitted(noise), MultiSwapKMeans(5, method="none", assignment="approximate").fit(noise)):
        assert model.label_agreement_ == 1
        np.testing.assert_array_equal(model.labels_, cdist(noise, model.cluster_centers_).argmin(axis=1))
    rows = scipy.sparse.random_array((1600, 3000), density=0.004, format="csr", rng=0)
    assert fitted(rows, max_iter=0).label_agreement_ == 1


def test_lloyd_stops_though_the_labels_never_settle():
    assert fitted(max_iter=300, tol=0).n_iter_ < 40


def test_the_command_prints_the_agreement(mskm):
    np.save("x.npy", X)
    quick = ("--method", "none", "--set", "search.init=random", "--set", "lloyd.max_iter=0", "--no-report")
    printed = mskm("cluster", "x.npy", "-k", K, "--assignment", "approximate", "-o", "run", *quick)
    assert f"Label agreement: {oracle.summary('run')['label_agreement']:.2%}" in printed


def test_a_dry_run_names_the_option_only_if_labels_will_be_slow(mskm):
    np.lib.format.open_memmap("x.npy", "w+", np.uint8, (200_000, 64)).flush()
    dry_run = ("cluster", "x.npy", "--effort", "low", "--dry-run", "-k")
    assert "--assignment approximate" in mskm(*dry_run, 32768)
    assert "assignment" not in mskm(*dry_run, 32768, "--assignment", "approximate")
    assert "assignment" not in mskm(*dry_run, 100)


def test_an_exact_run_names_the_option_once(monkeypatch, caplog):
    monkeypatch.setattr(approximate, "_HINT_CENTERS", K)
    monkeypatch.setattr(approximate, "_HINT_WORK", 0)
    with caplog.at_level(logging.WARNING, "mskm_dask"):
        assert fitted(assignment="exact").label_agreement_ == 1
    assert sum("assignment=" in message for message in caplog.messages) == 1
