import tracemalloc

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

from mskm_dask import MultiSwapKMeans, cost, lloyd, load, open_data
from tests import oracle

X = np.abs(oracle.blobs(240, 3)).round()
NAMES = ["a", "b", "c"]


def fit(data, **options):
    return MultiSwapKMeans(4, random_state=0, **options).fit(data)


def saved(path, write):
    write(path)
    return path


def group(**arrays):
    made = zarr.create_group("g.zarr")
    for name, values in arrays.items():
        made.create_array(name, data=values)
    return made


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["inner/points"] = X


def cube():
    coords = {"band": NAMES, "y": np.arange(12) * 0.5, "x": np.arange(20), "lat": (("y", "x"), np.ones((12, 20)))}
    return xr.DataArray(X.T.reshape(3, 12, 20).copy(), coords, ("band", "y", "x"), "image")


KINDS = {
    "list": lambda: X.tolist(),
    "Fortran": lambda: np.asfortranarray(X),
    "strided": lambda: np.repeat(X, 2, axis=1)[:, ::2],
    "big-endian": lambda: X.astype(">f4"),
    "uint8": lambda: X.astype("u1"),
    "int64": lambda: X.astype("i8"),
    "float16": lambda: X.astype("f2"),
    "objects": lambda: X.astype(object),
    "memmap": lambda: np.load(saved("x.npy", lambda path: np.save(path, X)), mmap_mode="r"),
    "npy files": lambda: [saved(f"{i}.npy", lambda path: np.save(path, part)) for i, part in enumerate(np.split(X, 2))],  # noqa: B023
    "sparse": lambda: scipy.sparse.coo_matrix(X),
    "Dask of sparse": lambda: da.from_array(X, 50).map_blocks(scipy.sparse.csr_matrix),
    "zarr group": lambda: group(points=X, other=np.arange(3)),
    "zarr columns": lambda: group(**dict(zip(NAMES, X.T.copy(), strict=True))),
    "pandas": lambda: pd.DataFrame(X, columns=NAMES).astype({"a": "Int32", "b": object}),
    "Dask frame": lambda: dd.from_pandas(pd.DataFrame(X, columns=NAMES), npartitions=3),
    "Dataset": lambda: cube().to_dataset("band").assign(crs=0).chunk(y=5),
    "feature_dim": lambda: open_data(cube().transpose("y", "band", "x"), feature_dim="band"),
    "NetCDF": lambda: open_data(
        saved("x.nc", lambda path: cube().to_netcdf(path, engine="h5netcdf")), feature_dim="band"
    ),
    "NetCDF 3": lambda: saved("x.nc", lambda path: cube().to_dataset("band").to_netcdf(path, engine="scipy")),
    "xarray's zarr": lambda: saved("x.zarr", lambda path: cube().to_dataset("band").to_zarr(path, zarr_format=2)),
    "HDF5": lambda: open_data(saved("x.h5", hdf5), variable="inner/points"),
    "Parquet": lambda: saved("x.parquet", pd.DataFrame(X, np.arange(240) ** 2, NAMES).to_parquet),
    "Parquet folder": lambda: saved("parts", dd.from_pandas(pd.DataFrame(X, columns=NAMES), npartitions=12).to_parquet),
}


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_kind_of_input_gives_the_same_answer(kind):
    ours, expected = fit(kind()), fit(X)
    np.testing.assert_allclose(ours.cluster_centers_, expected.cluster_centers_, rtol=1e-6)
    np.testing.assert_array_equal(np.ravel(ours.labels_), expected.labels_)


def test_integers_neither_overflow_nor_round_silently():
    assert cost(np.array([[-128], [127]], "i1"), [[127]]) == 255**2
    assert cost(np.array([[2**24 + 1]], "i4"), [[2**24]]) == 1
    assert cost(np.eye(2, dtype=bool), [[0, 0]]) == 2
    big = pd.DataFrame({"a": [2**53 + 1, 0, 1], "b": [0.5, 1, 2]})
    big.to_parquet("big.parquet")
    for data in (
        big,
        big[["a"]].to_numpy(),
        big.astype({"a": "Int64"}),
        big.to_xarray(),
        "big.parquet",
        [[2**70], [0]],
    ):
        with pytest.raises(ValueError, match=r"2\*\*53|exactly"):
            MultiSwapKMeans(1).fit(data)


