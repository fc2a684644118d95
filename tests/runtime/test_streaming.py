"""Storage that is slow, that changes, or whose chunks are too large."""

import threading
import time
from pathlib import Path

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

from mskm_dask import MultiSwapKMeans, cost
from tests import oracle

X = oracle.blobs(200_000)


class Slow(oracle.Counted):
    """Notes how many reads are under way at once."""

    def __init__(self, X):
        super().__init__(X, 25_000)
        self.inside, self.most = set(), 0

    def __getitem__(self, index):
        self.inside.add(threading.get_ident())
        time.sleep(0.05)
        self.most = max(self.most, len(self.inside))
        self.inside.remove(threading.get_ident())
        return super().__getitem__(index)


@pytest.mark.parametrize(("scheduler", "overlaps"), [("threads", True), ("synchronous", False)])
def test_slow_storage_is_read_ahead_and_once(scheduler, overlaps):
    with dask.config.set(scheduler=scheduler, num_workers=1):
        assert cost(slow := Slow(X), X[:3]) == cost(oracle.Counted(X, 25_000), X[:3])
    assert (slow.most > 1, slow.reads) == (overlaps, 1)


def swap(array):
    array[150_000:150_002] = X[[150_001, 150_000]]


def spoil(array):
    array[7, 1] = np.nan


@pytest.mark.parametrize("change", [swap, spoil])
@pytest.mark.parametrize("wrap", [lambda stored: stored, lambda stored: da.from_zarr(stored) * 2])
def test_lazy_labels_and_save_notice_a_changed_source(change, wrap):
    stored = oracle.store("x.zarr", X, (25_000, 4))
    model = MultiSwapKMeans(3, method="none", max_iter=1, random_state=0).fit(wrap(stored))
    expected = model.labels_.compute()
    change(stored)
    for use in (model.labels_.compute, lambda: model.save("run", report=False)):
        with pytest.raises(ValueError, match="has changed since the fit"):
            use()
    assert not Path("run").exists()
    stored[:] = X
    np.testing.assert_array_equal(model.labels_, expected)


def test_a_chunk_beyond_the_budget_is_refused_unread():
    shape = (3_000_000, 4)
    stored = zarr.create_array("x.zarr", shape=shape, chunks=shape, dtype="f4", dimension_names=("row", "band"))
    Path("x.zarr/c/0").mkdir(parents=True)
    Path("x.zarr/c/0/0").write_bytes(b"this would not decode")
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("x", shape, "f4", chunks=shape, compression="gzip")
    with dask.config.set({"mskm.memory_limit": "50MB"}):
        for data in ("x.zarr", "x.h5", stored, xr.DataArray(da.from_zarr(stored) + 1)):
            with pytest.raises(ValueError, match=r"45\.78 MiB once decoded.*rechunk"):
                cost(data, X[:3])
    with pytest.raises(ValueError, match="corrupt"):
        cost(stored, X[:3])
