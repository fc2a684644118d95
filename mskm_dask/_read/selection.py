"""Which columns of a table play which part."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mskm_dask._errors import InputError, nearest_hint, option
from mskm_dask._read.options import Column, ReadOptions
from mskm_dask._types.names import distinct, position_or_name
from mskm_dask._types.source import DROPPED, IDS, NOT_CHOSEN, WEIGHTS, category_advice, check_width, describe

_ELEMENT = re.compile(r"(?s)(.*)\[(\d{1,9})\]")


class Vector(NamedTuple):
    """A column of lists of numbers, as its first rows show it."""

    width: int  # the usual one
    ragged: bool = False


@dataclass(frozen=True)
class Selection:
    """Column positions by part, and the names of those left out, with the reason."""

    features: list[int]
    widths: list[int | None]  # of each of those that holds vectors
    feature_names: list[str]  # the numbers of a vector `v` are v[0], v[1], …
    weight: int | None
    id: int | None
    left_out: dict[str, str]
    every_number: bool  # whether the features are simply the numeric columns, so that it matters which those are
    notices: tuple[str, ...] = ()


def _elements(name: str, width: int | None) -> Iterator[str]:
    return iter([name]) if width is None else (f"{name}[{i}]" for i in range(width))


def fitted_columns(features: Sequence[str], names: Sequence[str]) -> dict[str, int | None]:
    """A model's features as columns of a table with these names, each with its width if it holds vectors."""
    columns: dict[str, int | None] = {}
    present = set(names)
    for feature in features:
        element = None if feature in present else _ELEMENT.fullmatch(feature)
        if element and int(element[2]) == (columns.get(element[1]) or 0):
            columns[element[1]] = int(element[2]) + 1
        else:
            columns[feature] = None
    return columns


class _Finder:
    def __init__(self, where: str, names: Sequence[str]) -> None:
        self.where, self.names = where, names
        self.positions = {name: i for i, name in enumerate(names)}

    def find(self, column: Column, key: str) -> list[int]:
        where, names = self.where, self.names
        if isinstance(column, int):
            if -len(names) <= column < len(names):
                return [column % len(names)]
            if str(column) in self.positions:  # such as a year
                return [self.positions[str(column)]]
            raise InputError(f"{key}: {where} has columns 0 to {len(names) - 1}, and no column {column}.")
        if column in self.positions:
            return [self.positions[column]]
        start, colon, stop = column.partition(":")
        if colon and all(end.removeprefix("-").isdecimal() or not end for end in (start, stop)):
            return list(range(len(names)))[int(start) if start else None : int(stop) if stop else None]
        if inside := [i for i, name in enumerate(names) if (found := _ELEMENT.fullmatch(name)) and found[1] == column]:
            return inside  # a vector column that a row store or an opened source has spread out
        if "," in column and (parts := [part.strip() for part in column.split(",") if part.strip()]):  # a typed list
            return [i for part in parts for i in self.find(position_or_name(part), key)]
        raise InputError(f"{key}: {where} has no column {column!r}.{nearest_hint(column, names[:2000])}")

    def find_one(self, column: Column | None, key: str) -> int | None:
        if column is None:
            return None
        if len(found := self.find(column, key)) != 1:
            raise InputError(f"{key}: {column!r} must name exactly one column of {self.where}.")
        return found[0]


def _lone_vector(finder: _Finder, vectors: Mapping[int, Vector], scalars: int) -> int | None:
    """The vector column that outweighs the scalars, if there is one."""
    wide = [j for j, vector in vectors.items() if not vector.ragged and vector.width > scalars]
    wide = wide or ([] if scalars else list(vectors))  # all that is left, so that the error has the row that differs
    if len(wide) > 1:
        listed = ", ".join(f"{finder.names[j]!r} ({vectors[j].width} numbers)" for j in wide[:12])
        example = option("columns", [finder.names[wide[0]]])
        raise InputError(f"{finder.where} has several vector columns: {listed}. Choose, as in {example}.")
    return wide[0] if wide else None


def select(
    where: str,
    names: Sequence[str],
    unfit: Mapping[int, str],
    options: ReadOptions,
    *,
    named: bool = True,
    vectors: Mapping[int, Vector] | None = None,
    sparse: bool = False,
) -> Selection:
    """Apply the column options. `unfit` has the columns that are no features unless asked for by name."""
    finder, vectors = _Finder(where, names), dict(vectors or {})
    if named and options.match:
        fitted = fitted_columns(options.match, names)
        if lacking := [name for name in fitted if name not in finder.positions]:
            raise InputError(
                f"{where} lacks columns that the model was fitted on: {lacking[:10]}. It has {list(names[:10])}."
            )
        vectors = {finder.positions[name]: Vector(width) for name, width in fitted.items() if width}
        identifier = options.id_column if options.id_column in finder.positions else None
        options = replace(options, columns=list(fitted), drop=(), weight_column=None, id_column=identifier)
    elif options.match and isinstance(options.id_column, str) and options.id_column not in finder.positions:
        options = replace(options, id_column=None)  # the model's table had ids, and these bare numbers have none
    weight = finder.find_one(options.weight_column, "weight_column")
    id_ = finder.find_one(options.id_column, "id_column")
    asked = {i: DROPPED for column in options.drop for i in finder.find(column, "drop")}
    asked |= {i: part for i, part in ((weight, WEIGHTS), (id_, IDS)) if i is not None}
    reasons, lone, notices = asked, None, []
    if options.columns is None:
        wanted: Sequence[int] = range(len(names))
        scalars = [j for j in wanted if j not in unfit and j not in vectors and j not in (weight, id_)]
        scalars = scalars if set(scalars) - set(asked) else []
        lone = _lone_vector(finder, {j: vector for j, vector in vectors.items() if j not in asked}, len(scalars))
        lists = {j: "lists of unequal length" if v.ragged else f"lists of {v.width}" for j, v in vectors.items()}
        reasons = {**unfit, **lists, **dict.fromkeys(() if lone is None else scalars, "beside the vectors"), **asked}
        if lone is not None:
            del reasons[lone]
            if len(reasons) > len(asked):
                notices.append(
                    f"{where}: the features are the vector column {names[lone]!r} alone, with "
                    f"{vectors[lone].width} numbers. Choose others with `columns`."
                )
    else:
        wanted = [i for column in options.columns for i in finder.find(column, "columns")]
    features = [i for i in dict.fromkeys(wanted) if i not in reasons]
    left_out = {names[i]: reasons.get(i, NOT_CHOSEN) for i in sorted(set(range(len(names))) - set(features))}
    if not features:
        listed = f" Left out: {describe(left_out)}." if left_out else ""
        raise InputError(f"{where} has no numeric column to cluster.{listed}{category_advice(left_out)}")
    widths = [vectors[j].width if j in vectors else None for j in features]
    check_width(sum(width or 1 for width in widths), where, sparse=sparse)
    spread = distinct([name for j, width in zip(features, widths, strict=True) for name in _elements(names[j], width)])
    every_number = options.columns is None and lone is None
    return Selection(features, widths, spread, weight, id_, left_out, every_number, tuple(notices))
