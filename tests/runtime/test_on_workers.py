"""How data gets to workers, and what becomes of it there."""

import collections
import gc
import itertools
import os
import time

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream, get_worker
from hypothesis import given
from hypothesis import strategies as st

from mskm_dask import MultiSwapKMeans, cost, load
from mskm_dask._passes.assignment import assign, labels
from mskm_dask._passes.points import SourcePoints
from mskm_dask._read.opening import open_source
from mskm_dask._runtime import blocks, execution, lazy, source_rows
from mskm_dask._runtime.sharing import pieces
from tests import oracle
from tests.conftest import LOOPBACK

X = oracle.blobs(200_000)


@pytest.fixture
def own():
    """A cluster in this process, which is quick to start and to change."""
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def graph_sizes(own, monkeypatch):
    sizes, send = [], own._send_to_scheduler

    def measure(message):
        if message["op"] == "update-graph":
            sizes.append(sum(memoryview(frame).nbytes for frame in message["expr_ser"].frames))
        send(message)

    monkeypatch.setattr(own, "_send_to_scheduler", measure)
    return sizes


def fit(data):
    return MultiSwapKMeans(4, method="none", max_iter=2, random_state=0).fit(data)


def answer(data):
    model = fit(data)
    return model.cluster_centers_.tobytes(), model.inertia_, np.asarray(model.labels_).tobytes()


def on_threads(function, *arguments):
    with dask.config.set(scheduler="threads"):
        return function(*arguments)


@given(
    st.lists(st.tuples(st.integers(1, 40), st.sampled_from("abcx")), min_size=1),
    st.lists(st.integers(1, 5), min_size=1, max_size=5),
)
def test_shares_follow_the_threads_and_little_moves(groups, counts):
    threads, holders = dict(zip("abcde", counts, strict=False)), [holder for _, holder in groups]
    runs = [range(*span) for span in itertools.pairwise(itertools.accumulate((n for n, _ in groups), initial=0))]
    found = pieces(runs, holders, threads)
    assert [(piece.group, i) for piece in found for i in piece.indices] == [
        (g, i) for g, run in enumerate(runs) for i in run
    ]
    for worker, count in threads.items():
        mine = [piece for piece in found if piece.worker == worker]
        share, had = sum(len(piece.indices) for piece in mine), sum(n for n, holder in groups if holder == worker)
        assert abs(share - runs[-1].stop * count / sum(counts)) < 1
        assert sum(len(piece.indices) for piece in mine if holders[piece.group] == worker) == min(share, had)


@pytest.mark.parametrize("stored", [False, True])
def test_late_workers_take_their_share_and_may_be_lost(own, stored):
    source = open_source(oracle.store("x.zarr", X, (25_000, 4)) if stored else X)
    expected = on_threads(lambda: assign(SourcePoints(source), X[:5]))
    data, cluster = SourcePoints(source).keep_if_it_fits(), own.cluster

    def shares():
        found = assign(data, X[:5])
        assert (found.cost, found.residuals.tobytes()) == (expected.cost, expected.residuals.tobytes())
        chunks = collections.Counter(data.collect("who", lambda chunk: get_worker().address))
        return sorted(chunks.values())

    assert shares() == [8]
    cluster.scale(4)
    own.wait_for_workers(4)
    assert shares() == [2] * 4
    for name in list(cluster.workers)[::2]:  # the first holder too; closed without handing anything over
        cluster.sync(cluster.workers[name].close)
    while len(own.nthreads()) > 2:
        time.sleep(0.01)
    assert shares() == [4, 4]


def test_a_pass_with_large_results_has_the_same_bits(own, monkeypatch):
    monkeypatch.setattr(execution, "_LARGE_RESULT_BYTES", -1)
    source = open_source(oracle.store("x.zarr", X, (25_000, 4)))
    found, expected = assign(SourcePoints(source), X[:5]), on_threads(lambda: assign(SourcePoints(source), X[:5]))
    assert (found.cost, found.residuals.tobytes()) == (expected.cost, expected.residuals.tobytes())
    assert found.cost == pytest.approx(oracle.cost(X, X[:5]))


def test_an_array_in_memory_goes_in_pieces(own, graph_sizes, monkeypatch):
    monkeypatch.setattr(source_rows, "MESSAGE_BYTES", 2**20)
    assert answer(X) == on_threads(answer, X)
    assert cost(X, X[:3]) == pytest.approx(oracle.cost(X, X[:3]))
    assert max(graph_sizes) < X.nbytes / 3


@pytest.mark.parametrize("view", [np.s_[:], np.s_[-5:100:-2, 1:]])
def test_a_mapped_array_goes_by_its_path(own, graph_sizes, view):
    np.save("x.npy", X)
    assert answer(np.load("x.npy", mmap_mode="r")[view]) == on_threads(answer, X[view])
    assert sum(graph_sizes) < X.nbytes / 20


@pytest.mark.parametrize("mode", ["r", "c"])
def test_a_mapped_array_that_is_not_its_file_is_sent(own, mode):
    np.save("x.npy", X)
    mapped = np.load("x.npy", mmap_mode=mode)
    if mode == "c":
        mapped[1234] += 1000
    else:
        os.remove("x.npy")
        np.save("x.npy", X + 1)
    assert cost(mapped, X[:3]) == pytest.approx(oracle.cost(mapped, X[:3]))


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_an_open_h5py_dataset(own, graph_sizes, mode):
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("x", data=X, chunks=(30_000, 4))
    with h5py.File("x.h5", mode) as file:
        assert answer(file["x"]) == on_threads(answer, file["x"])
    assert bool(graph_sizes) == (mode == "r")


def test_labels_keep_a_persisted_input_until_its_client_is_closed(own):
    model = fit((da.from_array(X[:500], (100, 4)) + 1).persist())
    predicted, expected = model.predict((da.from_array(X[:500], (50, 4)) + 1).persist()), model.predict(X[:500] + 1)
    gc.collect()
    own.submit(time.sleep, 0.1).result()  # the scheduler has heard of any release by now
    model.save("run", report=False)
    for found in (model.labels_, predicted, load("run").labels_):
        np.testing.assert_array_equal(found, expected)
    with Client(own.cluster):
        model = fit((da.from_array(X[:500], (100, 4)) + 2).persist())
    for use in (model.labels_.compute, lambda: model.save("other")):
        for run in (use, lambda use=use: on_threads(use)):
            with pytest.raises(ValueError, match="client that is now closed"):
                run()


@pytest.mark.parametrize("graph", [False, True])
def test_many_blocks_make_few_tasks_and_the_same_bits(own, monkeypatch, graph):
    monkeypatch.setattr(blocks, "block_rows", lambda n_rows, row_bytes: 100)
    monkeypatch.setattr(lazy, "_MANY_TASKS", 16)
    source = open_source(
        da.from_array(X[:50_000], (100, 4)) * 1 if graph else oracle.store("x.zarr", X[:50_000], (100, 4))
    )
    with get_task_stream() as stream:
        found, labelled = assign(data := SourcePoints(source), X[:5]), labels(data, X[:5])
    assert len(data.blocks.spans) == 500
    assert len(stream.data) < 20
    monkeypatch.setattr(source_rows, "_LONGEST_RUN", 1)
    expected = on_threads(lambda: assign(SourcePoints(source), X[:5]))
    assert (found.cost, found.residuals.tobytes()) == (expected.cost, expected.residuals.tobytes())
    np.testing.assert_array_equal(on_threads(labelled.compute), oracle.squared(X[:50_000], X[:5]).argmin(axis=1))
