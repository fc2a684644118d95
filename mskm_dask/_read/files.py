"""Finding input files, opening them and telling their format."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import fsspec

from mskm_dask._errors import InputError
from mskm_dask._read.options import Format, ReadOptions

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_MAGIC: dict[bytes, Format] = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
}
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


@dataclass(frozen=True)
class File:
    """A file or zarr folder on some file system. `path` is absolute; `name` is for messages."""

    fs: Any
    path: str
    name: str

    @property
    def is_local(self) -> bool:
        return "file" in self.fs.protocol

    @property
    def url(self) -> str:
        return self.path if self.is_local else str(self.fs.unstrip_protocol(self.path))

    def stamp(self) -> list[str]:
        """Changes whenever the content does, even if a copy keeps the size and modification time."""
        if self.is_local:
            stat = os.stat(self.path)
            return [str(value) for value in (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)]
        self.fs.invalidate_cache(self.path)
        return [str(sorted(self.fs.info(self.path).items()))]

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes, decompressed whatever the file is called."""
        with self.fs.open(self.path, "rb") as raw:
            start = raw.read(6)
            raw.seek(0)
            for magic, decompress in _DECOMPRESSORS.items():
                if start.startswith(magic):
                    try:
                        yield decompress(raw)
                    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                        raise InputError(f"{self.name} is damaged or cut short: {error}") from error
                    return
            yield raw

    def binary_format(self) -> Format | None:
        if self.fs.isdir(self.path) or _is_zarr(self.fs, self.path):
            return "zarr"
        with self.fs.open(self.path, "rb") as raw:
            start = raw.read(8)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{self.name} is a workbook or a zip archive. Save it as CSV, or unpack it.")
        return next((kind for magic, kind in _MAGIC.items() if start.startswith(magic)), None)


def _is_zarr(fs: Any, path: str) -> bool:
    return any(fs.exists(f"{path}/{mark}") for mark in _ZARR_MARKS)


def natural_order(path: str) -> tuple[list[Any], str]:
    """Sorts part-2 before part-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))], path


def _inside(fs: Any, path: str) -> list[str]:
    if _is_zarr(fs, path) or not fs.isdir(path):
        return [path]
    children = [child.rstrip("/") for child in fs.ls(path, detail=False)]
    visible = [c for c in children if c != path and not c.rpartition("/")[2].startswith(("_", "."))]
    return [found for child in sorted(visible, key=natural_order) for found in _inside(fs, child)]


def find_files(patterns: Sequence[Any], options: ReadOptions) -> list[File]:
    """Paths in the order given; the contents of a glob or a folder in natural order."""
    files = []
    for pattern in map(os.fspath, patterns):
        try:
            fs, path = fsspec.url_to_fs(pattern, **(options.storage_options or {}))
            exists = fs.exists(path) or _is_zarr(fs, path)
            matches = [path] if exists else sorted(fs.glob(path), key=natural_order)
            paths = [found for match in matches for found in _inside(fs, match)]
        except Exception as error:  # each file system has errors of its own
            raise InputError(f"{pattern} cannot be opened: {error}") from error
        if not paths:
            raise InputError(f"{pattern}: {'the folder has no files' if exists else 'no such file or folder'}.")
        files += [File(fs, found, pattern if found == path else found) for found in paths]
    return files
