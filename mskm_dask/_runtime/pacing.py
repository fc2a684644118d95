"""Keeping the reads of a stream in step with the work on them.

Dask runs a chain of tasks to its end before those that hang off it, and so would hold a whole row group.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from dask.task_spec import Task, TaskRef

from mskm_dask._types.stacked import Window

_MOST_AHEAD = 8  # blocks; one decoder does not feed more threads than that
_READS_OF_A_BLOCK = 2  # its rows and its weights


def _is_read(task: Any) -> bool:
    return isinstance(getattr(getattr(task, "func", None), "__self__", None), Window)


def _done(*results: Any) -> None:
    """Stands for results, so that they need not travel to the worker that reads."""


def _after(gate: None, value: Any) -> Any:
    return value


def paced(graph: dict[Any, Any], threads: Callable[[], int]) -> dict[Any, Any]:
    """The graph, with each read of a chain waiting for the work on the block a few places before it."""
    reads = {key: task for key, task in graph.items() if _is_read(task)}
    before = {key: earlier for key, task in reads.items() for earlier in task.dependencies}
    if not before:
        return graph
    users = defaultdict(list)
    for key, task in graph.items():
        needed = [] if key in reads else [read for read in getattr(task, "dependencies", ()) if read in reads]
        for read in needed if len(needed) <= _READS_OF_A_BLOCK else ():  # a task that takes more is to keep them
            users[read].append(key)
    graph, ahead = dict(graph), min(threads(), _MOST_AHEAD)
    for key, previous in before.items():
        earlier = previous
        for _ in range(ahead):
            earlier = before.get(earlier)
        if earlier in users:
            gate = (f"wait-{users[earlier][0][0]}", *key)
            graph[gate] = Task(gate, _done, *map(TaskRef, users[earlier]))
            graph[key] = Task(key, reads[key].func, Task(None, _after, TaskRef(gate), TaskRef(previous)))
    return graph
