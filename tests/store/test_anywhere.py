"""Results at URLs."""

import io
import itertools
import threading
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

from mskm_dask import MultiSwapKMeans, load
from mskm_dask._store import outputs
from mskm_dask._store.place import Place, redacted
from tests import oracle
from tests.conftest import KILLED

X = oracle.blobs()


def fit(k=3, **options):
    return MultiSwapKMeans(k, random_state=0, **options).fit(X)


def assert_same(loaded, model):
    np.testing.assert_array_equal(loaded.cluster_centers_, model.cluster_centers_)
    np.testing.assert_array_equal(loaded.labels_, model.labels_)


def test_the_commands_need_no_shared_disk_and_store_no_credentials(s3, client, mskm):
    pd.DataFrame(X, columns=list("abcd")).assign(id=(ids := [f"r{i}" for i in range(600)])).to_csv("x.csv", index=False)
    data = [f"data.storage_options.{key}={value}" for key, value in s3.options.items()]
    on_cluster = ("--set", *data, f"compute.scheduler={client.scheduler.address}")
    printed = mskm("ingest", "x.csv", "-o", "s3://bucket/x.zarr", "--id-column", "id", *s3.flags)
    job = ("cluster", "s3://bucket/x.zarr", "-k", 3, "-o", "s3://bucket/run", "--export", "csv", *on_cluster)
    printed += mskm(*job)
    assert "already holds this run" in mskm(*job)
    printed += mskm("predict", "s3://bucket/run", "s3://bucket/x.zarr", "-o", "s3://bucket/new.zarr", *on_cluster)
    export = ("export", "s3://bucket/run", "-o", "s3://bucket/labels.parquet", *s3.flags)
    printed += mskm(*export)
    assert "--overwrite" in mskm(*export, code=2)

    s3.fs.get("bucket/run", "copy", recursive=True)  # the layout is that of a disk
    expected = oracle.squared(X, load("copy").cluster_centers_).argmin(axis=1)
    for store in ("run/result.zarr", "new.zarr"):
        stored = xr.open_zarr(f"s3://bucket/{store}", storage_options=s3.options, chunks=None)
        np.testing.assert_array_equal(stored["labels"], expected)
    for table in (pd.read_parquet(io.BytesIO(s3.fs.cat("bucket/labels.parquet"))), pd.read_csv("copy/labels.csv")):
        assert table.to_dict("list") == {"id": ids, "label": list(expected)}
    assert not [key for key in s3.names() if ".mskm" in key]
    everything = printed.encode() + b"".join(path.read_bytes() for path in Path().rglob("*") if path.is_file())
    assert b"the-secret-key" not in everything
    assert b"the-access-key" not in everything


def test_a_failed_request_leaves_no_run_or_the_earlier_one(s3):
    old, new, url = fit(3), fit(4), "s3://bucket/run"
    options = {"report": False, "overwrite": True, "storage_options": s3.options}
    s3.fault = lambda method, path: 400 if (method, path) == ("PUT", "/bucket/run/summary.json") else None
    with pytest.raises(OSError, match=r"s3://bucket/run/summary\.json cannot be written"):
        old.save(url, **options)
    assert s3.names() == []
    flaky = {"PUT": iter([503]), "DELETE": iter([403, 403])}
    s3.fault = lambda method, path: next(flaky.get(method, iter([])), None) if path.endswith("labels/c/0") else None
    old.save(url, **options)
    whole = s3.names()
    assert not [name for name in whole if ".mskm" in name]
    s3.fault = lambda method, path: 403 if method == "PUT" and path.endswith("labels/c/0") else None
    with pytest.raises(PermissionError):
        new.save(url, **options)
    assert s3.names() == whole
    assert_same(load(url, storage_options=s3.options), old)


def test_a_command_killed_while_it_replaces_a_run_loses_nothing(s3, spawn, mskm):
    np.save("x.npy", X)
    fit(3).save("s3://bucket/run", report=False, storage_options=s3.options)
    job = ("x.npy", "-k", 4, "-o", "s3://bucket/run", "--no-report", *s3.flags)
    process = spawn("-m", "pipelines.cluster", *job, "--overwrite")
    s3.fault = lambda method, path: process.kill() if path.startswith("/bucket/run/result.zarr/labels/c") else None
    assert process.wait() == KILLED
    assert "summary.json" not in s3.names("run")
    assert_same(load("s3://bucket/run", storage_options=s3.options), fit(4))
    assert "already holds this run" in mskm("cluster", *job)
    assert {key.partition("/")[0] for key in s3.names("run")} == {"result.zarr", "summary.json"}
    assert_same(load("s3://bucket/run", storage_options=s3.options), fit(4))


def test_a_checkpoint_at_a_url_resumes(s3):
    folder = fsspec.get_mapper("s3://bucket/progress", **s3.options)
    first, second = fit(checkpoint=folder), fit(checkpoint=folder)
    assert (first._model.resumed, second._model.resumed, len(s3.names())) == (False, True, 1)
    assert_same(second, first)


