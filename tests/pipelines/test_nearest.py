import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mskm_dask import MultiSwapKMeans
from tests import oracle

X = oracle.blobs(200, 3)


@pytest.fixture
def expected(_own_folders):
    """The distances to the three nearest centres of a saved run, and their numbers."""
    model = MultiSwapKMeans(5, method="none", random_state=0).fit(X)
    model.save("run", report=False)
    pd.DataFrame(X, columns=list("abc")).assign(who=[f"r{i}" for i in range(200)]).to_csv("x.csv", index=False)
    distances = np.linalg.norm(X[:, None] - model.cluster_centers_, axis=2)
    return np.sort(distances)[:, :3], np.argsort(distances)[:, :3]


def test_the_nearest_centres_as_a_table(mskm, expected):
    mskm("predict", "run", "x.csv", "--nearest", 3, "--id-column", "who", "-o", "near.csv")
    table = pd.read_csv("near.csv")
    assert list(table) == ["who", "label_1", "label_2", "label_3", "distance_1", "distance_2", "distance_3"]
    np.testing.assert_allclose(table.iloc[:, 4:], expected[0])
    np.testing.assert_array_equal(table.iloc[:, 1:4], expected[1])


def test_the_nearest_centres_as_a_store(mskm, expected):
    mskm("predict", "run", "x.csv", "--nearest", 3, "--id-column", "who", "-o", "near.zarr")
    stored = xr.open_zarr("near.zarr")
    assert stored["labels"].dims == ("row", "rank")
    assert stored["ids"].values[7] == "r7"
    np.testing.assert_allclose(stored["distances"], expected[0])
    np.testing.assert_array_equal(stored["labels"], expected[1])


@pytest.mark.parametrize("m", [0, 6])
def test_an_impossible_number_of_centres_is_refused(mskm, expected, m):
    assert "--nearest must be from 1 to 5" in mskm("predict", "run", "x.csv", "--nearest", m, "-o", "n.csv", code=2)
