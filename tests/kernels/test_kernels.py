from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mskm_dask import MultiSwapKMeans, cost, lloyd
from tests import oracle


def assert_exact(X, centers, weights=None):
    model = MultiSwapKMeans(len(centers), method="none", init=centers, max_iter=0).fit(X, sample_weight=weights)
    distances = oracle.squared(X, model.cluster_centers_)
    np.testing.assert_allclose(distances[np.arange(len(X)), model.labels_], distances.min(axis=1), rtol=1e-12)
    assert cost(X, centers, sample_weight=weights) == pytest.approx(oracle.cost(X, centers, weights), rel=1e-12, abs=0)
    np.testing.assert_allclose(model.transform(X), np.sqrt(distances), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Number of distinct")
@given(
    n=st.integers(1, 200),
    d=st.integers(1, 35),
    k=st.integers(1, 20),
    dtype=st.sampled_from(["f4", "f8"]),
    offset=st.sampled_from([0, 1e3, 1e6]),
    scale=st.sampled_from([1e-25, 1, 1e19, 1e30]),
    seed=st.integers(0, 99),
)
def test_any_shape_and_magnitude_is_exact(n, d, k, dtype, offset, scale, seed):
    rng = np.random.default_rng(seed)
    X, centers = (scale * (offset + rng.normal(size=(rows, d))) for rows in (n, min(k, n)))
    assert_exact(X.astype(dtype), centers, rng.random(n) + 0.1)


def test_columns_nine_orders_of_magnitude_apart():
    X = (oracle.blobs(2000, 10) * np.logspace(-4, 5, 10)).astype("f4")
    assert_exact(X, X[:30])


def test_near_ties_far_from_the_origin():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 5)) + rng.choice([-1e7, 1e7], (3000, 1))
    assert_exact(X, np.concatenate([X[:10], X[:10] + 1e-7]))


def test_tiny_cost_does_not_cancel_to_zero():
    X = np.array([[-1.0001], [-0.9999], [0.9999], [1.0001]], "f4")
    result = lloyd(X, X[[0, 3]])
    assert result.cost == pytest.approx(oracle.cost(X, result.centers), rel=1e-9)
    assert result.cost == pytest.approx(4e-8, rel=0.01)


def test_processes_share_a_cold_cache_and_say_that_they_compile(spawn, tmp_path):
    script = """
import numpy as np
from mskm_dask._kernels.columns import checksum
print(checksum(np.ones((1, 1), "u4"), np.arange(1)))
"""
    start = partial(spawn, "-c", script, env={"NUMBA_CACHE_DIR": str(tmp_path / "cold")})
    outputs = [process.communicate()[0] for process in [start() for _ in range(3)]]
    (warm,) = start().communicate()[0].splitlines()
    assert [output.splitlines()[-1] for output in outputs] == [warm] * 3
    assert max(output.count("Compiling kernels") for output in outputs) == 1
    assert len(list(tmp_path.glob("cold/**/*.nbc"))) == 1
