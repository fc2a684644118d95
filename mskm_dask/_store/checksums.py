"""CRC-32 of files, and of JSON documents that carry their own."""

import json
import zlib
from collections.abc import Iterable
from typing import Any

from mskm_dask._errors import InputError
from mskm_dask._store.place import Place, at_once

KEY = "checksum"
_PIECE_BYTES = 16 * 2**20


def of_bytes(content: bytes) -> str:
    return f"{zlib.crc32(content):08x}"


def of_files(folder: Place, skip: Iterable[str] = ()) -> dict[str, str]:
    """Of the files below a folder as they were stored, without the inner folders named in `skip`."""

    def of_file(name: str) -> str:
        if sizes[name] <= _PIECE_BYTES:
            return of_bytes((folder / name).read())
        total = 0
        with (folder / name).open() as file:
            while piece := file.read(_PIECE_BYTES):
                total = zlib.crc32(piece, total)
        return f"{total:08x}"

    sizes, skipped = folder.sizes(), tuple(f"{name}/" for name in skip)
    names = [name for name in sizes if not name.startswith(skipped)]
    return dict(zip(names, at_once(of_file, names), strict=True))


def sealed(document: dict[str, Any]) -> dict[str, Any]:
    """With a checksum of its values, which other spacing or line ends do not change."""
    return document | {KEY: of_bytes(json.dumps(json.loads(json.dumps(document)), sort_keys=True).encode())}


def unsealed(document: dict[str, Any], name: object, *, required: bool = True) -> dict[str, Any]:
    values = {key: value for key, value in document.items() if key != KEY}
    if (required or KEY in document) and sealed(values)[KEY] != document.get(KEY):
        raise InputError(f"{name} is damaged or was edited: its checksum does not match.")
    return values
