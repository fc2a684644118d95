"""Results for no rows, and labels for a few, without the set-up of a pass: a service asks for one row at a time."""

from typing import Any

import numpy as np

from mskm_dask._kernels.results import label_few
from mskm_dask._kernels.tiles import padded
from mskm_dask._model.apply import check_width
from mskm_dask._runtime.chunk import frozen
from mskm_dask._runtime.cleaning import Cleaner
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da, is_dask
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import EXACT_INTEGERS, Source

_FEW_ROWS = 8
_FEW_SPARSE_ROWS = 2  # they are made dense


def has_no_rows(X: Any) -> bool:
    """Whether X is an empty list, array or frame."""
    if isinstance(X, list):
        return not X
    shape: Any = getattr(X, "shape", ())
    return len(shape) in (1, 2) and isinstance(shape[0], int) and shape[0] == 0 and not hasattr(X, "dims")


def for_no_rows(X: Any, n_features: int, dtype: Any, *columns: int) -> Any:
    """An empty result. A frame may have other columns beside the features, and vectors that show no width."""
    shape: Any = getattr(X, "shape", ())
    if len(shape) == 2 and not hasattr(X, "columns"):
        check_width("X", shape[1], n_features)
    empty = np.empty((0, *columns), dtype)
    return da.from_array(empty) if is_dask(X) else empty


def source_of_small_frame(X: Any, names: tuple[str, ...] | None) -> Source | None:
    """Open a few rows of a pandas frame that has just the fitted columns, all numbers; None for anything else."""
    is_pandas = type(X).__name__ == "DataFrame" and type(X).__module__.startswith("pandas")
    if not is_pandas or len(X) > _FEW_ROWS:
        return None
    if X.columns.tolist() != list(names or range(X.shape[1])):
        return None
    rows = X.to_numpy()
    if rows.dtype.kind in "fiu" and rows.size and np.abs(rows, dtype=float).max() < EXACT_INTEGERS:
        return Source(rows, feature_names=names, in_memory=True)
    return None


def label_few_rows(source: Source, centers: Any, scaling: Scaling, *, omit: bool) -> Array | None:
    """The labels; or None if they take a pass: for more rows, near ties, and whatever needs an error message."""
    most_rows = _FEW_SPARSE_ROWS if source.sparse else _FEW_ROWS
    if not source.in_memory or source.n_rows > most_rows or source.weights is not None:
        return None
    if not isinstance(centers, np.ndarray) or centers.dtype not in (np.float32, np.float64) or not centers.size:
        return None
    if not centers.shape[1:] == scaling.offset.shape == (source.n_features,):
        return None
    clean = Cleaner(source.name, source.feature_names, source.dtype, omit, scaling.undefined_row)
    chunk = clean(source.rows, None, 0)
    rows = chunk.rows
    if scaling.kind != "none" or scaling.unit:
        rows = scaling.apply(rows)
    labels = np.empty(len(rows), np.int32)
    sure = label_few(padded(rows), frozen(centers, centers.dtype), scaling.unit, labels)
    return chunk.spread(labels, -1) if sure else None
