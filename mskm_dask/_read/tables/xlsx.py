"""Excel workbooks. A sheet is rendered as CSV on the fly, so that titles, headers and totals are found as in text."""

import contextlib
import csv
import dataclasses
import importlib.util
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from mskm_dask._errors import InputError, nearest_hint, option
from mskm_dask._read.files import File, stream_of
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables.delimited import Delimited
from mskm_dask._read.tables.numbers import is_boolean, is_number, is_vector

_MOST_HELD_BYTES = 2**29  # of any member but a sheet, such as the workbook's text, which is loaded whole
_ROWS_AT_ONCE = 1000


@contextlib.contextmanager
def _workbook(file: File) -> Iterator[Any]:
    import openpyxl

    with file.blamed("an Excel workbook"), file.open_anywhere() as raw:
        for member in zipfile.ZipFile(raw).infolist():
            if member.file_size > _MOST_HELD_BYTES and "worksheets/" not in member.filename:
                raise InputError(f"{file.name}: {member.filename} is past the limit of 512 MiB. Save the sheet as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that it drops
            book = openpyxl.load_workbook(raw, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare too few rows, and the rest would be left out
        yield book


def _as_csv(sheet: Any, decimal: str) -> Iterator[bytes]:
    rows, width = sheet.iter_rows(values_only=True), 0
    while some := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        width, text = width or max(map(len, some)), io.StringIO()
        filled = ([*row, *[None] * (width - len(row))] if any(c is not None for c in row) else [] for row in some)
        if decimal != ".":  # that of numbers which were typed as text
            filled = ([str(c).replace(".", decimal) if isinstance(c, float) else c for c in row] for row in filled)
        csv.writer(text, lineterminator="\n").writerows(filled)
        yield text.getvalue().encode()


@dataclasses.dataclass(frozen=True)
class _Sheet(File):
    title: str = ""
    decimal: str = "."

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with _workbook(self) as book:
            yield stream_of(_as_csv(book[self.title], self.decimal))


def _has_numbers(sheet: Any) -> bool:
    cells = (str(cell) for row in sheet.iter_rows(max_row=_ROWS_AT_ONCE, values_only=True) for cell in row)
    return any(is_number(cell) or is_vector(cell) or is_boolean(cell) for cell in cells)


def read(file: File, options: ReadOptions) -> Delimited:
    if not importlib.util.find_spec("openpyxl"):
        raise InputError(f"{file.name} is an Excel workbook, which needs the `xlsx` extra: pip install openpyxl")
    with _workbook(file) as book:
        titles = [sheet.title for sheet in book.worksheets]
        filled = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible" and _has_numbers(sheet)]
    if (title := options.variable or [*filled, *titles][0]) not in titles:
        raise InputError(f"variable: {file.name} has no sheet {title!r}.{nearest_hint(title, titles)}")
    as_text = dataclasses.replace(options, delimiter=",", decimal=options.decimal or ".", encoding="utf-8")
    table = Delimited(_Sheet(**vars(file), title=title, decimal=str(as_text.decimal)), as_text)
    if options.variable is None and len(filled) > 1:
        other = option("variable", filled[1])
        table.warnings.append(f"{file.name}: read the sheet {title!r}, and not {filled[1:9]}. {other} picks another.")
    return table
