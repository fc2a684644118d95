import itertools
import tracemalloc
import weakref
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from mskm_dask import MultiSwapKMeans, choose_k, cost, open_data
from mskm_dask._passes.points import Points
from mskm_dask._read.opening import open_source
from mskm_dask._runtime.blocks import Blocks
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.tree import Node, collapse
from mskm_dask._types.scaling import Scaling
from tests import oracle

STREAMED = {"mskm.memory_limit": "100kB"}


@pytest.fixture(scope="module")
def X():
    return oracle.blobs(500_000, 4, 9, spread=2).astype("f4")


def fit(data, **options):
    return MultiSwapKMeans(6, random_state=0, **options).fit(data)


@pytest.mark.parametrize(("effort", "reads"), [("low", range(3, 8)), ("normal", [2])], ids=["sampled", "taken whole"])
def test_data_that_fits_is_read_once_and_streaming_changes_nothing(X, effort, reads):
    kept, streamed = oracle.Counted(X), oracle.Counted(X)
    model = fit(kept, effort=effort)
    with dask.config.set(STREAMED):
        other = fit(streamed, effort=effort)
    assert kept.reads == 1
    assert streamed.reads in reads
    np.testing.assert_array_equal(other.cluster_centers_, model.cluster_centers_)


def test_ten_values_of_k_read_at_most_twice_as_often_as_one(X):
    one, ten = oracle.Counted(X), oracle.Counted(X)
    with dask.config.set(STREAMED):
        fit(one)
        choose_k(ten, range(3, 13), random_state=0)
    assert ten.reads <= 2 * one.reads


LAYOUTS = {
    "split columns": lambda X: oracle.store("x.zarr", X, (90_000, 1)),
    "zarr v2": lambda X: oracle.store("x.zarr", X, (70_000, 4), zarr_format=2),
    "shards": lambda X: da.from_zarr(oracle.store("x.zarr", X, (10_000, 4), shards=(250_000, 4))),
    "one huge chunk": lambda X: oracle.store("x.zarr", X, X.shape),
    "one huge Dask chunk": lambda X: da.from_array(oracle.Counted(X), -1),
    "tiny chunks": lambda X: da.from_array(X, (250, 4)),
    "empty chunks": lambda X: da.from_array(X, ((0, 300_000, 0, 0, 200_000, 0), (3, 1))),
    "unknown lengths": lambda X: (chunked := da.from_array(X, (60_000, 4)))[chunked[:, 0] < np.inf],
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_any_chunking_gives_sensible_tasks_and_the_same_answer(X, layout):
    data = layout(X)
    assert 4 <= len(Blocks(open_source(data), omit=False).spans) <= 16
    ours, expected = fit(data), fit(X)
    np.testing.assert_allclose(ours.cluster_centers_, expected.cluster_centers_, rtol=1e-6)
    np.testing.assert_array_equal(ours.labels_, expected.labels_)


def test_streaming_holds_nothing_of_size_n():
    rows = da.random.default_rng(0).random((24_000_000, 2), chunks=(400_000, 2), dtype="f4")
    fit(rows[:10_000], effort="low")
    with dask.config.set(STREAMED, scheduler="synchronous"):
        tracemalloc.start()
        fit(rows, effort="low")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < rows.nbytes / 3


def test_a_corrupt_chunk_is_named(X):
    oracle.store("x.zarr", X, (50_000, 2))
    Path("x.zarr/c/7/1").write_bytes(b"rubbish")
    for data in ("x.zarr", da.from_zarr("x.zarr"), open_data("x.zarr", drop=[0])):
        with pytest.raises(ValueError, match=r"Chunk c/7/1 of .*x\.zarr.* is corrupt"):
            fit(data)


def test_s3(s3):
    X = oracle.blobs()
    zarr.create_array("s3://bucket/x.zarr", data=X, chunks=(100, 4), storage_options=s3.options)
    s3.fs.pipe("bucket/x.csv", "\n".join(",".join(map(repr, row)) for row in X.tolist()).encode())
    for url in ("s3://bucket/x.zarr", "s3://bucket/*.csv"):
        assert cost(open_data(url, storage_options=s3.options), X[:3]) == pytest.approx(oracle.cost(X, X[:3]))


@given(st.integers(1, 300).flatmap(lambda n: st.tuples(st.just(n), st.sets(st.integers(0, n)))))
def test_the_tree_is_the_same_however_chunks_are_shared_out(case):
    n, cuts = case
    leaves = [Node(i, 1, i) for i in range(n)]
    shares = [collapse(tuple, n, leaves[a:b]) for a, b in itertools.pairwise(sorted({0, n, *cuts}))]
    level = list(range(n))
    while len(level) > 1:
        level = [tuple(level[at : at + 4]) if at + 1 < len(level) else level[at] for at in range(0, len(level), 4)]
    assert [node.value for node in collapse(tuple, n, itertools.chain(*shares))] == level


def test_a_pass_lets_go_of_large_results_once_they_are_combined():
    made, alive = [], []

    def noted(result):
        made.append(weakref.ref(result))
        return result

    def on_chunk(chunk):
        alive.append(sum(result() is not None for result in made))
        return noted(np.ones(1))

    with dask.config.set(scheduler="synchronous"):
        points = Points.on_driver([Chunk(np.zeros((1, 2)), start=i) for i in range(16)], Scaling.identity(2))
        total = points.reduce("count", on_chunk, lambda parts: noted(sum(parts)), nbytes=2**30)
    assert total == 16
    assert alive == [i.bit_count() for i in range(16)]  # one for each whole subtree so far
