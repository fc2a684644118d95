"""Working out the layout of delimited text from its first lines."""

import contextlib
import csv
import io
import itertools
import re
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from mskm_dask._errors import InputError, option
from mskm_dask._read.errors import Empty
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables.headers import Verdict, are_periods, judge
from mskm_dask._read.tables.lines import Block
from mskm_dask._read.tables.numbers import PADDING, is_amount, is_boolean, is_number, is_vector, missing_markers
from mskm_dask._read.tables.quoting import without_long_texts
from mskm_dask._types.source import CATEGORY_ADVICE, MAX_FEATURES

WHITESPACE = " "
_COMMENTS = ("#", "%", "//")
_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE)  # on a tie, the one least likely to be there by chance
_HEAD_CELLS = 20_000
_CELL_LIMIT_LOCK = threading.Lock()
_HEADER_OR_NOT = f"Use {option('header', True)} if it names the columns, or {option('header', False)} if it is data"
_OPENS = re.compile(r"(?:^|[\s:=])(?:\w*[\[({])+\s*(?:[-+]?[\d.]+(?:[eE][-+]?\d+)?)?$")
_CLOSES = re.compile(r"(?:[-+]?[\d.]+(?:[eE][-+]?\d+)?)?\s*[\])}]+(?:$|[\s,;|])")


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(_COMMENTS) and not self.cells[0].startswith(("#N/A", "#DIV", "#VAL", "#REF"))


@dataclass
class Dialect:
    delimiter: str
    width: int  # without a trailing separator
    first_line: int  # of the data
    header: list[str] | None
    body: list[Record]
    warnings: list[str] = field(default_factory=list)


@contextlib.contextmanager
def _cells_of_up_to(length: int) -> Iterator[None]:
    """Lift the limit that Python's CSV reader has, for the whole process, on the length of a cell."""
    with _CELL_LIMIT_LOCK:
        before = csv.field_size_limit(max(length, csv.field_size_limit()))
        try:
            yield
        finally:
            csv.field_size_limit(before)


def records(block: Block, delimiter: str, name: str, most_cells: float = float("inf")) -> list[Record]:
    """The rows of a block that are not blank, each with the line that it starts on."""
    lines = io.StringIO(block.text.decode(), newline="\n")
    spaced = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(spaced if delimiter == WHITESPACE else lines, delimiter=delimiter, skipinitialspace=True)
    found, line = list[Record](), block.line
    try:
        with _cells_of_up_to(len(block.text)):
            for row in reader:
                cells = [cell.strip(PADDING) for cell in row]
                if any(cells):
                    found.append(Record(line, cells))
                line = block.line + reader.line_num
                most_cells -= len(cells)
                if most_cells < 0 and len(found) > 50:
                    break
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}. Is a quote left open?") from None
    return found


def other_delimiter(delimiter: str) -> str:
    """An example of the option, for a message."""
    return option("delimiter", "," if delimiter != "," else ";")


def _is_value(cell: str) -> bool:
    return bool(is_number(cell) or is_vector(cell) or is_amount(cell) or is_boolean(cell))


def _as_plain_numbers(rows: list[Record], width: int) -> list[Record]:
    """For finding the layout: with a number for each cell of a column of vectors, amounts or True and False.

    Elsewhere such a cell is a word, like the heading 5%.
    """
    full = [row.cells for row in rows if len(row.cells) == width]
    odd = [
        j
        for j, column in enumerate(zip(*full, strict=True))
        if sum(not is_number(cell) and _is_value(cell) for cell in column) > sum(map(is_number, column))
    ]
    rows = [Record(row.line, row.cells.copy()) for row in rows] if odd else rows
    for row, j in itertools.product(rows, odd):
        if j < len(row.cells) and _is_value(row.cells[j]) and not is_number(row.cells[j]):
            row.cells[j] = "0.5"
    return rows


def _refuse_split_vector(rows: list[Record], delimiter: str, name: str) -> None:
    """Its first and last numbers would be taken for text, and the others for columns."""
    for row in rows[-1:] if not rows[-1].is_comment else ():
        opens = [j for j, cell in enumerate(row.cells) if _OPENS.search(cell)]
        if opens and any(_CLOSES.match(cell) for cell in row.cells[opens[0] + 1 :]):
            raise InputError(
                f"{name}, line {row.line}: the delimiter cuts through a list that starts {row.cells[opens[0]][:30]!r}. "
                f"Put each list in double quotes, or name the true delimiter, as in {other_delimiter(delimiter)}."
            )


def _usual_width(rows: list[Record]) -> int:
    """Of the rows with a number, if there are any: titles and comments do not count."""
    data = [row for row in rows if any(map(_is_value, row.cells)) and not row.is_comment] or rows
    widths = Counter(len(row.cells) for row in reversed(data))
    return widths.most_common(1)[0][0] if widths else 0


