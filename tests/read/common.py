import numpy as np
import pytest

from mskm_dask import MultiSwapKMeans, open_data

GROUP = np.arange(60) % 3
X = (np.random.default_rng(0).integers(0, 16, (60, 8)) / 4 + 20 * GROUP[:, None]).astype("f4")  # exact in any float
NAMES = [f"c{j}" for j in range(8)]
IDS = [f"doc-{i}" for i in range(60)]


def values(source):
    """A source's rows as floats, with NaN for what is missing."""
    rows = source.rows[:]
    rows = rows.compute() if hasattr(rows, "compute") else rows
    return np.ma.filled(np.asanyarray(rows).astype(float), np.nan)


def assert_rows(data, expected=X, **options):
    source = open_data(data, **options)
    np.testing.assert_array_equal(values(source), np.asarray(expected, float))
    return source


def assert_refused(data, message, **options):
    with pytest.raises(ValueError, match=message):
        values(open_data(data, **options))


def fit(data, **parameters):
    return MultiSwapKMeans(3, method="none", random_state=0, **parameters).fit(data)
