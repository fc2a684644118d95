"""New processes, forks and event loops."""

import asyncio
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client

from mskm_dask import MultiSwapKMeans, cost, load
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


@pytest.mark.skipif(sys.platform != "linux", reason="Windows has no fork, and on macOS it is unsafe")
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
