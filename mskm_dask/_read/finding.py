"""From paths, folders, globs, URLs and zip archives to the files that hold data."""

import dataclasses
import errno
import fnmatch
import glob
import os
import re
import socket
from collections.abc import Iterator, Sequence
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from mskm_dask._errors import InputError
from mskm_dask._read import layouts
from mskm_dask._read.archives import zip_file_system
from mskm_dask._read.files import File, is_web
from mskm_dask._read.formats import UNREAD_FOLDERS
from mskm_dask._read.options import ReadOptions
from mskm_dask._store.place import redacted, unopened

_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_HIDDEN = ("_", ".")
_WILDCARD = re.compile(r"[*?[]")


def natural_order(path: str) -> tuple[list[Any], str]:
    """Sorts part-2 before part-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))], path


def _base(path: str) -> str:
    return path.rstrip("/").rpartition("/")[2]


def _folder(path: str) -> str:
    return path.removesuffix(_base(path))


def _join(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}" if folder else name


@dataclasses.dataclass
class _Search:
    """One file system. `outer` is the rest of a chained URL, and `shown` the same for messages."""

    fs: Any
    outer: str = ""
    shown: str = ""

    def file(self, path: str, info: dict[str, Any] | None) -> File:
        """Without `info`, a zarr store."""
        local = isinstance(self.fs, LocalFileSystem)
        url = path if local else str(self.fs.unstrip_protocol(path))
        file = File(self.fs, path, url + self.outer, redacted(url + self.shown), is_store=info is None)
        if info is None:
            return file
        if local and info["type"] != "file":
            raise InputError(f"{path} is a pipe or a device, and is needed more than once. Write it to a file.")
        if is_web(path):
            size = self.fs.size(path) if info["size"] is None else info["size"]
            return dataclasses.replace(file, size=size, seekable=self._serves_ranges(path))
        seen = (socket.gethostname(), os.stat(path).st_mtime_ns) if local else None
        return dataclasses.replace(file, size=info["size"], seen=seen)

    def _serves_ranges(self, url: str) -> bool:
        try:
            with self.fs.open(url, "rb", cache_type="none") as stream:
                stream.seek(1)
                stream.read(1)
        except ValueError:
            return False
        return True

    def is_store(self, path: str) -> bool:
        """Asks for each mark, since a store need not be listable. Some servers answer anything, with a page."""
        path, question, query = path.partition("?") if is_web(path) else (path, "", "")
        for mark in (_join(path, name) + question + query for name in _ZARR_MARKS):
            if self.fs.exists(mark):
                if not is_web(path):
                    return True
                with self.fs.open(mark, "rb", block_size=0) as stream:
                    if re.match(rb'\s*\{\s*"', stream.read(64)):
                        return True
        return False

    def refuse_table_format(self, folder: str, names: Sequence[str]) -> None:
        for mark, kind in UNREAD_FOLDERS.items():
            entry, _, inner = mark.partition("/")
            if entry in names and (not inner or self.fs.glob(_join(folder, mark))):
                raise InputError(
                    f"{redacted(folder)} is {kind.title}, whose files may hold rows that were deleted. {kind.way_out}."
                )

    def inside(self, path: str, info: dict[str, Any]) -> Iterator[File]:
        if info["type"] != "directory":
            yield self.file(path, info)
            return
        if self.is_store(path):
            yield self.file(path, None)
            return
        if isinstance(self.fs, LocalFileSystem):  # whose listing would pass over a broken link
            listed = {_join(path, name): None for name in os.listdir(path)}
        else:
            listed = {child["name"].rstrip("/"): child for child in self.fs.ls(path, detail=True)}
        children = [child for child in listed if child != path.rstrip("/") and not (is_web(child) and "?" in child)]
        names = list(map(_base, children))
        self.refuse_table_format(path, names)
        layouts.refuse_same_cells_twice(path, names)
        if layouts.STATE in names and any(name.startswith("dataset_info") or name.endswith(".arrow") for name in names):
            shards = layouts.saved_shards(self.fs, _join(path, layouts.STATE))
            if shards is not None:
                yield from (self.listed_shard(path, shard, names) for shard in shards)
                return
        for child in sorted(children, key=natural_order):
            if not (_base(child).startswith(_HIDDEN) or layouts.is_no_data(_base(child))):
                yield from self.inside(child, listed[child] or self.fs.info(child))

    def listed_shard(self, folder: str, shard: str, present: Sequence[str]) -> File:
        """A shard that the folder's state.json lists, and that therefore must be there."""
        path = _join(folder, shard)
        file = self.file(path, self.fs.info(path)) if shard in present else None
        if file is None or file.size == 0:
            state = "missing" if file is None else "empty (0 bytes)"
            raise InputError(
                f"{redacted(path)} is {state}, though {layouts.STATE} lists it. Copy or save the data again."
            )
        return file

    def literal_parts(self, parts: Sequence[str]) -> int:
        """How many parts of a glob come before its first wildcard. A local folder may have brackets in its name."""
        local = isinstance(self.fs, LocalFileSystem)
        for count, part in enumerate(parts):
            if _WILDCARD.search(part) and not (local and os.path.isdir("/".join(parts[: count + 1]))):
                return count
        return len(parts)

    def matches(self, pattern: str) -> Iterator[File]:
        """A glob skips what a folder skips, unless it spells out the `_` or the `.`."""
        parts = pattern.split("/")
        fixed = self.literal_parts(parts)
        pattern = "/".join([*map(glob.escape, parts[:fixed]), *parts[fixed:]])
        asked = [part for part in parts[fixed:] if part.startswith(_HIDDEN)]
        checked, taken = set[str](), set[str]()
        for path in sorted(found := self.fs.glob(pattern, detail=True), key=natural_order):
            names = path.rstrip("/").split("/")
            hidden = [name for name in names[fixed:] if name.startswith(_HIDDEN)]
            folders = {"/".join(names[:n]) for n in range(max(fixed, 1), len(names))}
            if folders & taken or layouts.is_no_data(names[-1]) or "__MACOSX" in hidden:
                continue
            if all(any(fnmatch.fnmatchcase(name, part) for part in asked) for name in hidden):
                for folder in sorted(folders - checked):
                    entries = [mark.partition("/")[0] for mark in UNREAD_FOLDERS]
                    self.refuse_table_format(folder, [e for e in entries if self.fs.exists(_join(folder, e))])
                checked |= folders
                taken.add(path.rstrip("/"))  # `**` also matches what is inside
                yield from self.inside(path.rstrip("/"), found[path])

    def find(self, path: str) -> list[File] | None:
        """None if nothing is there."""
        is_glob = _WILDCARD.search(path.partition("?")[0] if is_web(path) else path)
        try:
            info = self.fs.info(path)
        except OSError as error:
            invalid_on_windows = is_glob and error.errno == errno.EINVAL
            if not (isinstance(error, FileNotFoundError) or invalid_on_windows):
                raise
            info = None
        if info is None or (is_web(path) and (info.get("mimetype") == "text/html" or not info["size"])):
            if self.is_store(path):
                return [self.file(path, None)]
            if info and "?" not in path and self.fs.isdir(path):
                info = {"type": "directory"}
        if info:
            return list(self.inside(path, info))
        return (list(self.matches(path)) or None) if is_glob else None


