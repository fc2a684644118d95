"""Bounded sizes as users meet them."""

import json
import pickle
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

import mskm_dask
from mskm_dask import MultiSwapKMeans, choose_k
from mskm_dask._bounded import balance, search
from mskm_dask._errors import InputError
from tests.bounded.oracle import cheapest_equal, cheapest_within, uneven

EQUAL = {"size_min": "1x", "size_max": "1x", "random_state": 0}
X = uneven(600, 4)


def sizes(model, weights=None):
    labels = np.asarray(model.labels_)
    kept = labels >= 0
    return np.bincount(labels[kept], None if weights is None else weights[kept], model.n_clusters)


def costs_of(model, rows):
    """Of every row at every centre."""
    distances = np.asarray(model.transform(rows), float)
    return distances if model.metric == "cosine" else np.square(distances)


@pytest.fixture(scope="module")
def equal():
    return MultiSwapKMeans(12, **EQUAL).fit(X)


def test_all_results_belong_to_the_bounded_labels(equal):
    squares = cdist(X, equal.cluster_centers_, "sqeuclidean")
    own = squares[np.arange(len(X)), equal.labels_]
    assert sizes(equal).tolist() == [50] * 12
    assert equal.inertia_ == pytest.approx(own.sum(), rel=1e-12)
    assert equal.inertia_ <= 1.001 * cheapest_equal(squares)
    np.testing.assert_allclose(equal.distances_, np.sqrt(own))
    for cluster, exemplars in enumerate(equal.exemplars_):
        assert exemplars.tolist() == np.argsort(np.where(equal.labels_ == cluster, own, np.inf))[:5].tolist()
    assert equal.label_agreement_ == pytest.approx((squares.argmin(axis=1) == equal.labels_).mean())
    assert equal.label_agreement_ < 1


def test_predict_gives_the_nearest_centre_unless_it_is_to_balance(equal):
    squares = cdist(X, equal.cluster_centers_, "sqeuclidean")
    assert equal.predict(X).tolist() == squares.argmin(axis=1).tolist()
    assert equal.predict(X[:1], balanced=True) == equal.labels_[0]
    assert equal.predict(X, balanced=True).tolist() == (squares + equal.prices_).argmin(axis=1).tolist()
    assert equal.predict(X, balanced=True).tolist() == equal.labels_.tolist()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_new_rows_spread_as_evenly(metric):
    rows = uneven(16_000, 3)
    model = MultiSwapKMeans(5, metric=metric, effort="low", **EQUAL).fit(rows[:8000])
    assert np.abs(np.bincount(model.predict(rows[8000:], balanced=True)) / 1600 - 1).max() < 0.12
    assert np.abs(np.bincount(model.predict(rows[8000:])) / 1600 - 1).max() > 0.2


@pytest.mark.parametrize(
    ("bounds", "low", "high"),
    [
        ({"size_min": "1x", "size_max": "1x"}, 85, 86),
        ({"size_max": "1.1x"}, 0, 95),
        ({"size_min": ".7x"}, 60, 600),
        ({"size_min": 70, "size_max": np.int64(100)}, 70, 100),
    ],
)
def test_multiples_are_rounded_outwards_and_prices_have_the_sign_of_their_bound(bounds, low, high):
    model = MultiSwapKMeans(7, random_state=0, **bounds).fit(X)
    found = sizes(model)
    assert low <= found.min()
    assert found.max() <= high
    assert model.prices_.any()
    assert (found[model.prices_ > 0] == high).all()
    assert (found[model.prices_ < 0] == low).all()
    assert model.inertia_ <= 1.001 * cheapest_within(costs_of(model, X), np.ones(len(X)), low, high)


