"""Lazy labels and distances without the graph that leads to the data, for a pickle."""

import dataclasses

import numpy as np

from mskm_dask._runtime.scheduler import blocking_allowed
from mskm_dask._types.dask_arrays import da
from mskm_dask._types.model import ByRow
from mskm_dask._types.source import RowNames

_MOST_ROWS, _MOST_VALUES = 2**20, 2**26  # a pass of about a second, and a pickle of some megabytes


def detached(by_row: ByRow, names: RowNames, k: int, n_features: int) -> tuple[ByRow | None, RowNames]:
    """As values in the same chunks; or None, if they would take long or cannot be had any more."""
    labels = by_row.labels
    if labels.size > _MOST_ROWS or labels.size * n_features > _MOST_VALUES:
        return None, RowNames()
    try:
        with blocking_allowed():
            values, distances = da.compute(*by_row)
            ids = None if names.ids is None else np.asarray(names.ids[:])
            if grid := names.grid:
                grid = dataclasses.replace(grid, coords=grid.coords.to_dataset().compute().coords)
    except Exception:  # whatever became of the source, the model is still good
        return None, RowNames()
    labels = da.from_array(values.astype(np.min_scalar_type(-k)), labels.chunks).astype(labels.dtype)
    distances = None if distances is None else da.from_array(distances, labels.chunks, name=False)
    return ByRow(labels, distances), dataclasses.replace(names, ids=ids, grid=grid)