def _find_delimiter(head: Block, name: str) -> str:
    """The one that turns the most characters into numbers."""
    scores = {}
    head = head._replace(text=b"\n".join(without_long_texts(head.text).split(b"\n", 200)[:200]))
    for delimiter in _CANDIDATES:
        if delimiter.encode() in head.text or delimiter == WHITESPACE:
            try:
                rows = records(head, delimiter, name)
            except InputError:
                continue
            if (width := _usual_width(rows)) > 1:
                cells = (cell for row in rows if len(row.cells) == width for cell in row.cells)
                scores[delimiter] = sum(len(cell) + 1 for cell in cells if _is_value(cell))
    return max(scores, key=lambda d: scores[d]) if scores else ";"


def sniff(head: Block, name: str, options: ReadOptions) -> Dialect:
    delimiter = {"tab": "\t", "\\t": "\t", "whitespace": WHITESPACE}.get(options.delimiter or "", options.delimiter)
    if declared := re.match(rb'"?sep=(.)"?[,;\t]*\n', head.text):
        head = Block(head.text[declared.end() :], head.line + 1)
        delimiter = delimiter or declared[1].decode()
    delimiter = delimiter or _find_delimiter(head, name)
    if len(delimiter.encode()) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter: {delimiter!r} must be one ASCII character, 'tab' or 'whitespace'.")
    # A stray quote in a comment must not swallow the lines after it.
    preamble = re.match(rb"(?:[ \t]*(?:[#%][^\n]*)?\n)*", head.text)
    assert preamble
    tamed = b"\n".join(line.replace(b'"', b"") if line.count(b'"') % 2 else line for line in preamble[0].split(b"\n"))
    rows = records(head._replace(text=tamed + head.text[preamble.end() :]), delimiter, name, _HEAD_CELLS)
    if not rows:
        raise Empty(f"{name} is empty: it has 0 rows.")
    if (width := _usual_width(rows)) > 2 * MAX_FEATURES:
        raise InputError(f"{name} has {width:,} columns; the limit is {MAX_FEATURES:,} features.")
    _refuse_split_vector(rows, delimiter, name)
    dialect = _Layout(_as_plain_numbers(rows, width), width, delimiter, name, options).dialect()
    dialect.body = [row for row in rows if row.line >= dialect.first_line]
    return dialect


