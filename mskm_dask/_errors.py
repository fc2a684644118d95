"""The error that is the user's to fix."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad data, settings or surroundings. The command line prints the message without a traceback."""


def option(name: str, value: object) -> str:
    """How a message proposes a setting: `drop=['id']`, which the command line rewrites to --drop id.

    The name is a keyword of `open_data` or of the estimator, and the value is made of Python's own types. Where no
    value can be proposed, a message has the name alone in backticks. pipelines/hints.py does the rewriting.
    """
    return f"`{name}={value!r}`"


def nearest_hint(word: object, valid: Iterable[str]) -> str:
    """A sentence that points from a mistyped name to the closest valid one, whatever their letter case."""
    folded = {name.casefold(): name for name in reversed(list(valid))}
    match = difflib.get_close_matches(str(word).casefold(), list(folded), n=1, cutoff=0.0)
    return f" Did you mean {folded[match[0]]!r}?" if match else ""


def check_format_version(found: object, known: int, name: object) -> None:
    if not isinstance(found, int) or found > known:
        raise InputError(
            f"{name} has format version {found}, and this release reads up to version {known}. "
            "It was written by a newer mskm-dask: upgrade to open it."
        )
