"""What every input becomes: a table of rows that can be read a slice at a time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._types.names import distinct
from mskm_dask._types.sparse import is_sparse

MAX_FEATURES, MAX_SPARSE_FEATURES = 100_000, 2**24
_DENSE_ENOUGH = 0.1  # the share of values that are not zero from which the dense kernels win
EXACT_INTEGERS = 2**53
INTEGER_ADVICE = "Integers beyond 2**53 lose precision as floats: subtract an offset, or leave the column out."
ASKED = DROPPED, NOT_CHOSEN, WEIGHTS, IDS, LABEL = ("dropped", "not chosen", "the weights", "the ids", "the label")
_TUTORIAL = 'as "Categories and gaps" in docs/tutorial.md shows'
NAN_ADVICE = (
    'Input contains NaN; `nan_policy="omit"` leaves out rows with missing values. To keep those rows, fill the gaps '
    f"first with scikit-learn's SimpleImputer, {_TUTORIAL}."
)
CATEGORY_ADVICE = f"To cluster on categories, encode them first with scikit-learn's OneHotEncoder, {_TUTORIAL}."
_MAY_BE_CATEGORIES = ("text", "text or dates", "nominal")  # among the reasons to leave a column out
_NARROW = ("float16", "bfloat16", "int8", "uint8")


def bfloat16() -> np.dtype[Any]:
    import ml_dtypes  # only when needed: it takes most of a second

    dtype: np.dtype[Any] = np.dtype(ml_dtypes.bfloat16)
    return dtype


def is_bfloat16(dtype: np.dtype[Any]) -> bool:
    """NumPy gives it the kind of raw bytes."""
    return dtype.kind == "V" and dtype.name == "bfloat16"


def is_float(dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "f" or is_bfloat16(dtype)


def is_real(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biu" or is_float(dtype)


def common_dtype(dtypes: Iterable[Any]) -> np.dtype[Any]:
    """The type that holds them all, in this machine's byte order. NumPy finds none for bfloat16 and most others."""
    kinds = set(map(np.dtype, dtypes))
    if kinds and all(map(is_bfloat16, kinds)):
        return bfloat16()
    return np.result_type(*(np.float32 if is_bfloat16(kind) else kind for kind in kinds))


def stays_sparse(entries: float, shape: Sequence[int]) -> bool:
    return shape[1] > MAX_FEATURES or entries < _DENSE_ENOUGH * shape[0] * shape[1]


@dataclass(frozen=True)
class Grid:
    """The dimensions and coordinates that the rows of an xarray object were flattened from, in C order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: Any


@dataclass(frozen=True)
class RowNames:
    """What tells a source's rows apart, without the rows themselves."""

    grid: Grid | None = None
    ids: Any = None
    id_name: str | None = None

    def free_dim(self, name: str) -> str:
        """This name for a further dimension of results, numbered if the grid has it already."""
        if self.grid is None:
            return name
        return distinct([*dict.fromkeys(map(str, (*self.grid.dims, *self.grid.coords))), name])[-1]

    def arrange(self, values: Any, name: str, *trailing: str) -> Any:
        """Results by row as a DataArray, if the rows came from a grid."""
        if (grid := self.grid) is None:
            return values
        import xarray as xr

        return xr.DataArray(values.reshape(*grid.shape, *values.shape[1:]), grid.coords, (*grid.dims, *trailing), name)


