"""Files and folders on a disk that appear whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from mskm_dask._errors import InputError
from mskm_dask._store import claims, disk
from mskm_dask._store.names import is_system_file
from mskm_dask._store.place import Place


def sibling(path: Path, suffix: str) -> Path:
    """A hidden neighbour: on the same file system, so that a rename can publish it."""
    return path.with_name(f".{path.name}.{suffix}")


def _partial(path: Path) -> Path:
    """Each writer has a name of its own, so that the workers of a killed run cannot write into the next."""
    return sibling(path, f"partial-{uuid.uuid4().hex[:12]}")


def _clear_leftovers(path: Path) -> None:
    old = sibling(path, "old")
    if old.exists() and not path.exists():  # a writer died between the two renames of `new_folder`
        disk.rename(old, path, path)
    prefix = sibling(path, "partial").name
    lock = sibling(path, "lock").name  # release 0.2.0 left it behind
    for name in os.listdir(path.parent):
        if name in (old.name, prefix, lock) or name.rpartition("-")[0] == prefix:
            with contextlib.suppress(OSError):
                gone = (path.parent / name).rename(_partial(path))  # in one step, in case its writer lives
                disk.discard(gone)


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
        disk.discard(partial)


def _make_ready(new: Path, path: Path) -> None:
    """A full disk may show only at the flush, and a power cut must not leave a published file empty."""
    files = [file for file in (new, *new.rglob("*")) if file.is_file() and not is_system_file(file.name)]
    for file in files:
        disk.flush(file, whole_drive=file is files[-1])
    claims.confirm(Place.of(path))
    if not new.with_name("mark").exists():
        raise InputError(f"The unfinished files of {path} were removed while this run wrote them, so it stops.")


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yields a temporary name to write to. Hold `exclusive` around it."""
    with _built_aside(path) as new:
        yield new
        _make_ready(new, path)
        disk.rename(new, path, path)


@contextlib.contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yields an empty folder, which then takes the place of `path`. Hold `exclusive` around it."""
    with _built_aside(path) as new:
        new.mkdir()
        yield new
        _make_ready(new, path)
        if path.exists() and disk.exchange(new, path):
            return
        try:
            if path.exists():
                disk.rename(path, sibling(path, "old"), path)
            disk.rename(new, path, path)
        finally:
            _clear_leftovers(path)
