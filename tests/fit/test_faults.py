import signal
from pathlib import Path

import numpy as np
import pytest

from mskm_dask import MultiSwapKMeans
from mskm_dask._fit import state
from mskm_dask._store import atomic
from tests import oracle
from tests.conftest import KILLED

SIGKILL = 9  # Windows has no name for it

# The real command, with a signal to itself at the n-th call of some function.
DYING = """
import gc, os, pkgutil, signal, sys
gc.disable()
from mskm_dask._fit import state
from pipelines.cli import main
state._SAVE_SECONDS = state._SAVE_SLOWDOWN = 0
where, calls, number, *arguments = sys.argv[1:]
owner, name = where.rsplit(".", 1)
owner, left = pkgutil.resolve_name(owner), [int(calls)]
real = getattr(owner, name)
def dying(*args, **options):
    left[0] -= 1
    if not left[0] and sys.platform == "win32" and number != "9":
        signal.raise_signal(int(number))  # there, os.kill ends a process whatever the signal
    elif not left[0]:
        os.kill(os.getpid(), int(number))
    return real(*args, **options)
setattr(owner, name, dying)
sys.exit(main(arguments))
"""
JOB = ("cluster", "x.csv", "-k", 8, "--scaling", "minmax")


@pytest.fixture(autouse=True)
def _data(_own_folders):
    np.savetxt("x.csv", oracle.blobs(30_000, 3, spread=1), "%.4f", ",")


