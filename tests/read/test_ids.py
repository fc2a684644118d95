import decimal
import gc
import json
import uuid
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

from mskm_dask import cost, open_data
from mskm_dask._read.tables import lines
from tests import oracle
from tests.read.common import NAMES, X, fit

BIG = 2**62 + 1
KEY = uuid.UUID(int=2**127 + 5)
IDS = {
    "int64": (pa.array([BIG, -1, 0]), [BIG, -1, 0]),
    "uint64": (pa.array([2**64 - 1, 1, 0], pa.uint64()), [2**64 - 1, 1, 0]),
    "a missing integer": (pa.array([BIG, 7, None]), [str(BIG), "7", ""]),
    "text": (pa.array(["007", "NA", None]), ["007", "NA", ""]),
    "categories": (pa.array(["a", None, "a"]).dictionary_encode(), ["a", "", "a"]),
    "floats": (pa.array([123456789012345.0, 0.1, None]), ["123456789012345", "0.1", ""]),
    "decimals": (pa.array([decimal.Decimal(10**30 + 1), 1, None]), [str(10**30 + 1), "1", ""]),
    "bytes": (pa.array([b"\xff\x00", b"ab", None]), ["0xff00", "ab", ""]),
}


def ids_of(data, **options):
    return np.asarray(open_data(data, id_column="id", **options).ids[:]).tolist()


@pytest.mark.parametrize(("cells", "expected"), IDS.values(), ids=IDS)
def test_ids_are_kept_exactly(cells, expected, mskm):
    table = pa.table({"id": cells, "a": [0.5, 1, 2]})
    pq.write_table(table[:2], "1.parquet")
    pq.write_table(table[2:], "2.parquet", write_statistics=False)
    mskm("ingest", "*.parquet", "-o", "copy.zarr", "--id-column", "id")
    nullable = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_pandas(nullable, chunksize=2)
    for data in (table, pl.from_arrow(table), nullable, lazy, "*.parquet", "copy.zarr"):
        assert ids_of(data) == expected


def test_ids_of_mixed_and_other_types(monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 1)
    for last, text in ((10**30, str(10**30)), (None, ""), ("x", "x")):
        given = [*range(BIG, BIG + 20), last]
        Path("x.jsonl").write_text("".join(json.dumps({"id": i, "a": 0.5}) + "\n" for i in given))
        for data in ("x.jsonl", pd.DataFrame({"id": pd.Series(given, dtype=object), "a": 0.5})):
            assert ids_of(data) == [*map(str, given[:-1]), text]
    pq.write_table(pa.table({"id": pa.array([KEY.bytes], pa.uuid()), "a": [0.5]}), "x.parquet")
    assert ids_of("x.parquet") == ids_of(pd.DataFrame({"id": [KEY], "a": 0.5})) == [str(KEY)]
    dataset = xr.Dataset({"id": ("row", [BIG, -1], {"_FillValue": -1}), "a": ("row", [0.5, 1])})
    dataset.to_netcdf("x.nc", engine="h5netcdf")
    assert ids_of(dataset) == ids_of("x.nc") == [str(BIG), ""]


WITH_A_GAP = [BIG, None, BIG + 2]
NULLABLE = pd.DataFrame({"id": pd.array(WITH_A_GAP, "Int64"), "a": [0.5, 1, 2]})
FILLED = np.array([[BIG, 1], [BIG + 1, 2], [BIG + 2, 3]])  # the fill value is the neighbour of the ids
FILL = {"_FillValue": BIG + 1}


def written(path, text):
    Path(path).write_text(text)
    return path


def with_fill_value(path):
    xr.DataArray(FILLED, dims=("row", "f"), attrs=FILL, name="v").to_netcdf(path, engine="h5netcdf")
    return path


def zarr_with_fill_value():
    zarr.create_array("x.zarr", data=FILLED, attributes=FILL)
    return "x.zarr"


HOLDERS = {
    "lists": lambda: [[i, 0.5] for i in WITH_A_GAP],
    "objects": lambda: np.array([[i, 0.5] for i in WITH_A_GAP], object),
    "masked": lambda: np.ma.masked_equal(FILLED, BIG + 1),
    "categories": lambda: NULLABLE.assign(id=pd.Categorical.from_codes([0, -1, 1], [BIG, BIG + 2])),
    "128 bits": lambda: pl.from_pandas(NULLABLE).cast({"id": pl.Int128}),
    "run ends": lambda: pa.table({"id": pc.run_end_encode(pa.array(WITH_A_GAP)), "a": [0.5, 1, 2]}),
    "DuckDB": lambda: duckdb.sql(f"from (values ({BIG}::hugeint, 0.5), (null, 1), ({BIG + 2}, 2)) t(id, a)"),
    "xarray from pandas": lambda: xr.Dataset.from_dataframe(NULLABLE),
    "DataArray": lambda: xr.DataArray(FILLED, attrs=FILL),
    "NetCDF": lambda: with_fill_value("x.nc"),
    "zarr": zarr_with_fill_value,
    "CSV": lambda: written("x.csv", NULLABLE.to_csv(index=False)),
    "ARFF": lambda: written(
        "x.arff", f"@relation r\n@attribute id integer\n@attribute a real\n@data\n{BIG},1\n?,2\n{BIG + 2},3\n"
    ),
    "LIBSVM": lambda: written("x.svm", f"{BIG} 1:1\n 1:2\n+{BIG + 2} 1:3\n"),
}


