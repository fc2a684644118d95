"""Numbers as people write them."""

import contextlib
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mskm_dask._errors import InputError, option
from mskm_dask._read.options import ReadOptions
from mskm_dask._types import Array
from mskm_dask._types.source import CATEGORY_ADVICE, EXACT_INTEGERS, INTEGER_ADVICE

_MISSING = ("", "?", "NA", "N/A", "n/a", "na", "#N/A", "<NA>", "NaN", "nan", "-nan", "NAN", "null", "NULL", "None")
_SPACES = " \u00a0\u202f\u2009"
_GROUPS = _SPACES + "'\u2019"
PADDING = _SPACES + "\t"


def _pattern(decimal: str, thousands: str) -> str:
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_GROUPS}][0-9]{{3}})+)"
    digits = f"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return f"^[-+−]?(?:{digits}|(?i:inf|infinity))$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER = "|".join(_PATTERNS.values())
_POINT, _COMMA = (re.compile(pattern).match for pattern in _PATTERNS.values())
_SIGN = r"(?:[A-Z]{0,2}\$|[¢-¥₠-₿฿元円]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?|zł|Kč)"
_DIGITS, _GAP = f"[-+−]?[.,]?[0-9][0-9.,{_GROUPS}]*(?:,-|[kKMB]|bn)?", f"[{_SPACES}]*"
_SIGNED = f"[-+−]?{_SIGN}{_GAP}(?:{_DIGITS}|\\({_DIGITS}\\))|{_DIGITS}{_GAP}(?:{_SIGN}|[%‰])"
_AMOUNT = f"^(?:{_SIGNED}|\\((?:{_SIGNED})\\))$"
_START = r"\s*(?:[-+]?\.?[0-9]|-?inf|nan|NaN|None|null|np\.)"
VECTOR = rf"(?s)^(?:\[\s*\]|\[{_START}[^\[\]]*\]|\{{{_START}[^:]*\}}|\([-+]?\.?[0-9][-+.0-9eE]*, .*\))$"
TRUE, FALSE = ["True", "TRUE", "true"], ["False", "FALSE", "false"]
is_amount, is_vector = re.compile(_AMOUNT).match, re.compile(VECTOR).match


def missing_markers(options: ReadOptions) -> list[str]:
    return [*_MISSING, *(marker for marker in options.missing if isinstance(marker, str))]


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_POINT(cell) or _COMMA(cell))


def is_boolean(cell: str) -> bool:
    return cell in TRUE or cell in FALSE


def infer_decimal(cells: Iterable[str], delimiter: str, name: str) -> str | None:
    """The decimal mark that the cells show; None while they are all whole numbers."""
    points = commas = 0
    doubtful = None
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = bool(_POINT(cell)), bool(_COMMA(cell))
            points, commas = points + (point > comma), commas + (comma > point)
            if point and comma and "," not in (doubtful or ""):
                doubtful = cell
    if points or commas:
        return "." if points >= commas else ","
    if doubtful and delimiter != "," and ("," in doubtful or delimiter == ";"):
        raise InputError(
            f"{name}: {doubtful!r} may have a decimal mark or a thousands separator. "
            f"Say which is the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
        )
    return "." if doubtful else None


def trimmed(cells: Any, options: ReadOptions) -> Any:
    """Text cells without padding, and null where they are missing."""
    cells = pc.utf8_trim(cells, PADDING)
    return pc.if_else(pc.is_in(cells, pa.array(missing_markers(options), cells.type)), None, cells)


def count_numbers(cells: Any, options: ReadOptions) -> tuple[int, int]:
    """How many text cells are numbers or amounts, and how many are words."""
    cells = trimmed(cells, options)
    numbers = pc.sum(pc.match_substring_regex(cells, f"{_EITHER}|{_AMOUNT}"), min_count=0).as_py()
    return numbers, len(cells) - cells.null_count - numbers


def count_booleans(cells: Any) -> int:
    """How many text cells say True or False."""
    found = pc.is_in(pc.utf8_trim(cells, PADDING), pa.array(TRUE + FALSE, cells.type))
    return int(pc.sum(found, min_count=0).as_py())


