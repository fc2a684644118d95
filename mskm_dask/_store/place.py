"""Where results go: a path on a disk, or any fsspec URL. Its name and its errors show no credentials."""

import contextlib
import dataclasses
import os
import pickle
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeVar

import fsspec

from mskm_dask._errors import InputError
from mskm_dask._store import disk
from mskm_dask._store.file_systems import has_protocol, is_azure, unwrapped
from mskm_dask._store.names import is_system_file

T = TypeVar("T")
R = TypeVar("R")
_REQUESTS_AT_ONCE = 10  # the size of botocore's connection pool
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4)
_SECRET_OPTION = re.compile("key|secret|token|pass|credential|auth|connection_string", re.IGNORECASE)


def redacted(text: str) -> str:
    """The text, with its URLs stripped of user, password and query, which is where signed links keep their key."""
    text = re.sub(r"(?<=://)[^/\s:@]*:[^/\s]*@|(?:(?<=http://)|(?<=https://))[^/\s]*@", "", text)
    return re.sub(r"""(https?://[^\s?]*|\w+://[^\s?]*(?=\?[\w-]+=))\?[^\s'"]*[^\s'":,.)]""", r"\1", text)


def unopened(url: str, error: Exception) -> InputError:
    """fsspec names the package that it lacks, but not the extra that brings it."""
    extra = re.search(r"\b(s3|http)s?://", url) if isinstance(error, ImportError) else None
    packages = {"s3": "s3fs", "http": "aiohttp requests"}
    advice = f" It needs the `{extra[1]}` extra: pip install {packages[extra[1]]}" if extra else ""
    return InputError(f"{redacted(url)} cannot be opened: {redacted(str(error)).rstrip('.')}.{advice}")


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_OPTION.search(str(name)):
            yield value


def is_url(where: object) -> bool:
    """Tell whether this is a URL, or a chain of them such as `simplecache::s3://bucket` or `filecache::folder`."""
    if not isinstance(where, str):
        return False
    first, chained, _ = where.partition("::")
    if chained and first in fsspec.available_protocols():
        return True
    return re.match(r"(\w+::)*[a-zA-Z][\w+.-]+://", where) is not None


