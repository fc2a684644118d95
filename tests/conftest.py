import gc
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

from pipelines.cli import main

ROOT = Path(__file__).parent.parent
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
KILLED = 9 if sys.platform == "win32" else -9  # the exit code after `os.kill(pid, 9)`

settings.register_profile(
    "quick", max_examples=30, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

if version("scikit-learn").startswith("1.6."):
    os.environ["SCIPY_ARRAY_API"] = "1"  # or its test helpers refuse to be imported


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()  # or each search for garbage walks all that was imported
        gc.enable()


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MSKM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("MSKM_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


@pytest.fixture(autouse=True)
def _seeded():
    np.random.seed(0)  # which a fit without a random_state draws on


@pytest.fixture
def mskm(capsys):
    """Runs a command in this process, checks how it ends and returns what it printed."""

    def run(*arguments, code=0):
        ended = main(list(map(str, arguments)))
        printed = "".join(capsys.readouterr())
        assert ended == code, printed
        return printed

    return run


@pytest.fixture
def spawn():
    """Starts Python processes, and ends those still running after the test."""
    started = []

    def start(*arguments, env=None, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
        started.append(
            subprocess.Popen([sys.executable, *map(str, arguments)], env=os.environ | (env or {}), **options)
        )
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def s3(monkeypatch):
    from benchmarks.s3 import serve

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with serve() as server:
        yield server


@pytest.fixture(scope="session")
def cluster():
    """It lasts, since workers are slow to start, and so it must idle quietly."""
    quiet = {"worker.profile.enabled": False, "admin.tick.interval": "1s", "admin.system-monitor.interval": "10s"}
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "4GB"}
    with dask.config.set({f"distributed.{key}": value for key, value in quiet.items()}):
        local = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with local:
        yield local


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected
