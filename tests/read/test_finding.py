import contextlib
import errno
import functools
import gzip
import http.server
import io
import os
import pickle
import re
import shutil
import sqlite3
import tarfile
import threading
import types
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from moto.server import ThreadedMotoServer
from PIL import Image

from mskm_dask import cost, open_data
from mskm_dask._read.formats import READERS
from tests import oracle
from tests.conftest import ROOT
from tests.read.common import NAMES, X, assert_refused, assert_rows

pytestmark = pytest.mark.filterwarnings("ignore:.*onsolidated")
FRAME = pd.DataFrame(X, columns=NAMES)


def put(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content.encode() if isinstance(content, str) else content)


def test_globs_skip_what_folders_skip():
    for name in ("a/1.csv", "a/_old.csv", "a/.hidden.csv", "_temporary/1.csv"):
        put(f"parts/{name}", FRAME.to_csv(index=False))
    put("parts/a/2.csv", FRAME[:0].to_csv(index=False))
    put("parts/a/3.csv", gzip.compress(b""))
    put("parts/a/LICENSE", "Free for all 4 uses\n")
    for pattern in ("parts", "parts/*/*.csv", "parts/**", "parts/*", "parts/a/_*.csv", "parts/_temporary/*"):
        assert_rows(pattern)
    put("parts/a/4.csv", "some,words\n")
    assert_refused("parts", r"4\.csv has no rows")
    os.remove("parts/a/4.csv")
    with contextlib.suppress(OSError):
        os.symlink("gone.csv", "parts/a/5.csv")
    if not os.path.islink("parts/a/5.csv"):
        pytest.skip("on Windows, this user may make no links")
    assert_refused("parts", r"5\.csv")


