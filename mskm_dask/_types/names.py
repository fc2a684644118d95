"""Names for columns that have none, or the same one."""

import re
from collections.abc import Sequence

RANK = "rank"  # the dimension of a row's several nearest centres


def default_names(count: int) -> list[str]:
    return [f"x{i}" for i in range(count)]


def distinct(names: Sequence[str], separator: str = ".") -> list[str]:
    """Number repeated names as pandas does: x, x.1, x.2."""
    result: dict[str, None] = {}
    repeats: dict[str, int] = {}
    for name in names:
        candidate = name
        while candidate in result:
            repeats[name] = repeats.get(name, 0) + 1
            candidate = f"{name}{separator}{repeats[name]}"
        result[candidate] = None
    return list(result)


def position_or_name(word: str) -> int | str:
    """A column as it is typed: a whole number is a position."""
    return int(word) if re.fullmatch(r"-?(0|[1-9][0-9]{0,8})", word) else word
