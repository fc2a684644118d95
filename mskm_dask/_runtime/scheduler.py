"""Where passes run: on a cluster, on the scheduler that Dask is configured with, or on its threads."""

import contextlib
import itertools
import logging
import os
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.config
import dask.threaded
from dask.base import get_scheduler
from dask.core import get_dependencies
from dask.local import get_sync
from dask.task_spec import Task

from mskm_dask._errors import InputError
from mskm_dask._runtime import memory
from mskm_dask._types.dask_private import cpu_count, distributed_in_use, forget_dead_threads
from mskm_dask._version import __version__

if TYPE_CHECKING:
    from distributed import Client

forget_dead_threads(forked=False)  # a fork may have come before this import
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=partial(forget_dead_threads, forked=True))


def own_worker() -> Any:
    """Return the worker whose task this thread runs, or None."""
    distributed = distributed_in_use()
    if distributed is None:
        return None
    try:
        return distributed.get_worker()
    except ValueError:
        return None


def _default_client() -> "Client | None":
    """Return the client that Dask computes on unless told otherwise, or None."""
    distributed = distributed_in_use()
    if distributed is None:
        return None
    try:
        client: Client = distributed.default_client()
    except ValueError:
        return None
    return client


def _client_of(get: Callable[..., Any]) -> "Client | None":
    """Return the client whose method a scheduler's `get` is, or None."""
    distributed = distributed_in_use()
    owner = getattr(get, "__self__", None)
    if distributed is None or not isinstance(owner, distributed.Client):
        return None
    return owner  # type: ignore[no-any-return]


def blocking_allowed() -> AbstractContextManager[Any]:
    """Compute on threads inside, if this is an asynchronous client's own event loop, which cannot wait for it."""
    client = _default_client()
    if client and client.asynchronous and dask.config.get("scheduler", None) in (None, "dask.distributed"):
        return dask.config.set(scheduler="threads")
    return contextlib.nullcontext()


def _configured_get() -> Callable[..., Any] | None:
    """Return the `get` of the active client or of the configured scheduler, or None if there is neither."""
    with blocking_allowed():
        if distributed_in_use() or dask.config.get("scheduler", None):  # else Dask would import distributed to ask
            return get_scheduler()  # type: ignore[no-any-return]
    return None


def summon_worker(client: "Client", seconds: float | None = None) -> None:
    """Wait for a first worker with a task in the queue, since an adaptive cluster starts workers only for work."""
    call = client.submit(int, key=f"wait-for-a-worker-{uuid.uuid4().hex}")
    try:
        call.result(seconds)
    finally:
        call.release()


