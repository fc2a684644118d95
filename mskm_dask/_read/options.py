"""How to read an input, and which of its columns play which part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from mskm_dask._errors import InputError, nearest_hint
from mskm_dask._types.source import DROPPED, IDS, NOT_CHOSEN, WEIGHTS, check_width, describe

Column = str | int
Format = Literal["text", "libsvm", "arff", "parquet", "npy", "zarr", "netcdf"]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `open_data`, and the keys under `data:` in a config, which take their types from here.

    docs/inputs.md describes them.
    """

    columns: Sequence[Column] | None = None
    drop: Sequence[Column] = ()
    weight_column: Column | None = None
    id_column: Column | None = None
    missing: Sequence[str | float] = ()
    variable: str | None = None
    feature_dim: str | None = None
    format: Format | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    skip_rows: int = 0
    encoding: str | None = None
    storage_options: Mapping[str, object] | None = None
    cache_dir: str | None = None
    # Not for users:
    match: Sequence[str] | None = None  # a model's features, which replace `columns` if the data has names
    dry_run: bool = False  # write nothing; the rows of a table that was not converted yet are then zeros

    @property
    def touches_columns(self) -> bool:
        single = (self.columns, self.weight_column, self.id_column, self.match)
        return bool(self.drop or self.missing) or any(option is not None for option in single)

    @property
    def missing_numbers(self) -> list[float]:
        numbers = []
        for marker in self.missing:
            try:
                numbers.append(float(marker))
            except ValueError:
                continue
        return numbers


USER_OPTIONS = [name for name in ReadOptions.__dataclass_fields__ if name not in ("match", "dry_run")]


@dataclass(frozen=True)
class Selection:
    """Column positions by part, and the names of those left out, with the reason."""

    features: list[int]
    weight: int | None
    id: int | None
    left_out: dict[str, str]


def select(
    where: str, names: Sequence[str], unfit: Mapping[int, str], options: ReadOptions, *, named: bool = True
) -> Selection:
    """Apply the column options. `unfit` has the columns that are no features unless asked for by name."""
    positions = {name: i for i, name in enumerate(names)}
    if named and options.match:
        if lacking := [name for name in options.match if name not in positions]:
            raise InputError(
                f"{where} lacks columns that the model was fitted on: {lacking[:10]}. It has {list(names[:10])}."
            )
        identifier = options.id_column if options.id_column in positions else None
        options = replace(options, columns=options.match, drop=(), weight_column=None, id_column=identifier)

    def find(column: Column, key: str) -> list[int]:
        if isinstance(column, int):
            if not -len(names) <= column < len(names):
                raise InputError(f"{key}: {where} has columns 0 to {len(names) - 1}, and no column {column}.")
            return [column % len(names)]
        if column in positions:
            return [positions[column]]
        start, colon, stop = column.partition(":")
        if colon and all(end.removeprefix("-").isdecimal() or not end for end in (start, stop)):
            return list(range(len(names)))[int(start) if start else None : int(stop) if stop else None]
        raise InputError(f"{key}: {where} has no column {column!r}.{nearest_hint(column, names[:2000])}")

    def find_one(column: Column | None, key: str) -> int | None:
        if column is None:
            return None
        if len(found := find(column, key)) != 1:
            raise InputError(f"{key}: {column!r} must name exactly one column of {where}.")
        return found[0]

    weight, id_ = find_one(options.weight_column, "weight_column"), find_one(options.id_column, "id_column")
    reasons = dict(unfit) if options.columns is None else {}
    reasons |= {i: DROPPED for column in options.drop for i in find(column, "drop")}
    reasons |= {i: part for i, part in ((weight, WEIGHTS), (id_, IDS)) if i is not None}
    wanted = range(len(names)) if options.columns is None else [i for c in options.columns for i in find(c, "columns")]
    features = [i for i in dict.fromkeys(wanted) if i not in reasons]
    left_out = {names[i]: reasons.get(i, NOT_CHOSEN) for i in sorted(set(range(len(names))) - set(features))}
    if not features:
        raise InputError(f"{where} has no numeric column to cluster. Left out: {describe(left_out)}.")
    check_width(len(features), where)
    return Selection(features, weight, id_, left_out)
