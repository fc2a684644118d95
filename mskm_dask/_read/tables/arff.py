"""Weka's ARFF, with dense or sparse rows."""

import itertools
import re
from collections.abc import Iterator

import pyarrow as pa

from mskm_dask._errors import InputError
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables import numbers
from mskm_dask._read.tables.lines import read_blocks
from mskm_dask._read.tables.table import BATCH_VALUES, TEXT, Batch, Request, Table
from mskm_dask._types.names import distinct
from mskm_dask._types.source import MAX_FEATURES, check_width

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)")
_CELL = re.compile(rf"((?:{_QUOTED}|[^,])*+),")
_COMMENT = re.compile(rf"((?:{_QUOTED}|[^%])*+)")


def _unquote(cell: str) -> str:
    cell = cell.strip()
    quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if quoted else cell


def _split(text: str) -> list[str]:
    return _CELL.findall(text + ",") if "'" in text or '"' in text else text.split(",")


class Arff(Table):
    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file, self.name, self.options = file, file.name, options
        self.unfit, names = {}, list[str]()
        self._zeros: list[str] = []  # what a sparse row means by leaving an attribute out
        for number, line in self._lines():
            if line.lower() == "@data":
                self.names, self._data_line = distinct(names), number
                return
            if attribute := _ATTRIBUTE.match(line):
                kind, zero = attribute[2].split()[0].lower(), "0"
                if kind.startswith("{"):
                    kind, zero = "nominal", _unquote(_split(attribute[2].strip("{} "))[0])
                if kind not in ("numeric", "real", "integer", "nominal", "string", "date"):
                    raise InputError(f"{self.name}, line {number}: attributes of type {kind!r} are not supported.")
                if kind not in ("numeric", "real", "integer"):
                    self.unfit[len(names)] = TEXT if kind == "string" else kind
                names.append(_unquote(attribute[1]))
                self._zeros.append(zero)
                if len(names) > 2 * MAX_FEATURES:
                    check_width(len(names), self.name)
            elif not line.lower().startswith("@relation"):
                raise InputError(f"{self.name}, line {number}: expected @attribute or @data, not {line[:60]!r}.")
        raise InputError(f"{self.name} has no @data line.")

    def _lines(self) -> Iterator[tuple[int, str]]:
        for block in read_blocks(self.file, self.options):
            for number, line in block.numbered():
                if line := (_COMMENT.findall(line)[0] if "%" in line else line).strip():
                    yield number, line

    def _cells(self, number: int, line: str) -> list[str]:
        width = len(self.names)
        if not line.startswith("{"):
            if len(cells := _split(line)) != width:
                raise InputError(f"{self.name}, line {number} has {len(cells)} values where {width} are expected.")
            return [_unquote(cell) for cell in cells]
        if not line.endswith("}") or re.search(r"}\s*,\s*{[^{}]*}$", line):
            raise InputError(f"{self.name}, line {number}: a sparse row must be one {{index value, …}} group.")
        cells, seen = self._zeros.copy(), set[int]()
        for pair in _split(line[1:-1]) if line[1:-1].strip() else ():
            index, *value = pair.split(None, 1) or [""]
            if not (value and index.isdecimal() and len(index) < 10 and int(index) < width) or int(index) in seen:
                raise InputError(
                    f"{self.name}, line {number}: {pair.strip()[:60]!r} is not a new index below {width} and a value."
                )
            seen.add(int(index))
            cells[int(index)] = _unquote(value[0])
        return cells

    def _batch(self, lines: list[tuple[int, str]], request: Request) -> Batch:
        cells = list(zip(*itertools.starmap(self._cells, lines), strict=True))
        texts = {j: pa.array(cells[j], pa.string()) for j in (*request.columns, *request.watched)}
        ids = None if request.id is None else pa.array(cells[request.id], pa.string())
        batch = Batch([], ids, lambda row: f"{self.name}, line {lines[row][0]}")
        for j in request.watched:
            numbers.refuse_amounts(texts[j], self.names[j], batch.place, self.options)
        batch.columns = [
            numbers.to_numbers(texts[j], self.names[j], batch.place, self.options, ".") for j in request.columns
        ]
        return batch

    def batches(self, request: Request) -> Iterator[Batch]:
        data = (entry for entry in self._lines() if entry[0] > self._data_line)
        while lines := list(itertools.islice(data, max(1, BATCH_VALUES // 4 // len(self.names)))):
            yield self._batch(lines, request)


read = Arff