@contextlib.contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    """Silence Dask's warning of a large graph, for one that is meant to carry its arguments or a piece of the data."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _needed_by(task: Any, graph: dict[Any, Any]) -> dict[Any, Any]:
    """Return the part of the graph that a task depends on."""
    needed: dict[Any, Any] = {}
    to_visit = [task]
    while to_visit:
        for key in get_dependencies(graph, task=to_visit.pop()):
            if key in graph and key not in needed:
                needed[key] = graph[key]
                to_visit.append(graph[key])
    return needed


class Scheduler:
    """The active client if there is one, else Dask's configured scheduler, else its threads."""

    def __init__(self, *, local: bool = False) -> None:
        """If `local`, the work stays in this process whatever is configured."""
        configured = _configured_get()
        self._get: Callable[..., Any] = dask.threaded.get
        if configured is not None and not local:
            self._get = configured
        self.local = local
        self.serial = configured is get_sync
        self.in_process = self._get is dask.threaded.get
        self.client = _client_of(self._get)
        self._last_pass: Any = None

    def workers(self) -> dict[str, int]:
        """Return the number of threads of each worker, as of now."""
        if self.client is None:
            return {}
        return dict(self.client.nthreads())

    def threads(self) -> int:
        """Return the number of tasks that can run at once."""
        if self.client:
            return max(1, sum(self.workers().values()))
        if self.serial:
            return 1
        return int(dask.config.get("num_workers", None) or cpu_count())

    def budget(self, *, each: bool = False) -> int:
        """Return the bytes of data that may be kept in memory: in all, or in `each` process."""
        if self.client is None:
            return memory.process_budget()
        return memory.cluster_budget(self.client, each=each)

    def run(self, graph: dict[Any, Any], keys: list[Any], task_bytes: int = 0) -> Sequence[Any]:
        """Compute keys, on no more threads than the budget allows if each task takes `task_bytes`."""
        if self.client and not own_worker():  # on a worker, only a plain `get` frees the thread while it waits
            return self._run_and_hold(self.client, graph, keys)
        options = {}
        if task_bytes and self.in_process:
            affordable = max(2, self.budget() // task_bytes)
            if affordable < self.threads():
                options["num_workers"] = affordable
        results: Sequence[Any] = self._get(graph, keys, **options)
        return results

    def _run_and_hold(self, client: "Client", graph: dict[Any, Any], keys: list[Any]) -> Sequence[Any]:
        """Compute keys on a cluster, and hold their futures until the next pass is sent.

        A client sends at most every 10 ms, so a release just before that pass would delay it.
        """
        with _large_graphs_allowed():
            self._last_pass = client.get(graph, keys, sync=False)
        try:
            results: Sequence[Any] = client.gather(self._last_pass)
        except BaseException:
            for future in self._last_pass:
                future.release()
            raise
        return results

    def start_apart(self, graph: dict[Any, Any], tasks: dict[Any, Any]) -> list[Any]:
        """Return futures for tasks that carry data: each sent in a graph of its own, and few at a time."""
        slots = [worker for worker, threads in self.workers().items() for _ in range(threads)] or [""]
        most_pending = len(slots) + 2
        futures: list[Any] = []
        for (key, task), worker in zip(tasks.items(), itertools.cycle(slots)):
            if len(futures) >= most_pending and not own_worker():
                futures[-most_pending].exception()  # waits; the pass itself raises any error
            futures.append(self.start(_needed_by(task, graph) | {key: task}, key, worker))
        return futures

    def start(self, graph: dict[Any, Any], key: Any, worker: str | None) -> Any:
        """Return a future for a key. The worker is a wish: if it is gone, another computes the key."""
        assert self.client
        placement: dict[str, Any] = {}
        if worker:
            placement = {"workers": [worker], "allow_other_workers": True}
        with _large_graphs_allowed():
            return self.client.get(graph, [key], sync=False, **placement)[0]

    def call(self, key: Any, worker: str | None, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return a future for one call on the cluster. An argument may be another future."""
        return self.start({key: Task(key, function, *arguments)}, key, worker)

    def span(self, name: str) -> AbstractContextManager[Any]:
        """Group the tasks started inside under a name, for the dashboard."""
        if self.client is None:
            return contextlib.nullcontext()
        span: AbstractContextManager[Any] = distributed_in_use().span(name)
        return span

    def check_cluster(self) -> None:
        """Refuse a cluster where this release is not installed: its tasks would fail obscurely, or differ."""

        def installed() -> str | None:
            """Return this package's version. It is nested, so that it is pickled by value."""
            try:
                return str(__import__("mskm_dask").__version__)
            except (ImportError, AttributeError):
                return None

        if self.client is None:
            return
        if not self.workers():  # the budget and the tasks' sizes follow from the workers
            logging.getLogger("mskm_dask").warning("The Dask scheduler has no workers yet. Waiting for one.")
            summon_worker(self.client)
        versions = {f"Worker {address}": version for address, version in self.client.run(installed).items()}
        versions["The scheduler"] = self.client.run_on_scheduler(installed)
        advice = f"Install version {__version__} there (the package mskm_dask)."
        for who, version in versions.items():
            if version is None:
                raise InputError(f"{who} does not have mskm-dask installed. {advice}")
            if version != __version__:
                raise InputError(f"{who} has mskm-dask version {version}. {advice}")
