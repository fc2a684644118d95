"""Every index against brute force."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from mskm_dask._passes.index import RelabellingIndex, exact_index
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows


def squares_of(X, centers):
    return np.square(X[:, None].astype(float) - centers).sum(axis=2)


def chunk_of(X, sparse, weights=None):
    return Chunk(SparseRows.of(scipy.sparse.csr_array(X)) if sparse else X, weights)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    k=st.sampled_from([1, 2, 15, 17, 40, 300, 1030, 2070]),
    d=st.sampled_from([1, 3, 8, 33, 128]),
    m=st.sampled_from([1, 2, 4, 9, 17, 40]),
    sparse=st.booleans(),
    priced=st.booleans(),
    seed=st.integers(0, 99),
)
def test_the_cheapest_centres_are_in_order_with_ties_to_the_lower_number(k, d, m, sparse, priced, seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(-2, 3, (53, d)).astype(np.float32)  # small integers tie often, and exactly
    centers = rng.integers(-2, 3, (k, d)).astype(float)
    prices = rng.integers(-9, 9, k) * priced
    m = min(m, k)
    squares = squares_of(X, centers)
    expected = np.argsort(squares + prices, axis=1, kind="stable")[:, :m]
    found = exact_index(centers, sparse=sparse).cheapest(chunk_of(X, sparse), m, prices if priced else None)
    np.testing.assert_array_equal(found.labels, expected)
    np.testing.assert_array_equal(found.squares, np.take_along_axis(squares, expected, axis=1))


@pytest.mark.parametrize(("size", "offset", "far"), [(1, 1e7, 1), (1e-100, 0, 1), (1e100, 0, 1), (1, 0, 1e12)])
@pytest.mark.parametrize("m", [3, 17])
def test_the_cheapest_centres_are_exact_where_float32_sees_nothing(size, offset, far, m):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 5)) * size + offset
    centers = rng.normal(size=(90, 5)) * size + offset
    centers[::2] -= 2 * offset
    X[::7] *= far
    prices = rng.random(90) * size**2
    expected = np.argsort(squares_of(X, centers) + prices, axis=1)[:, :m]
    np.testing.assert_array_equal(exact_index(centers).cheapest(Chunk(X), m, prices).labels, expected)


class Alternating(RelabellingIndex):
    def labels(self, chunk):
        return np.arange(len(chunk.rows), dtype=np.int32) % 2


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("k", "d", "sparse"), [(5, 3, False), (256, 128, False), (5, 9, True)])
def test_other_labels_get_their_true_totals(k, d, sparse, metric):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, d))
    weights = rng.random(40)
    scaling = Scaling("standard", rng.normal(size=d), 1 + rng.random(d), metric)
    centers = scaling.apply(rng.normal(size=(k, d)))
    index = pickle.loads(pickle.dumps(Alternating(exact_index(centers, scaling, sparse=sparse))))
    totals, found = index.totals(chunk_of(X, sparse, weights), by_row=True)
    gaps = scaling.apply(X) - centers[np.arange(40) % 2]
    np.testing.assert_allclose(found.squares, np.square(gaps).sum(axis=1))
    np.testing.assert_allclose(totals.squares[1], weights[1::2] @ found.squares[1::2])
    np.testing.assert_allclose(index.residuals(totals)[:][1], weights[1::2] @ gaps[1::2])
