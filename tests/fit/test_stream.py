import copy
import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.cluster import MiniBatchKMeans
from sklearn.exceptions import NotFittedError

from mskm_dask import MultiSwapKMeans, load
from tests import oracle


def fed(model, X, count=20, weights=None, kind=np.asarray):
    for at in np.array_split(np.arange(len(X)), count):
        model.partial_fit(kind(X[at]), sample_weight=None if weights is None else weights[at])
    return model


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"scaling": "standard"}, {"metric": "cosine"}, {"metric": "cosine", "scaling": "minmax"}], ids=str
)
def test_it_is_about_as_good_as_fit_in_any_order(ordered, options):
    X, weights = oracle.blobs(100_000, 4, 12, spread=2) * [1, 5, 1, 0.2], np.arange(100_000) % 3
    X = X[X[:, 0].argsort()] if ordered else X
    whole = MultiSwapKMeans(12, random_state=0, **options).fit(X, sample_weight=weights)
    model = fed(MultiSwapKMeans(12, random_state=0, **options), X, weights=weights)
    assert model._stream.summary.n_rows < 25_000
    np.testing.assert_allclose(model._model.scaling.factor, whole._model.scaling.factor)
    assert -model.score(X, sample_weight=weights) < 1.02 * whole.inertia_
    if not options:
        peer = fed(MiniBatchKMeans(12, random_state=0), X, weights=weights)
        assert oracle.cost(X, model.cluster_centers_, weights) < oracle.cost(X, peer.cluster_centers_, weights)


@pytest.mark.parametrize("place", [0, 40_000, 99_995])
def test_a_few_far_rows_are_never_forgotten(place):
    X = oracle.blobs(100_000)
    X[place : place + 5] += 1e4
    model = fed(MultiSwapKMeans(6, sample_size=1000, random_state=0), X, 50)
    assert oracle.squared(X[place : place + 5], model.cluster_centers_).min(axis=1).max() < 1e4


@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, {"metric": "cosine", "scaling": "minmax"}], ids=str)
def test_sparse_rows_stay_sparse(options):
    rng, n, d = np.random.default_rng(0), 12_000, 150_000
    terms = np.arange(n)[:, None] * 4 // n * 30_000 + rng.integers(12, size=(n, 6))  # topics, one after another
    X = scipy.sparse.csr_array((np.ones(6 * n), (np.arange(n).repeat(6), terms.ravel())), (n, d))
    model = MultiSwapKMeans(4, sample_size=2000, random_state=0, **options).partial_fit(X[:9000])
    for at in range(9000, n, 500):
        model.partial_fit(X[at : at + 500])
    model.save("run")
    assert Path("run/stream.npz").stat().st_size < 3e7
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "<i>x900" in page
    assert "<i>x300" in page  # though the last batch has none of that topic
    assert "nearly everything" not in page
    model = load("run").partial_fit(X[:10])
    assert model._stream.summary.whole.rows.nnz <= 6 * 3000
    assert -model.score(X) < 1.02 * MultiSwapKMeans(4, random_state=0, **options).fit(X).inertia_


def test_memory_does_not_grow():
    X, model, sizes = oracle.blobs(2000), MultiSwapKMeans(3, sample_size=1000, random_state=0), []
    for i in range(200):
        sizes.append(model.partial_fit(X + i)._stream.summary.n_rows)
    assert max(sizes) <= 1500
    assert len(pickle.dumps(model)) < 1500 * 40 + 2000 * 12 + 20_000


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, da.from_array])
@pytest.mark.parametrize("options", [{"scaling": "standard"}, {"metric": "cosine"}], ids=str)
def test_it_goes_on_alike_after_save_pickle_copy_or_a_look(kind, options):
    first, second = np.split(oracle.blobs(12_000).astype("f4"), 2)
    model = fed(MultiSwapKMeans(5, sample_size=500, random_state=3, **options), first, 4, kind=kind)
    unread = copy.copy(model)
    model.save("run")
    twins = [load("run"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    expected = fed(model, second, 2, kind=kind).cluster_centers_
    for twin in twins:
        np.testing.assert_array_equal(fed(twin, second, 2, kind=kind).cluster_centers_, expected)
    assert sorted(fed(unread, second, 2, kind=kind).cluster_centers_.tolist()) == sorted(expected.tolist())
    Path("run/stream.npz").write_bytes(b"")
    with pytest.raises(ValueError, match=r"stream\.npz"):
        load("run")


def test_results_are_those_of_the_last_batch_even_if_its_memory_is_used_again():
    X, model, room = oracle.blobs(600), MultiSwapKMeans(5, random_state=0), np.empty((200, 4))
    for batch in np.split(X, 3):
        room[:] = batch
        model.partial_fit(room)
    room[:] = 0
    squares = oracle.squared(X[400:], model.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, squares.argmin(axis=1))
    np.testing.assert_allclose(model.distances_**2, squares.min(axis=1))
    assert model.inertia_ == pytest.approx(squares.min(axis=1).sum())
    assert -model.score(X) == pytest.approx(MultiSwapKMeans(5, random_state=0).fit(X).inertia_, rel=1e-3)


def test_rows_may_come_one_at_a_time_and_a_bad_batch_leaves_no_trace():
    frame = pd.DataFrame(oracle.blobs(6), columns=list("abcd"))
    model = MultiSwapKMeans(6).partial_fit(frame[:1])
    with pytest.raises(NotFittedError, match="1 rows"):
        model.predict(frame)
    for bad, message in ((frame * np.nan, "NaN"), (frame * 1e200, "overflow"), (frame.to_numpy()[:, :3], "3 features")):
        with pytest.raises(ValueError, match=message):
            model.partial_fit(bad)
    model.set_params(nan_policy="omit").partial_fit(frame * np.nan).partial_fit(frame + 1, sample_weight=np.zeros(6))
    for i in range(1, 6):
        model.partial_fit(frame[i : i + 1])
    assert model.score(frame) == 0
    with pytest.raises(ValueError, match="cannot change"):
        model.set_params(metric="cosine").partial_fit(frame)


def test_it_goes_on_from_fit_and_fit_starts_afresh():
    model = MultiSwapKMeans(2, random_state=0).fit([[0.0], [2.0], [10.0], [12.0]]).partial_fit([[14.0]])
    np.testing.assert_allclose(np.sort(model.cluster_centers_.ravel()), [1, 12])
    model.fit([[0.0], [100.0]]).partial_fit([[102.0]])
    np.testing.assert_allclose(np.sort(model.cluster_centers_.ravel()), [0, 101])


def test_late_rows_that_only_the_new_scaling_makes_far_are_kept():
    X = np.column_stack([oracle.blobs(6000, 2, 3), np.zeros(6000)])
    X[-2:, 2] = 1e-4
    model = fed(MultiSwapKMeans(4, sample_size=200, scaling="standard", random_state=0), X)
    assert model.cluster_centers_[:, 2].max() == pytest.approx(1e-4)
