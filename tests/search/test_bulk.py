"""The search for many centres. With 48 features it takes over from k=128 on."""

import shutil
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

from mskm_dask import MultiSwapKMeans, choose_k
from mskm_dask._fit import state
from mskm_dask._runtime import spill
from tests import oracle

K = 300
SPILLED = {"mskm.memory_limit": "1MB"}


@pytest.fixture(scope="module")
def X():
    return oracle.blobs(64_000, 48, 500, spread=0.8).astype("f4")


def fit(data, k=K, weights=None, **options):
    return MultiSwapKMeans(k, **({"effort": "low", "random_state": 0} | options)).fit(data, sample_weight=weights)


def assert_exact(model, X, weights=1, metric="sqeuclidean", empty=0):
    distances = cdist(X, model.cluster_centers_, metric)
    np.testing.assert_allclose(distances[np.arange(len(X)), model.labels_], distances.min(axis=1), 1e-9, 1e-14)
    assert model.inertia_ == pytest.approx((weights * distances.min(axis=1)).sum(), rel=1e-9)
    assert len(np.unique(model.labels_)) >= model.n_clusters - empty


def planted(n, d, k):
    """Clusters of very unequal size, and their cost."""
    rng = np.random.default_rng(1)
    shares = np.arange(1, k + 1) ** -0.7
    labels = np.concatenate([np.arange(k), rng.choice(k, n - k, p=shares / shares.sum())])
    rows = rng.normal(0, 10 if d > 8 else 3000, (k, d))[labels] + rng.normal(size=(n, d))
    return rows, sum(((rows[labels == c] - rows[labels == c].mean(axis=0)) ** 2).sum() for c in range(k))


@pytest.mark.parametrize(("d", "k"), [(48, K), (2, 500)])
def test_every_planted_cluster_is_found(d, k):
    rows, best = planted(15_000, d, k)
    model = fit(rows, k, effort="normal")
    assert_exact(model, rows)
    assert model.inertia_ <= 1.005 * best


def test_it_beats_scikit_learn_and_more_effort_costs_less(X):
    rows = X[:12_000]
    low, normal, high = (fit(rows, effort=effort).inertia_ for effort in ("low", "normal", "high"))
    assert high < normal < min(low, 0.99 * KMeans(K, random_state=0).fit(rows).inertia_)


@pytest.mark.parametrize("distance", [1e3, 1e20])
@pytest.mark.parametrize("size", [None, 8000], ids=["all rows", "a sample"])
def test_rare_far_rows_get_centres_of_their_own(X, distance, size):
    X = X[:20_000]
    rows, far = X.copy(), np.arange(60) * 301
    rows[far] = distance * np.random.default_rng(0).normal(size=(60, 48))
    model = fit(rows, sample_size=size, effort="normal")
    assert (np.bincount(model.labels_)[model.labels_[far]] == 1).all()
    assert model.inertia_ < 1.02 * fit(X, K - 60, sample_size=size, effort="normal").inertia_


@pytest.mark.filterwarnings("ignore:Number of distinct")
@settings(max_examples=12)
@given(
    n=st.integers(130, 900),
    distinct=st.sampled_from([1, 50, 131, 900]),
    scale=st.sampled_from([1e-100, 1, 1e100]),
    offset=st.sampled_from([0, 1e9]),
    metric=st.sampled_from(["euclidean", "cosine"]),
)
def test_few_or_repeated_rows_of_any_magnitude(n, distinct, scale, offset, metric):
    rng = np.random.default_rng(n)
    rows = scale * (rng.normal(size=(distinct, 50)) + offset * (metric == "euclidean"))[np.arange(n) % distinct]
    model = fit(rows, 130, metric=metric, max_iter=20)
    costs = cdist(rows, model.cluster_centers_, metric.replace("eu", "sqeu")).min(axis=1)
    assert model.inertia_ == pytest.approx(costs.sum(), rel=1e-9, abs=1e-9 * (scale**2 if metric == "euclidean" else 1))
    assert len(np.unique(model.labels_)) == min(130, distinct)


def test_weights_decide_where_the_centres_go(X):
    rows = np.concatenate([X[:6000], X[6000:12_000] + 100, X[12_000:13_000] - 100])
    weights = np.repeat([50.0, 1, 0], [6000, 6000, 1000])
    model = fit(rows, weights=weights, effort="normal")
    assert_exact(model, rows, weights)
    assert np.histogram(model.cluster_centers_[:, 0], [-200, -50, 50, 200])[0].tolist() == [
        0,
        pytest.approx(K, abs=9),
        pytest.approx(5, abs=4),
    ]


