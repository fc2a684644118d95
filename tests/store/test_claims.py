"""One writer at a time, whatever the file system and whoever died."""

import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from mskm_dask import MultiSwapKMeans, load
from mskm_dask._store import claims, outputs
from mskm_dask._store.place import Place
from tests import oracle


@pytest.fixture(params=["disk", "url"])
def place(request, tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_RENEW_SECONDS", 0.04)
    monkeypatch.setattr(claims, "_PATIENCE_SECONDS", 0.3)
    return Place.of(tmp_path / "run" if request.param == "disk" else f"memory://{tmp_path.name}/run")


def write(place, content, pause=lambda: None):
    with outputs.exclusive(place), outputs.new_folder(place) as folder:
        (folder / "a").write(content)
        pause()
        (folder / "summary.json").write(content)


def stored(place):
    assert place.files() == ["a", "summary.json"]
    assert not place.local or os.listdir(place.local.parent) == ["run"]
    return {(place / name).read() for name in place.files()}


@pytest.mark.parametrize("content", [b"", b"0.0", b"9e99"])
def test_stale_claims_do_not_stop_a_run(place, content):
    dead = f"{claims._machine()}-{os.getppid()}-99999999-a"  # the id has gone to another process
    for name in ("rubbish", "elsewhere-1-1-a", dead):
        (outputs.workspace(place, "writers") / name).write(content)
    write(place, b"1")
    assert stored(place) == {b"1"}


def test_a_live_writer_on_another_machine_is_respected(place, monkeypatch):
    monkeypatch.setattr(claims, "_PATIENCE_SECONDS", 30)

    def intrude():
        monkeypatch.setattr(claims, "_machine", lambda: "elsewhere")
        with pytest.raises(ValueError, match="another run is writing"):
            write(place, b"2")

    write(place, b"1", intrude)
    assert stored(place) == {b"1"}


def test_a_writer_that_was_given_up_on_publishes_nothing(place, monkeypatch):
    def take_over():
        monkeypatch.setattr(claims, "_is_live", lambda file: False)
        with ThreadPoolExecutor(1) as other:
            other.submit(write, place, b"2").result()

    monkeypatch.setattr(claims, "_RENEW_SECONDS", 30)
    with pytest.raises(ValueError, match="took over"):
        write(place, b"1", take_over)
    assert stored(place) == {b"2"}


def test_writers_that_meet_never_overlap(tmp_path):
    inside, most, start = [], [], threading.Barrier(4)

    def enter(_):
        start.wait()
        with outputs.new_file(Place.of(tmp_path / "x")) as path:
            inside.append(path)
            time.sleep(0.002)
            most.append(len(inside))
            inside.pop().write_text("whole")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(enter, range(20)))
    assert (most, os.listdir(tmp_path)) == ([1] * 20, ["x"])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has neither flock nor HOME")
def test_a_run_needs_neither_flock_nor_a_home_and_leaves_nothing_hidden(spawn):
    Path("x.csv").write_text("a,b\n1,2\n3,4\n9,9\n")
    Path("home").touch()
    Path(".run.lock").touch()
    script = """
import errno, fcntl, os, sys
def refuse(*_):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = fcntl.lockf = refuse
from pipelines.cli import main
sys.exit(main("cluster x.csv -k 2 -o run --no-report".split()))
"""
    process = spawn("-c", script, env={"HOME": os.path.abspath("home"), "XDG_CACHE_HOME": ""})
    assert process.wait() == 0, process.stdout.read()
    assert list(Path().rglob(".*")) == []


def test_a_run_is_read_between_the_two_renames_that_replace_it():
    model = MultiSwapKMeans(2).fit(oracle.blobs())
    model.save("run", report=False)
    Path("run").rename(".run.old")
    assert load("run").inertia_ == model.inertia_
