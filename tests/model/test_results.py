import copy
import pickle
import shutil

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from mskm_dask import MultiSwapKMeans, load, open_data
from mskm_dask._passes.exemplars import Exemplars
from mskm_dask._runtime.chunk import Chunk
from tests import oracle
from tests.conftest import ROOT


def check_results(model, X):
    labels, distances = map(np.asarray, dask.compute(model.labels_, model.distances_))
    all_distances = model.transform(X)
    np.testing.assert_allclose(distances, all_distances.min(axis=1), rtol=1e-5, atol=1e-6)
    assert distances.dtype == all_distances.dtype
    np.testing.assert_array_equal(np.isnan(distances), labels < 0)
    assert model.exemplars_.shape == (model.n_clusters, 5)
    for c, line in enumerate(model.exemplars_):
        expected = np.sort(distances[labels == c])[:5]
        found = line[: len(expected)]
        np.testing.assert_array_equal(distances[found], expected)
        assert set(labels[found]) <= {c}
        assert len(set(found)) == len(found)
        assert (line[len(expected) :] == -1).all()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("n", "d", "k", "options"),
    [
        (12, 3, 4, {}),
        (150_000, 4, 5, {"scaling": "standard", "effort": "low"}),
        (3000, 6, 5, {"metric": "cosine", "method": "none"}),
        (3000, 128, 256, {"effort": "low"}),
    ],
)
def test_distances_and_exemplars_are_true(lazy, n, d, k, options):
    X = oracle.blobs(n, d).astype("f4")
    X[::7, 0] = np.nan
    model = MultiSwapKMeans(k, nan_policy="omit", random_state=0, **options)
    model.fit(da.from_array(X, (n // 3, d)) if lazy else X)
    assert type(model.distances_) is type(model.labels_) is (da.Array if lazy else np.ndarray)
    check_results(model, X)
    if not options:
        np.testing.assert_allclose(model.distances_, oracle.squared(X, model.cluster_centers_).min(axis=1) ** 0.5, 1e-5)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), max_size=40), st.integers(0, 40))
def test_ties_go_to_the_earlier_row_wherever_chunks_are_cut(rows, cut):
    labels, squares = np.array([r[0] for r in rows], np.int32), np.array([r[1] for r in rows], float)
    first, second = (
        Exemplars.of(Chunk(squares[at, None], start=at.start), 3, labels[at], squares[at])
        for at in (slice(0, cut), slice(cut, None))
    )
    ranked = [[i for i in np.argsort(squares, kind="stable") if labels[i] == c] for c in range(3)]
    assert first.then(second).positions.tolist() == [[*line, *[-1] * 5][:5] for line in ranked]


def test_they_take_no_pass_of_their_own():
    X, reads = oracle.blobs(200_000), []
    lazy = da.from_array(X, (50_000, 4)).map_blocks(lambda block: reads.append(1) or block, meta=X[:0])
    with dask.config.set({"mskm.memory_limit": 1}):
        model = MultiSwapKMeans(5, method="none", sample_size=2000, max_iter=2, random_state=0).fit(lazy)
        passes = sum(stage.passes for stage in model._model.stages)
        assert model.exemplars_.min() >= 0
        assert len(reads) == 4 * passes
        dask.compute(model.labels_, model.distances_)
        assert len(reads) == 4 * (passes + 1)
        model.save("run")
        assert len(reads) == 4 * (passes + 2)


def test_a_cluster_gives_the_same_exemplars(client):
    X = oracle.blobs(200_000)
    model = MultiSwapKMeans(5, effort="low", random_state=0).fit(da.from_array(X, (30_000, 4)))
    model.save("run", report=False)
    check_results(load("run"), X)


