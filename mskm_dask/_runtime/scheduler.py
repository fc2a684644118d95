"""Where passes run, and how much memory they may use there."""

import contextlib
import itertools
import logging
import os
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import dask.config
import dask.threaded
from dask.base import get_scheduler
from dask.core import keys_in_tasks
from dask.local import get_sync
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from mskm_dask._errors import InputError
from mskm_dask._version import __version__

if TYPE_CHECKING:
    from distributed import Client

# The rest is for the interpreter, blocks in flight and the sample. Workers spill at 60% of their limit.
_PROCESS_SHARE, _WORKER_SHARE = 0.5, 0.4


def _configured_limit() -> int | None:
    limit = dask.config.get("mskm.memory_limit", None)
    try:
        size = None if limit is None else parse_bytes(limit)
    except (ValueError, TypeError, AttributeError):
        size = -1
    if size is not None and size < 0:
        raise InputError(f"mskm.memory_limit is {limit!r}; give bytes or a size such as '4GB'.")
    return size


def _distributed() -> Any:
    """The package if it is in use, and else None. A fit on threads need not wait for its import."""
    module = sys.modules.get("distributed")
    return module if hasattr(module, "get_worker") else None


def own_worker() -> Any:
    """The worker whose task this is, or None."""
    with contextlib.suppress(ValueError):
        return _distributed() and _distributed().get_worker()
    return None


@contextlib.contextmanager
def _large_on_purpose() -> Iterator[None]:
    """Many centres, or a piece of the driver's data."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _needed_by(task: Any, graph: dict[Any, Any]) -> dict[Any, Any]:
    found: dict[Any, Any] = {}
    todo = [task]
    while todo:
        new = {key: graph[key] for key in keys_in_tasks(graph, [todo.pop()]) if key in graph and key not in found}
        found |= new
        todo += new.values()
    return found


def _is_dead(client: "Client | None") -> bool:
    loop = getattr(getattr(client, "loop", None), "asyncio_loop", None)
    return getattr(loop, "_thread_id", None) not in (None, *(thread.ident for thread in threading.enumerate()))


def _forget_dead_threads() -> None:
    """A forked child inherits Dask's pools and client but not their threads, and would wait for those for ever."""
    pools = [dask.threaded.default_pool, *(pool for own in dask.threaded.pools.values() for pool in own.values())]
    if any(not thread.is_alive() for pool in pools for thread in getattr(pool, "_threads", ())):
        dask.threaded.default_pool, dask.threaded.pools_lock = None, threading.Lock()
        dask.threaded.pools.clear()
    if (distributed := _distributed()) is None:
        return
    clients, current = distributed.client._global_clients, distributed.client._current_client
    if _is_dead(current.get()):
        current.set(None)
    for key in [key for key, client in clients.items() if _is_dead(client)]:
        del clients[key]
        if not clients and dask.config.get("scheduler", None) == "dask.distributed":
            dask.config.set(scheduler=None)


_forget_dead_threads()  # the fork may have come before this import
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_dead_threads)


def blocking_allowed() -> AbstractContextManager[Any]:
    """A call on an asynchronous client's own event loop cannot wait for that client, so it computes on threads."""
    with contextlib.suppress(ValueError):
        client = _distributed() and _distributed().default_client()
        if client and client.asynchronous and dask.config.get("scheduler", None) in (None, "dask.distributed"):
            return dask.config.set(scheduler="threads")
    return contextlib.nullcontext()


def summon_worker(client: "Client", seconds: float | None = None) -> None:
    """Wait for a first worker with a task in the queue, since an adaptive cluster starts workers only for work."""
    call = client.submit(int, key=f"wait-for-a-worker-{uuid.uuid4().hex}")
    try:
        call.result(seconds)
    finally:
        call.release()


