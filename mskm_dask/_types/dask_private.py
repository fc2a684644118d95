"""All that we use of Dask and distributed beyond their public interfaces.

Each function falls back on a public way, so that a release which changes these parts slows us down at most.
"""

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.config
import dask.threaded
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from mskm_dask._types.dask_arrays import da

_CHANGED = (ImportError, AttributeError, KeyError, TypeError)  # how a private part fails that has moved or changed

# Steps that give the same rows in the same order every time. A shuffle does not, and a function of the user's may not.
_STEADY = {"Elemwise", "Filter", "DropnaFrame", "Partitions", "Concat", "ReadParquet", "FromPandas", "FromArray"}
_UNSTEADY = {"Apply", "Map"}


def distributed_in_use() -> Any:
    """Return the package `distributed` if it has been imported, else None. A fit on threads need not wait for that."""
    module = sys.modules.get("distributed")
    return module if hasattr(module, "get_worker") else None


def cpu_count() -> int:
    """Return the cores that this process may use. The fallback does not see a container's limit."""
    try:
        from dask.system import CPU_COUNT
    except _CHANGED:
        return os.cpu_count() or 1
    return int(CPU_COUNT)


def system_memory() -> int:
    """Return the bytes of memory that this process may use. The fallback does not see a container's limit."""
    try:
        from distributed.system import MEMORY_LIMIT
    except _CHANGED:
        import psutil

        return int(psutil.virtual_memory().total)
    return int(MEMORY_LIMIT)


def thread_initializer() -> Callable[[], None] | None:
    """Return a function after which another thread finds this thread's worker, or None if there is no such way."""
    try:
        from distributed.utils import thread_state  # type: ignore[attr-defined]

        state = dict(vars(thread_state))
    except _CHANGED:
        return None
    return lambda: vars(thread_state).update(state)


def forget_dead_threads(*, forked: bool) -> None:
    """Drop the pools and clients that a forked child inherits without their threads, and would wait on for ever.

    The fallback cannot tell whether threads are dead, and so acts only if the process is known to be `forked`.
    """
    try:
        _forget_dead_pools()
    except _CHANGED:
        if forked:
            dask.config.set(pool=ThreadPoolExecutor(cpu_count()))
    try:
        _forget_dead_clients()
    except _CHANGED:
        if forked:
            dask.config.set(scheduler="threads")


def _forget_dead_pools() -> None:
    """Make Dask's threaded scheduler start new pools, if a thread of its old ones is gone."""
    pools = [dask.threaded.default_pool]
    for pools_of_a_thread in dask.threaded.pools.values():
        pools += pools_of_a_thread.values()
    if all(thread.is_alive() for pool in pools if pool is not None for thread in pool._threads):  # type: ignore[attr-defined]
        return
    dask.threaded.default_pool = None
    dask.threaded.pools_lock = threading.Lock()
    dask.threaded.pools.clear()


def _forget_dead_clients() -> None:
    """Make no client the default whose event loop's thread is gone."""
    distributed = distributed_in_use()
    if distributed is None:
        return
    clients = distributed.client._global_clients
    current = distributed.client._current_client
    if _is_dead(current.get()):
        current.set(None)
    for key in [key for key, client in clients.items() if _is_dead(client)]:
        del clients[key]
        if not clients and dask.config.get("scheduler", None) == "dask.distributed":
            dask.config.set(scheduler=None)


def _is_dead(client: Any) -> bool:
    """Tell whether a client's event loop ran in a thread that this process does not have."""
    loop = getattr(getattr(client, "loop", None), "asyncio_loop", None)
    thread_id = getattr(loop, "_thread_id", None)
    return thread_id is not None and all(thread.ident != thread_id for thread in threading.enumerate())


def input_arrays(array: "da.Array") -> list[Any]:
    """Return the objects that were given to `da.from_array` on the way to this array. The fallback finds none."""
    try:
        layers = [layer for name, layer in array.dask.layers.items() if str(name).startswith("original-")]
        return [getattr(value, "value", value) for layer in layers for value in layer.values()]
    except _CHANGED:
        return []


def with_input_arrays(array: "da.Array", change: Callable[[Any], Any]) -> "da.Array":
    """Return the array with `change` applied to each of its `input_arrays`. The fallback leaves it as it is."""
    try:
        layers = dict(array.dask.layers)
        for name, layer in array.dask.layers.items():
            if not str(name).startswith("original-"):
                continue
            old = getattr(layer[name], "value", layer[name])
            new = change(old)
            if new is not old:
                layers[name] = MaterializedLayer({name: new}, annotations=layer.annotations)
        if all(layers[name] is layer for name, layer in array.dask.layers.items()):
            return array
        graph = HighLevelGraph(layers, array.dask.dependencies)
        return da.Array(graph, array.name, array.chunks, meta=da.utils.meta_from_array(array))
    except _CHANGED:
        return array


def wrapped_array(array: "da.Array") -> Any:
    """Return `x`, if the array is just `da.from_array(x)` or `da.from_zarr(x)`. Else, and as the fallback, None."""
    try:
        layers = array.dask.layers
        if set(layers) != {array.name, f"original-{array.name}"}:
            return None
        task = layers[array.name].task
        if task.kwargs or task.func not in (da.core.getter, da.core.getter_inline, da.core.getter_nofancy):
            return None
        (wrapped,) = input_arrays(array)
        return wrapped if wrapped.shape == array.shape else None
    except (*_CHANGED, ValueError):
        return None


def share_partitions(frame: Any, series: Any) -> bool:
    """Tell whether a Dask frame and a series come from the same partitions. The fallback looks for shared tasks."""
    try:
        from dask.dataframe.dask_expr._expr import are_co_aligned

        return bool(are_co_aligned(frame.expr, series.expr))
    except _CHANGED:
        shared = frame.__dask_graph__().keys() & series.__dask_graph__().keys()
        return bool(shared and frame.npartitions == series.npartitions)


def is_steady(frame: Any) -> bool:
    """Tell whether a Dask frame gives the same rows in the same order every time. The fallback says no."""
    try:
        steps = [{kind.__name__ for kind in type(step).__mro__} for step in frame.expr.walk()]
    except _CHANGED:
        return False
    return all(names & _STEADY and not names & _UNSTEADY for names in steps)