@pytest.mark.parametrize("make", HOLDERS.values(), ids=HOLDERS)
def test_large_ids_with_a_gap_are_never_rounded(make):
    assert np.asarray(open_data(make(), id_column=0).ids[:]).tolist() == [str(BIG), "", str(BIG + 2)]


def test_nor_are_those_of_files_of_several_types_or_of_a_coordinate(mskm):
    np.save("1.npy", FILLED)
    np.save("2.npy", np.array([[7, 0.5]]))
    assert np.asarray(open_data("*.npy", id_column=0).ids).tolist() == [*map(str, FILLED[:, 0]), "7"]
    xr.Dataset({"a": ("id", [0.5, 1, 2])}, {"id": ("id", FILLED[:, 0], FILL)}).to_netcdf("x.nc", engine="h5netcdf")
    mskm("cluster", "x.nc", "-k", 2, "-o", "run", "--export", "parquet", "--no-report")
    assert pq.read_table("run/labels.parquet")["id"].to_pylist() == [str(BIG), None, str(BIG + 2)]


def test_ids_that_came_as_large_floats_draw_a_warning():
    frame = NULLABLE.astype(float)
    frame.to_parquet("x.parquet")
    frame.to_csv("x.csv", index=False)
    for data in (frame, pl.from_pandas(frame), frame.to_numpy(), frame.to_xarray(), "x.parquet", "x.csv"):
        assert "may have been rounded" in open_data(data, id_column=0).warnings[0]
    assert not open_data(frame.assign(id=[1.0, np.nan, 2.0**52]), id_column=0).warnings


def test_ids_that_dask_rounds_in_a_later_partition_are_refused():
    pq.write_table(pa.table({"id": [BIG], "a": [0.5]}), "1.parquet")
    pq.write_table(pa.table({"id": WITH_A_GAP, "a": [0.5, 1, 2]}), "2.parquet")
    with pytest.raises(ValueError, match=r"partition 1.*rounded"):
        ids_of(dd.read_parquet(["1.parquet", "2.parquet"]))
    exact = dd.read_parquet(["1.parquet", "2.parquet"], dtype_backend="pyarrow")
    assert ids_of(exact) == [str(BIG), str(BIG), "", str(BIG + 2)]


FRAME = pd.DataFrame(X, columns=NAMES).assign(id=np.arange(60), w=np.arange(60.0))


def shuffled(part):
    return part.sample(frac=1) if isinstance(part, pd.DataFrame) else np.random.default_rng().permutation(part)


def dealt_anew():
    whole = dask.delayed(shuffled, pure=False)(FRAME)
    return dd.from_delayed([whole.iloc[at : at + 20] for at in (0, 20, 40)], FRAME[:0])


UNSTEADY = {
    "merged": lambda: dd.from_pandas(FRAME.drop(columns="w"), 4).merge(dd.from_pandas(FRAME[["id", "w"]], 3), on="id"),
    "shuffled within partitions": lambda: dd.from_pandas(FRAME, 3).map_partitions(shuffled),
    "dealt anew": dealt_anew,
}


def assert_labels_meet_their_ids(source, mskm):
    with dask.config.set({"mskm.memory_limit": 1}):  # so that every pass computes the input again
        model = fit(source)
    assert model.inertia_ == pytest.approx(oracle.cost(X, model.cluster_centers_, FRAME["w"].to_numpy()), rel=1e-5)
    model.save("run", report=False)
    mskm("export", "run", "-o", "labels.csv")
    ids, labels = pd.read_csv("labels.csv").to_numpy().T
    assert sorted(ids) == list(range(60))
    np.testing.assert_array_equal(labels, oracle.squared(X, model.cluster_centers_).argmin(axis=1)[ids])


@pytest.mark.parametrize("make", UNSTEADY.values(), ids=UNSTEADY)
def test_rows_stay_with_their_ids_and_weights_in_any_order(make, mskm):
    assert_labels_meet_their_ids(open_data(make(), id_column="id", weight_column="w"), mskm)
    frame, expected = make(), pytest.approx(oracle.cost(X, X[:2], FRAME["w"].to_numpy()))
    assert cost(open_data(frame, columns=NAMES, weight_column="w"), X[:2]) == expected
    assert cost(frame[NAMES], X[:2], sample_weight=frame["w"]) == expected


def test_so_do_those_of_a_dask_array(mskm):
    array = da.from_array(FRAME.to_numpy(), (20, 10)).map_blocks(shuffled)
    assert_labels_meet_their_ids(open_data(array, id_column=8, weight_column=9), mskm)
    found = cost(open_data(array, drop=8, weight_column=9), X[:2])
    assert found == pytest.approx(oracle.cost(X, X[:2], FRAME["w"].to_numpy()))


def test_only_an_unsteady_frame_is_copied_and_the_copy_goes_with_it():
    dd.from_pandas(FRAME, 6).to_parquet("parts")
    frame = dd.read_parquet("parts", columns=["c0", "c1", "id"])
    steady = open_data(frame[frame["id"] >= 15], id_column="id", cache_dir="kept")
    np.testing.assert_array_equal(steady.rows, X[15:, :2])
    assert not Path("kept").exists()
    source = open_data(dealt_anew(), id_column="id", cache_dir="kept")
    assert any(Path("kept").iterdir())
    del source
    gc.collect()
    assert not any(Path("kept").iterdir())
    pq.write_table(pq.read_table("parts/part.3.parquet")[::-1], "parts/part.3.parquet")
    with pytest.raises(ValueError, match="another order"):
        steady.rows.compute()
