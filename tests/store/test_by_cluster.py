from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow.dataset
import pyarrow.parquet
import pytest
import xarray as xr

from mskm_dask import load
from mskm_dask._store import by_cluster, export
from mskm_dask._types.model import ByRow
from mskm_dask._types.source import RowNames
from tests import oracle


@pytest.mark.parametrize(("k", "values", "dtype"), [(1, 1, "f4"), (2, 10**9, "f8"), (40, 3, "f4"), (300, 10**9, "f4")])
def test_a_sort_through_the_disk_equals_one_in_memory(monkeypatch, tmp_path, k, values, dtype):
    monkeypatch.setattr(by_cluster, "_BUCKET_ROWS", 500)
    monkeypatch.setattr(export, "_ROWS_AT_ONCE", 1500)
    rng, sizes, in_order = np.random.default_rng(0), [], by_cluster._in_order
    monkeypatch.setattr(by_cluster, "_in_order", lambda at: (sizes.append(len(p[1])) or p for p in in_order(at)))
    labels = rng.integers(-1, k, 6000).astype("i4")
    distances = np.where(labels < 0, np.nan, rng.integers(values, size=6000) / 7).astype(dtype)
    by_row = ByRow(da.from_array(labels, 1500), da.from_array(distances, 1500))
    by_cluster.write(tmp_path, export.label_tables(by_row, RowNames(), distances=True), by_row)
    assert {path.name for path in tmp_path.iterdir()} == {f"label={c}" for c in labels}
    assert max(sizes) <= 1500
    for c in set(labels):
        rows, table = np.flatnonzero(labels == c), pd.read_parquet(f"label={c}")
        np.testing.assert_array_equal(table["row"], rows[distances[rows].argsort(kind="stable")])
        np.testing.assert_array_equal(table["distance"], distances[table["row"]])


@pytest.fixture
def run(mskm):
    frame = pd.DataFrame(oracle.blobs(300), columns=list("abcd")).assign(name=[f"n{i}" for i in range(300)])
    frame.loc[5, "a"] = np.nan
    frame.to_csv("x.csv", index=False)
    mskm("cluster", "x.csv", "-k", 3, "--id-column", "name", "--nan-policy", "omit", "-o", "run", "--no-report")
    return frame.assign(distance=load("run").transform(frame[list("abcd")]).min(axis=1))


def test_distances_are_written_only_on_request(mskm, run):
    for name, command in (("e", ["export", "run"]), ("p", ["predict", "run", "x.csv"])):
        mskm(*command, "-o", f"{name}.csv")
        assert list(pd.read_csv(f"{name}.csv")) == ["name", "label"]
        mskm(*command, "-o", f"{name}.parquet", "--distances")
        table = pd.read_parquet(f"{name}.parquet")
        assert list(table) == ["name", "label", "distance"]
        np.testing.assert_allclose(table["distance"], run["distance"])
    mskm("predict", "run", "x.csv", "-o", "p.zarr", "--distances")
    np.testing.assert_allclose(xr.open_zarr("p.zarr")["distances"], run["distance"])
    assert "-o" in mskm("export", "run", "--centers", "c.csv", "--distances", code=2)


def test_the_folder_is_a_hive_data_set_that_replaces_only_its_like(mskm, run):
    mskm("export", "run", "-o", "out", "--by-cluster")
    table = pyarrow.dataset.dataset("out", partitioning="hive").to_table().to_pandas().set_index("name")
    np.testing.assert_array_equal(table.loc[run["name"], "label"], load("run").labels_)
    np.testing.assert_allclose(table.loc[run["name"], "distance"], run["distance"])
    nearest = pyarrow.parquet.read_table("out/label=1")["name"][:5].to_pylist()
    assert nearest == xr.open_zarr("run/result.zarr")["exemplar_ids"].values[1].tolist()
    assert "--overwrite" in mskm("export", "run", "-o", "out", "--by-cluster", code=2)
    mskm("export", "run", "-o", "out", "--by-cluster", "--overwrite")
    Path("out/label=1/notes.txt").write_text("mine")
    for output in ("out", "run", "x.csv"):
        mskm("export", "run", "-o", output, "--by-cluster", "--overwrite", code=2)
    assert Path("out/label=1/notes.txt").read_text() == "mine"