def _from_booleans(cells: Any, column: str, place: Callable[[int], str]) -> Array:
    """Trimmed cells as 1 and 0."""
    ones = np.asarray(pc.is_in(cells, pa.array([*TRUE, "1", "1.0"], cells.type)))
    zeros = np.asarray(pc.is_in(cells, pa.array([*FALSE, "0", "0.0"], cells.type)))
    missing = np.asarray(cells.is_null())
    if len(others := np.flatnonzero(~(ones | zeros | missing))):
        row = int(others[0])
        cell = cells[row].as_py()
        raise InputError(
            f"{place(row)}, column {column!r}: {cell[:60]!r} is not True or False. {_advice(cell, column)}"
        )
    return np.where(missing, np.nan, ones)


def _advice(cell: str, column: str) -> str:
    """What to do about a cell that is no value of its column."""
    drop = f"leave the column out with {option('drop', [column])}"
    if is_amount(cell):
        return f"Remove the currency or percent signs, or {drop}."
    return f"Correct it, take it as missing with {option('missing', [cell[:60]])}, or {drop}."


def to_numbers(
    cells: Any, column: str, place: Callable[[int], str], options: ReadOptions, decimal: str | None = None
) -> Array:
    """Text cells as floats, with NaN for what is missing. The first that is no number is an error.

    A column that mostly says True or False gives 1 and 0.
    """
    cells, decimal = trimmed(cells, options), decimal or options.decimal or "."
    if (row := pc.index(pc.match_substring_regex(cells, _PATTERNS[decimal]), False).as_py()) >= 0:
        if 2 * count_booleans(cells) >= len(cells) - cells.null_count:
            return _from_booleans(cells, column, place)
        cell = cells[row].as_py()
        advice = _advice(cell, column)
        found, words = count_numbers(cells, options)
        if words > found:
            advice = f"Leave the column out with {option('drop', [column])}. {CATEGORY_ADVICE}"
        if is_number(cell):
            other = option("decimal", "," if decimal == "." else ".")
            advice = f"Other numbers have the decimal mark {decimal!r}. Correct it, or use {other}."
        raise InputError(f"{place(row)}, column {column!r}: {cell[:60]!r} is not a number. {advice}")
    cells = pc.replace_substring_regex(cells, f"[{',' if decimal == '.' else '.'}{_GROUPS}+]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, "−", "-"), ",", ".")
    values = np.asarray(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))
    for row in np.flatnonzero(is_huge(values) & np.isfinite(values)).tolist():
        if (cell := cells[row].as_py()).lstrip("-").isdecimal() and Decimal(cell) != Decimal(values[row]):
            raise InputError(f"{place(row)}, column {column!r}: {cell[:60]}. {integer_advice(column)}")
    return values


def integer_advice(column: str) -> str:
    return f"{INTEGER_ADVICE} If they are ids, {option('id_column', column)} keeps them exactly."


def plain_numbers(cells: Any, column: str, place: Callable[[int], str], options: ReadOptions) -> Array:
    """As `to_numbers` with a decimal point, and quicker for cells that a program wrote."""
    with contextlib.suppress(pa.ArrowInvalid):
        values = np.asarray(pc.cast(cells, pa.float64()))
        if not is_huge(values).any():
            return values
    return to_numbers(cells, column, place, options, ".")


def is_huge(values: Array) -> Array:
    return np.asarray(np.abs(values) >= EXACT_INTEGERS)


def refuse_amounts(cells: Any, column: str, place: Callable[[int], str], options: ReadOptions) -> None:
    """Amounts such as $12.50 are not to be left out as text."""
    present = trimmed(cells, options).drop_null()
    if 2 * pc.sum(pc.match_substring_regex(present, _AMOUNT), min_count=0).as_py() > len(present):
        to_numbers(cells, column, place, options)


def refuse_stray_word(cells: Any, column: str, place: Callable[[int], str], options: ReadOptions) -> None:
    """A text column of a typed table is left out, unless it is amounts, or numbers that a stray word turned to text."""
    numbers, words = count_numbers(cells, options)
    if numbers > words and (words or pc.any(pc.match_substring_regex(trimmed(cells, options), _AMOUNT)).as_py()):
        to_numbers(cells, column, place, options)