def test_a_masked_image_gives_a_lazy_map_that_survives_saving():
    image = cube()
    image[1, :3] = np.nan
    model = fit(image.chunk(y=5, x=7, band=1), feature_dim="band", nan_policy="omit")
    assert isinstance(model.labels_.data, da.Array)
    expected = xr.DataArray(
        np.r_[[-1] * 60, model.predict(X[60:])].reshape(12, 20), image[0].drop_vars("band").coords, ("y", "x")
    )
    xr.testing.assert_equal(model.labels_, expected)
    assert model.n_omitted_ == 60
    assert model.inertia_ == pytest.approx(oracle.cost(X[60:], model.cluster_centers_))
    assert model.transform(image).isnull().sum() == 60 * 4
    model.save("run")
    xr.testing.assert_equal(load("run").labels_, expected)
    xr.testing.assert_equal(oracle.result("run")["labels"], expected)
    xr.testing.assert_equal(load("run").predict(image[::-1]), expected)  # bands match by name


@pytest.mark.parametrize("on_disk", [False, True])
def test_fill_values_and_scale_factors_are_decoded(on_disk):
    packed = cube().astype("i2").assign_attrs(_FillValue=-9, scale_factor=0.5, add_offset=3.0)
    packed[0, 0, 0] = -9
    data = saved("p.zarr", lambda path: packed.to_zarr(path, zarr_format=2)) if on_disk else packed
    found = cost(open_data(data, feature_dim="band"), X[:2], nan_policy="omit")
    assert found == pytest.approx(oracle.cost(X[1:] * 0.5 + 3, X[:2]))


def test_weights_on_a_grid_broadcast():
    image = cube().transpose(..., "band")
    assert cost(image, X[:2], sample_weight=image.y) == pytest.approx(
        oracle.cost(X, X[:2], np.repeat(image.y.values, 20))
    )


def test_masked_values_are_missing():
    masked = np.ma.masked_array(X, np.arange(720).reshape(240, 3) == 4)
    assert fit(masked, nan_policy="omit").labels_[1] == -1
    with pytest.raises(ValueError, match="row 1, column 1"):
        fit(masked)


def test_chunks_that_are_all_missing():
    rows = np.concatenate([np.full((200_000, 3), np.nan), X])
    model = fit(rows, nan_policy="omit")
    assert model.inertia_ == pytest.approx(fit(X).inertia_)
    assert (model.labels_[:200_000] == -1).all()
    with pytest.raises(ValueError, match="all 9 rows have missing"):
        fit(rows[:9], nan_policy="omit")


def test_frames_say_what_they_leave_out_and_refuse_stray_words():
    frame = pd.DataFrame(X, columns=NAMES).assign(day=pd.Timestamp(0), city="Oslo", user_id=np.arange(240))
    with (
        pytest.warns(UserWarning, match=r"left out day.*city"),
        pytest.warns(UserWarning, match="'user_id' looks like"),
    ):
        assert list(fit(frame).feature_names_in_) == [*NAMES, "user_id"]
    frame["b"] = ["1.5"] * 239 + ["oops"]
    frame.to_parquet("x.parquet")
    for data in (frame, "x.parquet"):
        with pytest.raises(ValueError, match=r"row 239.*'b': 'oops'"):
            fit(data)


def test_column_options_on_arrays():
    source = open_data(oracle.store("x.zarr", X, (100, 3)), columns=[1, 0], weight_column=-1)
    assert cost(source, [[0, 5]]) == pytest.approx(oracle.cost(X[:, [1, 0]], [[0, 5]], X[:, 2]))
    with pytest.raises(ValueError, match="Did you mean 'columns'"):
        open_data(X, colums=[1])


def test_a_sparse_matrix_is_never_dense_as_a_whole():
    matrix = scipy.sparse.random_array((100_000, 500), density=0.002, format="csr", random_state=0)
    cost(X, X[:1])
    tracemalloc.start()
    found = lloyd(matrix, np.zeros((1, 500)), max_iter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found.centers[0], matrix.mean(axis=0))
    assert peak < 100_000 * 500 * 8 / 2
