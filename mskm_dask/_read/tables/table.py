"""What the readers have in common."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._types import Array

BATCH_VALUES = 2**21
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|idx|row|rownum|key|no|nr)\W?$|^unnamed|^#$)|[a-z]I[Dd]$")


@dataclass
class Batch:
    """Some rows: the numbers asked for, the ids, and a way to name a row's place in its file."""

    values: Array
    ids: Any
    place: Callable[[int], str]


class Table(ABC):
    """One file. Opening it reads no more than is needed to know the columns."""

    name: str
    names: list[str]
    named = True  # False if the names are made up
    unfit: dict[int, str]  # columns that are not numbers, with what they are; `batches` may shorten it
    warnings: Sequence[str] = ()

    def dtype(self, columns: list[int]) -> Any:
        return np.float64

    @abstractmethod
    def batches(self, columns: list[int], id_column: int | None) -> Iterator[Batch]:
        """The rows in order. Missing values are NaN; anything else that is no number is an error."""


def id_warnings(names: Sequence[str], head: Array) -> list[str]:
    """Warn of features that look like row numbers or ids, judging by the first rows."""
    head = head[:2000]
    steps = np.diff(head, axis=0)
    whole = (head == np.round(head)).all(axis=0) & (len(head) > 2)
    counting = (steps == 1).all(axis=0) | ((steps > 0).all(axis=0) & (len(head) >= 50))
    return [
        f"Column {names[j]!r} looks like a row number or an id, and is used as a feature. "
        "Leave it out with `drop`, or name it as `id_column`."
        for j in np.flatnonzero(whole).tolist()
        if counting[j] or _ID_NAME.search(names[j])
    ]
