"""Writing whole or not at all, to any place: by a rename on a disk, and by markers elsewhere."""

import contextlib
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

from mskm_dask._store import atomic, disk, staging
from mskm_dask._store.place import Place, at_once


def exclusive(folder: Place) -> AbstractContextManager[None]:
    """Be the only writer of a folder, and clear up after those that died."""
    if not folder.local:
        return staging.exclusive(folder)
    disk.check_output(folder.local)
    return atomic.exclusive(folder.local)


def workspace(folder: Place, name: str) -> Place:
    """A hidden folder that belongs to an output, and is no part of its content."""
    return Place.of(atomic.sibling(folder.local, name)) if folder.local else folder / staging.HIDDEN / name


def content(folder: Place) -> list[str]:
    """The entries of an output."""
    return [name for name in folder.entries() if folder.local or name != staging.HIDDEN]


def current(folder: Place, marker: str) -> Place:
    """Where to read a folder, whose writer may have died while it replaced an earlier one."""
    if not folder.local:
        return staging.current(folder, marker)
    if not folder.local.exists() and (old := atomic.sibling(folder.local, "old")).exists():
        return Place.of(old)
    return folder


@contextlib.contextmanager
def new_folder(folder: Place) -> Iterator[Place]:
    """Yields an empty folder, which then takes the place of `folder`. Hold `exclusive` around it."""
    with atomic.new_folder(folder.local) if folder.local else staging.new_folder(folder) as new:
        yield Place.of(new)


@contextlib.contextmanager
def new_folder_on_disk(folder: Place) -> Iterator[Path]:
    """The same, for a writer that needs a path."""
    with new_folder(folder) as new:
        if new.local:
            yield new.local
            return
        with tempfile.TemporaryDirectory() as scratch:
            yield Path(scratch)
            at_once(lambda name: (new / name).upload(Path(scratch, name)), Place.of(scratch).files())


@contextlib.contextmanager
def new_file(file: Place) -> Iterator[Path]:
    """Yields a path to write to. Of writers that meet, each publishes a whole file."""
    if file.local:
        with atomic.exclusive(file.local, wait=True), atomic.new_file(file.local) as new:
            yield new
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch, "new")
        file.upload(Path(scratch, "new"))


def write_whole(file: Place, content: bytes) -> None:
    """An object needs no temporary file, which a killed writer would leave behind."""
    if not file.has_folders:
        file.write(content)
        return
    with new_file(file) as path:
        path.write_bytes(content)
