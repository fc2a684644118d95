"""Delimited text. pyarrow parses clean blocks; a block that it refuses is read with care, cell by cell."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mskm_dask._errors import InputError, option
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.selection import Vector
from mskm_dask._read.tables import numbers
from mskm_dask._read.tables.columns import survey, vectors
from mskm_dask._read.tables.dialect import WHITESPACE, Record, other_delimiter, records, sniff
from mskm_dask._read.tables.lines import Block, read_blocks, read_head
from mskm_dask._read.tables.quoting import whole_records
from mskm_dask._read.tables.table import EMPTY, Batch, Request, Table
from mskm_dask._types.names import default_names, distinct

_TEXT, _INDEX = "text or dates", "an unnamed index"
_MOST_TITLES = 10
_BLANK = re.compile(rb"(?m)^[,;|]+$")


def _single_spaced(text: bytes) -> bytes:
    text = text.replace(b"\t", b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    return text.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")


class Delimited(Table):
    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file, self.name, self.options = file, file.name, options
        head = read_head(file, options)
        self.dialect = dialect = sniff(head, file.name, options)
        self.markers, self.decimal = numbers.missing_markers(options), options.decimal
        self.named = dialect.header is not None
        header = dialect.header or [""] * dialect.width
        self.names = distinct([given or made for given, made in zip(header, default_names(len(header)), strict=True)])
        self.warnings: list[str] = dialect.warnings
        if head.guessed:
            other = option("encoding", "cp1251")
            self.warnings.append(f"{file.name} is not UTF-8 and was read as Windows-1252. Name another as in {other}.")
        self.unfit, self._vectors = {}, dict[int, Vector]()
        self._booleans: set[int] = set()  # the columns that begin with True and False
        body = [row.cells for row in dialect.body if len(row.cells) >= dialect.width]
        for j, column in enumerate(list(zip(*body, strict=False))[: dialect.width]):
            present = [cell for cell in column if cell not in self.markers]
            booleans = sum(map(numbers.is_boolean, present))
            values = booleans + sum(bool(numbers.is_number(cell) or numbers.is_amount(cell)) for cell in present)
            if 2 * booleans > len(present):
                self._booleans.add(j)
            if not present or 2 * values < len(present):
                self.unfit[j] = _TEXT if present else EMPTY
                self._survey(j, pa.array(present, pa.string()))
        if self.named and header[0] in ("", "Unnamed: 0") and dialect.width > 1:
            self.unfit[0] = _INDEX
            self._vectors.pop(0, None)
        self._blank_rows = 0

    def _survey(self, column: int, cells: Any) -> None:
        if vector := survey(cells, self.options):
            self._vectors[column] = vector

    def vectors(self) -> Mapping[int, Vector]:
        return self._vectors

    def batches(self, request: Request) -> Iterator[Batch]:
        widths, id_column = dict(zip(request.columns, request.widths, strict=True)), request.id
        columns = [j for j, width in widths.items() if width is None]
        # The first lines may mislead, so the columns that they made unfit are watched to the end.
        watched = [j for j, kind in self.unfit.items() if kind != _INDEX and j not in widths and j not in self._vectors]
        words = list(dict.fromkeys(watched if id_column is None else [*watched, id_column]))
        texts = list(dict.fromkeys([*words, *(j for j, width in widths.items() if width)]))
        counts = {j: np.zeros(2, np.int64) for j in watched}
        self._blank_rows, block, joined = 0, Block(b"", 0), None
        separators = " \t" if self.dialect.delimiter == WHITESPACE else self.dialect.delimiter
        for block in read_blocks(self.file, self.options, separators=separators):
            if (skip := self.dialect.first_line - block.line) > 0:
                block = Block(b"".join(block.text.split(b"\n", skip)[skip:]), self.dialect.first_line)
            if not block.text.strip():
                continue
            self._refuse_open_quote(block, separators)
            batch, cells = self._fast(block, columns, texts) or self._careful(block, columns, texts)
            for j in watched:
                if self.unfit[j] == EMPTY and not counts[j].any():
                    self._survey(j, cells[j])
                found, others = numbers.count_numbers(cells[j], self.options)
                booleans = numbers.count_booleans(cells[j])
                counts[j] += (found + booleans, others - booleans)
            if b'"' in block.text and not joined:
                joined = self._joined_rows(batch, cells, columns, words)
            if id_column is not None:
                batch.ids = pc.utf8_trim(cells[id_column], numbers.PADDING)
            if len(columns) < len(widths):
                scalars = iter(batch.columns)
                batch.columns = [
                    vectors(cells[j], width, self.names[j], batch.place, self.options) if width else next(scalars)
                    for j, width in widths.items()
                ]
            yield batch
        for j, (values, other_cells) in counts.items():
            if values > 0 and values >= other_cells:
                del self.unfit[j]
        if joined:
            self.warnings.append(
                f"{joined}: a quoted text runs on over what looks like the next row, which is then not read as data. "
                "Is a quote left open?"
            )
        if self._blank_rows:
            self.warnings.append(f"{self.name}: {self._blank_rows} rows of separators alone were skipped as blank.")
        if re.match(rb'(?i)[\s,;"]*(grand |sub)?(totals?|sum)"?:?[,;\t|]', block.text.rstrip().rpartition(b"\n")[2]):
            self.warnings.append(f"{self.name}: the last row looks like a total, and is used as data.")

    def _refuse_open_quote(self, block: Block, separators: str) -> None:
        """Both parsers would take all that follows for one text."""
        closed = whole_records(block.text, separators)
        if closed < len(block.text):
            line = block.line + block.text.count(b"\n", 0, closed)
            raise InputError(
                f"{self.name}, line {line}: a quote is left open, the file is cut short, or a quoted text is past the "
                "limit of 16 MiB."
            )

    def _joined_rows(self, batch: Batch, cells: dict[int, Any], columns: list[int], texts: list[int]) -> str | None:
        """The place of a text cell that holds the end of one row and the start of another. That is valid CSV."""
        delimiter = None if self.dialect.delimiter == WHITESPACE else self.dialect.delimiter
        for j in texts:
            for row in np.flatnonzero(pc.match_substring(cells[j], "\n")).tolist():
                end, start = (line.split(delimiter) for line in cells[j][row].as_py().split("\n", 2)[:2])
                if len(whole := start[:j] + end) == self.dialect.width and len(start) > j:
                    features = [whole[c].strip() for c in columns]
                    if all(
                        cell in self.markers or numbers.is_number(cell) or numbers.is_boolean(cell) for cell in features
                    ):
                        return f"{batch.place(row)}, column {self.names[j]!r}"
        return None

    def _layout_advice(self, row: Record) -> str:
        delimiter = self.dialect.delimiter
        advice = f"If the delimiter is not {delimiter!r}, name it as in {other_delimiter(delimiter)}."
        if row.line < self.dialect.first_line + _MOST_TITLES:
            advice += f" If the table starts below this line, use {option('skip_rows', row.line)}."
        return advice

    def _rows(self, block: Block) -> list[Record]:
        """The rows of a block that hold data, each checked for its number of cells."""
        width, rows = self.dialect.width, []
        for row in records(block, self.dialect.delimiter, self.name):
            fits = len(row.cells) >= width and not any(row.cells[width:])
            if fits and not (
                row.is_comment and not any(numbers.is_number(c) or numbers.is_vector(c) for c in row.cells)
            ):
                rows.append(row)
            elif not row.is_comment:
                raise InputError(
                    f"{self.name}, line {row.line} has {len(row.cells)} cells where {width} are expected: "
                    f"{row.cells[:6]}. Correct it. {self._layout_advice(row)}"
                )
        return rows

    def _fast(self, block: Block, columns: list[int], texts: list[int]) -> tuple[Batch, dict[int, Any]] | None:
        text, delimiter = block.text, self.dialect.delimiter
        if set(columns) & set(texts) or (delimiter == WHITESPACE and b'"' in text):
            return None
        if self.decimal is None and columns:  # pyarrow would settle it by default
            self._settle_decimal(records(block, delimiter, self.name, 20_000), columns)
        kind = pa.float64() if self.decimal else pa.int64()  # until the first decimal mark shows which it is
        first = text[: text.find(b"\n")].decode()
        trails = delimiter != WHITESPACE and first.endswith(delimiter)
        trailing = max(0, first.count(delimiter) + 1 - self.dialect.width) if trails else 0
        names = [str(j) for j in range(self.dialect.width + trailing)]
        types = {str(j): pa.bool_() if j in self._booleans else kind for j in columns}
        types |= {str(j): pa.string() for j in texts}
        types |= {name: pa.null() for name in names[self.dialect.width :]}
        try:
            table = csv.read_csv(
                pa.py_buffer(_single_spaced(text) if delimiter == WHITESPACE else text),
                csv.ReadOptions(column_names=names, block_size=max(2**20, 200 * len(names))),
                csv.ParseOptions(delimiter=delimiter, newlines_in_values=b'"' in text),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=self.markers,
                    true_values=numbers.TRUE,
                    false_values=numbers.FALSE,
                    decimal_point=self.decimal or ".",
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        values = np.empty((len(columns), len(table)))
        for out, j in zip(values, columns, strict=True):
            column = table[str(j)]
            out[:] = (column.cast(pa.float64()) if j in self._booleans else column).to_numpy()
        if (
            np.isnan(values[:, np.isnan(values[0])]).all(axis=0).any() if columns else _BLANK.search(text)
        ):  # a blank row?
            return None
        if numbers.is_huge(values).any() and re.search(rb"(?<![0-9.])[0-9]{16}", text):
            return None
        batch = Batch(values, None, lambda row: f"{self.name}, line {self._rows(block)[row].line}")
        return batch, {j: table[str(j)] for j in texts}

    def _careful(self, block: Block, columns: list[int], texts: list[int]) -> tuple[Batch, dict[int, Any]]:
        rows = self._rows(block)
        self._blank_rows += len(_BLANK.findall(block.text))
        cells = {j: pa.array([row.cells[j] for row in rows], pa.string()) for j in {*columns, *texts}}
        self._settle_decimal(rows, columns)
        batch = Batch([], None, lambda row: f"{self.name}, line {rows[row].line}")
        batch.columns = [
            numbers.to_numbers(cells[j], self.names[j], batch.place, self.options, self.decimal) for j in columns
        ]
        return batch, cells

    def _settle_decimal(self, rows: list[Record], columns: list[int]) -> None:
        if self.decimal is None:
            cells = (row.cells[j] for row in rows if len(row.cells) >= self.dialect.width for j in columns)
            self.decimal = numbers.infer_decimal(cells, self.dialect.delimiter, self.name)  # type: ignore[assignment]


read = Delimited
