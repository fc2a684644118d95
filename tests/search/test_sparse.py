import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score

import mskm_dask
from mskm_dask import MultiSwapKMeans, choose_k, open_data
from mskm_dask._algorithms.track import Track
from mskm_dask._passes.points import Points
from mskm_dask._search.sparse.additions import no_clusters, refilled, with_clusters_added
from mskm_dask._search.sparse.merges import merged
from mskm_dask._search.sparse.sample import SparseSample
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows
from tests import oracle
from tests.conftest import ROOT


def texts(n=400, d=300, k=5, seed=0, dtype="f8"):
    """Each row has six of its topic's twelve terms, and three others. A quarter of the columns are unused."""
    rng = np.random.default_rng(seed)
    topics = rng.integers(k, size=n)
    own = 12 * topics[:, None] + rng.random((n, 12)).argsort(axis=1)[:, :6]
    columns = np.c_[own, rng.integers(3 * d // 4, size=(n, 3))].ravel()
    entries = (rng.integers(8, 16, 9 * n).astype(dtype) / 8, (np.repeat(np.arange(n), 9), columns))
    return scipy.sparse.csr_array(entries, (n, d)), topics


X, TOPICS = texts()
DENSE = X.toarray()
WEIGHTS = np.random.default_rng(1).integers(0, 4, len(DENSE)) / 2


def scaled(rows, data, weights, scaling, metric):
    weights = np.ones(len(data)) if weights is None else weights
    if scaling == "standard":
        offset = np.average(data, axis=0, weights=weights)
        spread = np.sqrt(np.average((data - offset) ** 2, axis=0, weights=weights))
    elif scaling == "minmax":
        offset, spread = data[weights > 0].min(axis=0), np.ptp(data[weights > 0], axis=0)
    else:
        offset, spread = 0, np.ones(data.shape[1])
    rows = (rows - offset) / np.where(spread > 0, spread, 1)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True) if metric == "cosine" else rows


def assert_exact(model, data, weights=None):
    how = (data, weights, model.scaling, model.metric)
    centers = model.cluster_centers_ if model.scaling else model.cluster_centers_.astype(float)
    squares = oracle.squared(scaled(data, *how), scaled(centers, *how)) / (1 + (model.metric == "cosine"))
    np.testing.assert_allclose(squares[np.arange(len(data)), model.labels_], squares.min(axis=1), 1e-9, 1e-12)
    assert model.inertia_ == pytest.approx((squares.min(axis=1) * (1 if weights is None else weights)).sum(), 1e-9)
    return squares


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("scaling", [None, "minmax", "standard"])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_labels_costs_and_distances_are_exact(metric, scaling, weights):
    data = DENSE * np.where(np.arange(300) % 3, 1, -2)
    matrix = scipy.sparse.csr_array(data)
    model = MultiSwapKMeans(5, metric=metric, scaling=scaling, random_state=0, tol=0).fit(matrix, sample_weight=weights)
    squares = assert_exact(model, data, weights)
    np.testing.assert_allclose(model.transform(matrix), squares if metric == "cosine" else np.sqrt(squares), 1e-7, 1e-7)
    np.testing.assert_array_equal(model.predict(matrix), model.labels_)
    np.testing.assert_array_equal(model.predict(data), model.labels_)
    rows, mass = scaled(data, data, weights, scaling, metric), np.ones(400) if weights is None else weights
    means = np.array([np.average(rows, 0, mass * (model.labels_ == c)) for c in range(5)])
    means /= np.linalg.norm(means, axis=1, keepdims=True) if metric == "cosine" else 1
    np.testing.assert_allclose(scaled(model.cluster_centers_, data, weights, scaling, metric), means, atol=1e-9)
    if scaling is None:
        assert adjusted_rand_score(TOPICS, model.labels_) > 0.98


@pytest.mark.parametrize("method", ["greedy", "exhaustive", "approx-centers", "none"])
def test_every_method_does_what_it_does_on_dense_rows(method):
    parameters = {"method": method, "n_steps": 3, "swap_size": 2, "max_candidates": 32, "random_state": 0}
    sparse, dense = (MultiSwapKMeans(5, **parameters).fit(rows, sample_weight=WEIGHTS) for rows in (X, DENSE))
    assert_exact(sparse, DENSE, WEIGHTS)
    np.testing.assert_allclose(sparse.cluster_centers_, dense.cluster_centers_, atol=1e-9)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_the_functions_agree_with_their_dense_selves(metric):
    noisy = scipy.sparse.csr_array(
        (DENSE + (np.arange(300) == 0)) * np.random.default_rng(0).uniform(1, 2, X.shape)
    )  # no ties
    start = noisy[:5].toarray() + np.eye(5, 300, 290)  # in columns that no row uses
    options, seeded = {"metric": metric, "sample_weight": WEIGHTS}, {"random_state": 3}

    def results(rows):
        yield mskm_dask.cost(rows, start, **options)
        yield from mskm_dask.d2_sample(rows, start, 9, **options, **seeded)
        yield from mskm_dask.kmeans_plusplus(rows, 6, n_local_trials=3, **options, **seeded)
        yield mskm_dask.lloyd(rows, np.r_[start, start[:2]], **options).centers  # with empty clusters
        for method in ("greedy", "lookahead"):
            yield mskm_dask.local_search(rows, start, method=method, n_steps=2, **options, **seeded).centers

    for sparse, dense in zip(results(noisy), results(noisy.toarray()), strict=True):
        np.testing.assert_allclose(sparse, dense, 1e-9, 1e-12)


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(1, 40), st.sampled_from([1e-30, 1, 1e100]), st.sampled_from([0, 1e7]))
def test_costs_stay_exact_where_products_cancel(seed, k, size, offset):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(50, 80)) * (rng.random((50, 80)) < 0.04)
    data[:, 7] += offset
    centers = size * (data[rng.integers(50, size=k)] + 1e-6 * rng.normal(size=(k, 80)) * (rng.random((k, 80)) < 0.1))
    matrix = scipy.sparse.csr_array(size * data)
    assert mskm_dask.cost(matrix, centers) == pytest.approx(oracle.cost(size * data, centers), rel=1e-11, abs=0)
    assert mskm_dask.cost(matrix, size * data) == 0


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_far_column_is_scaled_exactly(metric):
    data = np.c_[DENSE, 1e6 + np.arange(400) % 2]
    model = MultiSwapKMeans(4, scaling="standard", metric=metric, effort="low", random_state=0)
    assert_exact(model.fit(scipy.sparse.csr_array(data)), data)