def test_bounds_that_the_free_fit_meets_give_that_fit():
    free = MultiSwapKMeans(7, random_state=0).fit(X)
    for bounds in ({"size_min": sizes(free).min(), "size_max": sizes(free).max()}, {"size_max": 10**30}):
        model = MultiSwapKMeans(7, random_state=0, **bounds).fit(X)
        assert np.array_equal(model.cluster_centers_, free.cluster_centers_)
        assert np.array_equal(model.labels_, free.labels_)
        assert model.inertia_ == free.inertia_
        assert not model.prices_.any()
    assert np.array_equal(free.predict(X, balanced=True), free.labels_)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"size_max": 85}, "size_max=85` cannot be met.*86 or more"),
        ({"size_min": 86}, "size_min=86` cannot be met.*from 0 to 85"),
        ({"size_min": "1.2x"}, "cannot be met"),
        ({"size_max": 1.5}, "size_max must be a whole number.*'1.5x'"),
        ({"size_max": "lots"}, "size_max must be"),
        ({"size_min": True}, "size_min must be"),
        ({"size_max": 0}, "size_max must be"),
        ({"size_max": "0x"}, "cannot be met"),
        ({"size_max": 100, "assignment": "approximate"}, "need `assignment='exact'`"),
    ],
)
def test_bad_bounds_are_refused_before_any_row_is_read(parameters, message):
    unreadable = da.from_delayed(dask.delayed(pytest.fail)("a row was read"), X.shape, float)
    with pytest.raises(InputError, match=message):
        MultiSwapKMeans(7, **parameters).fit(unreadable)


def test_weights_and_omitted_rows_count_in_what_can_be_met():
    with pytest.raises(InputError, match=r"weigh 1,200 in all.*172 or more"):
        MultiSwapKMeans(7, size_max=100).fit(X, sample_weight=np.full(600, 2))
    gaps = np.where(np.arange(600)[:, None] % 3, X, np.nan)
    with pytest.raises(InputError, match=r"400 rows.*from 0 to 57"):
        MultiSwapKMeans(7, size_min=80, nan_policy="omit").fit(gaps)
    model = MultiSwapKMeans(8, size_max=50, nan_policy="omit", random_state=0).fit(gaps)
    assert sizes(model).tolist() == [50] * 8
    assert (model.labels_[::3] == -1).all()


def test_partial_fit_refuses_bounds_by_name():
    with pytest.raises(InputError, match=r"partial_fit.*size_max"):
        MultiSwapKMeans(3, size_max="2x").partial_fit(X)


@pytest.mark.parametrize("kind", ["counts", "shares", "one heavy", "huge"])
def test_weighted_sizes_miss_by_less_than_the_heaviest_row(kind):
    weights = np.random.default_rng(0).integers(0, 6, len(X)).astype(float)
    weights *= {"shares": 1 / weights.sum(), "huge": 1e100}.get(kind, 1)
    weights[0] += 900 * (kind == "one heavy")
    model = MultiSwapKMeans(6, **EQUAL).fit(X, sample_weight=weights)
    mean = weights.sum() / 6
    assert np.abs(sizes(model, weights) - mean).max() < weights.max() + (mean > 1)
    assert model.inertia_ == pytest.approx(weights @ np.square(X - model.cluster_centers_[model.labels_]).sum(axis=1))


