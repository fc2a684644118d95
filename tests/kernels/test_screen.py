import ml_dtypes
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from mskm_dask import MultiSwapKMeans, cost, lloyd
from mskm_dask._kernels.panels import dot_error
from mskm_dask._kernels.screen import UNSURE
from mskm_dask._kernels.tiles import padded
from mskm_dask._passes.screen import Screen, quantised
from mskm_dask._passes.tiles import floats, scaled_tiles
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types.scaling import Scaling
from tests import oracle


def screened(X, centers):
    tiles = scaled_tiles(Chunk(X), Scaling.identity(X.shape[1]))
    return Screen(padded(centers), X.shape[1]).labels(next(tiles))


def assert_screened_exactly(X, centers):
    labels, distances = screened(X, centers), cdist(X, centers, "sqeuclidean")
    sure = labels != UNSURE
    np.testing.assert_allclose(distances[sure, labels[sure]], distances[sure].min(axis=1), rtol=1e-12)
    return sure.mean()


@given(
    n=st.integers(1, 200),
    d=st.integers(1, 70),
    k=st.integers(1, 32),
    dtype=st.sampled_from(["f4", "f8"]),
    offset=st.sampled_from([0, 1e3, 1e6]),
    scale=st.sampled_from([1e-25, 1, 1e30]),
    seed=st.integers(0, 99),
)
def test_any_shape_and_magnitude_is_labelled_exactly(n, d, k, dtype, offset, scale, seed):
    rng = np.random.default_rng(seed)
    X, centers = (scale * (offset + rng.normal(size=(rows, d))) for rows in (n, k))
    assert assert_screened_exactly(X.astype(dtype), centers) == 1


@given(tail=st.sampled_from([0, 3, 30]), gap=st.sampled_from([0, 1e-9, 1e-5, 1e-3]), seed=st.integers(0, 99))
def test_near_ties_and_heavy_tails_are_labelled_exactly_or_left_unsure(tail, gap, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 40)) * np.exp(tail * rng.normal(size=(400, 1)))
    centers = np.repeat(X[:50], 4, axis=0) * (1 + gap * rng.normal(size=(200, 40)))
    assert assert_screened_exactly(X, centers) > (0.9 if tail == 0 else 0)


@pytest.mark.parametrize("d", [8, 256, 4096])
def test_the_bound_holds_when_every_feature_rounds_the_same_way(d):
    rows = np.ones((300, d), "f4")
    rows[:, 0] = np.linspace(1, np.sqrt(d), 300)
    values, scales, _ = quantised(rows)
    whole, true = values.view(np.int16).astype(float), rows.astype(float) / scales[:, None]
    assert dot_error(d) / 2 < np.abs(whole @ whole.T - true @ true.T).max() < dot_error(d)


@pytest.mark.parametrize("apart", [0, 1e7], ids=["screened", "too tight for 16 bits"])
def test_a_lloyd_step_on_wide_rows_matches_numpy(apart):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(2500, 130)) + apart * rng.choice([-1, 1], (2500, 1)), rng.random(2500)
    distances = cdist(X, X[:300], "sqeuclidean")
    labels, result = distances.argmin(axis=1), lloyd(X, X[:300], max_iter=1, sample_weight=weights)
    means = [np.average(X[labels == c], axis=0, weights=weights[labels == c]) for c in range(300)]
    assert (screened(X, X[:300]) == UNSURE).any() == bool(apart)
    assert result.history[0] == pytest.approx(weights @ distances.min(axis=1), rel=1e-12)
    np.testing.assert_allclose(result.centers, means, rtol=1e-12, atol=1e-12)


NARROW = [np.float16, ml_dtypes.bfloat16, np.int8, np.uint8]


@pytest.mark.parametrize("dtype", NARROW)
def test_every_narrow_value_is_widened_exactly(dtype):
    values = np.arange(2**16).astype(f"u{np.dtype(dtype).itemsize}").view(dtype)
    with np.errstate(invalid="ignore"):
        values = values[np.isfinite(values)][1:, None]
    np.testing.assert_array_equal(floats(values), values.astype("f4"))


@pytest.mark.filterwarnings("ignore:The checkpoint")
@pytest.mark.parametrize("dtype", NARROW)
def test_narrow_rows_are_kept_narrow_and_fit_as_their_floats_do(dtype):
    X = np.abs(oracle.blobs(3000, 77)).astype(dtype)
    model = MultiSwapKMeans(5, scaling="standard", random_state=0, checkpoint=np.dtype(dtype).name)
    (fit, (ours,)), (other, (expected,)) = (model._run(rows, [5], None) for rows in (X, X.astype("f4")))
    np.testing.assert_allclose(ours.centers, expected.centers, atol=1e-9)
    assert fit.narrowing.scan.checksum == other.narrowing.scan.checksum
    assert all(fit.data.collect("view", lambda chunk: np.shares_memory(chunk.rows, X)))
    assert cost(X, X[:9]) == pytest.approx(oracle.cost(X, X[:9]), rel=1e-12)


@pytest.mark.parametrize("dtype", NARROW[:2])
@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (-np.nan, "NaN"), (np.inf, "inf"), (-np.inf, "inf")])
def test_narrow_floats_are_checked(dtype, value, message):
    X = oracle.blobs().astype(dtype)
    X[7, 2] = value
    with pytest.raises(ValueError, match=f"{message} at row 7, column 2"):
        cost(X, X[:3])