@pytest.mark.parametrize("shortlist", [4, 99])
@pytest.mark.parametrize(("metric", "offset"), [("euclidean", 0), ("cosine", 0), ("euclidean", 1e6)])
def test_no_single_move_gains_after_sweeps_and_merges_are_the_cheapest(monkeypatch, metric, offset, shortlist):
    monkeypatch.setattr("mskm_dask._search.sparse.merges._SHORTLIST", shortlist)
    rows = SparseRows.of(np.c_[DENSE[:60], (offset > 0) * (offset + np.arange(60) % 4)])
    sample = SparseSample(Points.of_rows(rows, WEIGHTS[:60] + 0.25, Scaling.identity(301, metric)), 8, 0)
    data = np.c_[sample.rows.toarray(), sample.large - offset]
    weights = sample.weights
    unit = metric == "cosine"
    assert sample.large.shape[1] == (offset > 0)

    def cost(labels):
        sums = np.array([(weights * (labels == c)) @ data for c in np.unique(labels)])
        centers = sums / (np.linalg.norm(sums, axis=1) if unit else np.bincount(labels, weights))[:, None]
        return weights @ ((data - centers[labels]) ** 2).sum(axis=1)

    clusters = refilled(with_clusters_added(no_clusters(sample), 8, 0), 8, 0)
    clusters.sweep(50)
    labels, least = clusters.labels.copy(), cost(clusters.labels)
    assert clusters.cost() == pytest.approx(least)
    movable = np.flatnonzero(np.bincount(labels)[labels] > 1)
    assert min(cost(np.where(np.arange(60) == i, c, labels)) for i in movable for c in range(8)) > least - 1e-9
    for k in (8, 7, 6):
        merges = (np.where(labels == a, b, labels) for a in range(k) for b in range(a))
        labels = min((np.unique(merge, return_inverse=True)[1] for merge in merges), key=cost)
    assert merged(clusters, 5).cost() == pytest.approx(cost(labels))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_threads_share_the_search_and_change_no_bit(monkeypatch, metric):
    monkeypatch.setattr("mskm_dask._search.sparse.clustering._THREAD_WORK", 1)
    monkeypatch.setattr("mskm_dask._search.sparse.sample._BLOCK_ENTRIES", 500)
    matrix = texts(2000, 800, 30)[0] / 3
    found = set()
    for threads in (1, 2, 5):
        with dask.config.set(num_workers=threads):
            model = MultiSwapKMeans(20, metric=metric, n_steps=2, random_state=0).fit(matrix)
        found.add((model.cluster_centers_.tobytes(), model.inertia_))
    assert len(found) == 1


