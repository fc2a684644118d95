"""Reading the next blocks while this one is computed on, once the storage has proved slow."""

import collections
import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from mskm_dask._types.dask_private import thread_initializer

T = TypeVar("T")

# A read is from slow storage if it waits longer than this, and for more than this share of its time.
_WAIT_SECONDS = 0.01
_WAIT_SHARE = 0.25

_slow_sources: collections.deque[str] = collections.deque(maxlen=64)  # as this process has found them


def _seconds_asleep() -> float:
    """Read a clock that runs while this thread neither computes nor, where the system tells, queues for a core."""
    queued = 0.0
    with contextlib.suppress(OSError), open("/proc/thread-self/schedstat", "rb") as times:
        queued = int(times.read().split()[1]) / 1e9
    return time.perf_counter() - time.thread_time() - queued


class _Watch:
    """Times the reads from a source, and notes the source as slow if one has to wait."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._suspect = True  # only after a long read, since asking the system takes longer than a tiny read does

    def __call__(self, read: Callable[[], T]) -> T:
        """Return what `read` gives."""
        began = time.perf_counter()
        asleep_before = _seconds_asleep() if self._suspect else None
        result = read()
        seconds = time.perf_counter() - began
        self._suspect = seconds > _WAIT_SECONDS
        if self._suspect and asleep_before is not None:
            waited = _seconds_asleep() - asleep_before
            if waited > max(_WAIT_SECONDS, _WAIT_SHARE * seconds):
                _slow_sources.append(self._source)
        return result


def read_in_turn(source: str, reads: Iterator[Callable[[], T]], ahead: int) -> Iterator[T]:
    """Yield what each of `reads` gives. Once one from this source has had to wait, run `ahead` more in threads."""
    if not ahead:
        for read in reads:
            yield read()
        return
    watch = _Watch(source)
    while source not in _slow_sources:
        next_read = next(reads, None)
        if next_read is None:
            return
        yield watch(next_read)
    yield from _read_ahead(reads, ahead)


def _read_ahead(reads: Iterator[Callable[[], T]], ahead: int) -> Iterator[T]:
    """Yield what each of `reads` gives, with the next `ahead` of them under way."""
    initializer = thread_initializer()
    if initializer is None:  # in other threads, an input's own tasks would not find their worker
        yield from (read() for read in reads)
        return
    pool = ThreadPoolExecutor(ahead, "mskm-read", initializer)
    try:
        pending = collections.deque(pool.submit(read) for read in itertools.islice(reads, ahead))
        while pending:
            next_read = next(reads, None)
            if next_read is not None:
                pending.append(pool.submit(next_read))
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
