"""No output may replace an input of the same command, whatever names and links lead to the two."""

import os
import posixpath
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import fsspec

from mskm_dask._api import InputError, Place, ReadOptions, files_to_read, is_url, outputs, redacted, run_folder
from pipelines import datasets
from pipelines.config import Data, listed

_SCHEMES = {"s3a": "s3", "gs": "gcs", "az": "abfs", "abfss": "abfs"}  # other names of one store


@dataclass(frozen=True)
class Input:
    """A file or a folder that a command reads. All that lies in it counts too."""

    location: str  # a path, or a URL that is not chained
    name: str


def of_path(path: str | Path) -> Input:
    return Input(location=str(path), name=str(path))


def of_run(run: Place) -> list[Input]:
    """What is read of a run. Its exported tables follow from that, and may be written anew."""
    return [of_path(str(run / name)) for name in (run_folder.SUMMARY, run_folder.RESULT)]


def _of_pattern(pattern: str, options: ReadOptions) -> Iterator[Input]:
    """The pattern's own files are listed too, since a link in a folder may lead anywhere."""
    links = [pattern] if os.path.exists(pattern) else pattern.split("::")
    yield Input(location=links[-1], name=redacted(pattern))
    if any("://" in link for link in links[:-1]):  # the files lie in an archive, which is the last link
        return
    scheme, separator, _ = links[-1].rpartition("://")
    for file in files_to_read([pattern], options):
        location = file.path if file.is_local or is_url(file.path) else f"{scheme}{separator}{file.path}"
        yield Input(location=location, name=file.name)


def of_data(data: Data) -> Iterator[Input]:
    """Lazy, since a listing takes time and is needed only if the output exists."""
    if data.dataset:
        yield from map(of_path, datasets.files_of(data.dataset))
    for pattern in listed(data.source) or ():
        yield from _of_pattern(pattern, data.read_options())


def _lineage_on_disk(location: str) -> list[object]:
    """The system's own identities see through links, mounts and letter case."""
    path = Path(location).expanduser().resolve()
    lineage: list[object] = []
    for each in (path, *path.parents):
        try:
            status = each.stat()
        except OSError:
            lineage.append(each)
        else:
            lineage.append((status.st_dev, status.st_ino) if status.st_ino else each)  # some drives number no files
    return lineage


def _lineage(location: str) -> list[object]:
    """What identifies a file or folder, followed by the same for each folder above it."""
    if not is_url(location):
        return _lineage_on_disk(location)
    scheme, _, path = location.rpartition("::")[2].partition("://")
    if scheme in ("file", "local"):
        return _lineage_on_disk(fsspec.core.strip_protocol(f"file://{path}"))
    parts = posixpath.normpath(path).strip("/").split("/")
    return [(_SCHEMES.get(scheme, scheme), *parts[:count]) for count in range(len(parts), 0, -1)]


def refuse_inputs(output: Place, inputs: Iterable[Input]) -> None:
    """Refuse an output that exists and is an input, holds one, or is part of one."""
    if not (output.is_file() or outputs.content(output)):
        return
    itself, *above = _lineage(str(output))
    for height, name in enumerate(reversed(Path(str(output)).parts)):
        if name.startswith(("_", ".")):  # readers pass over such a name, so it is no part of the folders above it
            del above[height:]
    for each in inputs:
        lineage = _lineage(each.location)
        if itself == lineage[0]:
            relation = "is"
        elif itself in lineage:
            relation = "holds"
        elif lineage[0] in above:
            relation = "is part of"
        else:
            continue
        raise InputError(
            f"{output} {relation} {each.name}, an input of this command, so it is never replaced. "
            "Choose another output."
        )
