import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from mskm_dask import MultiSwapKMeans
from tests import oracle

X = oracle.blobs(120, 3)
KINDS = {
    "array": lambda rows: rows,
    "frame": pd.DataFrame,
    "sparse": scipy.sparse.csr_array,
    "dask": lambda rows: da.from_array(rows, (50, -1)),
    "grid": lambda rows: xr.DataArray(rows.reshape(10, 12, 3), dims=("y", "rank", "band")),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_they_are_the_smallest_of_transform_in_the_kind_that_predict_gives(kind, metric):
    model = MultiSwapKMeans(6, method="none", metric=metric, scaling="standard", nan_policy="omit", random_state=0)
    table = model.fit(X).transform(X)
    holed = X.copy()
    holed[7, 1] = np.nan
    data = KINDS[kind](holed)
    distances, labels = model.nearest_centers(data, 4)
    assert type(distances) is type(labels) is type(model.predict(data))
    expected_labels = np.argsort(table)[:, :4]
    expected_labels[7] = -1
    table[7] = np.nan
    np.testing.assert_array_equal(np.asarray(labels).reshape(-1, 4), expected_labels)
    np.testing.assert_allclose(np.asarray(distances).reshape(-1, 4), np.sort(table)[:, :4], atol=1e-12)


def test_no_rows_and_impossible_numbers():
    model = MultiSwapKMeans(6, method="none").fit(X)
    assert [found.shape for found in model.nearest_centers(X[:0], 2)] == [(0, 2), (0, 2)]
    for m in (0, 7, 1.5, True):
        with pytest.raises(ValueError, match="m must be a whole number from 1 to 6"):
            model.nearest_centers(X, m)