def _search_for(pattern: str, options: ReadOptions) -> tuple[_Search, str]:
    first, *outer = [pattern] if os.path.exists(pattern) else pattern.split("::")
    if outer and "://" not in outer[-1]:  # workers have working directories of their own
        outer[-1] = os.path.abspath(os.path.expanduser(outer[-1]))
    given = dict(options.storage_options or {})
    if is_web(first) and "?" in first and re.fullmatch("[!-~]+", first):
        given.setdefault("encoded", True)  # a signature holds for the very characters
    fs, path = fsspec.url_to_fs("::".join([first, *outer]), **given)
    fs.invalidate_cache()  # fsspec keeps file systems, and their listings, for the life of the process
    rest = "".join(f"::{link}" for link in outer)
    return _Search(fs, rest, rest), path


def beside(file: File, name: str) -> File | None:
    """The file of that name in the same folder, if there is one."""
    _, link, outer = ("", "", "") if file.is_local else file.url.partition("::")
    path = _folder(file.path) + name
    if not file.fs.isfile(path):
        return None
    return _Search(file.fs, link + outer, link + outer).file(path, file.fs.info(path))


def _without_stray_shards(files: list[File]) -> list[File]:
    """A glob over a folder of Hugging Face also matches its caches, and the shards of earlier saves."""
    by_folder: dict[str, list[File]] = {}
    for file in files:
        if file.path.endswith(".arrow"):
            by_folder.setdefault(_folder(file.path), []).append(file)
    strays: set[str] = set()
    for arrows in by_folder.values():
        state = beside(arrows[0], layouts.STATE) if len(arrows) > 1 else None
        shards = layouts.saved_shards(state.fs, state.path) if state else None
        if shards is None:
            others = {file.url for file in arrows if layouts.MAP_CACHE.fullmatch(_base(file.path))}
        else:
            others = {file.url for file in arrows if _base(file.path) not in shards}
        if len(others) < len(arrows):  # else they are what was asked for
            strays |= others
    return [file for file in files if file.url not in strays]


def _not_found(pattern: str) -> InputError:
    advice = ""
    if os.sep == "/" and "\\" in pattern and glob.glob(pattern.replace("\\", "/")):
        advice = " Only Windows parts folders with a backslash: write /, which works on every system."
    return InputError(f"{redacted(pattern)}: no such file or folder.{advice}")


def find_files(patterns: Sequence[Any], options: ReadOptions) -> list[File]:
    """Paths in the order given; the contents of a glob or a folder in natural order."""
    paths = list(map(os.fspath, patterns))
    files = []
    for pattern in [path for path in paths if "__MACOSX" not in re.split(r"[/\\]", path)] or paths:
        name = redacted(pattern)
        try:
            search, path = _search_for(pattern, options)
            found = search.find(path)
        except InputError:
            raise
        except Exception as error:  # each file system has errors of its own
            raise unopened(pattern, error) from error
        if found is None:
            raise _not_found(pattern)
        if not found:
            raise InputError(f"{name}: the folder has no files.")
        files += [dataclasses.replace(file, name=name) if file.path == path else file for file in found]
    data = [file for file in files if not layouts.is_no_data(_base(file.path))]  # a shell's glob skips none
    return _without_stray_shards(data or files)


def files_in_zip(archive: File) -> list[File]:
    """A zip archive is a folder."""
    with archive.blamed("a zip archive"):
        fs = zip_file_system(archive)
        found = list(_Search(fs, f"::{archive.url}", f"::{archive.name}").inside("", {"type": "directory"}))
    if not found:
        raise InputError(f"{archive.name} is a zip archive with no data files.")
    return [dataclasses.replace(found[0], name=archive.name)] if len(found) == 1 else found
