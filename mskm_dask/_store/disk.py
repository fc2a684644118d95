"""Renaming, removing and flushing on a disk, by the rules of each system."""

import contextlib
import ctypes
import errno
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from mskm_dask._errors import InputError
from mskm_dask._store.names import windows_allows

T = TypeVar("T")
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
_CURRENT_FOLDER, _EXCHANGE = -100, 2  # of Linux's renameat2
_WINDOWS_LONGEST_PATH = 259
ROOM_BELOW_AN_OUTPUT = 110  # the most characters that a run adds to the path of its folder


def patiently(action: Callable[[], T]) -> T:
    """Windows denies access to a file that is open elsewhere, and virus scanners briefly open every new one."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def rename(old: Path, new: Path, output: Path) -> None:
    """One step in publishing `output`. It replaces a file, but no folder."""
    try:
        patiently(lambda: os.replace(old, new))
    except PermissionError as error:
        advice = "If another program has it open, or a file in it, close that and run again."
        raise PermissionError(f"{output} cannot be replaced: {error.strerror}. {advice}") from None


def exchange(a: Path, b: Path) -> bool:
    """Swap two folders in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return swap is not None and not swap(_CURRENT_FOLDER, os.fsencode(a), _CURRENT_FOLDER, os.fsencode(b), _EXCHANGE)


def discard(path: Path) -> None:
    """Remove as much of a file or folder as can be removed."""
    if path.is_symlink() or not path.is_dir():
        with contextlib.suppress(OSError):
            path.unlink()
        return
    shutil.rmtree(path, ignore_errors=True)
    if path.exists():  # Windows removes no read-only file
        with contextlib.suppress(OSError):
            for file in path.rglob("*"):
                if not file.is_symlink() and file.is_file():
                    file.chmod(stat.S_IREAD | stat.S_IWRITE)
        shutil.rmtree(path, ignore_errors=True)


def flush(file: Path, *, whole_drive: bool = False) -> None:
    """Write a file through to the disk. macOS leaves it in the drive's cache until that is flushed as a whole."""
    with patiently(lambda: file.open("rb+")) as stream:
        try:
            os.fsync(stream.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):  # some mounts have no fsync
                raise
        if sys.platform == "darwin" and whole_drive:
            import fcntl

            with contextlib.suppress(OSError, AttributeError):  # not on every file system
                fcntl.fcntl(stream, fcntl.F_FULLFSYNC)


def _longest_path() -> int | None:
    """None, unless this is Windows with its long paths switched off."""
    if sys.platform == "win32":
        with contextlib.suppress(AttributeError):  # before Windows 10
            if ctypes.windll.ntdll.RtlAreLongPathsEnabled() & 0xFF:
                return None
        return _WINDOWS_LONGEST_PATH
    return None


def resolved(path: Path) -> Path:
    """The absolute path, without links. Windows would make a device of a name like `aux`, so that is refused."""
    if sys.platform == "win32":
        for name in path.parts[bool(path.anchor) :]:
            if name != ".." and not windows_allows(name):
                raise InputError(f"Windows does not allow the name {name!r} in {path}. Choose another.")
    return path.expanduser().resolve()


def check_output(path: Path) -> None:
    """Refuse before the work a folder that Windows would refuse after it."""
    longest = _longest_path()
    if longest and len(str(path)) + ROOM_BELOW_AN_OUTPUT > longest and not str(path).startswith("\\\\?\\"):
        raise InputError(
            f"{path} is too long: with the files in it, it would pass Windows' limit of {longest} characters. "
            f"Choose an output of at most {longest - ROOM_BELOW_AN_OUTPUT}, or turn on Windows' LongPathsEnabled."
        )
