"""Arithmetic that gives the same bits on every processor and system, for whatever steers a search.

np.einsum and BLAS add in an order that depends on the processor, SciPy's sparse products fuse their multiplications
on Arm, and each libm rounds exp, log and pow in its own way. These take their place. NumPy's elementwise arithmetic,
sqrt, sum, cumsum and bincount, and a Generator's random, integers, choice and permutation, are portable as they are.
"""

import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mskm_dask._kernels import elementary
from mskm_dask._kernels.jit import kernel
from mskm_dask._kernels.simd import fma, like, load8, load8_part, total, widen
from mskm_dask._types import Array
from mskm_dask._types.sparse import SparseRows

_EXP, _EXPM1, _LOG, _LOG1P = range(4)


def _fixed(values: Any, dtype: Any = np.float64) -> Array:
    """Contiguous and read-only, so that a kernel is compiled for one kind of array only."""
    view: Array = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


@kernel
def _apply(which: int, values: Array, out: Array) -> None:
    for i, x in enumerate(values):
        if which == _EXP:
            out[i] = elementary.exp(x)
        elif which == _EXPM1:
            out[i] = elementary.expm1(x)
        elif which == _LOG:
            out[i] = elementary.log(x)
        else:
            out[i] = elementary.log1p(x)


def _elementwise(function: Callable[[float], float], which: int, x: Any) -> Any:
    """A float for a number, and a float64 array for an array."""
    if np.ndim(x) == 0:
        return function(float(x))
    out = np.empty(np.shape(x))
    _apply(which, _fixed(x).reshape(-1), out.reshape(-1))
    return out


def exp(x: Any) -> Any:
    return _elementwise(elementary.exp, _EXP, x)


def expm1(x: Any) -> Any:
    return _elementwise(elementary.expm1, _EXPM1, x)


def log(x: Any) -> Any:
    return _elementwise(elementary.log, _LOG, x)


def log1p(x: Any) -> Any:
    return _elementwise(elementary.log1p, _LOG1P, x)


def power(base: float, exponent: Any) -> Any:
    """A number to the power of another, or of each of an array with few distinct values.

    It is rounded from 30 digits, so that a result that a float can hold is exact. That takes tens of microseconds.
    """
    if np.ndim(exponent):
        distinct, places = np.unique(exponent, return_inverse=True)
        return np.array([power(base, value) for value in distinct])[places]
    if exponent == 0:
        return 1.0
    context = decimal.Context(prec=30, rounding=decimal.ROUND_HALF_EVEN, traps=[])
    return float(context.power(context.create_decimal(float(base)), context.create_decimal(float(exponent))))


def exponential(rng: np.random.Generator, size: int) -> Array:
    """Draws from the standard exponential distribution."""
    return np.asarray(-log1p(-rng.random(size)))


def normal(rng: np.random.Generator, size: int) -> Array:
    """Draws from the standard normal distribution, by Marsaglia's polar method."""
    drawn = np.empty(0)
    while len(drawn) < size:
        points = 2 * rng.random((size - len(drawn), 2)) - 1
        squares = np.square(points).sum(axis=1)
        inside = (squares > 0) & (squares < 1)
        stretch = np.sqrt(-2 * log(squares[inside]) / squares[inside])
        drawn = np.append(drawn, points[inside] * stretch[:, None])
    return drawn[:size]


@kernel
def _row_dots(left: Array, right: Array, right_stride: int, out: Array) -> None:
    d = left.shape[1]
    whole = d // 8 * 8
    for i in range(len(left)):
        x = widen(load8_part(left, i * d + whole, d - whole))
        y = widen(load8_part(right, i * right_stride + whole, d - whole))
        sums = fma(x, y, like(x, 0))
        for j in range(0, whole, 8):
            sums = fma(widen(load8(left, i * d + j)), widen(load8(right, i * right_stride + j)), sums)
        out[i] = total(sums)


def row_dots(left: Array, right: Array) -> Array:
    """Each row's dot product with the same row of `right`, or with `right` if that is a vector. In float64."""
    if left.ndim != 2 or right.shape not in (left.shape, left.shape[1:]):
        raise ValueError(f"Rows of shape {left.shape} have no dot products with {right.shape}.")
    dtype = np.float32 if left.dtype == right.dtype == np.float32 else np.float64
    stride = left.shape[1] if right.ndim == 2 else 0
    out = np.empty(len(left))
    _row_dots(_fixed(left, dtype), _fixed(right, dtype).reshape(-1), stride, out)
    return out


def row_squares(rows: Array) -> Array:
    """Each row's squared length, in float64."""
    return row_dots(rows, rows)


def dot(left: Array, right: Array) -> float:
    """The dot product of two vectors."""
    return float(np.multiply(left, right, dtype=np.float64).sum())


def norm(vector: Array) -> float:
    return math.sqrt(dot(vector, vector))


@kernel
def _add_products(left: Array, right: Array, out: Array) -> None:
    for i in range(len(left)):
        for j in range(len(right)):
            factor = left[i, j]
            for column in range(right.shape[1]):
                out[i, column] += factor * right[j, column]


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` in float64, for a vector or a matrix times a matrix. It is for small work: BLAS is far faster."""
    if right.ndim != 2 or left.shape[-1] != len(right):
        raise ValueError(f"Shapes {left.shape} and {right.shape} have no matrix product.")
    rows = np.atleast_2d(left)
    out = np.zeros((len(rows), right.shape[1]))
    _add_products(_fixed(rows), _fixed(right), out)
    return out.reshape(*left.shape[:-1], right.shape[1])


def sparse_dots(rows: SparseRows, vector: Array) -> Array:
    """`rows @ vector`."""
    products = np.multiply(rows.data, vector[rows.indices], dtype=np.float64)
    row_numbers = rows.by_entry(np.arange(len(rows)))
    return np.bincount(row_numbers, products, len(rows)).astype(np.float64, copy=False)


@kernel
def _add_outer_products(starts: Array, rows: Array, values: Array, out: Array) -> None:
    """Add each column's products to the upper triangle, and then mirror it. The rows of a column are in order."""
    for column in range(len(starts) - 1):
        stop = starts[column + 1]
        for a in range(starts[column], stop):
            line = out[rows[a]]
            for b in range(a, stop):
                line[rows[b]] += values[a] * values[b]
    for i in range(len(out)):
        for j in range(i):
            out[i, j] = out[j, i]


def sparse_gram(rows: SparseRows) -> Array:
    """`rows @ rows.T`, dense and in float64."""
    columns = rows.narrowed(rows.used_columns()).matrix().tocsc()
    out = np.zeros((len(rows), len(rows)))
    _add_outer_products(_fixed(columns.indptr, np.int64), _fixed(columns.indices, np.uint32), _fixed(columns.data), out)
    return out
