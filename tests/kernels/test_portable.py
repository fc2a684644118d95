"""The portable arithmetic agrees with NumPy's, up to rounding."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from mskm_dask._kernels import portable
from mskm_dask._types.sparse import SparseRows

rng = np.random.default_rng(0)
SIZES = np.concatenate(
    [10 ** rng.uniform(-320, 308, 3000), 10 ** rng.uniform(-3, 3, 9000), 1 + rng.normal(0, 1e-6, 99)]
)
ARGUMENTS = np.concatenate([SIZES, -SIZES, [0, 1, -1, np.inf, -np.inf, np.nan, 709.78, 709.79, -745, -746]])


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_elementary_functions(name):
    function = getattr(portable, name)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(ARGUMENTS)
    found = function(ARGUMENTS)
    np.testing.assert_allclose(found, expected, rtol=7e-16, atol=1e-323)
    np.testing.assert_array_equal([function(x) for x in ARGUMENTS[::-7]], found[::-7])
    np.testing.assert_array_equal([function(x) for x in ARGUMENTS[-10:]], found[-10:])


def test_powers_are_rounded_once():
    assert [portable.power(*pair) for pair in [(4, 0.5), (2, -30), (0, 0), (0, 2), (27, 1)]] == [2, 2**-30, 1, 0, 27]
    exponents = rng.integers(0, 200, (9, 3))
    exact = [[float(Fraction(0.9) ** int(n)) for n in line] for line in exponents]
    np.testing.assert_array_equal(portable.power(0.9, exponents), exact)
    assert portable.power(1.7, 0.3) == pytest.approx(1.7**0.3, rel=3e-16)


@pytest.mark.parametrize(("draw", "law"), [(portable.normal, "norm"), (portable.exponential, "expon")])
def test_draws_follow_their_distribution(draw, law):
    assert scipy.stats.kstest(draw(np.random.default_rng(0), 20_000), law).pvalue > 0.01
    assert [len(draw(rng, size)) for size in range(9)] == list(range(9))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("d", [0, 1, 8, 21])
def test_dense_products(d, dtype):
    left, right = rng.integers(-99, 99, (2, 5, d)).astype(dtype)
    np.testing.assert_array_equal(portable.row_dots(left, right), (left * right).sum(axis=1))
    np.testing.assert_array_equal(portable.row_dots(left, right[0]), left @ right[0])
    np.testing.assert_array_equal(portable.row_squares(left.T), (left**2).sum(axis=0))
    np.testing.assert_array_equal(portable.matmul(left, right.T), left @ right.T)
    np.testing.assert_array_equal(portable.matmul(left[0], right.T), right @ left[0])
    assert portable.dot(left[0], right[0]) == left[0] @ right[0]
    assert portable.norm(left[0]) == math.sqrt(left[0] @ left[0])


@pytest.mark.parametrize("density", [0, 0.002, 0.3])
def test_sparse_products(density):
    matrix = scipy.sparse.random_array((20, 300), density=density, rng=0)
    rows, dense = SparseRows.of(matrix), matrix.toarray()
    np.testing.assert_allclose(portable.sparse_dots(rows, np.arange(300)), dense @ np.arange(300))
    np.testing.assert_allclose(portable.sparse_gram(rows), dense @ dense.T)
