"""Merging clusters, from their centres and weights alone."""

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import like, load8, total
from mskm_dask._kernels.tiles import add_square
from mskm_dask._types import Array

_UNKNOWN = -1


@inline
def _find_partner(centers: Array, weights: Array, alive: Array, a: int, partners: Array, rises: Array) -> None:
    width = centers.shape[1]
    rises[a] = np.inf
    for b in range(len(centers)):
        if alive[b] and b != a:
            squares = like(load8(centers, 0), 0)
            for j in range(0, width, 8):
                squares = add_square(load8(centers, a * width + j), load8(centers, b * width + j), squares)
            rise = total(squares) * weights[a] * (weights[b] / (weights[a] + weights[b] + 1e-300))
            if not rise > rises[a]:  # also if it overflowed to NaN, so that a partner is always found
                partners[a], rises[a] = b, rise


@kernel
def merge_cheapest(centers: Array, weights: Array, count: int, alive: Array) -> None:
    """Merge the two clusters whose union raises the cost least (Ward, 1963), `count` times, in place.

    A union is never a cheaper partner than the better of its parts. So the rise of a cluster that lost its
    partner is still a lower bound, and it need not look again until that bound is the least of all.
    """
    partners, rises = np.full(len(centers), _UNKNOWN), np.zeros(len(centers))
    while count:
        a = -1
        for c in range(len(centers)):
            if alive[c] and (a < 0 or rises[c] < rises[a]):
                a = c
        if partners[a] == _UNKNOWN:
            _find_partner(centers, weights, alive, a, partners, rises)
            continue
        a, b = min(a, partners[a]), max(a, partners[a])
        share = weights[b] / (weights[a] + weights[b] + 1e-300)
        for j in range(centers.shape[1]):
            centers[a, j] += share * (centers[b, j] - centers[a, j])
        weights[a] += weights[b]
        alive[b], count = False, count - 1
        for c in range(len(centers)):
            if c == a or partners[c] == a or partners[c] == b:
                partners[c] = _UNKNOWN
