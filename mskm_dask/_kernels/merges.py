"""Merging clusters, from their centres and weights alone."""

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import fma, like, load8, sub, total
from mskm_dask._types import Array


@inline
def _find_partner(centers: Array, weights: Array, alive: Array, a: int, partners: Array, rises: Array) -> None:
    width = centers.shape[1]
    rises[a] = np.inf
    for b in range(len(centers)):
        if alive[b] and b != a:
            squares = like(load8(centers, 0), 0)
            for j in range(0, width, 8):
                difference = sub(load8(centers, a * width + j), load8(centers, b * width + j))
                squares = fma(difference, difference, squares)
            rise = total(squares) * weights[a] * (weights[b] / (weights[a] + weights[b] + 1e-300))
            if rise <= rises[a]:
                partners[a], rises[a] = b, rise


@kernel
def merge_cheapest(centers: Array, weights: Array, count: int, alive: Array) -> None:
    """Merge the two clusters whose union raises the cost least (Ward, 1963), `count` times, in place.

    A union is never a cheaper partner than the better of its parts, so only those who had chosen one of
    the parts must look again.
    """
    partners, rises = np.zeros(len(centers), np.int64), np.empty(len(centers))
    for c in range(len(centers)):
        _find_partner(centers, weights, alive, c, partners, rises)
    for _ in range(count):
        a = -1
        for c in range(len(centers)):
            if alive[c] and (a < 0 or rises[c] < rises[a]):
                a = c
        a, b = min(a, partners[a]), max(a, partners[a])
        share = weights[b] / (weights[a] + weights[b] + 1e-300)
        for j in range(centers.shape[1]):
            centers[a, j] += share * (centers[b, j] - centers[a, j])
        weights[a] += weights[b]
        alive[b] = False
        for c in range(len(centers)):
            if alive[c] and (c == a or partners[c] == a or partners[c] == b):
                _find_partner(centers, weights, alive, c, partners, rises)
