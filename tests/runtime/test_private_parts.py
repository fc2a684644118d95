"""Without the private parts of Dask and distributed that we use, the answers are the same."""

import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from dask.highlevelgraph import MaterializedLayer

from mskm_dask import cost
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._types import dask_private
from tests import oracle
from tests.runtime.test_streaming import Slow

X = oracle.blobs(2000)


def test_the_private_parts_are_found_in_this_release():
    frame = dd.from_pandas(pd.DataFrame(X), 2)
    store = oracle.Counted(X)
    assert dask_private.wrapped_array(da.from_array(store)) is store
    assert dask_private.input_arrays(da.from_array(store) + 1) == [store]
    assert dask_private.is_steady(frame + 1)
    assert dask_private.thread_initializer() is not None
    before = dict(dask.config.config)
    dask_private.forget_dead_threads(forked=True)
    assert dask.config.config == before


def test_without_the_system_limits(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.system", None)
    monkeypatch.setitem(sys.modules, "distributed.system", None)
    assert Scheduler().budget() == psutil.virtual_memory().total // 2
    assert Scheduler().threads() == psutil.cpu_count()


def test_without_the_state_of_a_thread_nothing_is_read_ahead(monkeypatch):
    rows = oracle.blobs(200_000)
    slow = Slow(rows)
    monkeypatch.delattr("distributed.utils.thread_state")
    with dask.config.set(scheduler="threads", num_workers=1):
        assert cost(slow, X[:3]) == pytest.approx(oracle.cost(rows, X[:3]))
    assert slow.most == 1


def test_without_the_pools_and_clients_a_forked_child_gets_threads_of_its_own(monkeypatch):
    monkeypatch.delattr("dask.threaded.pools")
    monkeypatch.setattr(dask_private, "distributed_in_use", object)
    monkeypatch.setitem(dask.config.config, "pool", None)
    monkeypatch.setitem(dask.config.config, "scheduler", "dask.distributed")
    dask_private.forget_dead_threads(forked=True)
    with dask.config.get("pool") as pool:
        assert cost(da.from_array(X, 500) + 0, X[:3]) == pytest.approx(oracle.cost(X, X[:3]))
        assert pool._threads


def test_with_other_layers_an_array_is_read_through_dask():
    array = da.from_zarr(oracle.store("x.zarr", X, (500, 4)))
    array.dask.layers[array.name] = MaterializedLayer(dict(array.dask.layers[array.name]))
    assert dask_private.wrapped_array(array) is None
    assert cost(array, X[:3]) == pytest.approx(oracle.cost(X, X[:3]))


def test_without_expressions_weights_are_still_known_to_share_a_shuffle(monkeypatch):
    weights = np.arange(len(X), dtype=float)
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abcd")).assign(w=weights), 3).shuffle("a")
    assert not dask_private.is_steady(object())
    monkeypatch.delattr("dask.dataframe.dask_expr._expr.are_co_aligned")
    assert dask_private.share_partitions(frame[list("abcd")], frame["w"])
    assert not dask_private.share_partitions(frame, dd.from_pandas(pd.Series(weights), 3))
