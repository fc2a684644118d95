"""Files and folders on a disk that appear whole or not at all."""

import contextlib
import ctypes
import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from mskm_dask._errors import InputError
from mskm_dask._store import claims
from mskm_dask._store.place import Place

_CURRENT_FOLDER, _EXCHANGE = -100, 2  # of Linux's renameat2


def sibling(path: Path, suffix: str) -> Path:
    """A hidden neighbour: on the same file system, so that a rename can publish it."""
    return path.with_name(f".{path.name}.{suffix}")


def _partial(path: Path) -> Path:
    """Each writer has a name of its own, so that the workers of a killed run cannot write into the next."""
    return sibling(path, f"partial-{uuid.uuid4().hex[:12]}")


def _clear_leftovers(path: Path) -> None:
    old = sibling(path, "old")
    if old.exists() and not path.exists():  # a writer died between the two renames of `new_folder`
        old.rename(path)
    shutil.rmtree(old, ignore_errors=True)
    prefix, lock = sibling(path, "partial").name, sibling(path, "lock").name  # release 0.2.0 left its lock behind
    for name in os.listdir(path.parent):
        if name in (prefix, lock) or name.rpartition("-")[0] == prefix:
            with contextlib.suppress(OSError):
                gone = (path.parent / name).rename(_partial(path))  # in one step, in case its writer lives
                shutil.rmtree(gone) if gone.is_dir() else gone.unlink()


@contextlib.contextmanager
def exclusive(path: Path, *, wait: bool = False) -> Iterator[None]:
    """Be the only writer of a path, and clear up after those that died."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with claims.claim(Place.of(path), Place.of(sibling(path, "writers")), wait=wait):
        _clear_leftovers(path)
        yield


@contextlib.contextmanager
def _built_aside(path: Path) -> Iterator[Path]:
    """Yields a name in a hidden folder. Its mark shows that nobody cleared the folder away meanwhile."""
    claims.confirm(Place.of(path))
    _clear_leftovers(path)
    partial = _partial(path)
    partial.mkdir()
    try:
        (partial / "mark").touch()
        yield partial / "new"
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _make_ready(new: Path, path: Path) -> None:
    """A full disk may show only at the flush, and a power cut must not leave a published file empty."""
    for name in filter(Path.is_file, [new, *new.rglob("*")]):
        with name.open("rb+") as file:
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):  # some mounts have no fsync
                    raise
    claims.confirm(Place.of(path))
    if not new.with_name("mark").exists():
        raise InputError(f"The unfinished files of {path} were removed while this run wrote them, so it stops.")


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yields a temporary name to write to. Hold `exclusive` around it."""
    with _built_aside(path) as new:
        yield new
        _make_ready(new, path)
        new.replace(path)


@contextlib.contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yields an empty folder, which then takes the place of `path`. Hold `exclusive` around it."""
    with _built_aside(path) as new:
        new.mkdir()
        yield new
        _make_ready(new, path)
        if not (path.exists() and _exchange(new, path)):
            try:
                if path.exists():
                    path.rename(sibling(path, "old"))
                new.rename(path)
            finally:
                _clear_leftovers(path)


def _exchange(a: Path, b: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return rename is not None and not rename(
        _CURRENT_FOLDER, os.fsencode(a), _CURRENT_FOLDER, os.fsencode(b), _EXCHANGE
    )
