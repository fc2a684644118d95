"""Telling a file's format from its content, by the table in `formats`."""

import dataclasses
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mskm_dask._errors import InputError, option
from mskm_dask._read.errors import Empty
from mskm_dask._read.files import File, decompressor
from mskm_dask._read.finding import files_in_zip
from mskm_dask._read.formats import READERS, UNREAD, Format, Unread
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables.lines import marked_encoding, read_head
from mskm_dask._read.tables.quoting import without_long_texts

_START_BYTES = 2**16
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19\x1c-\x1f]")  # not in text, unless it is UTF-16


class Found(NamedTuple):
    file: File
    format: str


def _refuse(file: File, kinds: Iterator[Unread]) -> None:
    if kind := next(kinds, None):
        raise InputError(f"{file.name} is {kind.title}, which is not read. {kind.way_out}.")


def _has_magic(kind: Format, start: bytes) -> bool:
    return bool(kind.magic and re.match(kind.magic, start, re.DOTALL))


def _has_text(kind: Format, text: bytes) -> bool:
    return kind.text is not None and bool(re.search(kind.text, text))


def _of_zip(file: File) -> str | None:
    """None for a plain archive."""
    with file.blamed("a zip archive"), file.open_anywhere() as raw:
        members = zipfile.ZipFile(raw).namelist()

    def fits(kind: Format) -> bool:
        return any(re.fullmatch(kind.member, member) for member in members) if kind.member else False

    _refuse(file, filter(fits, UNREAD))
    found = next((name for name, reader in READERS.items() if fits(reader)), None)
    return None if found == "npz" and file.path.lower().endswith(".zip") else found


def _of_text(file: File, options: ReadOptions) -> str:
    try:
        head = read_head(file, options, quotes=False).text
    except Empty:
        return "text"
    layout = without_long_texts(head)
    _refuse(file, (kind for kind in UNREAD if _has_text(kind, layout)))
    if ".jsonl" in file.path.rpartition("/")[2] and head.startswith((b"{", b"[")):  # even if cut in its first line
        return "jsonl"
    fitting = (name for name, reader in READERS.items() if _has_text(reader, layout))
    return next(name for name in fitting if getattr(READERS[name].load(), "confirms", _always)(head, options))


def _always(head: bytes, options: ReadOptions) -> bool:
    return True


def _of_content(file: File, start: bytes, options: ReadOptions) -> str:
    if compressed := decompressor(start):
        with file.open() as stream:
            start = stream.read(_START_BYTES)
    path = file.path.partition("?")[0].lower()
    found = next((name for name, r in READERS.items() if r.suffix and path.rpartition(".")[0].endswith(r.suffix)), None)
    found = found if compressed else None
    if is_binary := bool(_CONTROL.search(start)):  # text may start like a signature, as the heading ORCID does
        found = found or next((name for name, reader in READERS.items() if _has_magic(reader, start)), None)
    if found and compressed:
        raise InputError(f"{file.name} is {READERS[found].title} that was compressed as a whole. Decompress it.")
    if found:
        return found
    _refuse(file, (kind for kind in UNREAD if is_binary and _has_magic(kind, start)))
    layout = without_long_texts(start)
    _refuse(file, (kind for kind in UNREAD if not options.skip_rows and _has_text(kind, layout)))
    if start[:512].count(0) > 1 and not (options.encoding or marked_encoding(start)):
        raise InputError(
            f"{file.name} is not text, nor another known format. If it is one of {', '.join(READERS)}, name that, as "
            f"in {option('format', 'fbin')}. Else load it yourself, and save the array as .npy."
        )
    return _of_text(file, options)


def detect(file: File, options: ReadOptions, *, in_zip: bool = False) -> Sequence[Found]:
    """The file with its format; or, for a zip archive, the files in it with theirs."""
    if file.is_store:
        return [Found(file, options.format or "zarr")]
    path = file.path.partition("?")[0].lower() if not file.is_local else file.path.lower()
    named = next((name for name, reader in READERS.items() if reader.suffix and path.endswith(reader.suffix)), None)
    start = b"" if file.size == 0 else file.start(_START_BYTES)
    if not start:
        return [Found(dataclasses.replace(file, size=0), options.format or "text")]
    if named is None and start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if options.format and READERS[options.format].member:
            return [Found(file, options.format)]
        if (named := _of_zip(file)) is None:
            if in_zip:
                raise InputError(f"{file.name} is a zip archive inside another. Unpack it.")
            return [found for inner in files_in_zip(file) for found in detect(inner, options, in_zip=True)]
    return [Found(file, options.format or named or _of_content(file, start, options))]
