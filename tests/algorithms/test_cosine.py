import numpy as np
import pytest
from scipy.spatial.distance import cdist

import mskm_dask
from mskm_dask import MultiSwapKMeans
from tests import oracle

RNG = np.random.default_rng(0)
X = oracle.blobs(900, 6, 4) * 10 ** RNG.uniform(-3, 3, (900, 1))
WEIGHTS = RNG.random(900) + 0.1


def cosine_cost(X, centers, weights=1):
    return (cdist(X, centers, "cosine").min(axis=1) * weights).sum()


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("method", ["lookahead", "greedy", "exhaustive", "approx-centers", "none"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_method_ends_at_the_mean_directions(method, dtype):
    rows, model = X.astype(dtype), MultiSwapKMeans(4, method=method, n_steps=5, tol=0, metric="cosine", random_state=1)
    centers = model.fit(rows, sample_weight=WEIGHTS).cluster_centers_
    distances = cdist(rows, centers, "cosine")
    sums = [WEIGHTS[model.labels_ == c] @ unit(X)[model.labels_ == c] for c in range(4)]
    np.testing.assert_allclose(centers, unit(np.array(sums)), atol=1e-6)
    np.testing.assert_array_equal(model.labels_, distances.argmin(axis=1))
    np.testing.assert_allclose(model.transform(rows), distances, rtol=1e-6)
    assert model.inertia_ == pytest.approx(WEIGHTS @ distances.min(axis=1), rel=1e-10)
    assert model.score(rows, sample_weight=WEIGHTS) == pytest.approx(-model.inertia_, rel=1e-12)


@pytest.mark.parametrize("method", ["lookahead", "greedy", "exhaustive", "approx-centers"])
def test_a_search_reports_the_cost_of_its_unit_centres(method):
    result = mskm_dask.local_search(X, X[:5], method=method, n_steps=4, metric="cosine", random_state=0)
    assert result.history[0] == pytest.approx(cosine_cost(X, X[:5]))
    assert result.cost == pytest.approx(cosine_cost(X, result.centers))
    assert result.cost < result.history[0]
    np.testing.assert_allclose(np.linalg.norm(result.centers, axis=1), 1)


def test_the_other_functions_see_directions_alone():
    options = {"sample_weight": WEIGHTS, "metric": "cosine"}
    for length in (1e-200, 1, 1e200):
        assert mskm_dask.cost(X * length, X[:5] * length, **options) == pytest.approx(cosine_cost(X, X[:5], WEIGHTS))
    result = mskm_dask.lloyd(X, X[:5], **options)
    assert result.cost == pytest.approx(cosine_cost(X, result.centers, WEIGHTS))
    centers, indices = mskm_dask.kmeans_plusplus(X, 5, random_state=0, **options)
    np.testing.assert_allclose(centers, unit(X[indices]))
    np.testing.assert_array_equal(
        indices, mskm_dask.kmeans_plusplus(unit(X), 5, random_state=0, sample_weight=WEIGHTS)[1]
    )
    drawn = mskm_dask.d2_sample(X, X[:5], 20, random_state=0, **options)[1]
    expected = mskm_dask.d2_sample(unit(X), unit(X[:5]), 20, random_state=0, sample_weight=WEIGHTS)[1]
    np.testing.assert_array_equal(drawn, expected)
    assert mskm_dask.choose_k(X, range(2, 7), metric="cosine", random_state=0).suggested_k == 4


def test_rows_are_scaled_first():
    rows = oracle.blobs(900, 6, 4) * [1, 10, 100, 1, 1, 1] + 500
    model = MultiSwapKMeans(4, scaling="standard", metric="cosine", random_state=0).fit(rows)
    scaled, centers = ((values - rows.mean(axis=0)) / rows.std(axis=0) for values in (rows, model.cluster_centers_))
    np.testing.assert_allclose(np.linalg.norm(centers, axis=1), 1)
    np.testing.assert_array_equal(model.predict(rows), cdist(scaled, centers, "cosine").argmin(axis=1))
    assert model.inertia_ == pytest.approx(cosine_cost(scaled, centers))


@pytest.mark.parametrize(("scaling", "value"), [(None, 0), ("minmax", -100)])
def test_a_row_without_direction_is_missing(scaling, value):
    rows, model = oracle.blobs(), MultiSwapKMeans(3, scaling=scaling, metric="cosine", random_state=0)
    rows[5], rows[6, :3] = value, value
    with pytest.raises(ValueError, match=r"row 5 .* is all zeros.*nan_policy"):
        model.fit(rows)
    model.set_params(nan_policy="omit").fit(rows)
    assert model.n_omitted_ == 1
    assert np.flatnonzero(model.labels_ < 0).tolist() == np.flatnonzero(model.predict(rows) < 0).tolist() == [5]
    assert np.isnan(model.transform(rows)[5]).all()


def test_rows_that_cancel_still_get_a_unit_centre():
    model = MultiSwapKMeans(1, metric="cosine").fit([[0.0, 2], [0, -3]])
    assert np.linalg.norm(model.cluster_centers_) == pytest.approx(1)
    assert model.inertia_ == pytest.approx(2)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="Row 0 of centers is all zeros"):
        mskm_dask.cost(X, np.zeros((1, 6)), metric="cosine")
    with pytest.raises(ValueError, match="Did you mean 'cosine'"):
        mskm_dask.cost(X, X[:1], metric="cos")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_multiples_of_a_row_are_duplicates(dtype):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(6, 5))[np.arange(300) % 6] * (1 + 9 * rng.random((300, 1)))
    with pytest.warns(UserWarning, match=r"clusters \(6\).*duplicate"):
        assert MultiSwapKMeans(9, metric="cosine", random_state=0).fit(rows.astype(dtype)).n_iter_ < 10
