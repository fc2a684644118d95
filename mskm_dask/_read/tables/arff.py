"""Weka's ARFF, with dense or sparse rows."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from mskm_dask._errors import InputError
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables import numbers
from mskm_dask._read.tables.lines import read_blocks
from mskm_dask._read.tables.table import BATCH_VALUES, TEXT, Batch, Request, Table
from mskm_dask._types import Array
from mskm_dask._types.names import distinct
from mskm_dask._types.source import MAX_SPARSE_FEATURES, check_width, stays_sparse
from mskm_dask._types.sparse import SparseRows

_HEAD_LINES = 1000  # that tell whether rows are worth keeping sparse
_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)")
_CELL = re.compile(rf"((?:{_QUOTED}|[^,])*+),")
_TABBED_CELL = re.compile(rf"((?:{_QUOTED}|[^\t])*+)\t")
_WORD = re.compile(rf"(?:{_QUOTED}|[^\s,])++")
_COMMENT = re.compile(rf"((?:{_QUOTED}|[^%])*+)")


def _unquote(cell: str) -> str:
    cell = cell.strip()
    quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if quoted else cell


def _split(text: str) -> list[str]:
    return _CELL.findall(text + ",") if "'" in text or '"' in text else text.split(",")


def _split_row(line: str, width: int) -> list[str]:
    """The values of a dense row. Weka parts them at tabs and spaces too."""
    cells = _split(line)
    if len(cells) != width and "\t" in line:
        cells = _TABBED_CELL.findall(line + "\t")
        if len(cells) != width or any(cell.strip().endswith(",") or not cell for cell in cells):
            cells = _WORD.findall(line)
    elif len(cells) == 1 < width:
        cells = _WORD.findall(line)
    return cells


def _split_pairs(text: str) -> list[str]:
    """The `index value` pairs inside the braces of a sparse row."""
    if "\t" in text and len(words := _WORD.findall(text)) % 2 == 0 and all(map(str.isdecimal, words[::2])):
        return [f"{index} {value}" for index, value in zip(words[::2], words[1::2], strict=True)]
    return _split(text) if text.strip() else []


def _id_cells(cells: Iterable[str]) -> Any:
    return pa.array([None if cell == "?" else cell for cell in cells], pa.string())


class Arff(Table):
    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file, self.name, self.options = file, file.name, options
        self.unfit, names = {}, list[str]()
        self._zeros: list[str] = []  # what a sparse row means by leaving an attribute out
        for number, line in self._lines():
            if line.lower() == "@data":
                self.names, self._data_line = distinct(names), number
                head = [line for _, line in itertools.islice(self._data(), _HEAD_LINES)]
                entries = sum((line.count(",") or line.count("\t")) + 1 for line in head)
                self.sparse = all(line[0] == "{" for line in head) and stays_sparse(entries, (len(head), len(names)))
                return
            if attribute := _ATTRIBUTE.match(line):
                kind, zero = attribute[2].split()[0].lower(), "0"
                if kind.startswith("{"):
                    kind, zero = "nominal", _unquote(_split(attribute[2].strip("{} \t").replace("\t", ","))[0])
                if kind not in ("numeric", "real", "integer", "nominal", "string", "date"):
                    raise InputError(f"{self.name}, line {number}: attributes of type {kind!r} are not supported.")
                if kind not in ("numeric", "real", "integer"):
                    self.unfit[len(names)] = TEXT if kind == "string" else kind
                names.append(_unquote(attribute[1]))
                self._zeros.append(zero)
                if len(names) > MAX_SPARSE_FEATURES:
                    check_width(len(names), self.name, sparse=True)
            elif not line.lower().startswith("@relation"):
                raise InputError(f"{self.name}, line {number}: expected @attribute or @data, not {line[:60]!r}.")
        raise InputError(f"{self.name} has no @data line.")

    def _lines(self) -> Iterator[tuple[int, str]]:
        for block in read_blocks(self.file, self.options, quotes=False):
            for number, line in block.numbered():
                if line := (_COMMENT.findall(line)[0] if "%" in line else line).strip():
                    yield number, line

    def _data(self) -> Iterator[tuple[int, str]]:
        return (entry for entry in self._lines() if entry[0] > self._data_line)

    def _cells(self, number: int, line: str) -> list[str]:
        if not line.startswith("{"):
            width = len(self.names)
            if len(cells := _split_row(line, width)) != width:
                raise InputError(f"{self.name}, line {number} has {len(cells)} values where {width} are expected.")
            return [_unquote(cell) for cell in cells]
        cells = self._zeros.copy()
        for j, cell in self._pairs(number, line).items():
            cells[j] = cell
        return cells

    def _pairs(self, number: int, line: str) -> dict[int, str]:
        if not line.startswith("{"):
            return dict(enumerate(self._cells(number, line)))
        if not line.endswith("}") or re.search(r"}\s*,\s*{[^{}]*}$", line):
            raise InputError(f"{self.name}, line {number}: a sparse row must be one {{index value, …}} group.")
        cells, width = dict[int, str](), len(self.names)
        for pair in _split_pairs(line[1:-1]):
            index, *value = pair.split(None, 1) or [""]
            if not (value and index.isdecimal() and len(index) < 10 and int(index) < width) or int(index) in cells:
                raise InputError(
                    f"{self.name}, line {number}: {pair.strip()[:60]!r} is not a new index below {width} and a value."
                )
            cells[int(index)] = _unquote(value[0])
        return cells

    def _batch(self, lines: list[tuple[int, str]], request: Request) -> Batch:
        cells = list(zip(*itertools.starmap(self._cells, lines), strict=True))
        texts = {j: pa.array(cells[j], pa.string()) for j in (*request.columns, *request.watched)}
        ids = None if request.id is None else _id_cells(cells[request.id])
        batch = Batch([], ids, lambda row: f"{self.name}, line {lines[row][0]}")
        for j in request.watched:
            numbers.refuse_amounts(texts[j], self.names[j], batch.place, self.options)
        batch.columns = [
            numbers.to_numbers(texts[j], self.names[j], batch.place, self.options, ".") for j in request.columns
        ]
        return batch

    def _numbers(self, cells: list[str], rows: list[int], columns: list[int], place: Any) -> Array:
        """All columns are parsed as one. If that fails, each is parsed alone, for an error that names it."""
        texts = pa.array(cells, pa.string())
        try:
            return numbers.to_numbers(texts, "", str, self.options, ".")
        except InputError:
            order, values = np.argsort(columns, kind="stable"), np.empty(len(cells))
        for own in np.split(order, np.flatnonzero(np.diff(np.take(columns, order))) + 1):
            name, lines = self.names[columns[own[0]]], [place(rows[at]) for at in own]
            values[own] = numbers.to_numbers(texts.take(own), name, lines.__getitem__, self.options, ".")
        return values

    def _sparse_batch(self, lines: list[tuple[int, str]], request: Request, places: dict[int, int]) -> Batch:
        batch = Batch([], None, lambda row: f"{self.name}, line {lines[row][0]}")
        found = list(itertools.starmap(self._pairs, lines))
        for j in request.watched:
            texts = pa.array([row.get(j) for row in found], pa.string())
            numbers.refuse_amounts(texts, self.names[j], batch.place, self.options)
        implied = {j: self._zeros[j] for j in self.unfit if j in places}  # a nominal value need not be 0
        entries = [(i, j, cell) for i, row in enumerate(found) for j, cell in (implied | row).items() if j in places]
        rows, columns, cells = (list(part) for part in zip(*entries, strict=True)) if entries else ([], [], [])
        values = self._numbers(cells, rows, columns, batch.place)
        at = np.array([rows, [places[j] for j in columns]], int)
        batch.sparse = SparseRows.of(scipy.sparse.coo_array((values, tuple(at)), (len(lines), len(places))))
        if (at_id := request.id) is not None:
            batch.ids = _id_cells(row.get(at_id, self._zeros[at_id]) for row in found)
        return batch

    def _sparse_batches(self, request: Request) -> Iterator[Batch]:
        places, lines, size = {j: place for place, j in enumerate(request.columns)}, [], 0
        for entry in self._data():
            lines.append(entry)
            if (size := size + len(entry[1]) + 16) > BATCH_VALUES:
                yield self._sparse_batch(lines, request, places)
                lines, size = [], 0
        if lines:
            yield self._sparse_batch(lines, request, places)

    def batches(self, request: Request) -> Iterator[Batch]:
        if self.sparse:
            yield from self._sparse_batches(request)
            return
        data = self._data()
        while lines := list(itertools.islice(data, max(1, BATCH_VALUES // 4 // len(self.names)))):
            yield self._batch(lines, request)


read = Arff
