"""What is asked of finished centres: the rows nearest to each, and the nearest to a few rows."""

import numpy as np

from mskm_dask._kernels.jit import kernel
from mskm_dask._kernels.simd import fma, like, load8, load8_part, sub, total, widen
from mskm_dask._types import Array

_CLEAR = 1e-9  # a lead that no order of summing can undo


@kernel
def keep_nearest(labels: Array, squares: Array, places: Array, least: Array) -> None:
    """Each cluster's line of `least` gets its smallest squares in order, and `places` their rows."""
    last = least.shape[1] - 1
    bars = least[:, last].copy()
    for i in range(len(labels)):
        c, square = np.uint64(labels[i]), squares[i]
        if square < bars[c]:
            at = last
            while at > 0 and least[c, at - 1] > square:
                least[c, at], places[c, at] = least[c, at - 1], places[c, at - 1]
                at -= 1
            least[c, at], places[c, at] = square, i
            bars[c] = least[c, last]


@kernel
def label_few(rows: Array, centers: Array, unit: bool, labels: Array) -> bool:
    """Label padded, scaled rows with one read of the centres as they are. False if any label is in doubt."""
    (k, d), width = centers.shape, rows.shape[1]
    last, zero = width - 8, like(load8(rows, 0), 0)
    for i in range(len(rows)):
        best = second = np.inf
        for c in range(k):
            sums = lengths = zero
            for j in range(0, width, 8):
                center = widen(load8(centers, c * d + j) if j < last else load8_part(centers, c * d + j, d - j))
                row = load8(rows, i * width + j)
                if unit:
                    sums, lengths = fma(row, center, sums), fma(center, center, lengths)
                else:
                    sums = fma(sub(row, center), sub(row, center), sums)
            score = 2 - total(sums) / np.sqrt(total(lengths)) if unit else total(sums)
            if not score < np.inf or (unit and not 1e-200 < total(lengths) < 1e200):
                return False
            if score < best:
                best, second, labels[i] = score, best, c
            elif score < second:
                second = score
        if not second > best * (1 + _CLEAR) + 1e-200:
            return False
    return True
