"""Runs of blocks that one task reads in turn. A scheduler spends milliseconds on a task, so there must be few."""

import collections
import contextlib
import itertools
import math
import pickle
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import cloudpickle
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef

from mskm_dask._runtime.blocks import Blocks
from mskm_dask._runtime.chunk import Chunk

_DEEPEST = 20  # levels of an input's own graph that are taken into a block's task
_BUSY_GRAPH = 1000  # tasks for each thread, from which on scheduling them costs more than sharing them out gains
_WAIT_SECONDS, _WAIT_SHARE = 0.01, 0.25  # a read that waits longer than both is from slow storage

_slow: collections.deque[str] = collections.deque(maxlen=64)  # the streams that this process found slow


class _Tree:
    """A task with those that only it needs, which then never meet the scheduler."""

    def __init__(self, node: Any, children: dict[Any, "_Tree"]) -> None:
        self.node, self.children = node, children

    def __call__(self, constants: dict[Any, Any]) -> Any:
        return self.node(constants | {key: child(constants) for key, child in self.children.items()})


class _Run:
    """Pickled once, and as plain bytes, so that the scheduler need not unpack and pack each block's task."""

    def __init__(self, trees: list[_Tree] | bytes) -> None:
        self._trees = trees

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self._trees, bytes):
            self._trees = cloudpickle.dumps(self._trees)
        return _Run, (self._trees,)

    def trees(self) -> list[_Tree]:
        return pickle.loads(self._trees) if isinstance(self._trees, bytes) else self._trees


def _asleep() -> float:
    """A clock that runs while this thread neither computes nor, where the system tells, queues for a core."""
    queued = 0.0
    with contextlib.suppress(OSError), open("/proc/thread-self/schedstat", "rb") as times:
        queued = int(times.read().split()[1]) / 1e9
    return time.perf_counter() - time.thread_time() - queued


def _read(stream: str, run: _Run | list[_Tree], ahead: int, keys: list[Any], *values: Any) -> Iterator[Chunk]:
    """Once a read has had to wait, the next blocks are read while this one is computed on."""
    constants, trees = dict(zip(keys, values, strict=True)), iter(run if isinstance(run, list) else run.trees())
    watched = ahead > 0  # only after a long read, since asking takes longer than a tiny one does
    while not (ahead and stream in _slow):
        if (tree := next(trees, None)) is None:
            return
        began, slept = time.perf_counter(), _asleep() if watched else math.inf
        ready = [tree(constants)]
        seconds = time.perf_counter() - began
        watched = ahead > 0 and seconds > _WAIT_SECONDS
        if watched and _asleep() - slept > max(_WAIT_SECONDS, _WAIT_SHARE * seconds):
            _slow.append(stream)
        yield ready.pop()
    from distributed.utils import thread_state  # type: ignore[attr-defined]

    state = dict(vars(thread_state))  # so that an input's own tasks still find their worker
    pool = ThreadPoolExecutor(ahead, "mskm-read", lambda: vars(thread_state).update(state))
    try:
        pending = collections.deque(pool.submit(tree, constants) for tree in itertools.islice(trees, ahead))
        while pending:
            pending.extend(pool.submit(tree, constants) for tree in itertools.islice(trees, 1))
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _in_list(chunk: Chunk) -> list[Chunk]:
    return [chunk]


class Stream:
    """The blocks of a source as tasks. `graph` has what several of them need, and `carried` the bytes inside them."""

    def __init__(self, blocks: Blocks, threads: int, carried: int) -> None:
        self._name, self._tasks, self.graph, self.carried = uuid.uuid4().hex, blocks.tasks, dict(blocks.graph), carried
        self._runs: dict[range, _Run] = {}
        nodes = (*blocks.graph.values(), *blocks.tasks)
        self._uses = collections.Counter(key for node in nodes for key in getattr(node, "dependencies", ()))
        self._trees: list[_Tree | None] = [None if task.dependencies else _Tree(task, {}) for task in self._tasks]
        self._needs: list[set[Any]] = [set() for _ in self._tasks]
        # Few blocks may come of much work, which the scheduler then shares out better.
        if len(self._tasks) >= threads or len(self.graph) > _BUSY_GRAPH * threads:
            for i, task in enumerate(self._tasks):
                self._trees[i] = self._tree(task, self._needs[i], taken := list[Any]())
                for key in taken if self._trees[i] else ():
                    node = self.graph.pop(key)
                    self.carried += sizeof(node.value) if isinstance(node, DataNode) else 0

    def _tree(self, node: Any, constants: set[Any], taken: list[Any], depth: int = 0) -> _Tree | None:
        """None if the node shares work with others, or needs something from outside the graph."""
        children = {}
        for key in node.dependencies:
            child = self.graph.get(key)
            if isinstance(child, DataNode) and self._uses[key] > 1 and isinstance(key, str):  # an array, not a chunk
                constants.add(key)
                continue
            if not hasattr(child, "dependencies") or self._uses[key] > 1 or depth > _DEEPEST:
                return None
            if (tree := self._tree(child, constants, taken, depth + 1)) is None:
                return None
            children[key] = tree
            taken.append(key)
        return _Tree(node, children)

    def split(self, runs: Sequence[range]) -> list[range]:
        """The runs, with each block that needs other tasks on its own: a task's inputs are all in memory at once."""
        parts = []
        for run in runs:
            for alone, same in itertools.groupby(run, lambda i: self._trees[i] is None):
                indices = list(same)
                parts += [range(i, i + 1) for i in indices] if alone else [range(indices[0], indices[-1] + 1)]
        return parts

    def task(self, run: range, ahead: int = 0) -> Task:
        """It gives the chunks of a run from `split`, once and one at a time."""
        if not (trees := [tree for tree in self._trees[run.start : run.stop] if tree]):
            return Task(None, _in_list, self._tasks[run.start])
        keys = list(set[Any]().union(*self._needs[run.start : run.stop]))
        packed = trees if self.carried or len(run) == 1 else self._runs.setdefault(run, _Run(trees))
        return Task(None, partial(_read, self._name, packed, ahead if len(run) > 1 else 0, keys), *map(TaskRef, keys))
