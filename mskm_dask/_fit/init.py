"""First centres that come from the caller: an array, or a function of the rows."""

from typing import Any

import numpy as np

from mskm_dask._fit.settings import Settings
from mskm_dask._passes.draws import earliest, subkey, weight_rate
from mskm_dask._passes.points import SourcePoints
from mskm_dask._types import Array

_SHOWN_VALUES = 2**23


def _rows_to_show(data: SourcePoints, settings: Settings) -> Any:
    """A copy that the function may change: of all rows if they are in memory and whole, else of a sample in order."""
    source = data.source
    if source.in_memory and not settings.omit:
        rows = np.asarray(source.rows) if source.entries is None else source.rows.matrix()
        return rows.astype(source.result_dtype)
    size = max(16 * settings.ks[-1], _SHOWN_VALUES // ((source.row_entries or source.n_features) + 4))
    drawn = earliest(data, weight_rate, subkey(settings.seed, "init"), size)
    rows = drawn.rows[drawn.positions.argsort()].astype(source.result_dtype, copy=False)
    return rows.matrix() if source.sparse else rows


def given_centers(data: SourcePoints, settings: Settings) -> dict[int, Array]:
    """By the key of their start, in the data's own units. Empty if the seeding is ours."""
    init, d = settings.init, data.n_features
    if isinstance(init, str):
        return {}
    if not callable(init):
        return {key: settings.start_centers(init, d) for _, key in settings.starts}
    rows = _rows_to_show(data, settings)
    return {
        key: settings.start_centers(init(rows, k, random_state=np.random.RandomState(key % 2**32)), d, k)
        for k, key in settings.starts
    }
