import dask
import numpy as np
import pytest
from sklearn.cluster import KMeans

from mskm_dask import MultiSwapKMeans
from mskm_dask._algorithms.sample import Sample, draw_sample
from mskm_dask._kernels.anneal import pull_centers
from mskm_dask._kernels.tiles import padded
from mskm_dask._passes.points import Points
from mskm_dask._search.dense.anneal import anneal
from mskm_dask._types.scaling import Scaling
from tests import oracle

CLOUD = np.random.default_rng(0).normal(size=(8000, 3))


def annealed(X, centers, weights=None, metric="euclidean", deadline=np.inf):
    weights = np.ones(len(X)) if weights is None else weights
    points = Points.of_rows(X, weights, Scaling.identity(X.shape[1], metric))
    return anneal(points, centers.astype(float), 8 * len(X), deadline, 0)


@pytest.mark.parametrize("unit", [False, True])
def test_each_row_pulls_the_centre_that_was_nearest_before_its_batch(unit):
    rng = np.random.default_rng(0)
    rows = padded(rng.normal(size=(192, 11))).astype("f4")
    shares = rng.random(192).astype("f4") / 4
    longest = np.float32([9, 9, 0.1, 9, 0, 9, 9, 9])
    found = rows[:8] / np.linalg.norm(rows[:8], axis=1, keepdims=True)
    expected = found.astype(float)
    for batch in np.split(np.arange(192), 3):
        distances = np.sqrt(oracle.squared(rows[batch], expected))
        for i, c, distance in zip(batch, distances.argmin(axis=1), distances.min(axis=1), strict=True):
            expected[c] += min(shares[i], longest[c] / distance) * (rows[i] - expected[c])
            expected[c] /= np.linalg.norm(expected[c]) if unit else 1
    pull_centers(rows, shares, 11, longest, unit, found)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(("dtype", "size", "offset"), [("f4", 1, 0), ("f4", 1e-20, 0), ("f8", 1, 1e12)])
def test_sorted_weighted_rows_end_as_cheap_as_after_lloyd(dtype, size, offset):
    X = CLOUD[np.argsort(CLOUD[:, 0])]
    weights = np.where(X[:, 1] > 0, 5.0, 1.0)
    start = CLOUD[:10]
    lloyd = KMeans(10, init=start, n_init=1).fit(X, sample_weight=weights).inertia_
    found = annealed((size * X + offset).astype(dtype), size * start + offset, weights)
    assert oracle.cost(X, (found - offset) / size, weights) < 1.02 * lloyd < 0.8 * oracle.cost(X, start, weights)


def test_a_fill_value_keeps_its_centre_and_spoils_no_other():
    X = CLOUD.astype("f4")
    plain = oracle.cost(X, annealed(X, X[:9]))
    X[9, 1] = np.finfo("f4").min
    found = annealed(X, X[:10])
    np.testing.assert_array_equal(found[9], X[9])
    assert oracle.cost(X, found) < 1.02 * plain


def test_directions_stay_at_unit_length():
    unit = CLOUD / np.linalg.norm(CLOUD, axis=1, keepdims=True)
    found = annealed(CLOUD, unit[:6], metric="cosine")
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1)
    octahedron = np.r_[np.eye(3), -np.eye(3)]
    assert oracle.cost(unit, found) < 1.02 * oracle.cost(unit, octahedron)


def test_threads_change_no_bit_and_a_deadline_leaves_the_start():
    found = set()
    for threads in (1, 3):
        with dask.config.set(num_workers=threads):
            found.add(annealed(CLOUD, CLOUD[:7]).tobytes())
    assert len(found) == 1
    np.testing.assert_array_equal(annealed(CLOUD, CLOUD[:7], deadline=0), CLOUD[:7])


def test_far_rows_that_the_first_sample_lacks_get_a_centre(monkeypatch):
    X = oracle.blobs(20_000, 3, 5)
    X[7] = 1e4
    monkeypatch.setattr("mskm_dask._search.driver_sample.draw_sample", draw_sample_without_row_7)
    model = MultiSwapKMeans(6, effort="low", max_iter=1, random_state=0).fit(X)
    assert model.inertia_ < 1.01 * KMeans(5, n_init=3, random_state=0).fit(np.delete(X, 7, axis=0)).inertia_


def draw_sample_without_row_7(*arguments):
    sample = draw_sample(*arguments)
    return Sample(sample.drawn.take(np.flatnonzero(sample.drawn.positions != 7)), sample.horizon)