def test_a_few_rows_with_weight_among_many_without(X):
    weights = np.arange(len(X)) % 100 == 0
    model = fit(X, weights=weights, sample_size=None, effort="normal")
    assert model.inertia_ < KMeans(K, random_state=0).fit(X[weights]).inertia_


def test_heavy_tails_and_tiny_clusters():
    rng = np.random.default_rng(0)
    for rows in (rng.normal(size=(8000, 16)) * np.exp(2 * rng.normal(size=(8000, 1))), rng.random((4 * K, 16))):
        assert fit(rows, effort="normal").inertia_ < KMeans(K, random_state=0).fit(rows).inertia_


def test_cosine_ignores_lengths_and_beats_euclidean_on_unit_rows(X):
    unit = X[:12_000] / np.linalg.norm(X[:12_000], axis=1, keepdims=True)
    rows = unit * 2.0 ** np.random.default_rng(0).integers(-9, 9, (len(unit), 1)).astype("f4")
    model = fit(rows, metric="cosine", effort="normal")
    assert_exact(model, rows, metric="cosine")
    np.testing.assert_array_equal(model.cluster_centers_, fit(unit, metric="cosine", effort="normal").cluster_centers_)
    assert (
        model.inertia_ < cdist(unit, KMeans(K, random_state=0).fit(unit).cluster_centers_, "cosine").min(axis=1).sum()
    )


def test_scaling_narrow_rows_and_omitted_rows(X):
    rows = (X[:9000] * np.logspace(-1, 2, 48)).astype("f2")
    rows[::100, 3] = np.nan
    model, whole = fit(rows, scaling="standard", nan_policy="omit"), np.arange(9000) % 100 > 0
    spread = rows[whole].astype(float).std(axis=0)
    distances = cdist(rows[whole] / spread, model.cluster_centers_ / spread, "sqeuclidean")
    np.testing.assert_array_equal(model.labels_[whole], distances.argmin(axis=1))
    assert (model.labels_[~whole] == -1).all()
    assert model.inertia_ == pytest.approx(distances.min(axis=1).sum())


@pytest.mark.parametrize("limit", [{}, SPILLED], ids=["in memory", "spilled"])
def test_bytes_of_which_only_one_chunk_is_masked(X, limit):
    rows = np.ma.array((20 * X[:40_000] + 128).clip(0, 255).astype("u1"), mask=False)
    rows[5, 0] = np.ma.masked
    with dask.config.set(limit):
        model = fit(rows, 128, nan_policy="omit")
    expected = fit(rows.astype("f4").filled(np.nan), 128, nan_policy="omit")
    assert model.labels_[5] == -1
    assert model.inertia_ == pytest.approx(expected.inertia_, rel=0.01)


@pytest.mark.parametrize("size", ["auto", None])
def test_threads_memory_and_chunks_change_nothing(X, size, monkeypatch):
    files, make = [], spill._File.__init__
    monkeypatch.setattr(spill._File, "__init__", lambda self: files.append(make(self)))
    expected = fit(kept := oracle.Counted(X), sample_size=size)
    assert (kept.reads, len(files)) == (1, 0)
    with dask.config.set(SPILLED, num_workers=3):
        spilled = fit(streamed := oracle.Counted(X), sample_size=size)
    with dask.config.set(scheduler="synchronous"):
        serial = fit(oracle.Counted(X), sample_size=size)
    for model in (spilled, serial):
        np.testing.assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
        np.testing.assert_array_equal(model.labels_, expected.labels_)
        assert model.inertia_ == expected.inertia_
    assert (streamed.reads, len(files)) == (4, 2)  # the sample as it is read, and batch by batch
    rechunked = fit(da.from_array(X, (7777, 48)), sample_size=size)
    np.testing.assert_allclose(rechunked.cluster_centers_, expected.cluster_centers_, atol=1e-5)