@pytest.mark.parametrize(
    ("where", "calls", "number"),
    [
        ("mskm_dask._store.row_store.describe_rows", 1, SIGKILL),
        ("mskm_dask._fit.scanning.scan", 1, signal.SIGTERM),
        ("mskm_dask._search.dense.swap.merge_cheapest", 3, SIGKILL),
        ("mskm_dask._search.dense.swap.merge_cheapest", 3, signal.SIGINT),
        ("mskm_dask._fit.last_stage.lloyd_together", 1, SIGKILL),
        ("mskm_dask._store.run_folder.write_summary", 1, SIGKILL),
    ],
)
def test_a_killed_run_resumes_to_the_same_result(spawn, mskm, where, calls, number):
    process = spawn("-c", DYING, where, calls, int(number), *JOB, "-o", "broken")
    assert "Traceback" not in process.communicate()[0]
    assert process.returncode == (KILLED if number == SIGKILL else 130)
    assert not Path("broken").exists()
    mskm(*JOB, "-o", "broken")
    mskm(*JOB, "-o", "whole")
    assert (oracle.summary("broken")["resumed"], oracle.summary("whole")["resumed"]) == (True, False)
    oracle.assert_same_run("broken", "whole")
    assert not [path for path in Path().glob(".broken.*") if path.is_dir()]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sample_size": None, "n_steps": 2, "tol": 1e-7},
        {"method": "greedy", "n_steps": 4, "max_iter": 4, "n_init": 2},
    ],
    ids=str,
)
def test_a_checkpoint_from_any_step_resumes_exactly(monkeypatch, options):
    X, snapshots, save = oracle.blobs(20_000, 3, spread=1).astype("f4"), [], state.State.save

    def save_and_copy(self, now=False):
        save(self, now=True)
        snapshots.append(next(Path("c").glob("*.npz")).read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(state.State, "save", save_and_copy)
        whole = MultiSwapKMeans(8, checkpoint="c", **options).fit(X)
    assert len(snapshots) > 8
    for snapshot in snapshots:
        next(Path("c").glob("*.npz")).write_bytes(snapshot)
        resumed = MultiSwapKMeans(8, checkpoint="c", **options).fit(X)
        assert resumed._model.resumed
        assert (resumed.inertia_, resumed.n_iter_) == (whole.inertia_, whole.n_iter_)
        np.testing.assert_array_equal(resumed.cluster_centers_, whole.cluster_centers_)


def test_a_killed_estimator_does_not_repeat_its_steps(spawn, monkeypatch):
    script = DYING.replace(
        "sys.exit(main(arguments))",
        "import mskm_dask; mskm_dask.MultiSwapKMeans(method='greedy', max_iter=0, checkpoint='c').fit('x.csv')",
    )
    assert spawn("-c", script, "mskm_dask._search.paper.multiswap.with_draws", 41, 9).wait() == KILLED
    expected, steps = MultiSwapKMeans(method="greedy", max_iter=0, random_state=0).fit("x.csv"), []
    monkeypatch.setattr("mskm_dask._estimator._Printer.stepped", lambda self, cost: steps.append(cost))
    assert MultiSwapKMeans(method="greedy", max_iter=0, checkpoint="c").fit("x.csv").inertia_ == expected.inertia_
    assert len(steps) == 10 + 1


def test_a_checkpoint_of_other_data_or_settings_is_not_used():
    X = oracle.blobs()
    MultiSwapKMeans(5, checkpoint="c").fit(X)
    swapped = X[[1, 0, *range(2, 600)]]
    for data, weights, options in ((swapped, None, {}), (X, np.arange(600), {}), (X, None, {"effort": "low"})):
        with pytest.warns(UserWarning, match="other data or settings"):
            assert not MultiSwapKMeans(5, checkpoint="c", **options).fit(data, sample_weight=weights)._model.resumed


def test_a_finished_run_is_reported_and_replaced_only_on_request(mskm):
    mskm(*JOB, "-o", "run")
    before = Path("run/summary.json").read_bytes()
    assert "already holds this run" in mskm(*JOB, "-o", "run", "--set", "compute.workers=1")
    assert "--overwrite" in mskm(*JOB, "-o", "run", "--seed", 1, code=2)
    np.savetxt("x.csv", oracle.blobs(), delimiter=",")
    assert "other data" in mskm(*JOB, "-o", "run", code=2)
    Path("run/notes.txt").touch()
    assert "notes.txt" in mskm(*JOB, "-o", "run", "--overwrite", code=2)
    assert Path("run/summary.json").read_bytes() == before
    Path("run/notes.txt").unlink()
    mskm(*JOB, "-o", "run", "--overwrite")
    assert oracle.summary("run")["n_rows"] == 600


def test_a_folder_of_others_is_never_replaced(mskm):
    Path("theirs").mkdir()
    Path("theirs/summary.json").write_text("{}")
    for command in (JOB, ("ingest", "x.csv")):
        assert "never replaced" in mskm(*command, "-o", "theirs", "--overwrite", code=2)
    assert Path("theirs/summary.json").read_text() == "{}"


def test_two_runs_cannot_write_to_one_folder(spawn, tmp_path):
    with atomic.exclusive(tmp_path / "run"):
        assert "another run is writing" in spawn("-m", "pipelines.cluster", *JOB[1:], "-o", "run").communicate()[0]


def test_a_full_disk_or_a_crash_leaves_the_earlier_run(spawn, mskm):
    resource = pytest.importorskip("resource", reason="Windows cannot limit the size of a file")
    mskm(*JOB, "-o", "run")
    mskm(*JOB, "-o", "copy")
    again = (*JOB, "-o", "run", "--seed", 1, "--overwrite")
    full = spawn(
        "-B",
        "-m",
        "pipelines.cluster",
        *again[1:],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
    )
    output = full.communicate()[0]
    assert "File too large" in output
    assert "Traceback" not in output
    assert spawn("-c", DYING, "mskm_dask._store.run_folder.write_summary", 1, 9, *again).wait() == KILLED
    oracle.assert_same_run("run", "copy")


def test_a_crash_between_two_renames_is_mended(mskm):
    mskm(*JOB, "-o", "run")
    Path("run").rename(".run.old")
    assert "already holds this run" in mskm(*JOB, "-o", "run")
