"""Zip archives as file systems."""

import io
from typing import Any

from fsspec.core import OpenFile
from fsspec.implementations.zip import ZipFileSystem

from mskm_dask._read.files import File


class _OpenWhileRead(io.RawIOBase):
    """A local file that is open only during a read. A folder may have more archives than a process may hold open."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._position = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _OpenWhileRead, (self._file,)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._file.size or 0}
        if origins[whence] + offset < 0:
            raise OSError("a position before the start of the file")
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        with self._file.open_anywhere() as stream:
            stream.seek(self._position)
            count: int = stream.readinto(buffer)  # type: ignore[attr-defined]
        self._position += count
        return count


def zip_file_system(archive: File) -> Any:
    if archive.is_local:
        return ZipFileSystem(_OpenWhileRead(archive))
    return ZipFileSystem(OpenFile(archive.fs, archive.path) if archive.seekable else archive.open_anywhere())