@pytest.mark.parametrize("limit", [{}, SPILLED], ids=["kept", "spilled"])
def test_the_search_runs_on_the_workers_with_the_same_bits(X, client, limit, monkeypatch):
    oracle.store("x.zarr", X, (5000, 48))
    with dask.config.set(scheduler="threads"):
        expected = fit("x.zarr")
    steps = []

    def lose_a_worker(self, cost):
        steps.append(cost)
        if len(steps) == 2 and limit:
            client.restart_workers([min(client.nthreads())])

    monkeypatch.setattr("mskm_dask._estimator._Printer.stepped", lose_a_worker)
    with dask.config.set(limit):
        model = fit(Path("x.zarr").resolve())
    np.testing.assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
    tasks = client.run(lambda dask_worker: sum("shortlist-" in str(event[0]) for event in dask_worker.state.log))
    assert max(tasks.values()) > 0


def test_a_full_disk_is_named(X):
    with (
        dask.config.set(SPILLED | {"temporary-directory": "absent"}),
        pytest.raises(ValueError, match="written to absent"),
    ):
        fit(oracle.Counted(X))


@pytest.mark.parametrize("step", [1, 3, 8, 12])
def test_an_interrupted_fit_resumes_to_the_same_bits(X, step, monkeypatch):
    rows, steps = X[:6000], iter(range(99))

    def interrupt(self, cost):
        if next(steps) == step:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(state, "_SAVE_SECONDS", 0), patch.setattr(state, "_SAVE_SLOWDOWN", 0)
        patch.setattr("mskm_dask._estimator._Printer.stepped", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fit(rows, effort="normal", checkpoint="c")
    model = fit(rows, effort="normal", checkpoint="c")
    assert model._fitted.resumed
    np.testing.assert_array_equal(model.cluster_centers_, fit(rows, effort="normal").cluster_centers_)


def test_a_checkpoint_of_version_0_2_goes_on_from_its_centres():
    shutil.copytree(Path(__file__).parent.parent / "format-1/checkpoint-many", "c")
    rows = np.random.default_rng(0).integers(0, 100, (1000, 48)).astype("f4")
    before = np.load(next(Path("c").glob("*.npz")))["centers_0"]
    model = fit(rows, 128, effort="normal", checkpoint="c")
    assert model._fitted.resumed
    assert model._fitted.stages[-2].history[0] == pytest.approx(oracle.cost(rows, before), rel=1e-5)
    assert model.inertia_ <= oracle.cost(rows, before)


def test_given_centres_are_kept_unless_they_are_beaten(X):
    rows = X[:6000]
    good = fit(rows, effort="high")
    assert fit(rows, init=good.cluster_centers_).inertia_ <= good.inertia_
    assert fit(rows, init=rows[:K] + 1e30).inertia_ < 1.2 * good.inertia_
    assert fit(rows, init="random").inertia_ < 1.1 * good.inertia_


@pytest.mark.filterwarnings("ignore:Number of distinct")
@pytest.mark.parametrize("seconds", [0, 4], ids=["before the search", "amid it"])
def test_time_running_out_leaves_k_centres(X, seconds, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("mskm_dask._estimator._Printer.stepped", lambda *_: clock.append(clock[-1] + 0.5))
    monkeypatch.setattr("mskm_dask._algorithms.track.Track.expired", property(lambda _: clock[-1] >= 0.6 * seconds))
    model = fit(X[:6000], effort="normal", max_time=seconds)
    assert_exact(model, X[:6000], empty=K // 20)  # a centre may have just been added
    assert len(np.unique(model.cluster_centers_, axis=0)) == K
    assert len(model._fitted.stages[-2].history) == max(1, 5 * bool(seconds))


def test_small_and_large_k_together(X):
    X = X[:20_000]
    sweep = choose_k(X, [5, 130, K], effort="low", random_state=0)
    for model in sweep.models.values():
        assert_exact(model, X)
    assert sweep.table["cost"].is_monotonic_decreasing


@pytest.mark.parametrize("options", [{"n_steps": 0}, {"n_steps": 2, "swap_size": 3}, {"sample_size": K}, {"n_init": 2}])
def test_the_settings_of_the_search_apply(X, options):
    assert_exact(model := fit(X[:6000], **options), X[:6000])
    assert model.inertia_ != fit(X[:6000]).inertia_ or "n_init" in options


def test_masked_half_floats_whose_mask_touches_only_some_chunks():
    rows = np.ma.masked_array(np.random.default_rng(0).random((70_000, 128), np.float32).astype(np.float16))
    rows[5, 5] = np.ma.masked
    model = MultiSwapKMeans(128, effort="low", nan_policy="omit", max_iter=0, random_state=0).fit(rows)
    assert np.flatnonzero(model.labels_ < 0).tolist() == [5]
