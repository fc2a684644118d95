import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from mskm_dask import load, open_data
from tests.read.common import X, assert_refused, assert_rows, fit, values

pytestmark = pytest.mark.filterwarnings("ignore:.*(onsolidated|Zarr V3|multiple fill|drops timezone)")
STORED = np.arange(12).reshape(6, 2) * 10
PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(5)}
RULES = {
    "fill": ("i2", {"_FillValue": 30, **PACKED}),
    "missing": ("f4", {"missing_value": np.float32(30)}),
    "range": ("i2", {"valid_range": np.array([10, 90], "i2")}),
    "packed range": ("i2", {"valid_range": np.array([10, 90], "i2"), **PACKED}),
    "falling scale": ("i2", {"valid_min": np.int16(20), "scale_factor": -0.5}),
    "maximum": ("f8", {"valid_max": 70.0}),
    "default, packed": ("i2", PACKED),
    "default": ("f4", {}),
}


@pytest.mark.parametrize(("dtype", "attrs"), RULES.values(), ids=RULES)
def test_values_are_decoded_as_netcdf4_does_by_every_path(dtype, attrs):
    with netCDF4.Dataset("x.nc", "w") as file:
        file.createDimension("row", 7)  # the last is never written
        file.createDimension("feature", 2)
        variable = file.createVariable("v", dtype, ("row", "feature"), fill_value=attrs.get("_FillValue"))
        variable.set_auto_maskandscale(False)
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        variable[:6] = STORED
        variable.set_auto_maskandscale(True)
        expected = variable[:].astype(float).filled(np.nan)
    assert 2 <= np.isnan(expected).sum() < 14
    raw = xr.load_dataset("x.nc", decode_cf=False, engine="h5netcdf")
    inputs = ["x.nc", xr.load_dataset("x.nc", engine="h5netcdf")["v"], raw["v"], raw["v"].chunk(row=2)]
    if (dtype, attrs) != RULES["range"]:  # only in NetCDF is a plain integer's default a fill value
        for version in (2, 3):
            raw.drop_encoding().to_zarr(
                f"{version}.zarr",
                zarr_format=version,
                encoding={"v": {"_FillValue": None}} if "_FillValue" not in attrs else None,
            )
            inputs += [f"{version}.zarr", f"{version}.zarr/v", zarr.open(f"{version}.zarr/v", mode="r")]
            inputs.append(xr.open_zarr(f"{version}.zarr")["v"])
    with h5py.File("x.nc") as file:
        for data in inputs + [file["v"]] * ((dtype, attrs) != RULES["range"]):
            np.testing.assert_allclose(values(open_data(data)), expected, rtol=1e-6, err_msg=repr(data))


def test_values_that_only_look_invalid_are_kept():
    with h5py.File("x.h5", "w") as file:
        file["image"] = saturated = np.full((3, 2), 65535, "u2")
    assert assert_rows("x.h5", saturated).rows.dtype == "u2"
    xr.DataArray(X + 273, dims=("row", "f"), attrs={"valid_min": 200.0}).to_netcdf("x.nc", engine="h5netcdf")
    assert_rows((xr.load_dataarray("x.nc") - 273).assign_attrs(valid_min=200.0))


@pytest.mark.parametrize("units", ["days since 2000-01-01", "months since 2000-01-01", "days since never"])
def test_bounds_and_times_are_no_features(units):
    time = ("time", np.arange(60), {"units": units, "calendar": "noleap", "bounds": "edges"})
    variables = {"a": ("time", X[:, 0]), "b": ("time", X[:, 1]), "edges": (("time", "two"), np.ones((60, 2)))}
    dataset = xr.Dataset(variables | {"seen": ("time", np.arange(60), {"units": units})}, {"time": time})
    dataset.assign(note=("time", np.array(["x"] * 60, object))).to_netcdf("x.nc", engine="h5netcdf")
    dataset.to_zarr("x.zarr")
    for data in (dataset, "x.nc", "x.zarr"):
        assert assert_rows(data, X[:, :2]).left_out["edges"] == "the bounds of time"


COORDINATES = {
    "intervals": pd.interval_range(0, 3),
    "periods": pd.period_range("2000", periods=3),
    "categories": pd.CategoricalIndex(["a", "b", "a"]),
    "zoned": pd.date_range("2000", periods=3, tz="Europe/Oslo"),
    "mixed": np.array([1, "a", None], object),
    "complex": [1j, 2, 3],
    "calendar": xr.date_range("2000", periods=3, calendar="360_day", use_cftime=True),
    "months": ("row", [0, 1, 2], {"units": "months since 2000-01-01"}),
}


@pytest.mark.parametrize("coordinate", COORDINATES.values(), ids=COORDINATES)
def test_any_coordinate_can_be_stored(coordinate, mskm):
    cube = xr.DataArray(X[:3], {"row": coordinate}, ("row", "feature"))
    fit(cube).save("run", report=False)
    mskm("export", "run", "-o", "labels.csv")
    stored, given = load("run").labels_["row"].values, cube["row"].values
    given = given.astype(stored.dtype) if stored.dtype.kind == "M" else given
    assert list(stored) == list(given) or list(stored) == list(map(str, given))


def test_arrays_in_groups_are_found_or_named():
    with h5py.File("x.h5", "w", userblock_size=512) as file:
        file["a/b/points"] = X
    zarr.create_group("x.zarr").create_array("a/b/points", data=X)
    for path in ("x.h5", "x.zarr"):
        assert_rows(path)
    with h5py.File("x.h5", "a") as file:
        file["c/more"] = X + 1
    zarr.open_group("x.zarr").create_array("c/more", data=X + 1)
    for path in ("x.h5", "x.zarr"):
        assert_refused(path, "a/b/points.*c/more")
        assert_rows(path, X + 1, variable="c")
        assert_rows(path, variable="/a/b/points")
        assert_refused(path, "Did you mean '(c/)?more'", variable="c/mroe")


def test_matlab_stores_by_column():
    with h5py.File("x.mat", "w") as file:
        file.create_dataset("X", data=X.T).attrs["MATLAB_class"] = np.bytes_("single")
    assert_rows("x.mat")


@pytest.mark.parametrize("variable", [None, "X"])
def test_the_arrays_of_a_sparse_matrix_are_no_columns(variable):
    with h5py.File("x.h5ad", "w") as file:
        for key in ("X/data", "X/indices", "X/indptr", "obs/size"):
            file[key] = np.arange(3)
            zarr.open_group("x.zarr").create_array(key, data=np.arange(3))
    for path in ("x.h5ad", "x.zarr"):
        assert_refused(path, "sparse", variable=variable)
