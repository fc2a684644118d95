"""The settings that messages propose, rewritten as something to paste on the command line.

The library writes for Python, as in `drop=['id']` or `header`: see `option` in its `_errors`. Here those become
--drop id and --set data.header=VALUE.
"""

import ast
import contextlib
import difflib
import json
import re
import sys
from typing import Any

from mskm_dask._api import InputError, position_or_name
from pipelines import shell, yaml_file
from pipelines.config import Config, keys
from pipelines.flags import Flag, flags_of

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_HINT = re.compile(rf"`(?P<name>[a-z_.]+)(?:=(?P<value>(?:{_QUOTED}|[^`'\"])+))?`")
_KEYS = {key.rpartition(".")[2]: key for key in keys(Config)} | {
    "mskm.memory_limit": "compute.memory_limit",  # Dask's key
    "random_state": "seed",
    "sample_weight": "data.weight_column",
}
_ANY = object()  # the value of a hint that proposes none
_command = "cluster"


def use_flags_of(command: str) -> None:
    """Name the command that is running, since not all have the same flags."""
    global _command
    _command = command


def _can_be_shown(text: str) -> bool:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.isprintable() and text.encode(encoding, "replace").decode(encoding) == text


def _fits_flag(flag: Flag, value: Any) -> bool:
    """Whether the flag would give this very value back."""
    if isinstance(value, bool) or value is None or not _can_be_shown(str(value)):
        return False
    return flag.kind not in ("column", "columns") or position_or_name(str(value)) == value


def _with_flag(flag: Flag, value: Any) -> str | None:
    """None if the flag cannot say it."""
    if flag.kind == "switch":
        return flag.name if value is _ANY or value is flag.sets else None
    if value is _ANY:
        return f"{flag.name} {flag.metavar}"
    items = value if isinstance(value, list | tuple) else [value]
    if not items or not all(_fits_flag(flag, item) for item in items):
        return None
    words = []
    for item in map(str, items):
        words += [f"{flag.name}={item}"] if item.startswith("-") else [flag.name, item]
    return shell.join(*words)


def _with_set(key: str, value: Any) -> str:
    if value is _ANY:
        return f"--set {key}=VALUE"
    text = yaml_file.inline(value)
    with contextlib.suppress(InputError):
        if isinstance(value, str) and yaml_file.parse_argument(value, key) == value:
            text = value
    if not _can_be_shown(text):
        text = json.dumps(value)  # which escapes all but ASCII
    return shell.join("--set", f"{key}={text}")


def setting(key: str, value: Any = _ANY) -> str:
    """The arguments that give a config key this value."""
    if _command == "experiment" and key.startswith("data."):  # its data sets are a list, which --set cannot enter
        entry = "VALUE" if value is _ANY else yaml_file.inline(value)
        return f"the data set's key {{{key.removeprefix('data.')}: {entry}}}"
    flag = flags_of(_command).get(key)
    return (flag and _with_flag(flag, value)) or _with_set(key, value)


def _rewritten(hint: re.Match[str]) -> str:
    if hint["name"] == "overwrite":
        return "--overwrite"
    if hint["name"] not in _KEYS:
        return hint[0]
    try:
        value = ast.literal_eval(hint["value"]) if hint["value"] else _ANY
    except (ValueError, SyntaxError):
        return hint[0]
    return setting(_KEYS[hint["name"]], value)


def _blamed_flag(start: re.Match[str]) -> str:
    flag = flags_of(_command).get(_KEYS.get(start[1], ""))
    return f"{flag.name}: " if flag and flag.kind in ("column", "columns") else start[0]


def rewrite(message: str) -> str:
    """The message with flags for the library's keywords. That includes one that it starts with, as in "drop: ..."."""
    return _HINT.sub(_rewritten, re.sub(r"^([a-z_]+): ", _blamed_flag, message))


def for_unknown_flag(words: list[str], command: str, help_text: str) -> str:
    """What to type instead of arguments that the parser did not know."""
    use_flags_of(command)
    typed, equals, value = words[0].partition("=")
    if not equals and len(words) > 1 and not words[1].startswith("--"):
        value = words[1]
    key = _KEYS.get(typed.lstrip("-").replace("-", "_"))
    if key and "--set" in help_text and (key.startswith(("data.", "compute.")) or command == "cluster"):
        flag = flags_of(command).get(key)
        if not value:
            return f"Did you mean {setting(key)}?"
        return f"Did you mean {shell.join(flag.name, value) if flag else shell.join('--set', f'{key}={value}')}?"
    known = re.findall(r"--[a-z-]+", help_text)
    if typed.startswith("-") and (close := difflib.get_close_matches(typed, known, n=1, cutoff=0.7)):
        return f"Did you mean {close[0]}?"
    return f"To list the flags: {shell.mskm(command, '--help')}"
