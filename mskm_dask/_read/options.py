"""How to read an input, and which of its columns play which part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from mskm_dask._checks import one_of
from mskm_dask._read.formats import READERS

Column = str | int
if TYPE_CHECKING:
    Format = str
else:
    Format = Literal[tuple(READERS)]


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
    fitted_dim: str | None = None  # a model's feature dimension, which is the default if the data has it
    fitted_width: int = 0  # a model's number of features, which a file of hashed ones may not reach
    dry_run: bool = False  # write nothing; the rows of a table that was not converted yet are then zeros

    def __post_init__(self) -> None:
        if self.format is not None:
            one_of("format", self.format, list(READERS))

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


USER_OPTIONS = [
    name for name in ReadOptions.__dataclass_fields__ if name not in ("match", "fitted_dim", "fitted_width", "dry_run")
]
