"""Setting up the scheduler that a config asks for."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from pathlib import Path

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, performance_report
from distributed.comm.core import CommClosedError

from mskm_dask._api import InputError, redacted, summon_worker
from pipelines import hints, shell
from pipelines.config import Compute
from pipelines.terminal import say

_LOOPBACK = "127.0.0.1"


def _local_cluster(compute: Compute) -> LocalCluster:
    workers = compute.workers or min(CPU_COUNT, 4)
    host, _, port = compute.dashboard_address.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise InputError(f"compute.dashboard_address should be host:port, not {compute.dashboard_address!r}.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")  # another is taken, and printed
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=compute.threads_per_worker or max(1, CPU_COUNT // workers),
            memory_limit=compute.memory_limit or "auto",
            host=_LOOPBACK,
            dashboard_address=f"{host or _LOOPBACK}:{port}",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            silence_logs=logging.WARNING,
        )


def _hush_failed_tasks() -> None:
    """Bad input is reported once, by the driver, and not with a traceback from each worker."""
    logging.getLogger("distributed.worker").addFilter(lambda record: "Compute Failed" not in str(record.msg))


@contextlib.contextmanager
def _quiet_shutdown(client: Client) -> Iterator[None]:
    """A worker logs a traceback if the cluster is closed in the middle of its heartbeat."""
    try:
        yield
    finally:
        with contextlib.suppress(OSError, RuntimeError, CancelledError):
            client.run(logging.disable, on_error="ignore")


def _connect(compute: Compute) -> Client:
    file = compute.file
    if file and not Path(file).is_file():  # the client would wait for it for ever
        raise InputError(f"The scheduler file {file} does not exist. Is the scheduler running?")
    try:
        return Client(None if file else compute.scheduler, scheduler_file=file, timeout=compute.connect_seconds)
    except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach the Dask scheduler at {file or compute.scheduler}: {error}. Check that it is running, "
            "and that the address and any TLS settings are right."
        ) from None


def _await_worker(client: Client, seconds: float) -> None:
    if not client.nthreads():
        say(f"The scheduler has no workers yet. Waiting up to {seconds:g} s for one.")
        try:
            summon_worker(client, seconds)
        except TimeoutError:
            start = shell.join("dask", "worker", redacted(client.scheduler_info()["address"]))
            longer = hints.setting("compute.wait_seconds", max(600, round(2 * seconds)))
            raise InputError(
                f"No worker joined the scheduler. Wait longer with {longer}, or start one: {start}"
            ) from None


@contextlib.contextmanager
def scheduler(compute: Compute, report: str | None = None) -> Iterator[None]:
    """Make the scheduler Dask's current one, and stop whatever was started for it."""
    with contextlib.ExitStack() as stack:
        own = compute.scheduler == "local-cluster" and not compute.scheduler_file
        if compute.memory_limit and not own:  # our own workers carry the limit themselves
            stack.enter_context(dask.config.set({"mskm.memory_limit": compute.memory_limit}))
        if not compute.is_cluster:
            with dask.config.set(scheduler=compute.scheduler, num_workers=compute.workers):
                yield
            return
        client = stack.enter_context(Client(stack.enter_context(_local_cluster(compute))) if own else _connect(compute))
        say(f"Dashboard: {client.dashboard_link}")
        _await_worker(client, compute.wait_seconds)
        if own:
            client.run(_hush_failed_tasks)
            stack.enter_context(_quiet_shutdown(client))
        if report:
            Path(report).parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(performance_report(report))
        try:
            yield
        except KeyboardInterrupt:
            logging.disable()  # the tasks that are cut off would each log a traceback
            raise
        except KilledWorker as error:
            raise InputError(f"Workers keep dying, most often for lack of memory: {error}") from None
        except (CancelledError, CommClosedError) as error:
            raise InputError(f"The scheduler was lost ({error}). The same command resumes the run.") from None
        except ImportError as error:
            raise InputError(f"A worker lacks a package: {error}. Install this release of mskm-dask on all.") from None
