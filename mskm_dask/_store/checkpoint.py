"""The state of an unfinished fit, in a file named after its data and settings."""

import fnmatch
import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mskm_dask._errors import InputError, check_format_version
from mskm_dask._store import outputs
from mskm_dask._store.place import Place
from mskm_dask._types import Array

FORMAT_VERSION = 1
_PATTERN = "checkpoint-*.npz"


def any_in(folder: Place) -> bool:
    return bool(fnmatch.filter(folder.entries(), _PATTERN))


def _parsed(content: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    """A zip archive has a checksum for each entry, but none for its table of entries."""
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        if broken := stored.zip.testzip():
            raise ValueError(f"{broken} fails its checksum")
        state = json.loads(str(stored["state"]))
        return state, {name: stored[name] for name in state.get("arrays", stored.files) if name != "state"}


class Checkpoint:
    def __init__(self, folder: Path | Place, identity: str) -> None:
        self.folder = Place.of(folder)
        if self.folder.is_file():
            raise InputError(f"checkpoint: {folder} is a file, and must be a folder.")
        self.file, self._saved = self.folder / _PATTERN.replace("*", identity), False

    def load(self) -> tuple[dict[str, Any], dict[str, Array]] | None:
        """The saved state and arrays, if this very fit has any."""
        if (content := self.file.read_if_there()) is None:
            if any_in(self.folder):
                message = f"The checkpoint in {self.folder} is for other data or settings: starting afresh."
                warnings.warn(message, stacklevel=2)
            return None
        try:
            state, arrays = _parsed(content)
        except Exception as error:  # zipfile and NumPy have a dozen kinds between them
            warnings.warn(f"The checkpoint {self.file} is damaged ({error}): starting afresh.", stacklevel=2)
            return None
        check_format_version(state.get("format_version"), FORMAT_VERSION, self.file)
        return state, arrays

    def save(self, state: dict[str, Any], arrays: dict[str, Any]) -> None:
        """A place that cannot be written is an error at once.

        Later on, a request that fails costs only that save, and so does a file that Windows finds open elsewhere.
        """
        described = json.dumps({"format_version": FORMAT_VERSION, "arrays": list(arrays), **state})
        np.savez(content := io.BytesIO(), state=described, **arrays)
        try:
            outputs.write_whole(self.file, content.getvalue())
        except OSError as error:
            may_pass = not self.file.local or isinstance(error, PermissionError)
            if not (self._saved and may_pass):
                raise
            warnings.warn(f"The fit goes on, with its earlier checkpoint: {error}", stacklevel=2)
        self._saved = True
