"""Threads for passes over rows in memory that take less time than Dask needs to schedule them."""

import collections
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    """Return this process's pool of helper threads."""
    return ThreadPoolExecutor(1024, "mskm")  # it starts a thread only when none is idle


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def side_by_side(function: Callable[[S], T], items: Sequence[S], threads: int) -> list[T]:
    """Map a function over items, on this thread and some helpers. Whichever is free takes the next item."""
    results: dict[int, T] = {}
    waiting = list(enumerate(items))[::-1]

    def work() -> None:
        """Take items until none is left."""
        try:
            while waiting:
                try:
                    i, item = waiting.pop()
                except IndexError:  # another thread took the last
                    return
                results[i] = function(item)
        finally:
            waiting.clear()  # after an error, the others stop too

    helpers = [_helpers().submit(work) for _ in range(min(threads, len(items)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[i] for i in range(len(items))]


def map_ahead(function: Callable[[S], T], items: Iterable[S], threads: int) -> Iterator[T]:
    """Yield a function's results in order, while helpers compute the next ones."""
    if threads == 1:
        yield from map(function, items)
        return
    pending: collections.deque[Future[T]] = collections.deque()
    for item in items:
        pending.append(_helpers().submit(function, item))
        if len(pending) > threads:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