class _Layout:
    """Splits the first rows into titles, a header and data."""

    def __init__(self, rows: list[Record], width: int, delimiter: str, name: str, options: ReadOptions) -> None:
        self.rows, self.width, self.delimiter, self.name, self.options = rows, width, delimiter, name, options
        self.markers = set(missing_markers(options))
        self.warnings: list[str] = []
        usual = [row.cells for row in rows if len(row.cells) == width and any(map(is_number, row.cells))]
        self.numeric = [
            j
            for j, column in enumerate(zip(*usual, strict=True))
            if 0 < sum(map(is_number, column)) >= sum(map(self.is_word, column))
        ]

    def is_word(self, cell: str) -> bool:
        return cell not in self.markers and not is_number(cell)

    def count(self, row: Record) -> tuple[int, int]:
        """The numbers and the words that a row has where numbers belong."""
        fits = abs(len(row.cells) - self.width) <= 1
        cells = [row.cells[j] for j in self.numeric if j < len(row.cells)] if fits else row.cells
        return sum(map(is_number, cells)), sum(map(self.is_word, cells))

    def is_names(self, row: Record) -> bool:
        filled = sum(map(bool, row.cells))
        wide = len(row.cells) == self.width or self.width in (filled, filled + (filled > 1))
        numbers, words = self.count(row)
        return wide and words > 0 and filled >= min(max(2, len(self.numeric) // 2), len(self.numeric)) and not numbers

    def doubt(self, row: Record, cause: str, advice: str = _HEADER_OR_NOT) -> InputError:
        return InputError(f"{self.name}, line {row.line}: {cause}. {advice}.")

    def dialect(self) -> Dialect:
        if not self.numeric:
            message = (
                f"{self.name} has no rows of numbers: it starts with {self.rows[0].cells[:5]}. "
                f"If its delimiter is not {self.delimiter!r}, name it as in {other_delimiter(self.delimiter)}. "
                f"{CATEGORY_ADVICE}"
            )
            raise Empty(message, self.rows[0].cells) if len(self.rows) == 1 else InputError(message)
        start, header = self.split()
        if start >= len(self.rows):
            raise Empty(f"{self.name} has a header and 0 rows of data.", self.rows[-1].cells)
        body, names, width = self.rows[start:], None, self.width
        if header:
            names = [
                header.cells[0].lstrip("#% ") if header.is_comment and header.cells[0] != "#" else header.cells[0],
                *header.cells[1:],
            ]
        while width > 1 and not any(any(cells[width - 1 : width]) for cells in [names or [], *(r.cells for r in body)]):
            width -= 1
        if names and len(names) < width:  # R leaves the row names without a heading
            names = ["", *names]
        dialect = Dialect(self.delimiter, width, body[0].line, names and names[:width], body, self.warnings)
        if titles := [str(row.line) for row in self.rows[:start] if row is not header and not row.is_comment]:
            dialect.warnings.append(f"{self.name}: skipped as titles, above the data: line {', '.join(titles[:10])}.")
        return dialect

    def split(self) -> tuple[int, Record | None]:
        """The index of the first row of data, and the header."""
        rows, wanted = self.rows, self.options.header
        plain = next((i for i, row in enumerate(rows) if not row.is_comment or self.is_data(row)), len(rows))
        if wanted is False:
            return plain, None
        start = next((i for i, row in enumerate(rows) if self.is_data(row)), len(rows))
        named = [i for i in range(plain, start) if self.is_names(rows[i]) and not rows[i].is_comment]
        if named:
            last = named[-1]
            if last - 1 in named and rows[last - 1].line + 1 == rows[last].line and not self.is_title(rows[last - 1]):
                cause = f"{rows[last].cells[:3]} are not numbers, and the line before looks like a header too"
                advice = f"Pass over a title with {option('skip_rows', rows[last].line - 1)}, or remove a line of units"
                raise self.doubt(rows[last], cause, advice)
            if wanted is None and last + 1 < len(rows):
                self.check_second_header(last + 1)
            return last + 1, rows[last]
        full = next((i for i in range(plain, start) if self.is_mixed(rows[i])), start)
        if full < len(rows) and (wanted or (full == start and self.is_numbered_header(full))):
            return full + 1, rows[full]
        if full < start:
            raise self.doubt(
                rows[full], f"{rows[full].cells[:8]} mixes words and numbers, so it may be a header or bad data"
            )
        if plain < start and self.could_be_one_column(start):
            advice = f"Use {option('delimiter', ',')} for two, or {option('delimiter', ';')} for one"
            raise self.doubt(rows[start], "this may be two columns, or one with decimal commas", advice)
        above = rows[start - 1]
        commented = 0 < start == plain and self.delimiter != WHITESPACE and len(above.cells) == self.width > 1
        return start, above if commented and self.is_names(above) else None

    def is_data(self, row: Record) -> bool:
        numbers, words = self.count(row)
        if row.is_comment:
            return len(row.cells) == self.width and 0 not in self.numeric and numbers > 0 == words
        if len(row.cells) != self.width:  # a ragged row of numbers is an error, not a title
            return not any(map(self.is_word, row.cells))
        return not words and (numbers > 0 or not self.is_word(row.cells[0]) or all(row.cells[1:]))

    def is_mixed(self, row: Record) -> bool:
        return len(row.cells) == self.width and not row.is_comment and self.count(row)[0] > 0

    def is_title(self, row: Record) -> bool:
        """Words that fill the columns by chance, because they are split at spaces or there is one column."""
        return self.delimiter == WHITESPACE or len(row.cells) != self.width or (self.width == 1 and " " in row.cells[0])

    def full_rows_below(self, at: int) -> list[list[str]]:
        return [row.cells for row in self.rows[at + 1 :] if len(row.cells) == self.width and not row.is_comment]

    def check_second_header(self, at: int) -> None:
        """A line of years or bins may follow one that names their groups."""
        row = self.rows[at]
        below = self.full_rows_below(at)
        if len(row.cells) != self.width or not below:
            return
        verdict = judge([row.cells, *below], self.numeric)
        cause = f"{row.cells[:6]} may be the header, below a title"
        advice = f"Use {option('skip_rows', row.line - 1)} if it is, or {option('header', True)} if it is data"
        if verdict >= Verdict.UNCLEAR and are_periods(row.cells):
            raise self.doubt(row, cause, advice)
        if verdict is Verdict.LIKELY_HEADER:
            self.warnings.append(str(self.doubt(row, cause, advice)))

    def is_numbered_header(self, at: int) -> bool:
        """Whether a line of numbers names the columns. A doubt is a warning or an error, as the evidence goes."""
        first = self.rows[at]
        below = self.full_rows_below(at)
        if len(first.cells) == self.width - 1 and below and 0 not in self.numeric:  # R's, above row names
            raise self.doubt(first, f"it has {len(first.cells)} cells, and the lines below have {self.width}")
        if len(first.cells) != self.width:
            return False
        verdict = judge([first.cells, *below], self.numeric)
        shown = first.cells[:6]
        if verdict is Verdict.UNCLEAR:
            raise self.doubt(first, f"{shown} may be a header of numbers, or data")
        if verdict in (Verdict.LIKELY_DATA, Verdict.LIKELY_HEADER):
            taken = "data, but may be a header" if verdict is Verdict.LIKELY_DATA else "a header of numbers"
            self.warnings.append(f"{self.name}, line {first.line}: {shown} was read as {taken}. {_HEADER_OR_NOT}.")
        return verdict > Verdict.UNCLEAR

    def could_be_one_column(self, start: int) -> bool:
        pairs = all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in self.rows[start:])
        return self.options.delimiter is None and self.delimiter == "," and start < len(self.rows) and pairs
