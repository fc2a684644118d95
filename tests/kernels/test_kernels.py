import platform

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


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 targets")
@pytest.mark.parametrize(("cpu", "features", "tile"), [("generic", "", 8), ("haswell", "+avx,+avx2,+fma", 16)])
def test_other_vector_widths_give_the_same_answer(spawn, cpu, features, tile):
    script = f"""
import numpy as np
from mskm_dask import MultiSwapKMeans
from mskm_dask._kernels.simd import TILE32
from tests import oracle
from tests.kernels import test_kernels
assert TILE32 == {tile}
for dtype in "f4", "f8":
    X = oracle.blobs(333, 11).astype(dtype)
    test_kernels.assert_exact(X, X[:7])
np.save("centers.npy", MultiSwapKMeans(9, method="greedy", random_state=0).fit(X).cluster_centers_)
"""
    process = spawn("-c", script, env={"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features})
    output = process.communicate()[0]
    assert process.returncode == 0, output
    here = MultiSwapKMeans(9, method="greedy", random_state=0).fit(oracle.blobs(333, 11))
    np.testing.assert_allclose(np.load("centers.npy"), here.cluster_centers_, rtol=1e-12)


def test_processes_share_a_cold_cache(spawn, tmp_path):
    script = "import mskm_dask; print(mskm_dask.cost([[0.0], [3.0]], [[1.0]]))"
    processes = [spawn("-c", script, env={"NUMBA_CACHE_DIR": str(tmp_path / "cold")}) for _ in range(3)]
    assert [process.communicate()[0] for process in processes] == ["5.0\n"] * 3
    assert len(list(tmp_path.glob("cold/**/*assign*.nbc"))) == 1
