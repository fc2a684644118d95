"""New processes, forks, event loops and pickles."""

import asyncio
import copy
import os
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

from mskm_dask import MultiSwapKMeans, cost, load
from mskm_dask._model import detach
from tests import oracle
from tests.conftest import LOOPBACK

X = oracle.blobs(80_000)
FORKING = f"""
import multiprocessing, sys
import numpy as np
from distributed import Client
from mskm_dask import MultiSwapKMeans, load
from tests import oracle

X = oracle.store("x.zarr", oracle.blobs(80_000), (10_000, 4))
def answer():
    model = MultiSwapKMeans(3, method="none", random_state=0).fit(X)
    model.save("run", overwrite=True, report=False)
    return model.inertia_, load("run").predict(X).compute().tobytes()

def in_a_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(answer).get(100)

expected = answer()
assert in_a_child() == expected
with Client(n_workers=1, **{LOOPBACK}):
    assert in_a_child() == expected
"""


def fit(data):
    return MultiSwapKMeans(3, method="none", random_state=0).fit(data)


def test_a_new_process_fits_without_the_compiler_and_what_only_files_need(spawn):
    np.save("x.npy", X[:5000])
    expected = MultiSwapKMeans(8, random_state=0).fit(X[:5000]).inertia_  # it also fills the cache
    script = """
import gc, sys, numpy, mskm_dask
print(mskm_dask.MultiSwapKMeans(8, random_state=0).fit(numpy.load("x.npy")).inertia_, gc.isenabled())
print(*{"dask.array", "distributed", "zarr", "xarray", "ml_dtypes", "matplotlib", "numba.np.linalg"} & set(sys.modules))
"""
    assert spawn("-c", script).communicate()[0].split() == [str(expected), "True"]


def test_a_forked_child_fits_after_its_parent(spawn):
    process = spawn("-c", FORKING)
    output = process.communicate()[0]
    assert process.returncode == 0, output


def test_an_asynchronous_client():
    frame = dd.from_pandas(pd.DataFrame(X[:500], columns=list("abcd")), 2)
    expected = fit(X)

    async def main():
        async with Client(asynchronous=True, n_workers=1, **LOOPBACK) as client:
            fit(frame).save("run", report=False)
            assert load("run").n_features_in_ == 4
            assert cost(X, X[:3]) == pytest.approx(oracle.cost(X, X[:3]))
            assert fit(X).inertia_ == expected.inertia_
            assert not client.cluster.scheduler.n_tasks
            assert (await asyncio.to_thread(fit, X)).inertia_ == expected.inertia_
            assert client.cluster.scheduler.n_tasks

    asyncio.run(main())


@pytest.mark.parametrize("kind", [np.asarray, da.from_array, lambda X: xr.DataArray(X).chunk()])
def test_a_pickle_holds_the_model_and_no_rows(kind):
    model = fit(kind(X))
    pickled = pickle.dumps(model)
    assert len(pickled) < 10_000 + len(X) * (8 + (4 if kind is np.asarray else 1))  # a distance and a label
    for twin in (copy.copy(model), copy.deepcopy(model), pickle.loads(pickled)):
        np.testing.assert_array_equal(twin.labels_, model.labels_)
        np.testing.assert_array_equal(twin.distances_, model.distances_)
        np.testing.assert_array_equal(twin.predict(X), model.labels_)


@pytest.mark.parametrize("cause", ["large", "gone"])
def test_a_pickle_without_labels_predicts(cause, monkeypatch):
    np.save("x.npy", X)
    model = fit("x.npy")
    monkeypatch.setattr(detach, "_MOST_ROWS", 10) if cause == "large" else os.remove("x.npy")
    pickled = pickle.dumps(model)
    again = pickle.loads(pickled)
    assert len(pickled) < 5000
    np.testing.assert_array_equal(again.predict(X), oracle.squared(X, model.cluster_centers_).argmin(axis=1))
    with pytest.raises(AttributeError, match="predict"):
        _ = again.labels_
    with pytest.raises(ValueError, match="pickle"):
        again.save("run")
