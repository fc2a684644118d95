"""Keeping the reads of a sequential part, such as a row group of Parquet, in step with the work on them.

Dask runs a chain of tasks to its end before those that hang off it, and so would hold the whole part.
"""

from collections import defaultdict
from collections.abc import Callable, Container
from typing import Any

from dask.task_spec import Task, TaskRef

from mskm_dask._types.stacked import Window

_MOST_AHEAD = 8  # blocks; one decoder does not feed more threads than that
_READS_OF_A_BLOCK = 2  # its rows and its weights


def _is_read(task: Any) -> bool:
    """Tell whether a task calls a method of a Window."""
    function = getattr(task, "func", None)
    return isinstance(getattr(function, "__self__", None), Window)


def _done(*results: Any) -> None:
    """Stand for results, so that they need not travel to the worker that reads."""


def _after(gate: None, value: Any) -> Any:
    """Return the value, once the gate is done."""
    return value


def _consumers(graph: dict[Any, Any], reads: Container[Any]) -> dict[Any, list[Any]]:
    """Return, for each read, the tasks that compute on its block and then let go of it."""
    consumers = defaultdict(list)
    for key, task in graph.items():
        if key in reads:
            continue
        needed = [read for read in getattr(task, "dependencies", ()) if read in reads]
        if len(needed) > _READS_OF_A_BLOCK:  # a task that takes several blocks is to keep them
            continue
        for read in needed:
            consumers[read].append(key)
    return consumers


def paced(graph: dict[Any, Any], threads: Callable[[], int]) -> dict[Any, Any]:
    """Return the graph, with each read of a chain waiting for the work on the block a few places before it."""
    reads = {key: task for key, task in graph.items() if _is_read(task)}
    predecessors = {key: earlier for key, task in reads.items() for earlier in task.dependencies}
    if not predecessors:
        return graph
    consumers = _consumers(graph, reads)
    ahead = min(threads(), _MOST_AHEAD)
    graph = dict(graph)
    for key, previous in predecessors.items():
        earlier = previous
        for _ in range(ahead):
            earlier = predecessors.get(earlier)
        if earlier not in consumers:
            continue
        pass_name = consumers[earlier][0][0]
        gate = (f"wait-{pass_name}", *key)
        graph[gate] = Task(gate, _done, *map(TaskRef, consumers[earlier]))
        graph[key] = Task(key, reads[key].func, Task(None, _after, TaskRef(gate), TaskRef(previous)))
    return graph