@pytest.mark.parametrize("scaling", [None, "standard"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_metrics_scalings_and_sparse_rows(form, metric, scaling):
    rng = np.random.default_rng(0)
    dense = np.zeros((240, 40))
    dense[:, :20] = np.abs(uneven(240, 20)) * (rng.random((240, 20)) < 0.2)
    dense[np.arange(240), rng.integers(20, size=240)] = 1
    rows = form(dense)
    model = MultiSwapKMeans(8, metric=metric, scaling=scaling, effort="low", **EQUAL).fit(rows)
    costs = costs_of(model, rows)
    assert sizes(model).tolist() == [30] * 8
    assert model.inertia_ == pytest.approx(costs[np.arange(240), model.labels_].sum())
    assert model.inertia_ <= 1.001 * cheapest_equal(costs)
    assert (model.predict(rows, balanced=True) == model.labels_).mean() > 0.95


@pytest.mark.parametrize("value", [0, 1e-9, 7.3, 1e30])
def test_equal_rows_are_parted(value):
    model = MultiSwapKMeans(30, effort="low", **EQUAL).fit(np.full((900, 3), value))
    assert sizes(model).tolist() == [30] * 30
    assert model.inertia_ <= 1e-20 * value**2
    assert model.label_agreement_ == 1


def test_more_equal_rows_than_the_driver_takes_are_parted_by_prices(monkeypatch):
    monkeypatch.setattr(balance, "border_rows", lambda k: 2000)
    monkeypatch.setattr(search, "_SAMPLE_ROWS", 4000)
    model = MultiSwapKMeans(10, effort="low", **EQUAL).fit(da.ones((30_000, 2), chunks=(8000, 2)))
    assert sizes(model).tolist() == [3000] * 10
    assert model._fitted.stages[-1].passes <= 3


def test_wide_rows_cost_little_more_than_in_a_free_fit():
    rows = np.random.default_rng(0).normal(size=(1920, 256)).astype("f4")
    free = MultiSwapKMeans(64, effort="low", random_state=0).fit(rows)
    model = MultiSwapKMeans(64, effort="low", **EQUAL).fit(rows)
    assert sizes(model).tolist() == [30] * 64
    assert model.inertia_ < 1.01 * free.inertia_


def test_a_flood_of_equal_rows_gets_centres_of_its_own():
    rows = np.concatenate([np.full((1200, 4), 50.0), X])
    model = MultiSwapKMeans(18, **EQUAL).fit(rows)
    assert sizes(model).tolist() == [100] * 18
    assert model.inertia_ <= 1.05 * MultiSwapKMeans(6, **EQUAL).fit(X).inertia_


@pytest.mark.parametrize(("factor", "dtype"), [(1e-140, "f8"), (1e140, "f8"), (1e-30, "f4"), (1e30, "f4")])
def test_the_scale_of_the_values_does_not_matter(equal, factor, dtype):
    model = MultiSwapKMeans(12, **EQUAL).fit((X * factor).astype(dtype))
    assert sizes(model).tolist() == [50] * 12
    assert model.inertia_ / factor**2 == pytest.approx(equal.inertia_, rel=0.05)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (5, 1), (5, 5), (7, 6), (3, 2)])
def test_very_few_rows(n, k):
    found = sizes(MultiSwapKMeans(k, **EQUAL).fit(X[:n].round(-1)))
    assert found.max() - found.min() <= 1


def test_given_centres_stay_if_there_are_no_iterations():
    model = MultiSwapKMeans(12, init=X[:12], method="none", max_iter=0, **EQUAL).fit(X)
    assert np.array_equal(model.cluster_centers_, X[:12])
    assert model.inertia_ == pytest.approx(cheapest_equal(cdist(X, X[:12], "sqeuclidean")), rel=2e-4)


def test_the_bounds_hold_when_time_is_up():
    assert sizes(MultiSwapKMeans(12, max_time=0, **EQUAL).fit(X)).tolist() == [50] * 12


