"""Column statistics and a checksum of a chunk."""

import numpy as np

from mskm_dask._kernels.arrivals import mix
from mskm_dask._kernels.jit import kernel
from mskm_dask._kernels.simd import add, fma, if_less, like, load8, mul, store, sub, widen
from mskm_dask._kernels.tiles import fetch_some, minimum, raw_octet
from mskm_dask._types import Array

_STRIP = 64  # rows that stay in the cache while their columns are swept


@kernel
def column_sums(rows: Array, weights: Array, pivot: Array, out: Array) -> None:
    """Update four padded lines over the rows of positive weight: min, max, Σw(x − pivot), Σw(x − pivot)²."""
    width = out.shape[1]
    for first in range(0, len(rows), _STRIP):
        ahead = (first + _STRIP) * rows.shape[1]
        for j in range(0, width, 8):
            low, high = load8(out, j), load8(out, width + j)
            sums, squares = load8(out, 2 * width + j), load8(out, 3 * width + j)
            for i in range(first, min(first + _STRIP, len(rows))):
                ahead = fetch_some(rows, ahead, 4)
                weight = weights[i] if len(weights) else 1.0
                if weight > 0:
                    x = widen(raw_octet(rows, i, j))
                    low, high = minimum(x, low), if_less(high, x, x, high)
                    difference = sub(x, load8(pivot, j))
                    weighted = mul(difference, like(x, weight))
                    sums, squares = add(sums, weighted), fma(weighted, difference, squares)
            store(out, j, low)
            store(out, width + j, high)
            store(out, 2 * width + j, sums)
            store(out, 3 * width + j, squares)


@kernel
def checksum(words: Array, positions: Array) -> int:
    """A hash of each row's 32-bit words and position, summed, so that chunks add up modulo 2⁶⁴."""
    result = np.uint64(0)
    for i in range(len(words)):
        state = mix(np.uint64(positions[i]))
        for j in range(words.shape[1]):
            state = (state ^ (state >> np.uint64(29)) ^ words[i, j]) * np.uint64(0x9E3779B97F4A7C15)
        result += mix(state)
    return result  # type: ignore[return-value]