def test_the_run_folder_has_them_with_their_ids():
    X = np.r_[oracle.blobs(50), [[1e3] * 4]]
    frame = pd.DataFrame(X, columns=list("abcd")).assign(name=[f"n{i}" for i in range(51)])
    model = MultiSwapKMeans(3, random_state=0).fit(open_data(frame, id_column="name"))
    model.save("run")
    result = xr.open_zarr("run/result.zarr")
    np.testing.assert_array_equal(result["distances"], model.distances_)
    expected = [[f"n{i}" if i >= 0 else "" for i in line] for line in model.exemplars_]
    assert result["exemplar_ids"].values.tolist() == expected
    assert ["n50", "", "", "", ""] in expected
    for twin in (load("run"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        check_results(twin, X)


def test_a_grid_gives_distances_on_the_grid_and_its_feature_dimension_is_remembered():
    cube = xr.DataArray(oracle.blobs(800).reshape(200, 4, 4), {"distances": ("x", [4, 3, 2, 1])}, ("y", "x", "band"))
    model = MultiSwapKMeans(3, random_state=0).fit(cube)
    model.save("run", report=False)
    for each in (model, load("run")):
        assert each.distances_.dims == ("y", "x")
        np.testing.assert_allclose(each.distances_, model.transform(cube).min("cluster"))
        np.testing.assert_array_equal(each.predict(cube.transpose("band", "y", "x")), model.labels_)


def test_a_run_of_version_1_says_how_to_get_them(mskm):
    shutil.copytree(ROOT / "tests/format-1", "v1")
    load("v1/run").save("again")
    for run in ("v1/run", "again"):
        for name in ("distances_", "exemplars_"):
            with pytest.raises(AttributeError, match=r"version 1.*mskm predict"):
                getattr(load(run), name)
        for flag in ("--distances", "--by-cluster"):
            assert "mskm predict" in mskm("export", run, "-o", "out.parquet", flag, code=2)
    mskm("predict", "v1/run", "v1/points.csv", "--distances", "-o", "out.csv")
    expected = load("v1/run").transform(pd.read_csv("v1/points.csv")[["x", "y"]]).min(axis=1)
    np.testing.assert_allclose(pd.read_csv("out.csv")["distance"], expected)


@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, {"scaling": "minmax"}])
@pytest.mark.parametrize("d", [1, 8, 19])
@pytest.mark.filterwarnings("ignore:Number of distinct")
def test_one_row_gets_the_label_that_it_gets_among_many(options, d):
    X = np.random.default_rng(0).integers(1, 4, (60, d)).astype("f4")  # with ties
    model = MultiSwapKMeans(3, init=X[:3], method="none", max_iter=0, **options).fit(X)
    for kind in (np.asarray, np.ndarray.tolist, scipy.sparse.csr_array, pd.DataFrame):
        np.testing.assert_array_equal([model.predict(kind(row[None]))[0] for row in X], model.labels_)
    with pytest.raises(ValueError, match="NaN"):
        model.predict(np.full((1, d), np.nan))
    assert model.set_params(nan_policy="omit").predict(np.full((1, d), np.nan)).tolist() == [-1]


def test_one_row_of_a_frame_follows_the_rules_for_frames():
    frame = pd.DataFrame(oracle.blobs(20), columns=list("abcd")).astype({"b": int})
    model = MultiSwapKMeans(3, random_state=0).fit(frame)
    for each in (frame, frame.assign(other="text"), frame.astype({"b": "Int64"})):
        np.testing.assert_array_equal([model.predict(each[i : i + 1])[0] for i in range(20)], model.labels_)
    for bad, message in ((frame[list("bacd")], "order"), (frame.assign(b=2**53 + 1), "53"), (frame * np.nan, "'a'")):
        with pytest.raises(ValueError, match=message):
            model.predict(bad[:1])


def test_no_rows_give_no_labels():
    frame = pd.DataFrame(X := oracle.blobs(), columns=list("abcd"))
    model = MultiSwapKMeans(3, random_state=0).fit(frame)
    for empty in (X[:0], frame[:0], [], scipy.sparse.csr_array(X[:0]), da.from_array(X)[:0]):
        assert np.asarray(labels := model.predict(empty)).shape == (0,)
        assert labels.dtype == np.int32
        assert model.transform(empty).shape == (0, 3)
    with pytest.raises(ValueError, match="3 features"):
        model.predict(X[:0, :3])


def test_assigned_centres_predict():
    X, model = oracle.blobs(), MultiSwapKMeans(3)
    for centers in (X[:3].tolist(), X[:5].astype("f4"), X[:4].copy()):
        model.cluster_centers_ = centers
        squares = oracle.squared(X, np.array(centers))
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), squares.argmin(axis=1))
        assert model.score(X) == pytest.approx(-squares.min(axis=1).sum())
        assert len(model.get_feature_names_out()) == len(centers)
    model.cluster_centers_[3] = X[77]
    assert model.predict(X[77:78]).tolist() == [3]
    model.cluster_centers_[0, 0] = np.nan
    with pytest.raises(ValueError, match="cluster_centers_ has NaN"):
        model.predict(X[:1])
    with pytest.raises(ValueError, match="learnt from data"):
        model.set_params(scaling="standard").predict(X)