class Dying(MemoryFileSystem):
    """After `changes` more changes, nothing reaches it: that is all that it sees of a killed writer."""

    protocol, changes, turn = "dying", np.inf, threading.Lock()

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("dying://"))

    def _change(self, name, *arguments):
        with Dying.turn:
            Dying.changes -= 1
            if Dying.changes < 0:
                raise OSError("dead")
            return getattr(super(), name)(*arguments)

    def pipe_file(self, path, value):
        self._change("pipe_file", path, value)

    def cp_file(self, path, target):
        self._change("cp_file", path, target)

    def rm_file(self, path):
        self._change("rm_file", path)


@pytest.mark.filterwarnings("ignore:.*stay in .mskm")
@pytest.mark.parametrize("earlier", [False, True])
def test_death_after_any_request_leaves_one_whole_folder(earlier, tmp_path, monkeypatch):
    monkeypatch.setattr("mskm_dask._store.place._PAUSES", ())
    fsspec.register_implementation("dying", Dying, clobber=True)
    old = dict.fromkeys(("summary.json", "a/zarr.json", "a/c/0", "gone"), b"old")
    new = dict.fromkeys(("summary.json", "a/zarr.json", "a/c/0", "a/c/1"), b"new")

    def write(files):
        with outputs.exclusive(place), outputs.new_folder(place) as folder:
            for name, content in files.items():
                (folder / name).write(content)

    def read(folder):
        files = {name: (folder / name).read() for name in folder.files() if not name.startswith(".mskm")}
        return files if "summary.json" in files else None

    seen = []
    for changes in itertools.count():
        place, Dying.changes = Place.of(f"dying://{tmp_path.name}/{changes}"), np.inf
        if earlier:
            write(old)
        Dying.changes = changes
        try:
            write(new)
        except OSError:
            assert earlier or read(place) is None
        survived, Dying.changes = Dying.changes >= 0, np.inf
        seen.append(read(outputs.current(place, "summary.json")))
        assert seen[-1] in (old if earlier else None, new)
        assert read(place) in (None, seen[-1])
        with outputs.exclusive(place):
            pass
        assert {name: (place / name).read() for name in place.files()} in (seen[-1] or {}, new)
        if survived:
            break
    assert (seen[0], seen[-1]) == (old if earlier else None, new)


def test_any_file_system_holds_a_run_on_a_grid(tmp_path):
    cube = xr.DataArray(X.reshape(20, 30, 4), {"y": np.arange(20.0)}, ("y", "x", "band"))
    model, url = MultiSwapKMeans(3, random_state=0).fit(cube), f"memory://{tmp_path.name}/run"
    model.save(url, report=False)
    with pytest.raises(ValueError, match="another finished run"):
        model.save(url)
    xr.testing.assert_equal(load(url).labels_, model.labels_)
    fsspec.filesystem("memory").pipe(f"{url}/notes.txt", b"mine")
    with pytest.raises(ValueError, match=r"notes\.txt"):
        model.save(url, overwrite=True)
    model.save(f"file://{tmp_path}/run", report=False)
    assert_same(load("run"), model)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("sftp://me:p@ss@host/run is gone", "sftp://host/run is gone"),
        ("https://token@host/x.csv?sig=a%2B&b=2: no such file", "https://host/x.csv: no such file"),
        ("zip://a.csv::https://host/x.zip?key", "zip://a.csv::https://host/x.zip"),
        ("az://box/run?sv=1&sig=2", "az://box/run"),
        ("abfs://box@account.example/part-?.csv", "abfs://box@account.example/part-?.csv"),
        ("tcp://127.0.0.1:8786", "tcp://127.0.0.1:8786"),
    ],
)
def test_urls_are_shown_without_credentials(text, shown):
    assert redacted(text) == shown


def test_a_missing_extra_is_named(mskm, monkeypatch):
    np.save("x.npy", X)
    monkeypatch.setattr("fsspec.url_to_fs", lambda *_, **__: __import__("absent"))
    assert "`s3` extra" in mskm("cluster", "x.npy", "-k", 2, "-o", "s3://bucket/run", code=2)
    assert "`http` extra" in mskm("cluster", "https://127.0.0.1/x.npy", "-k", 2, code=2)


def test_a_bad_url_is_named(s3, mskm):
    np.save("x.npy", X)
    assert "nonsense://x cannot be opened" in mskm("cluster", "x.npy", "-k", 2, "-o", "nonsense://a:b@x", code=2)
    assert "s3://absent/run" in mskm("cluster", "x.npy", "-k", 2, "-o", "s3://absent/run", *s3.flags, code=1)
    assert "not a run folder" in mskm("export", "s3://bucket/run", "-o", "x.csv", *s3.flags, code=2)
