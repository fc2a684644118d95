"""Folders in which not every file is data: those of Hugging Face and of Cell Ranger, and what systems leave behind."""

import json
import re
from collections.abc import Sequence
from typing import Any

from mskm_dask._errors import InputError
from mskm_dask._store.names import is_system_file
from mskm_dask._store.place import redacted

STATE = "state.json"  # of Hugging Face's save_to_disk
# What comes with data sets and is none: documents, checksums, Office's locks, and the notes of Hugging Face.
_NO_DATA = re.compile(
    r"(?i)(readme|licen[cs]e|copying|notice|changelog|citation)(\.txt)?|(md5|sha\d+)sums(\.txt)?|__MACOSX|Icon\r"
    r"|dataset_(infos?|dict)\.json|state\.json|~\$.*|.*\.(md|rst|pdf|html?|ya?ml|cff|crc|md5|sha\d+)"
)
MAP_CACHE = re.compile(r"cache-[0-9a-f]{16}(_\d+_of_\d+)?\.arrow")  # which Dataset.map leaves beside the shards
_COUNTS = re.compile(r"(filtered|raw)_(feature|gene|peak)_bc_matri(x|ces|ces_h5)(\.h5)?")


def is_no_data(name: str) -> bool:
    return is_system_file(name) or bool(_NO_DATA.fullmatch(name))


def saved_shards(fs: Any, state: str) -> list[str] | None:
    """The names of the shards that a state.json lists, in order. None if it is not Hugging Face's."""
    try:
        notes = json.loads(fs.cat_file(state))
        if not isinstance(notes, dict) or "_data_files" not in notes:
            return None
        shards = [str(entry["filename"]) for entry in notes["_data_files"]]
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{redacted(state)}, which lists the shards of its folder, is damaged: {error}") from None
    if notes.get("_indices_data_files"):
        raise InputError(f"{redacted(state)} picks rows by a file of indices. Load the data set, and save it again.")
    return shards


def refuse_same_cells_twice(folder: str, names: Sequence[str]) -> None:
    """Cell Ranger's `outs` has its counts both raw and filtered, and each in two formats."""
    counts = sorted(filter(_COUNTS.fullmatch, names))
    if len(counts) > 1:
        raise InputError(
            f"{redacted(folder)} is the output of Cell Ranger, with the same cells in {counts}. "
            f"Name one of them, such as {redacted(folder)}/{counts[0]}."
        )