def test_each_k_of_a_sweep_has_its_own_bounds():
    sweep = choose_k(da.from_array(X, (250, 4)), [1, 4, 12], **EQUAL)
    for k, model in sweep.models.items():
        assert sizes(model).tolist() == [600 // k] * k


def test_runs_and_pickles_keep_labels_and_prices(equal, tmp_path):
    equal.save(tmp_path / "run")
    for copy in (mskm_dask.load(tmp_path / "run"), pickle.loads(pickle.dumps(equal))):
        assert copy.get_params() == equal.get_params()
        assert np.array_equal(copy.labels_, equal.labels_)
        assert np.array_equal(copy.prices_, equal.prices_)
    displaced = np.count_nonzero(equal.predict(X) != equal.labels_)
    report = (tmp_path / "run/report.html").read_text("utf-8")
    assert f"from 50 to 50. Rows that are not with their nearest centre: {displaced}." in report


def test_prices_follow_reordered_centres_and_refuse_others(tmp_path):
    model = MultiSwapKMeans(4, **EQUAL).fit(X)
    labels = model.predict(X, balanced=True)
    model.cluster_centers_ = model.cluster_centers_[::-1]
    assert np.array_equal(model.predict(X, balanced=True), 3 - labels)
    model.save(tmp_path / "reversed", report=False)
    assert np.array_equal(mskm_dask.load(tmp_path / "reversed").predict(X, balanced=True), 3 - labels)
    model.cluster_centers_ = model.cluster_centers_ + 1
    with pytest.raises(InputError, match="prices no longer hold"):
        model.predict(X, balanced=True)
    with pytest.raises(InputError, match="within the bounds take a fit"):
        model.save(tmp_path / "moved")


def test_a_checkpoint_has_the_search(tmp_path, monkeypatch):
    first = MultiSwapKMeans(12, checkpoint=tmp_path, **EQUAL).fit(X)
    monkeypatch.setattr(search.Search, "run", lambda *_: pytest.fail("it searched again"))
    again = MultiSwapKMeans(12, checkpoint=tmp_path, **EQUAL).fit(X)
    assert np.array_equal(again.cluster_centers_, first.cluster_centers_)
    assert np.array_equal(again.labels_, first.labels_)
    assert np.array_equal(again.prices_, first.prices_)


def test_streamed_rows_give_the_same_bits_on_a_cluster_in_few_reads(client, monkeypatch):
    monkeypatch.setattr(balance, "border_rows", lambda k: 3000)
    monkeypatch.setattr(search, "_SAMPLE_ROWS", 3000)
    rows = uneven(60_000, 16).astype("f4")
    rows[::4] = rows[0]
    lazy = da.from_array(rows, (7000, 16))
    model = MultiSwapKMeans(24, effort="low", **EQUAL)
    labels = model.fit_predict(lazy).compute()
    there = (model.cluster_centers_, model.prices_, model.inertia_, labels)
    with dask.config.set({"scheduler": "synchronous", "mskm.memory_limit": "1MB"}):
        labels = model.fit_predict(lazy).compute()
    for ours, theirs in zip((model.cluster_centers_, model.prices_, model.inertia_, labels), there, strict=True):
        assert np.array_equal(ours, theirs)
    assert np.bincount(labels).tolist() == [2500] * 24
    assert model.inertia_ == pytest.approx(np.square(rows - model.cluster_centers_[labels], dtype=float).sum())
    assert sum(stage.passes for stage in model._fitted.stages[-2:]) <= 10


def test_the_command_line(mskm):
    pd.DataFrame(X, columns=list("abcd")).to_csv("rows.csv", index=False)
    mskm("cluster", "rows.csv", "-k", "6", "--size-min", "100", "--size-max", "1x", "--export", "csv", "-o", "run")
    labels = pd.read_csv("run/labels.csv")["label"]
    assert labels.value_counts().tolist() == [100] * 6
    assert json.loads(Path("run/summary.json").read_text("utf-8"))["bounds"]["size_max"] == 100
    mskm("predict", "run", "rows.csv", "--balanced", "-o", "balanced.csv")
    mskm("predict", "run", "rows.csv", "-o", "nearest.csv")
    assert pd.read_csv("balanced.csv")["label"].equals(labels)
    assert not pd.read_csv("nearest.csv")["label"].equals(labels)


def test_a_sweep_is_written_if_only_some_free_fits_meet_the_bounds(mskm):
    np.save("rows.npy", X)
    mskm("cluster", "rows.npy", "-k", "1,6", "--size-max", "1x", "--effort", "low", "--no-report", "-o", "run")
    for k in (1, 6):
        assert sizes(mskm_dask.load(f"run/k-{k}")).tolist() == [600 // k] * k
