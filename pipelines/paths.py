"""Names of files and folders that hold on Linux, macOS and Windows."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

from mskm_dask._api import InputError, is_url, portable_name, redacted, windows_allows


def named_after(source: str) -> str:
    """A name for a run, from the path, glob or URL of its data, that every system allows."""
    name = Path(redacted(source)).name.partition(".")[0].strip("*?") or "run"
    return name if windows_allows(name) else portable_name(name)


def check_on_windows(where: str) -> None:
    """Windows takes nul.csv for a device and a:b.csv for a hidden stream, and would write to them without an error."""
    if os.name != "nt" or is_url(where):
        return
    path = PureWindowsPath(where)
    for name in path.parts[1:] if path.anchor else path.parts:
        if name != ".." and not windows_allows(name):
            raise InputError(f"{where}: Windows does not allow the name {name!r}. Choose another output.")


def for_stand_in(output: str) -> str:
    """Where a run on generated data goes: beside the folder for the real data."""
    if not Path(output).name:
        return output
    return output.rstrip("/" + os.sep) + "-stand-in"


def expanded(patterns: Iterable[str]) -> list[str]:
    """With ~ and globs filled in, which no shell of Windows does. A pattern that matches nothing stays."""
    paths = []
    for pattern in map(os.path.expanduser, patterns):
        matches = [] if os.path.exists(pattern) else sorted(glob.glob(pattern))
        paths += matches or [pattern]
    return paths
