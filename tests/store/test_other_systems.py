"""Writing and reading by the rules of Windows and macOS. Each test gives this system the one rule that matters."""

import errno
import mmap
import os
import shutil
import sys
import threading
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PureWindowsPath

import numpy as np
import psutil
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from mskm_dask import MultiSwapKMeans, load
from mskm_dask._runtime import spill
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._store import claims, disk, outputs
from mskm_dask._store.checkpoint import Checkpoint
from mskm_dask._store.names import portable_name
from mskm_dask._store.place import Place
from tests import oracle
from tests.store.test_claims import stored, write

X = oracle.blobs(60)


def fit(data=X):
    return MultiSwapKMeans(3, method="none", random_state=0).fit(data)


@pytest.fixture
def deny(monkeypatch):
    """Makes a function answer its next calls as Windows does for a file that is open elsewhere."""
    monkeypatch.setattr(disk, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(disk, "exchange", lambda *paths: False)

    def install(owner, name, denied):
        real, calls = getattr(owner, name), iter(range(10**9))

        def function(*arguments, **options):
            if denied(next(calls)):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return real(*arguments, **options)

        monkeypatch.setattr(owner, name, function)

    return install


@pytest.mark.parametrize("function", [(os, "replace"), (Place, "remove"), (Place, "read"), (Place, "entries")])
def test_a_scanner_that_holds_files_for_a_moment_stops_nothing(deny, function):
    place = Place.of("run")
    write(place, b"1")
    (outputs.workspace(place, "writers") / "elsewhere-1-1-a").write(b"0.0")
    deny(*function, lambda call: call in (0, 1, 3))
    write(place, b"2")
    assert disk.patiently(lambda: stored(place)) == {b"2"}


@pytest.mark.parametrize("denied", [lambda call: True, lambda call: 1 <= call <= 4], ids=["old", "new"])
def test_a_run_that_stays_open_is_kept_whole(deny, denied):
    place = Place.of("run")
    write(place, b"1")
    deny(os, "replace", denied)
    with pytest.raises(PermissionError, match=r"run cannot be replaced.*close that"):
        write(place, b"2")
    assert stored(place) == {b"1"}


def test_a_checkpoint_that_stays_open_costs_only_that_save(deny):
    checkpoint = Checkpoint(Path("work"), "a")
    checkpoint.save({"step": 1}, {})
    deny(os, "replace", lambda call: True)
    with pytest.warns(UserWarning, match="earlier checkpoint"):
        checkpoint.save({"step": 2}, {})
    assert checkpoint.load()[0]["step"] == 1


def test_read_only_files_of_a_replaced_run_are_removed(monkeypatch):
    place, real = Place.of("run"), os.unlink

    def unlink(path, *, dir_fd=None):
        if not os.stat(path, dir_fd=dir_fd).st_mode & 0o200:
            raise PermissionError(errno.EACCES, "Access is denied")
        real(path, dir_fd=dir_fd)

    write(place, b"1")
    Path("run/a").chmod(0o444)
    monkeypatch.setattr(os, "unlink", unlink)
    write(place, b"2")
    assert stored(place) == {b"2"}


def test_a_writer_is_not_taken_for_dead_when_the_clock_is_set(spawn, monkeypatch):
    monkeypatch.setattr(claims, "_RENEW_SECONDS", 0.04)
    booted = psutil.boot_time()

    def intrude():
        monkeypatch.setattr(psutil, "boot_time", lambda: booted + 60)
        monkeypatch.setattr(claims.os, "getpid", lambda: other.pid)
        with pytest.raises(ValueError, match="another run is writing"):
            write(Place.of("run"), b"2")

    other = spawn("-c", "import time; time.sleep(60)")
    write(Place.of("run"), b"1", intrude)
    assert stored(Place.of("run")) == {b"1"}


def test_no_path_of_a_run_passes_the_room_that_is_kept_for_it(mskm, monkeypatch):
    written, real = [], Place.write
    monkeypatch.setattr(Place, "write", lambda place, content: (written.append(place.path), real(place, content)))
    np.save("x.npy", X)
    mskm("cluster", "x.npy", "-k", "2,3", "-o", "run", "--export", "csv", "--no-report")
    Checkpoint(outputs.workspace(Place.of("run"), "checkpoint"), "0" * 24).save({}, {})
    fit(xr.DataArray(X, dims=("a", "b"), coords={"long" * 60: ("a", X[:, 0])})).save("two", report=False)
    assert max(map(len, written)) <= len(os.path.abspath("run")) + disk.ROOM_BELOW_AN_OUTPUT


@pytest.mark.parametrize(
    ("name", "cause"), [("x" * 150, "LongPathsEnabled"), ("aux/run", "not allow"), ("a?", "not allow")]
)
def test_an_output_that_windows_would_refuse_is_refused_at_once(monkeypatch, name, cause):
    monkeypatch.setattr(disk, "_longest_path", lambda: 259)
    with monkeypatch.context() as patch, pytest.raises(ValueError, match=cause):  # noqa: PT012
        patch.setattr(sys, "platform", "win32")
        outputs.exclusive(Place.of(name))


@given(st.lists(st.text("aAuUxX:*/\\. _é\u0301e\n", max_size=4) | st.sampled_from(["NUL", "com1.txt", "Aux"])))
def test_portable_names_are_allowed_and_distinct(names):
    made = []
    for name in names:
        made.append(portable_name(name, made))
    assert len({unicodedata.normalize("NFC", name).lower() for name in made}) == len(names)
    for name in made:
        assert PureWindowsPath(name).parts == (name,)
        assert name.partition(".")[0].strip().lower() not in ("aux", "nul", "com1")
        assert name == name.rstrip(". ")
        assert not set(name) & set(":*\n")


def test_coordinates_keep_their_names_whatever_folders_may_be_called():
    names = ["Cluster", "data_Cluster", "cell type", "Cell Type", "a:b", "a_b", "x/y", "aux", "é", "e\u0301", "dot."]
    names += ["cluster_sizes", "zarr.json", "._x"]
    coords = {name: ("Labels", np.arange(60) + i) for i, name in enumerate(["Labels", *names])}
    model = fit(xr.DataArray(X, dims=("Labels", "gene"), coords=coords))
    model.save("run", report=False)
    folders = os.listdir("run/result.zarr")
    assert len({unicodedata.normalize("NFC", name).lower() for name in folders}) == len(folders)
    assert not {"a:b", "x", "aux", "dot.", "._x"} & set(folders)
    assert {"a_b", "data_Cluster", "cell type"} < set(folders)
    xr.testing.assert_identical(load("run").labels_, model.labels_)


def test_what_finder_and_explorer_leave_is_no_part_of_a_run(monkeypatch):
    real = Place.write

    def with_attributes(place, content):
        real(place, content)
        for name in (f"._{place.name}", ".DS_Store", "Thumbs.db"):
            place.local.with_name(name).write_bytes(b"\0\5\26\7")

    monkeypatch.setattr(Place, "write", with_attributes)
    Path("run").mkdir()
    Path("run/.DS_Store").touch()
    model = fit()
    for overwrite in (False, True):
        model.save("run", report=False, overwrite=overwrite)
    summary = oracle.summary("run")
    assert not [name for name in (*summary["files"], *summary["checksums"]) if "._" in name or "DS_" in name]
    shutil.copytree("run", "copy", ignore=shutil.ignore_patterns(".*", "*.db"))
    for folder in ("run", "copy"):
        np.testing.assert_array_equal(load(folder).labels_, model.labels_)


def test_a_chunk_is_mapped_while_another_is_spilled(monkeypatch):
    """On Windows, Python's mmap rewinds the file."""
    first = spill.Spilled("rows", Chunk(X, None, 0, None, len(X)))
    stream, real_map, mapped = first._file.stream, mmap.mmap, threading.Event()

    def rewinding(descriptor, *arguments, **options):
        os.lseek(descriptor, 0, os.SEEK_SET)
        mapped.set()
        return real_map(descriptor, *arguments, **options)

    class Interrupted:
        seek, fileno = staticmethod(stream.seek), staticmethod(stream.fileno)

        def write(self, content):
            other.submit(first.load)
            mapped.wait(0.1)
            return stream.write(content)

    monkeypatch.setattr(mmap, "mmap", rewinding)
    first._file.stream = Interrupted()
    with ThreadPoolExecutor(1) as other:
        second = spill.Spilled("rows", Chunk(-X, None, 0, None, len(X)))
    np.testing.assert_array_equal([first.load().rows, second.load().rows], [X, -X])
