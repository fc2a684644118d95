"""An input file on any file system, and its bytes."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import socket
import sys
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import xxhash
from fsspec.implementations.local import LocalFileSystem

from mskm_dask._errors import InputError
from mskm_dask._store.place import redacted
from mskm_dask._store.sliceable import UNSEEN

_LARGEST_WHOLE_DOWNLOAD = 64 * 2**20
_HASHED_BYTES = 2**20  # at a time
_SAMPLED_PLACES = 8


def _with_arrow(codec: str, raw: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(raw, codec)


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](?:1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": partial(_with_arrow, "zstd"),
    rb"\x04\x22\x4d\x18": partial(_with_arrow, "lz4"),
}


def decompressor(start: bytes) -> Callable[[IO[bytes]], Any] | None:
    return next((found for magic, found in _DECOMPRESSORS.items() if re.match(magic, start)), None)


def is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))


@dataclass(frozen=True)
class File:
    """A file or a zarr store. `path` is absolute, `url` tells it from all others, and `name` is for messages."""

    fs: Any
    path: str
    url: str
    name: str
    size: int | None = None  # None for a store, and if a web server does not tell
    is_store: bool = False
    seekable: bool = True  # False on a web server that serves no ranges
    seen: tuple[str, int] | None = None  # of a local file: this host, and when the file was last changed

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    def _digest(self, step: int) -> str:
        """Of a local file: a piece at every `step` bytes."""
        digest = xxhash.xxh3_128()
        with self.blamed(), open(self.path, "rb") as stream:
            for at in range(0, stream.seek(0, os.SEEK_END), step):
                stream.seek(at)
                digest.update(stream.read(_HASHED_BYTES))
        return digest.hexdigest()

    def stamp(self, *, read_all: bool) -> list[str]:
        """Changes whenever the content does, even if a copy keeps the size and modification time.

        Without `read_all`, a local file is only sampled where st_ctime tells of every change. On Windows, and on
        some drives, that is the time of creation.
        """
        if self.is_local:
            stat = os.stat(self.path)
            if read_all or sys.platform == "win32" or stat.st_ctime_ns < stat.st_mtime_ns:
                return [self._digest(_HASHED_BYTES)]
            sample = self._digest(max(_HASHED_BYTES, stat.st_size // _SAMPLED_PLACES))
            return [str(value) for value in (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, sample)]
        info = self.fs.info(self.path)
        if is_web(self.path) and not {"ETag", "Last-Modified", "Content-MD5", "Digest"} & set(info):
            return [uuid.uuid4().hex]
        return [str(sorted(info.items()))]

    @contextlib.contextmanager
    def blamed(self, kind: str = "") -> Iterator[None]:
        """Whatever goes wrong inside is an error that names this file."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except FileNotFoundError:
            raise InputError(UNSEEN.format(self.name)) from None
        except Exception as error:  # each file system and each decoder has errors of its own
            cause = redacted(str(error)) or type(error).__name__
            doubt = "" if isinstance(error, PermissionError) else ", and may be damaged or cut short"
            raise InputError(f"{self.name} cannot be read{kind and f' as {kind}'}{doubt}: {cause}") from error

    def check_unchanged(self) -> None:
        """A file that is read in place must stay as it was. Another host may have a copy, with a time of its own."""
        if self.seen:
            stat = os.stat(self.path)
            size, touched = stat.st_size, self.seen[0] == socket.gethostname() and self.seen[1] != stat.st_mtime_ns
        else:
            self.fs.invalidate_cache(self.path)
            size, touched = self.fs.size(self.path), False
        if touched or size != self.size:
            raise InputError(f"{self.name} has changed since it was opened. Open it, or fit, again.")

    def start(self, count: int) -> bytes:
        """The first bytes, as they are stored."""
        with self.blamed(), self._from_start(count) as raw:
            return bytes(raw.read(count))

    @contextlib.contextmanager
    def _from_start(self, block_size: int | None = None) -> Iterator[IO[bytes]]:
        with self.fs.open(self.path, "rb", block_size=block_size if self.seekable else 0) as raw:
            yield raw if self.seekable else stream_of(iter(partial(raw.read, 2**16), b""))

    def open_anywhere(self) -> IO[bytes]:
        """The stored bytes, to be read at any place. Use it inside `blamed`."""
        self.check_unchanged()
        if self.seekable:
            return open(self.path, "rb") if self.is_local else self.fs.open(self.path, "rb", cache_type="none")
        with self._from_start() as raw:
            whole = raw.read(_LARGEST_WHOLE_DOWNLOAD + 1)
        if len(whole) > _LARGEST_WHOLE_DOWNLOAD:
            raise InputError(f"The server of {self.name} does not serve parts of a file (ranges). Download the file.")
        return io.BytesIO(whole)

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes from start to end, decompressed whatever the file is called."""
        decompress = decompressor(self.start(8))
        with self.blamed(), self._from_start() as raw:
            yield decompress(raw) if decompress else raw


class _Pieces(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self.pieces, self.rest = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.rest = self.rest or memoryview(next(self.pieces, b""))
        count = min(len(buffer), len(self.rest))
        buffer[:count], self.rest = self.rest[:count], self.rest[count:]
        return count


def stream_of(pieces: Iterator[bytes]) -> IO[bytes]:
    """Pieces, none of them empty, as a file whose reads give all that was asked for."""
    return io.BufferedReader(_Pieces(pieces))