class Scheduler:
    """The active client if there is one, else Dask's configured scheduler, else its threads."""

    def __init__(self, *, local: bool = False) -> None:
        """If `local`, the work stays in this process whatever is configured."""
        with blocking_allowed():
            configured = get_scheduler() if _distributed() or dask.config.get("scheduler", None) else None
        self.local = local
        self.serial = configured is get_sync
        self._get: Callable[..., Any] = dask.threaded.get if local or configured is None else configured
        owner = getattr(self._get, "__self__", None)
        self.client: Client | None = owner if _distributed() and isinstance(owner, _distributed().Client) else None
        self.in_process = self._get is dask.threaded.get
        self._last_pass: Any = None

    def workers(self) -> dict[str, int]:
        """The threads of each worker as of now."""
        return dict(self.client.nthreads()) if self.client else {}

    def threads(self) -> int:
        if self.client:
            return max(1, sum(self.workers().values()))
        return 1 if self.serial else int(dask.config.get("num_workers", None) or CPU_COUNT)

    def run(self, graph: dict[Any, Any], keys: list[Any], task_bytes: int = 0) -> Any:
        """Compute keys, with no more threads than the memory limit has room for tasks of that size."""
        if self.client and not own_worker():  # there, only a plain `get` frees the thread while it waits
            return self._run_and_hold(self.client, graph, keys)
        if task_bytes and self.in_process and (room := max(2, self.budget() // task_bytes)) < self.threads():
            return self._get(graph, keys, num_workers=room)
        return self._get(graph, keys)

    def _run_and_hold(self, client: "Client", graph: dict[Any, Any], keys: list[Any]) -> Any:
        """A client sends at most every 10 ms, so a pass is released after the next is sent, and not just before."""
        with _large_on_purpose():
            self._last_pass = client.get(graph, keys, sync=False)
        try:
            return client.gather(self._last_pass)
        except BaseException:
            for future in self._last_pass:
                future.release()
            raise

    def start_apart(self, graph: dict[Any, Any], tasks: dict[Any, Any]) -> list[Any]:
        """Futures for tasks that carry data: each in a graph of its own, with few on their way at a time."""
        assert self.client
        places = [worker for worker, threads in self.workers().items() for _ in range(threads)] or [""]
        futures: list[Any] = []
        for (key, task), worker in zip(tasks.items(), itertools.cycle(places)):
            if len(futures) > len(places) + 1 and not own_worker():
                futures[-len(places) - 2].exception()  # waits; the pass itself raises any error
            with _large_on_purpose():
                futures.append(self.start(_needed_by(task, graph) | {key: task}, key, worker))
        return futures

    def start(self, graph: dict[Any, Any], key: Any, worker: str | None) -> Any:
        """A future. The worker is a wish: if it is gone, another computes the key."""
        assert self.client
        place: dict[str, Any] = {"workers": [worker], "allow_other_workers": True} if worker else {}
        return self.client.get(graph, [key], sync=False, **place)[0]

    def budget(self, *, each: bool = False) -> int:
        """The bytes of data that may be kept in memory: in all, or in `each` process."""
        from distributed.system import MEMORY_LIMIT

        limit = _configured_limit()
        if self.client is None:
            return int(_PROCESS_SHARE * (MEMORY_LIMIT if limit is None else limit))
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [worker["memory_limit"] or MEMORY_LIMIT / len(workers) for worker in workers]
        room = _WORKER_SHARE * (min(limits, default=MEMORY_LIMIT) if each else sum(limits))
        return int(room if limit is None else min(room, _PROCESS_SHARE * limit))

    def span(self, name: str) -> AbstractContextManager[Any]:
        """Group the tasks started inside under a name, for the dashboard."""
        return _distributed().span(name) if self.client else contextlib.nullcontext()

    def check_cluster(self) -> None:
        """Refuse a cluster where this release is not installed: its tasks would fail obscurely, or differ."""

        def installed() -> str | None:  # nested, so that it is pickled by value
            try:
                return str(__import__("mskm_dask").__version__)
            except (ImportError, AttributeError):
                return None

        if self.client is None:
            return
        if not self.workers():  # the budget and the tasks' sizes follow from the workers
            logging.getLogger("mskm_dask").warning("The Dask scheduler has no workers yet. Waiting for one.")
            summon_worker(self.client)
        found = {f"Worker {address}": version for address, version in self.client.run(installed).items()}
        found["The scheduler"] = self.client.run_on_scheduler(installed)
        for who, version in found.items():
            if version != __version__:
                has = f"has mskm-dask version {version}" if version else "does not have mskm-dask installed"
                raise InputError(f"{who} {has}. Install version {__version__} there (the package mskm_dask).")
