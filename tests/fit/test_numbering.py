import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr

from mskm_dask import MultiSwapKMeans, cost, load, open_data
from mskm_dask._algorithms.numbering import successors
from tests import oracle


def planted(n, d, k):
    """Rows of clear groups, the group of each, and the groups' middles."""
    rng = np.random.default_rng(0)
    middles = rng.normal(size=(k, d))
    groups = rng.permutation(n) % k
    return middles[groups] + 0.02 * rng.normal(size=(n, d)), groups, middles


@pytest.mark.parametrize("sparse", [False, True])
def test_a_centre_that_moves_far_takes_no_other_number_along(sparse):
    old = np.arange(10.0)[:, None]
    new = np.array([[10.0], *old[:0:-1]])
    assert new[successors(old, new, sparse=sparse)].ravel().tolist() == [10, *range(1, 10)]


def test_numbers_stay_with_more_fewer_or_equal_centres():
    old = np.arange(5.0)[:, None]
    more = np.array([[7.0], *old[::-1]])
    assert more[successors(old, more, sparse=False)].ravel().tolist() == [0, 1, 2, 3, 4, 7]
    fewer = old[[4, 2, 0]]
    assert fewer[successors(old, fewer, sparse=False)].ravel().tolist() == [0, 4, 2]
    assert successors(np.ones((50, 2)), np.ones((50, 2)), sparse=False).tolist() == list(range(50))


@pytest.mark.parametrize(
    ("k", "d", "parameters"),
    [(20, 8, {"scaling": "standard"}), (130, 48, {"metric": "cosine"}), (8, 8, {"method": "greedy", "n_steps": 5})],
    ids=["dense", "bulk", "greedy"],
)
def test_cluster_i_succeeds_centre_i_of_init(k, d, parameters):
    X, groups, middles = planted(1500, d, k)
    middles[2] = middles[5] + 0.2  # only a swap mends that
    model = MultiSwapKMeans(k, init=middles, random_state=0, **parameters).fit(X)
    np.testing.assert_array_equal(model.labels_, groups)


def test_cluster_i_succeeds_centre_i_of_sparse_rows():
    groups = np.arange(600) % 12
    X = scipy.sparse.csr_array((1 + np.arange(600) / 6000, (np.arange(600), 7 * groups)), (600, 200))
    model = MultiSwapKMeans(12, init=X[[0, 1, 17, *range(3, 12)]] * np.where(np.arange(12) == 2, 1.5, 1)[:, None])
    np.testing.assert_array_equal(model.set_params(random_state=0).fit(X).labels_, groups)


@pytest.mark.parametrize("scaling", [None, "minmax"])
def test_numbers_stay_through_batches_runs_pickles_and_sorting(scaling):
    X, groups, _ = planted(1200, 8, 10)
    batches = np.split(X, 6)
    model = MultiSwapKMeans(10, scaling=scaling, random_state=0).fit(batches[0])
    expected = model.predict(X)
    np.testing.assert_array_equal(model.partial_fit(batches[1]).predict(X), expected)
    model.save("run", report=False)
    model = load("run").partial_fit(batches[2]).partial_fit(batches[3])
    np.testing.assert_array_equal(model.predict(X), expected)
    model = pickle.loads(pickle.dumps(model.partial_fit(batches[4])))
    model.cluster_centers_ = model.cluster_centers_[::-1]
    np.testing.assert_array_equal(model.partial_fit(batches[5]).predict(X), 9 - expected)
    assert len(set(zip(groups, expected, strict=True))) == 10


FORMS = {
    "frame in another order": lambda frame: frame[["c", "a", "b"]],
    "arrow": pa.Table.from_pandas,
    "dask": lambda frame: da.from_array(frame.to_numpy(), 2),
    "xarray": lambda frame: xr.DataArray(frame.to_numpy()),
    "sparse": lambda frame: scipy.sparse.coo_matrix(frame.to_numpy()),
    "csv": lambda frame: frame[["b", "c", "a"]].to_csv("centres.csv", index=False) or "centres.csv",
    "path": lambda frame: np.save("centres.npy", frame.to_numpy()) or Path("centres.npy"),
    "opened": open_data,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=list(FORMS))
def test_centres_may_have_any_form_that_data_has(form):
    X = pd.DataFrame(oracle.blobs(60, 3).round(2), columns=list("abc"))
    centers = X[:4].to_numpy()
    assert cost(X, form(X[:4])) == pytest.approx(oracle.cost(X, centers))
    model = MultiSwapKMeans(4, init=form(X[:4]), method="none", max_iter=0).fit(X)
    np.testing.assert_array_equal(model.cluster_centers_, centers)
    for file in Path().glob("centres.*"):
        file.unlink()
    assert model._parameters_to_save()["init"] == centers.tolist()


def test_centres_that_cannot_be_read_are_named():
    for init, message in (("gone.npy", r"init cannot be read.*gone\.npy"), ("kmeans++", "Did you mean"), ({}, "init")):
        with pytest.raises(ValueError, match=message):
            MultiSwapKMeans(2, init=init).fit(oracle.blobs(10))
