"""JSON Lines: on each line a record, or just a vector."""

import functools
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._read.errors import Empty
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.selection import Vector
from mskm_dask._read.tables import columns, numbers
from mskm_dask._read.tables.lines import read_blocks
from mskm_dask._read.tables.table import BATCH_VALUES, EMPTY, LISTS, TEXT, Batch, Request, Table
from mskm_dask._types.source import MAX_FEATURES, check_width

MAX_DEPTH = 64
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_BARE = "x0"  # the name of a vector that is a whole line
_KINDS: dict[type, str] = {str: TEXT, list: LISTS, dict: "objects"}
_HEAD_BYTES = 2**22

Records = list[dict[str, Any]]


def _too_deep(line: str) -> bool:
    if line.count("[") + line.count("{") <= MAX_DEPTH:
        return False
    marks = np.frombuffer(_STRING.sub("", line).encode(), np.uint8)
    steps = np.isin(marks, list(b"[{")).astype(np.int8) - np.isin(marks, list(b"]}"))
    return bool(np.cumsum(steps[steps != 0]).max(initial=0) > MAX_DEPTH)


def _kind(value: Any) -> str | None:
    """None for a number."""
    return _KINDS.get(type(value))


class JsonLines(Table):
    """A key that a record lacks is missing there."""

    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file, self.name, self.options = file, file.name, options
        self.names, self.unfit = [], {}
        self._vectors: dict[int, Vector] = {}
        records: Records = []
        for count, (_, more) in enumerate(self._blocks(2**18), 1):
            records += more
            if len(records) >= columns.HEAD_ROWS or (count * 2**18 >= _HEAD_BYTES and len(records) >= 20):
                break
        if not records:
            raise Empty(f"{self.name} is empty: it has 0 rows.")
        self.named = not isinstance(records[0], _Bare)
        self._learn(records)

    def _parse(self, number: int, line: str) -> dict[str, Any]:
        if _too_deep(line):
            raise InputError(f"{self.name}, line {number} is nested past the limit of {MAX_DEPTH} levels.")
        try:
            record = json.loads(line)
        except ValueError as error:
            cause = f"{error.msg} at character {error.colno}" if isinstance(error, json.JSONDecodeError) else error
            raise InputError(f"{self.name}, line {number} is not valid JSON, or is cut short: {cause}.") from None
        if isinstance(record, dict):
            return record
        if record is None or isinstance(record, list):
            return _Bare({_BARE: record})
        raise InputError(f"{self.name}, line {number}: {line[:60]!r} is neither a record nor a vector.")

    def _blocks(self, size: int | None = None) -> Iterator[tuple[list[int], Records]]:
        """Records with their lines, few enough that their table is small even if each has keys of its own."""
        for block in read_blocks(self.file, self.options, size, quotes=False):
            lines = [(number, line) for number, line in block.numbered() if line.strip()]
            step = max(1, BATCH_VALUES // max(1, len(self.names)))
            for at in range(0, len(lines), step):
                yield (
                    [number for number, _ in lines[at : at + step]],
                    [self._parse(*one) for one in lines[at : at + step]],
                )

    def _learn(self, records: Records) -> None:
        """Add new keys, and settle what those hold that were empty so far."""
        places = {name: j for j, name in enumerate(self.names)}
        open_keys: dict[str, list[Any]] = {}
        settled = {name for name, j in places.items() if self.unfit.get(j) != EMPTY}
        for record in records:
            for key in () if settled.issuperset(record) else (key for key in record if key not in settled):
                open_keys.setdefault(key, []).append(record[key])
        if len(places.keys() | open_keys.keys()) > 2 * MAX_FEATURES:
            check_width(len(places.keys() | open_keys.keys()), self.name)
        for key, values in open_keys.items():
            if (j := places.setdefault(key, len(places))) == len(self.names):
                self.names.append(key)
            present = [value for value in values if value is not None and value != ""]
            kinds = list(map(_kind, present))
            usual = max(dict.fromkeys(kinds), key=kinds.count) if kinds else EMPTY
            self.unfit.pop(j, None)
            self.unfit |= {j: usual} if usual else {}
            if vector := self._survey([value for value in present if _kind(value) == usual], usual):
                self._vectors[j] = vector

    def _survey(self, values: list[Any], kind: str | None) -> Vector | None:
        if kind == TEXT:
            return columns.survey(columns.as_text(values), self.options)
        items = [item for value in values[:20] for item in value if item is not None] if kind == LISTS else []
        items = [0.5 if isinstance(i, str) and "." in i and numbers.is_number(i) else i for i in items]  # in quotes
        if 2 * sum(_kind(item) is None for item in items) <= len(items):
            return None
        return columns.vector_of(np.array(list(map(len, values))), floats=any(isinstance(i, float) for i in items))

    def vectors(self) -> Mapping[int, Vector]:
        return self._vectors

    def batches(self, request: Request) -> Iterator[Batch]:
        for lines, records in self._blocks():
            self._learn(records)
            place = functools.partial(self._place, lines)
            found = []
            for j, width in zip(request.columns, request.widths, strict=True):
                name = self.names[j]
                cells = columns.from_objects([record.get(name) for record in records], width)
                found.append(columns.numbers_of(cells, width, name, place, self.options))
            for j in request.watched:
                cells = columns.as_text([record.get(self.names[j]) for record in records])
                numbers.refuse_stray_word(cells, self.names[j], place, self.options)
            ids = None if request.id is None else [record.get(self.names[request.id]) for record in records]
            yield Batch(found, ids, place)

    def _place(self, lines: list[int], row: int) -> str:
        return f"{self.name}, line {lines[row]}"


class _Bare(dict[str, Any]):
    """The record of a line that is just a vector."""


read = JsonLines