@pytest.mark.parametrize("effort", ["low", "normal", "high"])
def test_the_search_beats_scikit_learn(effort):
    matrix, _ = texts(1500, 800, 30, dtype="f4")
    model = MultiSwapKMeans(30, effort=effort, random_state=0).fit(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
    assert model.inertia_ <= KMeans(30, random_state=0).fit(matrix).inertia_ * (1 + 1e-6)
    assert model.cluster_centers_.dtype == np.float32


def test_a_sample_and_a_given_start():
    assert adjusted_rand_score(TOPICS, MultiSwapKMeans(5, sample_size=150, random_state=0).fit(X).labels_) > 0.98
    start = DENSE[:5] + 0.01
    model = MultiSwapKMeans(5, init=start).fit(X)
    assert_exact(model, DENSE)
    assert adjusted_rand_score(TOPICS, model.labels_) > 0.98
    np.testing.assert_array_equal(start, DENSE[:5] + 0.01)


@pytest.mark.parametrize("distinct", [0, 1, 3])
def test_too_few_distinct_rows(distinct):
    matrix = X[np.arange(30) % distinct] / 3 if distinct else scipy.sparse.csr_array((30, 300))
    with pytest.warns(UserWarning, match=rf"distinct clusters \({max(1, distinct)}\)"):
        assert MultiSwapKMeans(5, random_state=0).fit(matrix).inertia_ < 1e-25


def test_missing_values_and_rows_without_direction():
    data = DENSE.copy()
    data[3, 299], data[8] = np.nan, 0
    matrix = scipy.sparse.csr_array(data)
    with pytest.raises(ValueError, match="NaN at row 3, column 299"):
        MultiSwapKMeans(5).fit(matrix)
    with pytest.raises(ValueError, match=r"row 4 .* all zeros"):
        MultiSwapKMeans(5, metric="cosine").fit(matrix[4:])
    model = MultiSwapKMeans(5, metric="cosine", nan_policy="omit", random_state=0).fit(matrix)
    assert np.flatnonzero(model.labels_ < 0).tolist() == [3, 8]
    assert model.inertia_ == pytest.approx(-model.score(np.delete(data, [3, 8], axis=0)))


def test_choose_k_scores_as_scikit_learn_does():
    sweep = choose_k(X, [3, 5, 8], random_state=0)
    assert sweep.suggested_k == 5
    expected = [silhouette_score(DENSE, model.labels_) for model in sweep.models.values()]
    np.testing.assert_allclose(sweep.table["silhouette"], expected, 1e-6)


def test_hashed_features_cost_nothing_until_the_centres_are_returned():
    columns = np.sort(np.random.default_rng(0).choice(2**24, 300, replace=False))
    wide = scipy.sparse.csr_array((X.data.astype("f4"), columns[X.indices], X.indptr), (400, 2**24))
    model = MultiSwapKMeans(2, random_state=0).fit(wide)
    assert model.cluster_centers_.shape == (2, 2**24)
    assert model.inertia_ == pytest.approx(oracle.cost(DENSE, model.cluster_centers_[:, columns]))
    assert model.score(wide) == pytest.approx(-model.inertia_)
    with dask.config.set({"mskm.memory_limit": "1GiB"}), pytest.raises(ValueError, match=r"6.25 GiB.*512.00 MiB"):
        MultiSwapKMeans(100).fit(wide)
    with pytest.raises(ValueError, match="the limit is 16,777,216"):
        open_data(scipy.sparse.csr_array((3, 2**24 + 1)))


def test_rows_that_are_dense_enough_take_the_dense_kernels():
    data = oracle.blobs() * (np.arange(2400).reshape(600, 4) % 3 > 0)
    sparse, dense = (MultiSwapKMeans(4, random_state=0).fit(rows) for rows in (scipy.sparse.csr_array(data), data))
    np.testing.assert_array_equal(sparse.cluster_centers_, dense.cluster_centers_)


def test_a_cluster_and_streaming_give_the_same_bits(client):
    matrix = texts(40_000, 2000, 6)[0] / 3
    lazy = da.from_array(matrix, (9000, 1200), asarray=False)

    def fitted(rows):
        model = MultiSwapKMeans(6, effort="low", sample_size=3000, scaling="minmax", random_state=0).fit(rows)
        return model.cluster_centers_.tobytes(), model.inertia_, np.asarray(model.labels_).tobytes()

    remote = [fitted(matrix), fitted(lazy)]
    with dask.config.set({"scheduler": "sync", "mskm.memory_limit": "1MB"}):
        assert remote == [fitted(matrix), fitted(lazy)]


@pytest.mark.parametrize("steps", [1, 3, 5])
def test_a_checkpoint_resumes_to_the_same_bits(monkeypatch, steps):
    parameters = {"n_clusters": 12, "n_steps": 3, "random_state": 0}
    whole, record, count = MultiSwapKMeans(**parameters).fit(X), Track.record, iter(range(99))
    monkeypatch.setattr("mskm_dask._fit.state._SAVE_SECONDS", 0)
    monkeypatch.setattr("mskm_dask._fit.state._SAVE_SLOWDOWN", 0)

    def failing(*arguments, **options):
        record(*arguments, **options)
        if next(count) == steps:
            raise KeyboardInterrupt

    monkeypatch.setattr(Track, "record", failing)
    with pytest.raises(KeyboardInterrupt):
        MultiSwapKMeans(**parameters, checkpoint="c").fit(X)
    resumed = MultiSwapKMeans(**parameters, checkpoint="c").fit(X)
    assert resumed._fitted.resumed
    np.testing.assert_array_equal(resumed.cluster_centers_, whole.cluster_centers_)


def test_a_checkpoint_of_rows_that_were_made_dense_resumes(tmp_path):
    """Release 0.2.0 was stopped in its search."""
    for path in (ROOT / "tests/format-1/checkpoint-sparse").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    model = MultiSwapKMeans(5, random_state=0, checkpoint=tmp_path).fit(X)
    assert model._fitted.resumed
    assert_exact(model, DENSE)
