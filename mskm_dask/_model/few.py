"""Results for no rows, and labels for a few, without the set-up of a pass: a service asks for one row at a time."""

from typing import Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._kernels.results import label_few
from mskm_dask._kernels.tiles import padded
from mskm_dask._runtime.chunk import Cleaner, frozen
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da, is_dask
from mskm_dask._types.model import Model
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import EXACT_INTEGERS, Source

_FEW = 8


def has_no_rows(X: Any) -> bool:
    shape: Any = getattr(X, "shape", (0,) if isinstance(X, list) and not X else ())
    return len(shape) in (1, 2) and isinstance(shape[0], int) and shape[0] == 0 and not hasattr(X, "dims")


def for_no_rows(X: Any, model: Model, dtype: Any, *columns: int) -> Any:
    """An empty result. A frame may have other columns beside the features, and vectors that show no width."""
    shape: Any = getattr(X, "shape", ())
    d = model.centers.shape[1]
    if len(shape) == 2 and shape[1] != d and not hasattr(X, "columns"):
        raise InputError(f"X has {shape[1]} features, but MultiSwapKMeans is expecting {d} features as input.")
    empty = np.empty((0, *columns), dtype)
    return da.from_array(empty) if is_dask(X) else empty


def plain_source(X: Any, names: tuple[str, ...] | None) -> Source | None:
    """Of a few rows of a pandas frame that has just the fitted columns, all numbers. Reading any frame takes longer."""
    if type(X).__name__ != "DataFrame" or not type(X).__module__.startswith("pandas") or len(X) > _FEW:
        return None
    if X.columns.tolist() != list(names or range(X.shape[1])):
        return None
    rows = X.to_numpy()
    plain = rows.dtype.kind in "fiu" and rows.size and np.abs(rows, dtype=float).max() < EXACT_INTEGERS
    return Source(rows, feature_names=names, in_memory=True) if plain else None


def few_labels(source: Source, centers: Any, scaling: Scaling, *, omit: bool) -> Array | None:
    """None if it takes a pass: for more rows, for near ties, and for whatever needs an error message."""
    plain = isinstance(centers, np.ndarray) and centers.dtype in (np.float32, np.float64) and centers.size
    if not (plain and source.in_memory and source.n_rows <= (2 if source.sparse else _FEW) and source.weights is None):
        return None
    if not centers.shape[1:] == scaling.offset.shape == (source.n_features,):
        return None
    clean = Cleaner(source.name, source.feature_names, source.dtype, omit, scaling.offset if scaling.unit else None)
    chunk = clean(source.rows, None, 0)
    labels = np.empty(len(chunk.rows), np.int32)
    rows = chunk.rows if scaling.kind == "none" and not scaling.unit else scaling.apply(chunk.rows)
    sure = label_few(padded(rows), frozen(centers, centers.dtype), scaling.unit, labels)
    return chunk.spread(labels, -1) if sure else None
