"""Dask frames as sources. The features, the weights and the ids of a partition come from one computation of it."""

from functools import partial
from typing import Any

import numpy as np
from dask.dataframe.dispatch import make_meta
from dask.delayed import delayed

from mskm_dask._errors import InputError
from mskm_dask._read.memory.arrays import joined_columns
from mskm_dask._read.memory.frames import Layout, ids_of, place_in_frame, rounding_in, values_of
from mskm_dask._read.memory.partitions import Piece, from_pieces
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables.columns import HEAD_ROWS
from mskm_dask._types import dask_private
from mskm_dask._types.source import Source, common_dtype

_WEIGHTS = "__sample_weight__"


def share_partitions(frame: Any, weights: Any) -> bool:
    return bool(frame.ndim == 2 and weights.ndim == 1 and dask_private.share_partitions(frame, weights))


def _piece(layout: Layout, roles: list[int | None], scalar_dtype: Any, part: Any, number: int) -> Piece:
    """`roles` are the places in `part` of the features, then the weights and the ids."""

    def place(row: int) -> str:
        return f"X, partition {number}, row {row} (counting from 0)"

    *features, weights, ids = (None if at is None else part.iloc[:, at] for at in roles)
    if ids is not None and not layout.rounding and rounding_in(ids):
        raise InputError(
            f"X, partition {number}: the ids have become floats there, which rounded them. pandas does that to "
            'integers with a gap: read the frame with dtype_backend="pyarrow", or pass the path of its files.'
        )
    values = layout.features(features, place)
    dtype = common_dtype(scalar_dtype if column.ndim == 1 else column.dtype for column in values)
    return Piece(
        joined_columns(values, dtype),
        None if weights is None else values_of(weights, None, str(weights.name), place, layout.options),
        None if ids is None else ids_of(ids),
    )


def from_dask_frame(frame: Any, options: ReadOptions, weights: Any = None) -> Source:
    """`weights` are a series that shares the frame's partitions."""
    frame = frame.to_frame(0) if frame.ndim == 1 else frame
    head = frame.partitions[0].compute().head(HEAD_ROWS)
    if head.dropna().empty and frame.npartitions > 1:
        some = frame.map_partitions(_first_rows, max(1, HEAD_ROWS // frame.npartitions), meta=make_meta(frame))
        head = some.compute()
    layout = Layout(head, options)
    chosen, weight = layout.chosen, layout.chosen.weight
    if weights is not None:
        frame, weight = frame.assign(**{_WEIGHTS: weights}), len(layout.names)
    roles = [*chosen.features, weight, chosen.id]
    places = {j: at for at, j in enumerate(dict.fromkeys(j for j in roles if j is not None))}
    scalars = [head.dtypes.iloc[j] for j, width in zip(chosen.features, chosen.widths, strict=True) if width is None]
    dtype = np.float32 if all(kind == np.float32 for kind in scalars) else np.float64
    convert = partial(_piece, layout, [None if j is None else places[j] for j in roles], dtype)
    pieces = [delayed(convert)(part, i) for i, part in enumerate(frame.iloc[:, list(places)].to_delayed())]
    arrays = from_pieces(pieces, options, keep=chosen.id is not None and not dask_private.is_steady(frame))
    features = layout.features([head.iloc[:, j] for j in chosen.features], place_in_frame)
    return layout.source(*arrays, features, lazy=True, row_chunks=arrays[0].chunks[0])


def _first_rows(part: Any, count: int) -> Any:
    """Those with the fewest missing cells."""
    return part.iloc[np.argsort(part.isna().sum(axis=1).to_numpy(), kind="stable")[:count]]
