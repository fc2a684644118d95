"""Runs of blocks that one task reads in turn. A scheduler spends milliseconds on a task, so there must be few."""

import collections
import itertools
import pickle
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cloudpickle
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef

from mskm_dask._runtime.blocks import Blocks
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.groups import Group
from mskm_dask._runtime.read_ahead import read_in_turn

_DEEPEST = 20  # levels of an input's own graph that are fused into a block's task
_BUSY_GRAPH = 1000  # tasks for each thread, from which on scheduling them costs more than sharing them out gains


class _Fused:
    """A task together with those that only it needs, which then never meet the scheduler."""

    def __init__(self, node: Any, children: dict[Any, "_Fused"]) -> None:
        self.node = node
        self.children = children

    def __call__(self, constants: dict[Any, Any]) -> Any:
        """Run the children, and then the task. `constants` has the values that many tasks share."""
        inputs = {key: child(constants) for key, child in self.children.items()}
        return self.node(constants | inputs)


@dataclass
class _FusedKeys:
    """The keys of the graph that were met in fusing one block's task."""

    absorbed: list[Any] = field(default_factory=list)  # are now inside the task
    constants: set[Any] = field(default_factory=set)  # stay in the graph, and are passed to the task


class _Packed:
    """The tasks of a run, pickled once and as plain bytes, so that the scheduler need not unpack and pack each."""

    def __init__(self, tasks: list[_Fused] | bytes) -> None:
        self._tasks = tasks

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self._tasks, bytes):
            self._tasks = cloudpickle.dumps(self._tasks)
        return _Packed, (self._tasks,)

    def __iter__(self) -> Iterator[_Fused]:
        if isinstance(self._tasks, bytes):
            tasks: list[_Fused] = pickle.loads(self._tasks)
            return iter(tasks)
        return iter(self._tasks)


def _read_run(name: str, tasks: _Packed | list[_Fused], ahead: int, keys: list[Any], *values: Any) -> Iterator[Chunk]:
    """Return the chunks of a run, each read when it is asked for. `keys` and `values` are the tasks' constants."""
    constants = dict(zip(keys, values, strict=True))
    return read_in_turn(name, (partial(task, constants) for task in tasks), ahead)


def _in_list(chunk: Chunk) -> list[Chunk]:
    """Return a run of one chunk."""
    return [chunk]


class BlockReader:
    """Makes the tasks that read runs of blocks.

    `graph` has the tasks that several blocks need. `carried_bytes` is how much of the driver's data the runs hold.
    """

    def __init__(self, blocks: Blocks, threads: int, carried_bytes: int) -> None:
        self.graph = dict(blocks.graph)
        self.carried_bytes = carried_bytes
        self._name = uuid.uuid4().hex
        self._tasks = blocks.tasks
        self._packed: dict[range, _Packed] = {}
        # For each block: its task with all that it needs, or None if the scheduler has to supply that.
        self._fused = [None if task.dependencies else _Fused(task, {}) for task in self._tasks]
        self._constants: list[set[Any]] = [set() for _ in self._tasks]
        # Few blocks may come of much work, which the scheduler then shares out better.
        if len(self._tasks) >= threads or len(self.graph) > _BUSY_GRAPH * threads:
            self._fuse_blocks()

    def _fuse_blocks(self) -> None:
        """Move the tasks that only one block needs out of the graph, and into that block's task."""
        nodes = (*self.graph.values(), *self._tasks)
        uses = collections.Counter(key for node in nodes for key in getattr(node, "dependencies", ()))
        for i, task in enumerate(self._tasks):
            keys = _FusedKeys()
            self._fused[i] = self._fuse(task, uses, keys, depth=0)
            if self._fused[i] is None:
                continue
            self._constants[i] = keys.constants
            for key in keys.absorbed:
                node = self.graph.pop(key)
                if isinstance(node, DataNode):
                    self.carried_bytes += sizeof(node.value)

    def _fuse(self, node: Any, uses: collections.Counter[Any], keys: _FusedKeys, depth: int) -> _Fused | None:
        """Return a task with its inputs, or None if it shares work with others or needs something from outside."""
        children = {}
        for key in node.dependencies:
            child = self.graph.get(key)
            shared = uses[key] > 1
            if shared and isinstance(child, DataNode) and isinstance(key, str):  # a whole array, not one of its chunks
                keys.constants.add(key)
                continue
            if shared or not hasattr(child, "dependencies") or depth > _DEEPEST:
                return None
            fused = self._fuse(child, uses, keys, depth + 1)
            if fused is None:
                return None
            children[key] = fused
            keys.absorbed.append(key)
        return _Fused(node, children)

    def groups(self, runs: Sequence[range], ahead: int) -> list[Group]:
        """Return groups whose tasks give the chunks of the runs, once and one at a time.

        A block that needs other tasks gets a group of its own, since a task's inputs are all in memory at once.
        From slow storage, a task reads up to `ahead` blocks before they are asked for.
        """
        groups = []
        for run in runs:
            for fused, neighbours in itertools.groupby(run, lambda i: self._fused[i] is not None):
                indices = list(neighbours)
                if fused:
                    part = range(indices[0], indices[-1] + 1)
                    groups.append(Group(part, self._run_task(part, ahead)))
                else:
                    groups += [Group(range(i, i + 1), Task(None, _in_list, self._tasks[i])) for i in indices]
        return groups

    def _run_task(self, run: range, ahead: int) -> Task:
        """Return the task that reads a run of fused blocks."""
        fused = [task for task in self._fused[run.start : run.stop] if task is not None]
        tasks: _Packed | list[_Fused] = fused
        if len(run) == 1:
            ahead = 0
        elif not self.carried_bytes:  # packing would keep a second copy of any data in the tasks
            tasks = self._packed.setdefault(run, _Packed(fused))
        keys = list(set[Any]().union(*self._constants[run.start : run.stop]))
        return Task(None, partial(_read_run, self._name, tasks, ahead, keys), *map(TaskRef, keys))
