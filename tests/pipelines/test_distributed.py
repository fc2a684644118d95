import json
import os
import re
import signal
import socket
import time
import urllib.request
from pathlib import Path

import dask
import numpy as np
import pytest
import trustme
import zarr
from distributed import Client, LocalCluster, get_task_stream

from mskm_dask import MultiSwapKMeans, cost
from mskm_dask._fit.progress import Observer
from tests import oracle

WORKER = (
    "-m",
    "distributed.cli.dask_worker",
    "--scheduler-file",
    "s.json",
    "--no-nanny",
    "--no-dashboard",
    "--nthreads",
    1,
)
LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def data(tmp_path):
    return oracle.store(tmp_path / "x.zarr", oracle.blobs(450_000, 4, 9, spread=2), (20_000, 4))


def answer(data, method="greedy"):
    model = MultiSwapKMeans(6, method=method, n_steps=3, max_iter=4, scaling="standard", random_state=0).fit(data)
    return model.cluster_centers_.tobytes(), model.inertia_, np.asarray(model.labels_).tobytes()


@pytest.mark.parametrize("method", ["lookahead", "greedy"])
def test_every_scheduler_gives_the_same_bits(cluster, data, method):
    expected = answer(data, method)
    for config in ({"scheduler": "synchronous"}, {"scheduler": "threads", "num_workers": 5}):
        with dask.config.set(config):
            assert answer(data, method) == expected
    with Client(cluster):
        assert answer(data, method) == expected
        with dask.config.set({"mskm.memory_limit": 1000}):
            assert answer(data, method) == expected


def test_tasks_are_named_and_stages_are_spans(client):
    X = oracle.blobs(100_000)
    with get_task_stream() as stream:
        answer(X)
    assert {"load", "scan", "draw", "removal-costs", "assign", "label"} <= {
        dask.utils.key_split(t["key"]) for t in stream.data
    }
    spans = client.run_on_scheduler(
        lambda dask_scheduler: list(dask_scheduler.extensions["spans"].spans_search_by_name)
    )
    assert {("scale",), ("seed",), ("search",), ("lloyd",)} <= set(spans)


def test_fits_inside_tasks_do_not_block_the_workers(client, data):
    assert [future.result(120) for future in client.map(answer, [data] * 2, pure=False)] == [answer(data)] * 2


def test_a_store_that_workers_cannot_see_is_named(client, data):
    with pytest.raises(ValueError, match=r"x\.zarr cannot be seen"):
        cost(zarr.open("x.zarr", mode="r"), np.zeros((1, 4)))  # relative to a folder that the workers are not in


@pytest.fixture
def scheduler(spawn):
    """Starts `dask scheduler`, and gives a function that starts a `dask worker`."""

    def start(env=None):
        with open("cluster.log", "a") as log:
            spawn(
                "-m",
                "distributed.cli.dask_scheduler",
                "--scheduler-file",
                "s.json",
                "--port",
                0,
                *LOOPBACK,
                *(("--protocol", "tls") if env else ()),
                env=env,
                stdout=log,
            )
        deadline = time.monotonic() + 60
        while not (Path("s.json").exists() and Path("s.json").read_text().rstrip().endswith("}")):
            assert time.monotonic() < deadline, Path("cluster.log").read_text()
            time.sleep(0.1)

        def worker(**options):
            with open("cluster.log", "a") as log:
                return spawn(*WORKER, *LOOPBACK, **({"env": env, "stdout": log} | options))

        return worker

    return start


def test_a_killed_worker_and_a_late_one_change_nothing(scheduler, data, monkeypatch):
    expected, worker = answer(data), scheduler()
    doomed = [worker()]
    with Client(scheduler_file="s.json") as client:
        client.wait_for_workers(1)

        def replace_the_worker(self, name, k):
            if name == "search":
                worker()
                client.wait_for_workers(2)
                doomed.pop().send_signal(signal.SIGKILL)

        monkeypatch.setattr(Observer, "stage_began", replace_the_worker)
        assert answer(data) == expected
    assert not doomed


@pytest.mark.parametrize(
    ("package", "message"), [("__version__ = '0.0.1'", "version 0.0.1"), ("raise ImportError", "does not have")]
)
def test_a_worker_with_the_wrong_package_is_named(scheduler, data, mskm, tmp_path, package, message):
    (tmp_path / "other/mskm_dask").mkdir(parents=True)
    (tmp_path / "other/mskm_dask/__init__.py").write_text(package)
    scheduler()(env={"PYTHONPATH": str(tmp_path / "other")})
    address = json.loads(Path("s.json").read_text())["address"]
    assert message in mskm("cluster", "x.zarr", "-k", 3, "--set", f"compute.scheduler={address}", code=2)


def test_tls_and_a_scheduler_file(scheduler, spawn, data, mskm):
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("key.pem")
    prefix = "DASK_DISTRIBUTED__COMM__"
    env = {f"{prefix}TLS__{role}__CERT": "key.pem" for role in ("SCHEDULER", "WORKER", "CLIENT")}
    env |= {f"{prefix}TLS__CA_FILE": "ca.pem", f"{prefix}REQUIRE_ENCRYPTION": "True"}
    scheduler(env)()
    process = spawn(
        "-m", "pipelines.cluster", "x.zarr", "-k", 4, "-o", "remote", "--set", "compute.scheduler_file=s.json", env=env
    )
    output = process.communicate()[0]
    assert process.returncode == 0, output
    mskm("cluster", "x.zarr", "-k", 4, "-o", "local")
    oracle.assert_same_run("remote", "local")


def test_an_unreachable_scheduler_is_named(mskm, data):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        printed = mskm(
            "cluster", "x.zarr", "-k", 3, "--set", f"compute.scheduler={address}", "compute.connect_seconds=1", code=2
        )
    assert f"Cannot reach the Dask scheduler at {address}" in printed


def test_dashboard_and_performance_report(spawn, data, mskm):
    settings = ("--set", "compute.dashboard_address=127.0.0.1:0", "compute.workers=2")
    process = spawn(
        "-m",
        "pipelines.cluster",
        "x.zarr",
        "-k",
        4,
        "-o",
        "a",
        "--dashboard",
        "--performance-report",
        "p.html",
        *settings,
    )
    link = next(match for line in process.stdout if (match := re.search(r"http://127\.0\.0\.1:\d+/status", line)))[0]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link) as page:
        assert b"Dask" in page.read()
    output = process.communicate()[0]
    assert process.returncode == 0, output
    assert "Traceback" not in output
    assert os.path.getsize("p.html") > 10_000
    mskm("cluster", "x.zarr", "-k", 4, "-o", "b")
    oracle.assert_same_run("a", "b")


def test_bad_data_on_a_local_cluster_prints_no_traceback(spawn, data):
    data[1234, 2] = np.nan
    process = spawn(
        "-m",
        "pipelines.cluster",
        "x.zarr",
        "-k",
        4,
        "--dashboard",
        "--set",
        "compute.dashboard_address=127.0.0.1:0",
        "compute.workers=1",
    )
    output = process.communicate()[0]
    assert "NaN at row 1234, column 2" in output
    assert "Traceback" not in output


def test_an_adaptive_cluster_without_workers_scales_up(mskm, data):
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        settings = (f"compute.scheduler={cluster.scheduler_address}", "compute.wait_seconds=60")
        mskm("cluster", "x.zarr", "-k", 3, "-o", "run", "--no-report", "--set", *settings)
    assert oracle.summary("run")["cost"] == MultiSwapKMeans(3, random_state=0).fit(data).inertia_