@dataclass(frozen=True)
class Source:
    """`rows`, `weights` and `ids` are Dask arrays, or anything with `shape`, `dtype` and slices of rows."""

    rows: Any
    name: str = "X"
    feature_names: tuple[str, ...] | None = None
    weights: Any = None
    ids: Any = None
    id_name: str | None = None
    grid: Grid | None = None
    lazy: bool = False  # whether results by row are handed back as Dask arrays
    row_chunks: tuple[int, ...] | None = None  # of a Dask input, for those results to line up with
    in_memory: bool = False  # whether the rows live in this process, out of a worker's reach
    left_out: dict[str, str] = field(default_factory=dict)  # column -> reason
    warnings: tuple[str, ...] = ()
    first_missing: str | None = None  # the place in a converted file of its first missing value
    feature_dim: str | None = None  # the dimension of an xarray object that held the features
    estimated_entries: float | None = None  # of a Dask array with sparse blocks
    used: Any = None  # if only these columns of sparse rows count, since no row uses the others

    @property
    def n_rows(self) -> int:
        return int(self.rows.shape[0])

    @property
    def n_features(self) -> int:
        return int(self.rows.shape[1] if self.used is None else len(self.used))

    @property
    def entries(self) -> float | None:
        """About how many values are stored, if the rows come as a sparse matrix."""
        return self.rows.nnz if is_sparse(self.rows) else self.estimated_entries

    @property
    def sparse(self) -> bool:
        """Whether passes take the rows as sparse ones."""
        return self.entries is not None and stays_sparse(self.entries, self.rows.shape)

    @property
    def row_entries(self) -> int | None:
        """Of a sparse row, on average."""
        return math.ceil((self.entries or 1) / self.n_rows) if self.sparse else None

    def row_bytes(self, dtype: np.dtype[Any]) -> int:
        entries = self.row_entries
        return self.n_features * dtype.itemsize if entries is None else 8 + entries * (4 + dtype.itemsize)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The narrowest kernel type that holds the values."""
        return np.dtype(np.float32 if np.can_cast(self.rows.dtype, np.float32) else np.float64)

    @property
    def result_dtype(self) -> np.dtype[Any]:
        """The type of centres and distances. As in scikit-learn, integers give float64."""
        return self.dtype if is_float(self.rows.dtype) else np.dtype(np.float64)

    @property
    def kept_dtype(self) -> np.dtype[Any]:
        """The type that rows are held in: their own if it is a narrow one, in this machine's byte order."""
        own: np.dtype[Any] = self.rows.dtype
        own = own if own.isnative else own.newbyteorder("=")
        return own if own.itemsize < 4 and own.name in _NARROW and not self.sparse else self.dtype

    @property
    def row_names(self) -> RowNames:
        return RowNames(self.grid, self.ids, self.id_name)

    def notices(self) -> list[str]:
        """What a library caller is warned of: doubts, and columns left out that they did not ask to."""
        unasked = {name: why for name, why in self.left_out.items() if why not in ASKED}
        if not unasked:
            return list(self.warnings)
        return [*self.warnings, f"{self.name}: left out {describe(unasked)}.{self.category_advice()}"]

    def category_advice(self) -> str:
        """Text beside a vector column is what the vectors stand for, and no category."""
        has_vectors = any(name.endswith("[0]") for name in self.feature_names or ())
        return "" if has_vectors else category_advice(self.left_out)


def describe(left_out: Mapping[str, str], most: int = 12) -> str:
    listed = ", ".join(f"{name} ({reason})" for name, reason in list(left_out.items())[:most])
    return listed + (f" and {len(left_out) - most} more" if len(left_out) > most else "")


def category_advice(left_out: Mapping[str, str]) -> str:
    """A sentence to append, if a column that was left out may hold categories."""
    return f" {CATEGORY_ADVICE}" if any(reason in _MAY_BE_CATEGORIES for reason in left_out.values()) else ""


def check_width(n_features: int, name: str, *, sparse: bool = False) -> None:
    if n_features > (limit := MAX_SPARSE_FEATURES if sparse else MAX_FEATURES):
        raise InputError(f"{name} has {n_features:,} features; the limit is {limit:,}.")


def check_table(source: Source) -> Source:
    """Refuse what is not a table of real numbers, in the words that scikit-learn's users know."""
    name, shape, dtype = source.name, tuple(source.rows.shape), source.rows.dtype
    if len(shape) != 2:
        advice = "Reshape your data with reshape(-1, 1) if it has a single feature."
        if len(shape) > 2:
            advice = "Reshape your data to (rows, features), or name its dimensions in xarray, NetCDF or zarr."
        raise InputError(f"Expected a 2-D array, but {name} has the shape {shape}. {advice}")
    if not is_real(dtype):
        cause = "Complex data not supported" if dtype.kind == "c" else "It must hold numbers"
        raise InputError(f"{name} has the type {dtype}. {cause}.")
    for count, unit in zip(shape, ("sample(s)", "feature(s)"), strict=True):
        if count == 0:
            raise InputError(f"{name} is empty: 0 {unit} (shape={shape}) while a minimum of 1 is required.")
    check_width(shape[1], name, sparse=source.entries is not None)
    return source
