"""Where the file systems of fsspec differ from each other, in ways that matter here."""

from typing import Any

from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.dirfs import DirFileSystem


def has_protocol(fs: Any, name: str) -> bool:
    """Tell whether a file system serves a protocol. Its own `protocol` is one name, or several."""
    if isinstance(fs.protocol, str):
        return fs.protocol == name
    return name in fs.protocol


def is_azure(fs: Any) -> bool:
    """Tell whether a file system is adlfs, under any of its names."""
    return has_protocol(fs, "abfs") or has_protocol(fs, "az")


def unwrapped(fs: Any, path: str) -> tuple[Any, str]:
    """Return the file system and the path that lie behind any caches (`filecache::`) and prefixes (`dir::`)."""
    while isinstance(fs, CachingFileSystem | DirFileSystem):
        if isinstance(fs, DirFileSystem):
            path = f"{fs.path.rstrip('/')}/{path.lstrip('/')}"
        fs = fs.fs
    return fs, path
