"""Outputs never replace inputs, and have the format that their names promise."""

import os
import shutil
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pytest
import zarr

from mskm_dask import MultiSwapKMeans, load
from mskm_dask._store import export
from mskm_dask._store.place import Place
from tests.conftest import ROOT

IS_INPUT = "an input of this command"


@pytest.fixture
def labels(table):
    """Of the run in `run`."""
    model = MultiSwapKMeans(3, random_state=0).fit(table[["a", "d"]])
    model.save("run", report=False)
    return model.labels_


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.parts[0] != "cache"}


def assert_refused(mskm, *commands, saying=IS_INPUT):
    before = files()
    for command in commands:
        for overwrite in ([], ["--overwrite"]):
            assert saying in mskm(*command.split(), *overwrite, code=2), command
    assert files() == before


def test_no_output_replaces_an_input(mskm, labels):
    os.mkdir("parts")
    shutil.copy("x.csv", "parts/p.csv")
    shutil.copy("x.csv", "x.html")
    os.link("x.csv", "hard.csv")
    with zipfile.ZipFile("packed.csv", "w") as archive:
        archive.write("x.csv")
    mskm("ingest", "x.csv", "-o", "x.zarr")
    mskm("cluster", "x.zarr", "-k", 2, "-o", "full", "--export", "csv", "--no-report")
    Path("c.yaml").write_text("data: {source: full/centers.csv}\nn_clusters: 1\noutput: full\n")
    Path("e.yaml").write_text("experiment: lloyd\ndatasets: [{source: parts/results.csv}]\noutput: parts\n")
    shutil.copy("x.csv", "parts/results.csv")
    for name in ("matrix.mtx", "barcodes.tsv"):
        Path(name).write_text("1")
    assert_refused(
        mskm,
        "predict run x.csv -o x.csv",
        "predict run parts/p.csv x.csv -o parts/../x.csv",
        "predict run x.csv -o hard.csv",
        "predict run x*.csv -o x.csv",
        "predict run parts -o parts/p.csv",
        "predict run zip://x.csv::packed.csv -o packed.csv",
        "predict run parts/p.csv --set data.source=x.csv -o x.csv",
        "predict run x.csv -o run/result.zarr",
        "predict run matrix.mtx -o barcodes.tsv",
        "export full -o full --by-cluster",
        "ingest x.zarr -o x.zarr",
        "ingest x.zarr/rows -o x.zarr",
        "cluster full/centers.csv -k 1 -o full",
        "cluster c.yaml",
        "cluster x.html -k 2 --performance-report x.html",
        "experiment e.yaml",
    )
    assert IS_INPUT in mskm("init", "rna", "-o", ROOT / "configs/rna.yaml", code=2)
    for _ in range(2):  # beside the inputs is no harm
        mskm("predict", "run", "parts", "-o", "parts/_mine/labels.csv", "--overwrite")
        mskm("export", "run", "-o", "run/mine.csv", "--overwrite")


def test_the_tables_of_a_run_can_be_exported_anew(mskm, labels):
    mskm("cluster", "x.csv", "-k", 2, "-o", "full", "--export", "csv", "--no-report")
    mskm("export", "full", "-o", "full/labels.csv", "--distances", "--overwrite")
    np.testing.assert_allclose(pd.read_csv("full/labels.csv")["distance"], load("full").distances_, rtol=1e-6)


def test_a_dot_in_a_name_need_not_begin_an_ending(mskm, labels):
    for name in ("out.k25", "runs/v1.2", "rna.train"):
        mskm("predict", "run", "x.csv", "-o", name)
        np.testing.assert_array_equal(zarr.open_array(f"{name}/labels")[:], labels)
    mskm("init", "rna", "-o", "rna.orig")
    mskm("ingest", "x.csv", "-o", "x.rows")
    mskm("cluster", "x.rows", "-k", 2, "-o", "runs/rows.new", "--no-report")
    assert len(load("runs/rows.new").labels_) == len(labels)


def test_a_performance_report_may_lie_in_the_run_but_replaces_none_of_it(mskm, labels):
    command = "cluster x.csv -k 2 -o new --dry-run --performance-report"
    for name in ("new/dask.html", "profile"):
        mskm(*command.split(), name)
    assert_refused(mskm, f"{command} new/report.html", f"{command} new/result.zarr/p.html", saying="run's own files")


def test_links_do_not_hide_an_input(mskm, labels):
    os.mkdir("parts")
    try:
        os.symlink("x.csv", "link.csv")
    except OSError:
        pytest.skip("this user may make no links")
    os.symlink(Path("x.csv").resolve(), "parts/p.csv")
    assert_refused(mskm, "predict run link.csv -o x.csv", "predict run x.csv -o link.csv", "predict run parts -o x.csv")


def test_urls_do_not_hide_an_input(mskm, labels, tmp_path):
    url = f"memory://{tmp_path.name}"
    fs = fsspec.filesystem("memory")
    fs.pipe_file(f"{url}/x.csv", Path("x.csv").read_bytes())
    sources = (f"{url}/x.csv", f"{url}/*.csv", url, f"simplecache::{url}/x.csv")
    assert_refused(mskm, *(f"predict run {source} -o {url}/x.csv" for source in sources))
    assert fs.cat_file(f"{url}/x.csv") == Path("x.csv").read_bytes()
    assert IS_INPUT in mskm("predict", "run", f"file://{tmp_path.as_posix()}/x.csv", "-o", "x.csv", code=2)


@pytest.mark.parametrize("ending", export.FORMATS)
def test_a_table_has_the_format_of_its_name_and_is_closed_before_it_is_renamed(monkeypatch, ending):
    replace = os.replace

    def as_on_windows(old, new):
        assert os.path.realpath(old) not in [file.path for file in psutil.Process().open_files()]
        replace(old, new)

    monkeypatch.setattr(os, "replace", as_on_windows)
    part = pa.table({"id": ["a,\tb", "é"], "label": [1, 0]})
    export.write_tables(Place.of(f"t.{ending.upper()}"), [part, part])
    if ending == "parquet":
        found = pd.read_parquet("t.PARQUET")
    else:
        packing = {"": None, "gz": "gzip", "bz2": "bz2", "xz": "xz", "zst": None}[ending.partition(".")[2]]
        with pa.input_stream(f"t.{ending.upper()}", "zstd" if ending.endswith("zst") else None) as file:
            found = pd.read_csv(file, sep="\t" if "tsv" in ending else ",", compression=packing)
    assert found.to_dict("list") == {"id": ["a,\tb", "é"] * 2, "label": [1, 0] * 2}


def test_an_ending_is_honoured_or_refused(mskm, labels):
    mskm("predict", "run", "x.csv", "-o", "l.tsv")
    mskm("export", "run", "-o", "l.csv.gz")
    np.testing.assert_array_equal(pd.read_csv("l.tsv", sep="\t")["label"], labels)
    np.testing.assert_array_equal(pd.read_csv("l.csv.gz")["label"], labels)
    assert_refused(
        mskm,
        "predict run x.csv -o new.xlsx",
        "predict run x.csv -o new.parquet.gz",
        "predict run x.csv -o new.avro",
        "export run -o fine.csv --centers new.json",
        "export run -o new.zarr",
        "export run -o new.tsv --by-cluster",
        "ingest x.csv -o new.parquet",
        "cluster x.csv -k 2 -o new.csv",
        "cluster x.csv -k 2 --performance-report new.pdf",
        "init -o new.json",
        saying=" new",
    )
    assert_refused(mskm, "export run -o same.csv --centers SAME.csv", saying="would replace the labels")