@pytest.mark.parametrize(("mark", "name"), [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")])
def test_a_table_with_a_log_is_refused(mark, name):
    put("table/day=1/0.parquet", FRAME.to_parquet())
    put(f"table/{mark}", "{}")
    for pattern in ("table", "table/*/*.parquet", "."):
        assert_refused(pattern, name)


def tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


def sqlite(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        FRAME.to_sql("t", database)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


OTHERS = [
    ("GeoTIFF", lambda path: Image.fromarray(X).save(path, "TIFF")),
    ("picture", lambda path: Image.fromarray(X.astype("u1")).save(path, "PNG")),
    ("GRIB", lambda path: put(path, b"GRIB\0\0\0\2" + bytes(50))),
    ("ORC", FRAME.to_orc),
    ("pickle", FRAME.to_pickle),
    ("pickle", lambda path: put(path, pickle.dumps(X, 0))),
    ("PyTorch", lambda path: zipped(path, {"archive/data.pkl": ""})),
    ("Stata", FRAME.to_stata),
    ("MATLAB 5", lambda path: scipy.io.savemat(path, {"X": X}, appendmat=False)),
    ("SQLite", sqlite),
    ("tar", tar),
    ("CDF-5", lambda path: put(path, b"CDF\5" + bytes(50))),
    ("HTML", FRAME.to_html),
    ("JSON document", lambda path: FRAME.to_json(path, orient="records")),
    ("JSON document", lambda path: FRAME.to_json(path, orient="values")),
    ("JSON document", lambda path: put(path, FRAME.to_json(indent=2).encode("utf-16"))),
    ("word2vec's binary", lambda path: put(path, b"60 8\n" + b"".join(b"w " + row.tobytes() for row in X))),
    ("cuts through a list", lambda path: put(path, "".join(f"a,{row}\n" for row in X.tolist()))),
    ("cuts through a list", lambda path: put(path, "".join(f"{row}\n" for row in X))),
    ("Parquet that was compressed", lambda path: put(path, gzip.compress(FRAME.to_parquet()))),
]


@pytest.mark.parametrize(("name", "write"), OTHERS, ids=[name for name, _ in OTHERS])
def test_a_format_that_is_not_read_is_named(name, write):
    write("data")
    assert_refused("data", f"data.*{name}|not valid JSON" if "cuts" in name else f"data.*{name}")


@pytest.mark.parametrize("heading", ["ORCID", "PAR1", "BZh", "GRIB", "[m]", "5%"])
def test_text_may_start_like_a_signature(heading):
    put("x.csv", FRAME.rename(columns={"c0": heading}).to_csv(index=False))
    assert assert_rows("x.csv").feature_names[0] == heading


def test_a_zip_archive_is_a_folder():
    parts = {f"d/{i}.csv": part.to_csv(index=False) for i, part in ((10, FRAME[30:]), (2, FRAME[:30]))}
    zipped("x.zip", parts | {"__MACOSX/d/._2.csv": b"\0", "README.txt": "Hello"})
    assert_rows("x.zip")
    assert_rows("zip://d/2.csv::x.zip", X[:30])
    put("cut.zip", Path("x.zip").read_bytes()[:-40])
    assert_refused("cut.zip", r"cut\.zip.*cut short")
    xr.Dataset({"v": (("row", "feature"), X)}).to_zarr("content/x.zarr")
    shutil.make_archive("outer", "zip", "content")
    shutil.make_archive("store", "zip", "content/x.zarr")
    for path in ("outer.zip", "store.zip", "zip://x.zarr::outer.zip", "zip://x.zarr/v::outer.zip"):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(assert_rows(path).rows))[:], X)


class Handler(http.server.SimpleHTTPRequestHandler):
    """Lists nothing, wants a token under /signed, and serves ranges under /ranges."""

    def send_head(self):
        if self.path.startswith("/signed") and not self.path.endswith("?token=a%2Bb"):
            return self.send_error(403)
        path, asked = self.translate_path(self.path), re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        if not (asked and self.path.startswith("/ranges") and os.path.isfile(path)):
            return super().send_head()
        part = Path(path).read_bytes()[int(asked[1]) : int(asked[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Length", len(part))
        self.end_headers()
        return io.BytesIO(part)

    def list_directory(self, path):
        self.send_error(404)

    def log_message(self, *_):
        pass


@pytest.fixture
def site():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=os.getcwd())) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(("folder", "query"), [("plain", ""), ("ranges", ""), ("signed", "?token=a%2Bb")])
def test_a_web_server(site, folder, query):
    os.mkdir(folder)
    for name in ("x.csv", "x.csv.gz", "x.csv.zip"):
        FRAME.to_csv(f"{folder}/{name}", index=False)
    FRAME.to_parquet(f"{folder}/x.parquet")
    FRAME.to_feather(f"{folder}/x.feather")
    np.save(f"{folder}/x.npy", X)
    zarr.create_array(f"{folder}/array.zarr", data=X, chunks=(25, 8))
    dataset = xr.Dataset({"v": (("row", "feature"), X)}, {"feature": NAMES})
    dataset.to_netcdf(f"{folder}/x.nc", engine="h5netcdf")
    dataset.drop_vars("feature").to_zarr(f"{folder}/indexed.zarr")
    for name in os.listdir(folder):
        assert "token" not in assert_rows(f"{site}/{folder}/{name}{query}").name
    dataset.to_zarr(f"{folder}/bare.zarr", zarr_format=2, consolidated=False)
    assert_refused(f"{site}/{folder}/bare.zarr{query}", "Set `variable`")
    assert assert_rows(f"{site}/{folder}/bare.zarr{query}", variable="v").feature_names == tuple(NAMES)
    assert_refused(f"{site}/{folder}/none.csv{query}", "no such file")


def test_an_object_store_is_listed_anew_and_read_in_place(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        options = {"endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}", "key": "a", "secret": "b"}
        other = fsspec.filesystem("s3", skip_instance_cache=True, **options)
        other.mkdir("shards")
        for count, (name, part) in enumerate([("1", FRAME[:10]), ("1", FRAME[:30]), ("2", FRAME[30:])]):
            other.pipe(f"shards/a/{name}.parquet", part.to_parquet())
            rows = X[: (10, 30, 60)[count]]
            for url in ("s3://shards/a", "s3://shards/*/*.parquet"):
                found = cost(open_data(url, storage_options=options), X[:2])
                assert found == pytest.approx(oracle.cost(rows, X[:2]))
    finally:
        server.stop()
    assert not Path("cache").exists()


def test_what_macos_leaves_beside_files_is_skipped():
    put("parts/_1.csv", FRAME.to_csv(index=False))
    put("parts/2.csv", FRAME.to_csv(index=False))
    for name in ("._2.csv", ".DS_Store", "__MACOSX/._2.csv"):
        put(f"parts/{name}", b"\0\5\x16\7" * 20)
    for data in ("parts", "parts/**/_*", [path for path in Path("parts").iterdir() if path.name != "_1.csv"]):
        assert_rows(data)
    assert_refused("parts/.*", "no such file")
    np.savez("x.npz", X=X)
    with zipfile.ZipFile("x.npz", "a") as archive:
        archive.writestr("__MACOSX/._X.npy", b"\0\5\x16\7")
    assert_rows("x.npz")


def test_a_glob_as_windows_answers_it_in_a_folder_with_brackets(monkeypatch):
    put("run [1]/x.csv", FRAME.to_csv(index=False))
    monkeypatch.chdir("run [1]")
    real = os.stat

    def stat(path, **options):
        if "*" in str(path):
            raise OSError(errno.EINVAL, "The filename syntax is incorrect")
        return real(path, **options)

    monkeypatch.setattr(os, "stat", stat)
    assert_rows("*.csv")
    assert_refused("*.tsv", "no such file")


@pytest.mark.parametrize("most_hashed", [0, 2**30])
def test_a_changed_file_is_converted_again_though_its_size_and_times_stay(most_hashed, monkeypatch):
    monkeypatch.setattr("mskm_dask._read.ingest._MOST_HASHED_BYTES", most_hashed)
    monkeypatch.setattr("mskm_dask._read.files._HASHED_BYTES", 1)
    put("x.csv", "a,b\n1,2\n3,4\n5,6\n7,8\n")
    real = os.stat
    fields = {name: getattr(real("x.csv"), name) for name in dir(os.stat_result) if name.startswith("st_")}
    frozen = types.SimpleNamespace(**fields | {"st_ctime_ns": 1})
    monkeypatch.setattr(os, "stat", lambda path, **rest: frozen if str(path).endswith("x.csv") else real(path, **rest))
    assert_rows("x.csv", [[1, 2], [3, 4], [5, 6], [7, 8]])
    put("x.csv", "a,b\n1,2\n3,4\n5,6\n7,9\n")
    assert_rows("x.csv", [[1, 2], [3, 4], [5, 6], [7, 9]])


@pytest.mark.parametrize("kind", ["zip", "nc"])
def test_inputs_are_not_held_open(kind):
    for i in range(3):
        if kind == "zip":
            zipped(f"{i}.zip", {"x.parquet": FRAME.to_parquet()})
        else:
            xr.DataArray(X, name="v").to_netcdf(f"{i}.nc", engine="scipy")
    source = assert_rows(f"*.{kind}", np.vstack([X] * 3))
    assert [file.path for file in psutil.Process().open_files() if Path(file.path).parent == Path.cwd()] == []
    assert_rows(pickle.loads(pickle.dumps(source)), np.vstack([X] * 3))


def test_every_format_is_documented():
    page = (ROOT / "docs/inputs.md").read_text(encoding="utf-8")
    assert [name for name in READERS if f"`{name}`" not in page] == []
