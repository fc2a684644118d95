import copy
import dataclasses
import io
import os
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from mskm_dask import MultiSwapKMeans, choose_k, lloyd, load, open_data
from mskm_dask._model import pickling
from tests import oracle

X = oracle.blobs(8000)


def fit(data, **parameters):
    return MultiSwapKMeans(3, method="none", random_state=0, **parameters).fit(data)


@pytest.mark.parametrize("kind", [np.asarray, da.from_array, lambda X: xr.DataArray(X).chunk()])
def test_a_pickle_holds_the_model_and_no_rows(kind):
    model = fit(kind(X))
    pickled = pickle.dumps(model)
    assert len(pickled) < 10_000 + len(X) * 9  # a distance and a label
    for twin in (copy.copy(model), copy.deepcopy(model), pickle.loads(pickled)):
        np.testing.assert_array_equal(twin.labels_, model.labels_)
        np.testing.assert_array_equal(twin.distances_, model.distances_)
        np.testing.assert_array_equal(twin.predict(X), model.labels_)


@pytest.mark.parametrize("cause", ["large", "gone"])
def test_a_pickle_without_labels_predicts(cause, monkeypatch):
    np.save("x.npy", X)
    model = fit("x.npy")
    monkeypatch.setattr(pickling, "_MOST_ROWS", 10) if cause == "large" else os.remove("x.npy")
    pickled = pickle.dumps(model)
    again = pickle.loads(pickled)
    assert len(pickled) < 5000
    np.testing.assert_array_equal(again.predict(X), oracle.squared(X, model.cluster_centers_).argmin(axis=1))
    with pytest.raises(AttributeError, match="predict"):
        _ = again.labels_
    with pytest.raises(ValueError, match="pickle"):
        again.save("run")


class PublicNamesOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith(("mskm_dask.", "dask")), f"{module}.{name}"
        return super().find_class(module, name)


def test_a_pickle_names_no_private_module():
    frame = pd.DataFrame(X[:300], columns=list("abcd")).assign(name=[f"row {i}" for i in range(300)])
    fit(open_data(frame, id_column="name"), scaling="standard").save("run", report=False)
    things = [
        load("run"),
        fit(xr.DataArray(X[:300], {"t": np.arange(300)}, ("t", "band")).chunk()),
        MultiSwapKMeans(3, sample_size=64, scaling="minmax").partial_fit(X[:200]),
        MultiSwapKMeans(3).partial_fit(scipy.sparse.eye_array(30).tocsr()[:2]),
        choose_k(X[:300], [2, 3], method="none"),
        lloyd(X[:300], X[:3]),
    ]
    for thing in things:
        assert type(PublicNamesOnly(io.BytesIO(pickle.dumps(thing))).load()) is type(thing)
    pickle.loads(pickle.dumps(things[0])).save("again", report=False)
    assert xr.open_zarr("again/result.zarr")["ids"].values.tolist() == frame["name"].tolist()


def test_a_pickle_keeps_every_field_of_the_model_and_what_the_user_assigned():
    model = fit(X, scaling="standard")
    model.cluster_centers_ = model.cluster_centers_[:2]
    model.labels_ = model.predict(X)
    model.note = "two of three"
    twin = pickle.loads(pickle.dumps(model))
    np.testing.assert_equal(dataclasses.asdict(twin._fitted), dataclasses.asdict(model._fitted) | {"preview": None})
    np.testing.assert_array_equal(twin.labels_, model.labels_)
    np.testing.assert_array_equal(twin.predict(X), model.labels_)
    assert twin.note == model.note


def test_a_pickle_from_a_newer_release_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "FORMAT_VERSION", pickling.FORMAT_VERSION + 1)
        pickled = pickle.dumps(fit(X))
    with pytest.raises(ValueError, match="newer mskm-dask"):
        pickle.loads(pickled)
