"""One writer at a time, with no help from the file system: neither flock nor a conditional write.

A writer leaves a file of its own, and then looks for those of others. Of two that arrive together, at least one
sees the other. A file whose process is gone, or that is no longer renewed, is stale and is removed.
"""

import contextlib
import functools
import hashlib
import os
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import TypeVar

import psutil

from mskm_dask._errors import InputError
from mskm_dask._store.disk import patiently
from mskm_dask._store.place import Place, insistently

T = TypeVar("T")
_RENEW_SECONDS = 2.0
_PATIENCE_SECONDS = 10.0
_CLOCK_ERROR_SECONDS = 600  # a claim that is older than this by our clock need not be watched
_NAME = re.compile(r"(?P<machine>\w+)-(?P<pid>\d+)-(?P<born>\d+)-\w+")

_mine: set[str] = set()  # the names of this process's claims
_held: dict[tuple[int, Place], Place] = {}  # thread and output -> its claim


@functools.cache
def _machine() -> str:
    """The same for processes that can see each other's ids: containers on one host cannot."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        parts += [boot.read(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _born(pid: int) -> int | None:
    """Tells a process from a later one with its id. None if there is none."""
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else round(process.create_time() - psutil.boot_time())
    except psutil.NoSuchProcess:
        return None


def _renew(file: Place) -> None:
    file.write(repr(time.time()).encode())


def _patiently(action: Callable[[Place], T], place: Place) -> T:
    """Windows denies access to a claim that another writer is reading or removing."""
    return patiently(lambda: action(place)) if place.local else action(place)


def _is_renewed(file: Place) -> bool:
    first = _patiently(Place.read_if_there, file)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with contextlib.suppress(ValueError):
        if first is None or time.time() - float(first) > _CLOCK_ERROR_SECONDS:
            return False
    while time.monotonic() < deadline:
        time.sleep(_RENEW_SECONDS / 4)
        if (now := _patiently(Place.read_if_there, file)) != first:
            return now is not None
    return False


def _is_live(file: Place) -> bool:
    if not (owner := _NAME.fullmatch(file.name)):
        return False
    if owner["machine"] == _machine():
        if int(owner["pid"]) == os.getpid():
            return file.name in _mine
        with contextlib.suppress(psutil.AccessDenied):
            born = _born(int(owner["pid"]))
            if born is None:
                return False
            # Another birth need not be another process: Windows and macOS shift the time of boot with the clock.
            # And at a URL, a live process may have failed to take its claim back.
            if file.local and abs(born - int(owner["born"])) <= 1:
                return True
    return _is_renewed(file)


def _is_taken(folder: Place, own: str) -> bool:
    for name in _patiently(Place.entries, folder):
        if name != own:
            if _is_live(folder / name):
                return True
            _patiently(Place.remove, folder / name)
    return False


def _acquire(folder: Place, file: Place) -> bool:
    """Writers that meet both step back, and try again after pauses of different lengths."""
    for attempt in range(5):
        if _is_taken(folder, file.name):
            return False
        try:
            _renew(file)
        except (FileNotFoundError, FileExistsError, PermissionError):  # a writer that leaves takes the folder away
            if attempt == 4:
                raise
            time.sleep(0.01 * attempt)
            continue
        if _patiently(Place.entries, folder) == [file.name]:
            return True
        _patiently(Place.remove, file)
        time.sleep(random.SystemRandom().uniform(0.01, 0.1 * 2**attempt))
    return False


def _keep_renewing(file: Place, done: threading.Event) -> None:
    while not done.wait(_RENEW_SECONDS):
        with contextlib.suppress(OSError):  # the next request may succeed
            if file.read_if_there() is None:
                return
            _renew(file)


@contextlib.contextmanager
def claim(output: Place, folder: Place, *, wait: bool) -> Iterator[None]:
    """Be the only writer of `output`. Claims to it are kept in `folder`."""
    pid, done = os.getpid(), threading.Event()
    file = folder / f"{_machine()}-{pid}-{_born(pid)}-{uuid.uuid4().hex[:12]}"
    renewing = threading.Thread(target=_keep_renewing, args=(file, done), daemon=True)
    _mine.add(file.name)
    try:
        while not _acquire(folder, file):
            if not wait:
                raise InputError(f"{output} is locked: another run is writing to it. Wait, or choose another output.")
            time.sleep(0.05)
        _held[threading.get_ident(), output] = file
        renewing.start()
        yield
    finally:
        done.set()
        if renewing.is_alive():
            renewing.join()
        if _held.get((threading.get_ident(), output)) is file:
            del _held[threading.get_ident(), output]
        _mine.remove(file.name)
        with contextlib.suppress(OSError):  # it is stale now, and the next writer removes it
            insistently(file.remove)
        folder.prune()


def confirm(output: Place) -> None:
    """Call before a step that others would see. A writer that stood still for long may have been given up on."""
    if (file := _held.get((threading.get_ident(), output))) and _patiently(Place.read_if_there, file) is None:
        raise InputError(f"Another run took over {output} while this one stood still, so this one stops.")
