"""The state of an unfinished fit, in a file named after its data and settings."""

import json
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from mskm_dask._errors import InputError, check_format_version
from mskm_dask._store import atomic
from mskm_dask._types import Array

FORMAT_VERSION = 1
PATTERN = "checkpoint-*.npz"


class Checkpoint:
    def __init__(self, folder: Path, identity: str) -> None:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"checkpoint: {folder} is a file, and must be a folder.")
        self.path = folder / PATTERN.replace("*", identity)

    def load(self) -> tuple[dict[str, Any], dict[str, Array]] | None:
        """The saved state and arrays, if this very fit has any."""
        if not self.path.exists():
            if any(self.path.parent.glob(PATTERN)):
                message = f"The checkpoint in {self.path.parent} is for other data or settings: starting afresh."
                warnings.warn(message, stacklevel=2)
            return None
        try:
            with np.load(self.path, allow_pickle=False) as stored:
                state = json.loads(str(stored["state"]))
                arrays = {name: stored[name] for name in stored.files if name != "state"}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            warnings.warn(f"The checkpoint {self.path} is damaged ({error}): starting afresh.", stacklevel=2)
            return None
        check_format_version(state.get("format_version"), FORMAT_VERSION, self.path)
        return state, arrays

    def save(self, state: dict[str, Any], arrays: dict[str, Any]) -> None:
        with atomic.exclusive(self.path, wait=True), atomic.new_file(self.path) as partial, partial.open("wb") as file:
            np.savez(file, state=json.dumps({"format_version": FORMAT_VERSION, **state}), **arrays)
