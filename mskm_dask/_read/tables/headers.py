"""Whether a first line of numbers names the columns, as years, months and bins do, or is a row like the others."""

import enum
import re
from collections.abc import Sequence

import numpy as np

from mskm_dask._read.tables.numbers import is_number
from mskm_dask._types import Array

_ENOUGH_ROWS = 10  # to show what the rows of a file are like
_MOST_CELLS = 20_000
_PERIOD = re.compile(r"(1[89]\d\d|20\d\d|2100)((0[1-9]|1[0-2])([0-3]\d)?|\.0)?")  # 1990, 199012 or 19901231


class Verdict(enum.IntEnum):
    """From the least evidence of a header to the most."""

    DATA = 0
    LIKELY_DATA = 1  # read as data, with a warning
    UNCLEAR = 2  # refused until the user says which
    LIKELY_HEADER = 3  # read as a header, with a warning
    HEADER = 4


def _value(cell: str) -> float:
    """NaN for what is no plain number."""
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        return np.nan
    return value if abs(value) < 1e100 else np.nan


def _significant_digits(cell: str) -> int:
    return len(re.sub(r"[eE].*|\D", "", cell).strip("0"))


def are_periods(cells: Sequence[str]) -> bool:
    """Whether the numbers among the cells are several years, months or days, each of them once."""
    found = list(filter(is_number, cells))
    return len(set(found)) == len(found) > 1 and all(map(_PERIOD.fullmatch, found))


def _in_order(values: Array) -> Array:
    """For each row, whether it only rises or only falls."""
    steps = np.diff(values, axis=1)
    return np.asarray((steps > 0).all(axis=1) | (steps < 0).all(axis=1))


def _evenly_spaced(values: Array) -> Array:
    """For each row, whether it has one step throughout."""
    steps = np.diff(values, axis=1)
    return np.asarray(np.isclose(steps, steps[:, :1], rtol=1e-3, atol=0).all(axis=1) & (steps != 0).all(axis=1))


def _only_first(has_trait: Sequence[bool] | Array, share: float = 0.1) -> bool:
    """Whether the first row has a trait that at most this share of the others have."""
    return bool(has_trait[0] and np.mean(has_trait[1:]) <= share)


def _lies_apart(values: Array) -> bool:
    """Whether most numbers of the first row lie well outside the range of their columns."""
    low = np.fmin.reduce(values[1:])
    high = np.fmax.reduce(values[1:])
    margin = (high - low) / 2
    outside = (values[0] < low - margin) | (values[0] > high + margin)
    return bool(outside.mean() > 0.5)


def _judge_numbers(cells: list[list[str]]) -> Verdict:
    """By the numeric columns alone. Each trait counts only where the rows below lack it."""
    values = np.array([[_value(cell) for cell in row] for row in cells])
    width = values.shape[1]
    if len(set(values[0])) < width or np.isnan(values[0]).any():
        return Verdict.DATA
    enough_rows = len(cells) > _ENOUGH_ROWS
    whole = [not any("." in cell or "," in cell for cell in row) for row in cells]
    other_notation = enough_rows and _only_first(whole, share=0)
    far_off = enough_rows and _lies_apart(values)
    stands_out = other_notation or far_off
    in_order = _in_order(values)
    periods = _only_first([all(map(_PERIOD.fullmatch, row)) for row in cells])
    even = width >= 3 and _only_first(_evenly_spaced(values))
    shuffled_range = width >= 6 and _only_first(_evenly_spaced(np.sort(values)))  # such as July to June
    counts_from_0 = np.array_equal(values[0], np.arange(width))

    if counts_from_0 and width >= 2 and other_notation:  # the names that pandas makes up
        return Verdict.HEADER
    if periods and width >= 2 and (stands_out or (width >= 3 and in_order[0])):
        return Verdict.UNCLEAR
    if width >= 3 and in_order[0] and stands_out:
        return Verdict.UNCLEAR
    if enough_rows and even and (width >= 5 or counts_from_0 or values[0, 0] >= 100):
        return Verdict.UNCLEAR
    if enough_rows and (shuffled_range or (width >= 8 and _only_first(in_order, share=0))):
        return Verdict.UNCLEAR

    if periods and (width >= 2 or stands_out):
        return Verdict.LIKELY_DATA
    if whole[0] and width >= 2 and stands_out:
        return Verdict.LIKELY_DATA
    if width >= 3 and len(cells) > 2 and _only_first(whole, share=0):
        return Verdict.LIKELY_DATA
    if even and (enough_rows or width >= 5):
        return Verdict.LIKELY_DATA
    if enough_rows and width >= 3 and in_order[0]:
        digits = [max(map(_significant_digits, row)) for row in cells]
        if digits[0] < min(digits[1:]) or (width >= 5 and _only_first(in_order, share=0.02)):
            return Verdict.LIKELY_DATA
    return Verdict.DATA


def _spelling(cell: str) -> tuple[bool, bool, bool]:
    return any(map(str.isdigit, cell)), any(map(str.isupper, cell)), any(map(str.islower, cell))


def _has_heading(column: Sequence[str]) -> bool:
    """Whether a column of labels starts with a cell unlike all others: an empty one, or `country` above `Peru`."""
    first, *others = column
    if not all(others) or any(map(str.isdigit, first)):
        return False
    return not first or (len(others) >= _ENOUGH_ROWS and _spelling(first) not in map(_spelling, others))


def judge(rows: Sequence[list[str]], numeric: Sequence[int]) -> Verdict:
    """What the first of the rows is. They have one length, and `numeric` are the columns that hold numbers."""
    first = rows[0]
    columns = [j for j in numeric if is_number(first[j])]
    if not columns:
        return Verdict.DATA
    if not first[0] and first[1:] == [str(j) for j in range(len(first) - 1)] and len(first) > 2:
        return Verdict.HEADER  # as pandas writes an array, with its index
    if len(rows) < 2:
        return Verdict.UNCLEAR if are_periods(first) else Verdict.DATA
    rows = rows[: max(2 * _ENOUGH_ROWS, _MOST_CELLS // len(columns))]
    verdict = _judge_numbers([[row[j] for j in columns] for row in rows])
    distinct = len({first[j] for j in columns}) == len(columns) > 1
    if verdict < Verdict.LIKELY_HEADER and distinct and _has_heading([row[0] for row in rows]):
        return Verdict(verdict + 1)
    return verdict
