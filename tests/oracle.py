"""Plain NumPy versions of what the package computes, and data to try them on."""

import itertools
import json
from pathlib import Path

import numpy as np
import xarray as xr
import zarr


def squared(X, centers):
    return ((np.asarray(X, float)[:, None] - np.asarray(centers, float)) ** 2).sum(axis=2)


def cost(X, centers, weights=None):
    return float((squared(X, centers).min(axis=1) * (1 if weights is None else weights)).sum())


def greedy_step(X, centers, drawn, weights=None):
    kept = np.concatenate([centers, drawn])
    for _ in drawn:
        kept = min((np.delete(kept, i, axis=0) for i in range(len(kept))), key=lambda rest: cost(X, rest, weights))
    return kept if cost(X, kept, weights) < cost(X, centers, weights) else centers


def best_swap_cost(X, centers, drawn, weights=None):
    subsets = itertools.combinations(np.concatenate([centers, drawn]), len(centers))
    return min(cost(X, subset, weights) for subset in subsets)


def blobs(n=600, d=4, k=5, seed=0, spread=10):
    rng = np.random.default_rng(seed)
    return rng.normal(0, spread, (k, d))[rng.integers(k, size=n)] + rng.normal(size=(n, d))


def store(path, X, chunks, **options):
    array = zarr.create_array(path, shape=X.shape, dtype=X.dtype, chunks=chunks, **options)
    array[:] = X
    return array


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def result(folder):
    return xr.open_zarr(Path(folder, "result.zarr")).load()


def assert_same_run(a, b):
    xr.testing.assert_equal(result(a)[["labels", "centers"]], result(b)[["labels", "centers"]])
    assert summary(a)["cost"] == summary(b)["cost"]


class Counted:
    """A sliceable array that counts the rows read from it."""

    def __init__(self, X, rows=10_000):
        self.X, self.shape, self.dtype, self.chunks, self.slices = X, X.shape, X.dtype, (rows, X.shape[1]), []
        self.ndim = 2

    def __getitem__(self, index):
        self.slices.append(len(block := self.X[index]))
        return block

    @property
    def reads(self):
        return sum(self.slices) / len(self.X)