def at_once(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Requests side by side. None is still under way when this returns or raises."""
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def insistently(clear_up: Callable[[], T]) -> T:
    """Nobody may come after a finished run to clear up, so a failure of any kind gets further tries."""
    for pause in _PAUSES:
        with contextlib.suppress(OSError):
            return clear_up()
        time.sleep(pause)
    return clear_up()


def whole_file(fs: Any, path: str) -> bytes:
    """s3fs spends a request on the size, unless it is given a range; and an empty object has no range."""
    if has_protocol(fs, "s3"):
        try:
            return bytes(fs.cat_file(path, start=0))
        except OSError as error:
            if "range" not in str(error).lower():
                raise
    return bytes(fs.cat_file(path))


class Remote:
    """An fsspec file system that can be sent to a worker, and is connected anew in a forked child."""

    def __init__(self, fs: Any) -> None:
        self._fs, self._pid = fs, os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return Remote, (self._fs,)

    @property
    def fs(self) -> Any:
        if self._pid != os.getpid():
            self._fs, self._pid = pickle.loads(pickle.dumps(self._fs)), os.getpid()
        return self._fs


@dataclass(frozen=True)
class Place:
    """A file or a folder. Whatever goes wrong with it is an OSError, and FileNotFoundError if it is not there."""

    path: str = field(repr=False)
    label: str
    remote: Remote | None = field(default=None, repr=False, compare=False)

    @staticmethod
    def of(where: Any, storage_options: Mapping[str, Any] | None = None) -> "Place":
        """From a path, a URL, or an object that brings its own file system: an fsspec mapper or a UPath."""
        if isinstance(where, Place):
            return where
        if hasattr(where, "fs"):
            fs, path = where.fs, where.root if isinstance(where, fsspec.FSMap) else where.path
            where = fs.unstrip_protocol(path)
        elif is_url(where):
            try:
                fs, path = fsspec.url_to_fs(where, **(storage_options or {}))
            except Exception as error:  # each file system has errors of its own
                raise unopened(where, error) from None
        elif isinstance(where, str | os.PathLike):
            fs, path = None, where
        else:
            raise InputError(f"Expected a path or a URL, not {where!r}.")
        if fs is not None:  # a cache would hide the claims of other writers, and might keep what is written
            fs, path = unwrapped(fs, path)
        if fs is None or has_protocol(fs, "file"):
            path = str(disk.resolved(Path(path)))
            return Place(path, path)
        return Place(path.rstrip("/"), redacted(where).rstrip("/"), Remote(fs))

    def __str__(self) -> str:
        return self.label

    def __truediv__(self, name: str) -> "Place":
        path, mark, query = self.path.partition("?") if self.path.startswith("http") else (self.path, "", "")
        return dataclasses.replace(self, path=f"{path}/{name}{mark}{query}", label=f"{self.label}/{name}")

    @property
    def local(self) -> Path | None:
        return None if self.remote else Path(self.path)

    @property
    def name(self) -> str:
        return Path(self.label).name

    @property
    def suffix(self) -> str:
        return Path(self.label).suffix.lower()

    @property
    def has_folders(self) -> bool:
        """An object store has keys only. In fsspec, those are the asynchronous file systems."""
        return not (self.remote and self.remote.fs.async_impl)

    @contextlib.contextmanager
    def _fs(self, action: str) -> Iterator[Any]:
        if not self.remote:
            yield fsspec.filesystem("file")
            return
        try:
            yield self.remote.fs
        except Exception as error:  # each file system has errors of its own
            cause = redacted(str(error)) or type(error).__name__
            for secret in _secrets(self.remote.fs.storage_options):
                cause = cause.replace(secret, "***")
            kind = next((kind for kind in (FileNotFoundError, PermissionError) if isinstance(error, kind)), OSError)
            raise kind(f"{self} cannot be {action}: {cause}") from None

    def read(self) -> bytes:
        with self._fs("read") as fs:
            return whole_file(fs, self.path)

    def read_if_there(self) -> bytes | None:
        try:
            return self.read()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self._fs("read") as fs, fs.open(self.path, "rb") as file:
            yield file

    def _make_parent(self, fs: Any) -> None:
        if self.has_folders:
            fs.makedirs(fs._parent(self.path), exist_ok=True)

    def write(self, content: bytes) -> None:
        """In place. `atomic` has the ways to write that a reader never sees half done."""
        with self._fs("written") as fs:
            self._make_parent(fs)
            fs.pipe_file(self.path, content)

    def upload(self, file: Path) -> None:
        """An object appears whole or not at all; where there are folders, a rename sees to that."""
        with self._fs("written") as fs:
            self._make_parent(fs)
            if not self.has_folders:
                fs.put_file(str(file), self.path)
                return
            partial = f"{fs._parent(self.path).rstrip('/')}/.{self.name}.partial-{uuid.uuid4().hex[:12]}"
            try:
                fs.put_file(str(file), partial)
                fs.mv(partial, self.path)
            except BaseException:
                with contextlib.suppress(Exception):
                    fs.rm_file(partial)
                raise

    def copy_to(self, target: "Place") -> None:
        """Copy a file within one file system, and on the server if it can. The copy is complete on return."""
        with target._fs("written") as fs:
            target._make_parent(fs)
            if not is_azure(fs):  # adlfs only starts a copy, which fails if the source is then removed
                with contextlib.suppress(NotImplementedError):
                    fs.cp_file(self.path, target.path)
                    return
            with tempfile.TemporaryDirectory() as folder:
                file = os.path.join(folder, "copy")
                fs.get_file(self.path, file)
                fs.put_file(file, target.path)

    def remove(self) -> None:
        """Of a file, if it is there."""
        with contextlib.suppress(FileNotFoundError), self._fs("removed") as fs:
            fs.rm_file(self.path)

    def is_file(self) -> bool:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError), self._fs("listed") as fs:
            fs.invalidate_cache()
            return bool(fs.info(self.path)["type"] == "file")
        return False

    def sizes(self) -> dict[str, int]:
        """The files at any depth below, by relative name. Never from a cached listing."""
        with contextlib.suppress(FileNotFoundError), self._fs("listed") as fs:
            fs.invalidate_cache()
            root = f"{fs._strip_protocol(self.path).rstrip('/')}/"
            listing = fs.find(self.path, detail=True)
            if not isinstance(listing, dict):  # adlfs gives a list of names for a file, which has none below it
                return {}
            found = sorted(listing.items())
            return {
                name.removeprefix(root): info["size"]
                for name, info in found
                if name.startswith(root) and info["type"] != "directory" and not name.endswith("/")
                if not is_system_file(name)
            }
        return {}

    def files(self) -> list[str]:
        return list(self.sizes())

    def entries(self) -> list[str]:
        """The names of the files and folders in a folder. No listing has those that Finder and Explorer leave."""
        if folder := self.local:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                return sorted(name for name in os.listdir(folder) if not is_system_file(name))
            return []
        return sorted({name.partition("/")[0] for name in self.files()})

    def remove_folder(self) -> None:
        if folder := self.local:
            disk.discard(folder)
            return
        insistently(lambda: at_once(Place.remove, [self / name for name in self.files()]))
        self.prune()

    def prune(self) -> None:
        """Remove this folder and those in it, as far as they hold no file."""
        if self.has_folders:
            with contextlib.suppress(OSError), self._fs("removed") as fs:
                for folder in reversed([folder for folder, _, _ in fs.walk(self.path)]):
                    with contextlib.suppress(OSError):
                        fs.rmdir(folder)
