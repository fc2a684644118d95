"""First centres that come from the caller: an array, or a function of the rows."""

from typing import Any

import numpy as np

from mskm_dask._fit.settings import Settings
from mskm_dask._model.centers import read_centers
from mskm_dask._passes.draws import earliest, subkey, weight_rate
from mskm_dask._passes.points import SourcePoints
from mskm_dask._types import Array

_SAMPLE_VALUES = 2**23


def given_centers(data: SourcePoints, settings: Settings) -> dict[int, Array]:
    """The centres of each start, by its key, in the data's own units. Empty if the seeding is ours."""
    init = settings.init
    if isinstance(init, str):
        return {}
    if settings.init_is_array:
        return {key: settings.start_centers(init, data.n_features) for _, key in settings.starts}
    rows = _rows_for_function(data, settings)
    by_key = {}
    for k, key in settings.starts:
        returned = init(rows, k, random_state=np.random.RandomState(key % 2**32))
        centers = read_centers("init", returned).for_features(data.source.feature_names)
        by_key[key] = settings.start_centers(centers, data.n_features, k)
    return by_key


def _rows_for_function(data: SourcePoints, settings: Settings) -> Any:
    """A copy that the function may change: of all rows if they are in memory and whole, else of a sample in order."""
    source = data.source
    if source.in_memory and not settings.omit:
        rows = np.asarray(source.rows) if source.entries is None else source.rows.matrix()
        return rows.astype(source.result_dtype)
    row_values = (source.row_entries or source.n_features) + 4
    size = max(16 * settings.ks[-1], _SAMPLE_VALUES // row_values)
    drawn = earliest(data, weight_rate, subkey(settings.seed, "init"), size)
    rows = drawn.rows[drawn.positions.argsort(kind="stable")].astype(source.result_dtype, copy=False)
    return rows.matrix() if source.sparse else rows
