"""What the readers of tables have in common."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._errors import InputError, option
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.selection import Selection, Vector, select
from mskm_dask._types import Array
from mskm_dask._types.source import ASKED
from mskm_dask._types.sparse import SparseRows

BATCH_VALUES = 2**21
TEXT, EMPTY, LISTS = "text", "empty", "lists"  # some of the reasons why a column is unfit
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|idx|row|rownum|key|no|nr)\W?$|^unnamed|^#$)|[a-z]I[Dd]$")


@dataclass(frozen=True)
class Request:
    """Columns of one table, by position."""

    columns: list[int]
    widths: list[int | None]  # of each that holds vectors
    id: int | None = None
    watched: Sequence[int] = ()  # text that is left out unasked, and must not prove to be numbers


@dataclass
class Batch:
    """Some rows: an array for each column asked for, the ids, and a way to name a row's place in its file."""

    columns: Sequence[Array] | Array  # one array if all are scalars of one type, with a line for each column
    ids: Any
    place: Callable[[int], str]
    sparse: SparseRows | None = None  # in the place of `columns`


class Table(ABC):
    """One file. Opening it reads no more than is needed to know the columns."""

    name: str
    names: list[str]
    named = True  # False if the names are made up
    unfit: dict[int, str]  # columns that are not numbers, with what they are; `batches` may shorten it
    warnings: Sequence[str] = ()
    sparse = False  # whether its rows are worth keeping sparse

    def vectors(self) -> Mapping[int, Vector]:
        """Those of the unfit columns that hold lists of numbers."""
        return {}

    def align(self, tables: Sequence["Table"]) -> None:  # noqa: B027
        """A chance for the first of the files that are read together to fit their columns to one another."""

    def dtype(self, request: Request) -> Any:
        return np.float64

    @abstractmethod
    def batches(self, request: Request) -> Iterator[Batch]:
        """The rows in order. Missing values are NaN or masked; anything else that is no number is an error."""


def select_from(tables: Sequence[Table], name: str, options: ReadOptions) -> Selection:
    """The first file names the columns. One is unfit only if it is so in every file; else its words are errors."""
    first = tables[0]
    first.align(tables)
    fit = [{name for j, name in enumerate(table.names) if j not in table.unfit} for table in tables]
    vectors, numeric = dict(first.vectors()), set[str]().union(*fit)
    for j in [j for j, why in first.unfit.items() if j not in vectors and why in (EMPTY, LISTS)]:
        later = (t.vectors().get(t.names.index(first.names[j])) for t in tables[1:9] if first.names[j] in t.names)
        if vector := next(filter(None, later), None):  # the first file has only nulls there
            vectors[j] = vector
    unfit = {j: kind for j, kind in first.unfit.items() if first.names[j] not in numeric}
    chosen = select(name, first.names, unfit, options, named=first.named, vectors=vectors, sparse=first.sparse)
    needed = {first.names[j] for j in (*chosen.features, chosen.weight, chosen.id) if j is not None}
    for table, own in zip(tables[1:], fit[1:], strict=True):
        extra, lacking = set(table.names) - set(first.names), set(first.names) - set(table.names)
        by_position = not (first.named and table.named)
        if lacking & needed or (chosen.every_number and extra & own) or (by_position and (extra or lacking)):
            raise InputError(
                f"The columns of {table.name} ({len(table.names)}) disagree with those of {first.name} "
                f"({len(first.names)}): it lacks {sorted(lacking)[:8]} and adds {sorted(extra)[:8]}."
            )
    return chosen


def request_for(table: Table, first: Table, chosen: Selection) -> Request:
    """The features and the id, at their places in this table."""
    places = {name: j for j, name in enumerate(table.names)}
    columns = [places[first.names[j]] for j in chosen.features]
    unasked = (places.get(name) for name, why in chosen.left_out.items() if why not in ASKED and chosen.every_number)
    watched = [j for j in unasked if j is not None and table.unfit.get(j) == TEXT]
    return Request(columns, chosen.widths, None if chosen.id is None else places[first.names[chosen.id]], watched)


def id_warnings(names: Sequence[str], columns: Sequence[Array] | Array) -> list[str]:
    """Warn of scalar features that look like row numbers or ids, judging by the first rows."""
    if not (scalar := [j for j, column in enumerate(columns) if column.ndim == 1 and column.dtype.kind != "c"]):
        return []
    head = np.array([np.ma.getdata(columns[j][:2000]) for j in scalar], np.float64).T
    with np.errstate(invalid="ignore"):
        steps = np.diff(head, axis=0)
    whole = (head == np.round(head)).all(axis=0) & (len(head) > 2)
    counting = (steps == 1).all(axis=0) | ((steps > 0).all(axis=0) & (len(head) >= 50))
    suspects = [
        names[scalar[at]] for at in np.flatnonzero(whole).tolist() if counting[at] or _ID_NAME.search(names[scalar[at]])
    ]
    return [
        f"Column {name!r} looks like a row number or an id, and is used as a feature. "
        f"Leave it out with {option('drop', [name])}, or keep it beside the labels with {option('id_column', name)}."
        for name in suspects
    ]
