"""Exponentials and logarithms of one float64, from operations that round alike on every system. Those of libm do not.

They are within two units in the last place. Kernels can call them; other code goes through `portable`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# ln 2 in two parts. The first has few bits, so that its product with any exponent is exact (Cody and Waite, 1980).
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_ROOT_HALF = math.sqrt(0.5)
_LARGEST_ARGUMENT = 709.782712893384  # whose exponential is finite
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(14, 1, -1))
_ATANH_SERIES = tuple(2 / n for n in range(23, 1, -2))


def _also_in_kernels(function: F) -> F:
    return cast(F, register_jitable(error_model="numpy")(function))


@_also_in_kernels
def _split_exponential(x: float) -> tuple[int, float]:
    """The k and the small p for which exp(x) = 2ᵏ (1 + p)."""
    k = math.floor(x / _LN2_HIGH + 0.5)
    rest = (x - k * _LN2_HIGH) - k * _LN2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    return k, rest + rest * rest * series


@_also_in_kernels
def exp(x: float) -> float:
    if x < -746:
        return 0.0
    if not x <= _LARGEST_ARGUMENT:
        return x + math.inf  # NaN stays NaN
    k, p = _split_exponential(x)
    return math.ldexp(1 + p, k)


@_also_in_kernels
def expm1(x: float) -> float:
    if not abs(x) < 36:
        return exp(x) - 1
    k, p = _split_exponential(x)
    if k == 0:
        return p
    scale = math.ldexp(1.0, k)
    return scale * p + (scale - 1)


@_also_in_kernels
def _log1p_near_zero(x: float) -> float:
    """log(1 + x) = 2 atanh(s) with s = x / (2 + x), arranged so that the leading term, x, is exact."""
    s = x / (2 + x)
    square = s * s
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = (series + coefficient) * square
    return x - s * (x - series)


@_also_in_kernels
def log(x: float) -> float:
    if x == 0:
        return -math.inf
    if not x > 0:
        return math.nan
    if x == math.inf:
        return x
    fraction, exponent = math.frexp(x)
    if fraction < _ROOT_HALF:
        fraction *= 2
        exponent -= 1
    return exponent * _LN2_HIGH + (_log1p_near_zero(fraction - 1) + exponent * _LN2_LOW)


@_also_in_kernels
def log1p(x: float) -> float:
    if -0.29 < x < 0.41:
        return _log1p_near_zero(x)
    rounded = 1 + x
    if not 0 < rounded < math.inf:
        return log(rounded)
    return log(rounded) + (x - (rounded - 1)) / rounded
