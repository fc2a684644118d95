"""Files and folders that appear whole or not at all."""

import contextlib
import ctypes
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import filelock

from mskm_dask._errors import InputError

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # of Linux's renameat2


def sibling(path: Path, suffix: str) -> Path:
    """A hidden neighbour: on the same file system, so that a rename can publish it."""
    return path.with_name(f".{path.name}.{suffix}")


@contextlib.contextmanager
def exclusive(path: Path, *, wait: bool = False) -> Iterator[None]:
    """Be the only writer of a path. The system frees the lock if the process dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(sibling(path, "lock"))
    try:
        lock.acquire(timeout=-1 if wait else 0)
    except filelock.Timeout:
        raise InputError(f"{path} is locked: another run is writing to it. Wait, or choose another output.") from None
    try:
        old = sibling(path, "old")
        if old.exists() and not path.exists():  # a writer died between the two renames of `new_folder`
            old.rename(path)
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yields a temporary name to write to."""
    partial = sibling(path, "partial")
    try:
        yield partial
        _flush(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yields an empty folder, which then takes the place of `path`. Hold `exclusive` around it."""
    partial, old = sibling(path, "partial"), sibling(path, "old")
    for stale in (partial, old):
        shutil.rmtree(stale, ignore_errors=True)
    partial.mkdir()
    try:
        yield partial
        for file in partial.rglob("*"):
            if file.is_file():
                _flush(file)
        if not (path.exists() and _exchange(partial, path)):
            if path.exists():
                path.rename(old)
            partial.rename(path)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _flush(path: Path) -> None:
    """A full disk may show only now, and a power cut must not leave a published file empty."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _exchange(a: Path, b: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return rename is not None and not rename(
        _CURRENT_FOLDER, os.fsencode(a), _CURRENT_FOLDER, os.fsencode(b), _EXCHANGE
    )
