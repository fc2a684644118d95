"""Running one pass over groups of chunks: as one Dask graph, with any reading fused into its tasks."""

import itertools
import operator
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from dask.task_spec import DataNode, Task, TaskRef

from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.groups import Group, Layout
from mskm_dask._runtime.pacing import paced
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._runtime.tree import Node, collapse

T = TypeVar("T")
OnChunk = Callable[[Chunk], T]
Combine = Callable[[Sequence[T]], T]
_Collapse = Callable[[Iterable[Node]], list[Node]]
_ReduceGroup = Callable[[int, Iterable[Chunk]], list[Node]]

_LARGE_RESULT_BYTES = 2 * 2**20
_MOST_RESULTS = 16  # that one task, or the driver, takes in, unless they are large


def is_large(result_bytes: int) -> bool:
    """Tell whether results of this size are to be held and combined only two at a time."""
    return result_bytes > _LARGE_RESULT_BYTES


def _reduce_group(on_chunk: OnChunk[Any], merge: _Collapse, first: int, chunks: Iterable[Chunk]) -> list[Node]:
    """Compute on the chunks from number `first` on, and combine their results as far as the tree allows."""
    # Unlike a loop, `map` holds no chunk while the next is read, and no result once it is combined.
    results = map(on_chunk, chunks)
    leaves = map(Node, itertools.count(first), itertools.repeat(1), results)
    return merge(leaves)


def _merge_groups(merge: _Collapse, *parts: list[Node]) -> list[Node]:
    """Combine the results of neighbouring groups."""
    return merge(itertools.chain(*parts))


def _map_group(on_chunk: OnChunk[T], chunks: Iterable[Chunk]) -> list[T]:
    """Return the result of each chunk."""
    return [on_chunk(chunk) for chunk in chunks]


def reduce(
    scheduler: Scheduler, layout: Layout, name: str, on_chunk: OnChunk[T], combine: Combine[T], *, large: bool
) -> T:
    """Compute on every chunk, and combine the results in a fixed tree. `large` ones are combined two at a time."""
    merge = partial(collapse, combine, layout.n_chunks, fan_in=2 if large else 4)
    reduce_group = partial(_reduce_group, on_chunk, merge)
    parts: Sequence[list[Node]]
    if _needs_no_graph(scheduler, layout, large=large):
        parts = side_by_side(
            lambda group: reduce_group(group.indices.start, group.chunks), layout.groups, scheduler.threads()
        )
    else:
        parts = _reduce_in_graph(scheduler, layout, name, reduce_group, merge, large=large)
    (root,) = _merge_groups(merge, *parts)
    result: T = root.value
    return result


def _needs_no_graph(scheduler: Scheduler, layout: Layout, *, large: bool) -> bool:
    """Tell whether plain threads will do: the chunks are here, and all groups' results can be held at once."""
    if not (layout.on_driver and scheduler.in_process):
        return False
    return len(layout.groups) <= (1 if large else _MOST_RESULTS)


def _reduce_in_graph(
    scheduler: Scheduler, layout: Layout, name: str, reduce_group: _ReduceGroup, merge: _Collapse, *, large: bool
) -> Sequence[list[Node]]:
    """Run a task for each group, and tasks that combine their results until the driver can take them in."""
    token = uuid.uuid4().hex
    graph: dict[Any, Any] = {}
    function: Any = reduce_group
    if large and not layout.carries_data and len(layout.groups) > 2 * scheduler.threads():
        # The function's arguments are about as large as a result, so they go to each worker only once.
        function = TaskRef(f"{name}-input-{token}")
        graph[function.key] = DataNode(function.key, reduce_group)

    keys: list[Any] = [(f"{name}-{token}", i) for i in range(len(layout.groups))]
    for key, group in zip(keys, layout.groups, strict=True):
        graph[key] = Task(key, operator.call, function, group.indices.start, group.chunks)
    if layout.carries_data:
        futures = scheduler.start_apart(layout.graph, graph)
        graph = dict(zip(keys, futures, strict=True))

    fan_in = 2 if large else _MOST_RESULTS
    while len(keys) > fan_in:
        bundles = [keys[start : start + fan_in] for start in range(0, len(keys), fan_in)]
        keys = [(f"{name}-combine-{token}", len(graph) + i) for i in range(len(bundles))]
        for key, bundle in zip(keys, bundles, strict=True):
            graph[key] = Task(key, _merge_groups, merge, *map(TaskRef, bundle))
    return scheduler.run(_whole_graph(scheduler, layout, graph), keys, layout.task_bytes)


def map_chunks(scheduler: Scheduler, layout: Layout, name: str, on_chunk: OnChunk[Any]) -> list[Group]:
    """Compute on every chunk, and leave the results where they are made: on the workers, if there are any."""
    groups = layout.groups
    if scheduler.in_process and layout.on_driver:  # the finer the groups, the better they share out
        groups = [single for group in groups for single in group.split(1)]
    name = f"{name}-{uuid.uuid4().hex}"
    map_group = partial(_map_group, on_chunk)
    tasks = {(name, i): Task((name, i), map_group, group.chunks) for i, group in enumerate(groups)}
    results = persist(scheduler, layout, tasks)
    return [Group(group.indices, result) for group, result in zip(groups, results, strict=True)]


def persist(scheduler: Scheduler, layout: Layout, tasks: dict[Any, Any]) -> list[Any]:
    """Return the results of tasks on a layout's groups, or on a cluster futures for them.

    Data gets to workers in tasks and never by `scatter`, so that Dask can restore what a lost worker held.
    """
    if layout.carries_data:
        return scheduler.start_apart(layout.graph, tasks)
    graph = _whole_graph(scheduler, layout, tasks)
    if scheduler.client:
        return list(scheduler.client.get(graph, list(tasks), sync=False))
    return list(scheduler.run(graph, list(tasks), layout.task_bytes))


def _whole_graph(scheduler: Scheduler, layout: Layout, tasks: dict[Any, Any]) -> dict[Any, Any]:
    """Return the tasks together with the reads that they depend on."""
    if not layout.graph:
        return tasks
    return paced(layout.graph | tasks, scheduler.threads)


def fetch(scheduler: Scheduler, group: Group, at_a_time: int) -> Iterator[Any]:
    """Yield the results that `map_chunks` has left in a group, bringing only so many to the driver at a time."""
    if group.on_driver:
        yield from group.chunks
        return
    for part in group.split(at_a_time):
        key = f"fetch-{uuid.uuid4().hex}"
        yield from scheduler.run({key: Task(key, list, part.chunks)}, [key])[0]
