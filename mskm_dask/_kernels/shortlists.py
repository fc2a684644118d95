"""A few likely centres for each row, so that a pass can skip the others.

`lists` has a line of PLACES centres for each row. While a tile is scored, `ranks` holds its lists as
wide vectors: for each place, the scores and then the centres.
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.jit import inline
from mskm_dask._kernels.simd import TILE32, if_less, like, load, load8, opaque, store, total
from mskm_dask._kernels.tiles import add_square, minimum, scaled_octet
from mskm_dask._types import Array

PLACES = 4  # eight gave the same costs, more slowly


def new_ranks() -> Array:
    return np.empty((PLACES, 2, TILE32), np.float32)


@inline
def clear_ranks(ranks: Array) -> None:
    for at in range(0, ranks.size, 2 * TILE32):
        store(ranks, at, like(load(ranks, 0), np.inf))
        store(ranks, at + TILE32, like(load(ranks, 0), 0))


@inline
def rank(score: Any, center: Any, ranks: Array) -> None:
    """Insert a centre into each row's sorted list."""
    for at in range(0, ranks.size, 2 * TILE32):
        held, holder = load(ranks, at), load(ranks, at + TILE32)
        store(ranks, at, minimum(score, held))
        store(ranks, at + TILE32, if_less(score, held, center, holder))
        score, center = if_less(score, held, held, score), if_less(score, held, holder, center)


@inline
def rank_best_of_four(s0: Any, s1: Any, s2: Any, s3: Any, first: int, ranks: Array) -> None:
    """A quarter of the work of ranking each. Among many centres, two good ones are seldom numbered so close."""
    low, low_center = minimum(s1, s0), if_less(s1, s0, like(s0, first + 1), like(s0, first))
    high, high_center = minimum(s3, s2), if_less(s3, s2, like(s0, first + 3), like(s0, first + 2))
    rank(minimum(high, low), if_less(high, low, high_center, low_center), ranks)


@inline
def store_lists(ranks: Array, guesses: Array, first: int, count: int, lists: Array) -> None:
    """Where rounding left the nearest centre in doubt, the ranking is no better: that row's list starts with −1."""
    for r in range(count):
        lists[first + r, 0] = np.int32(guesses[r])
        for place in range(1, PLACES):
            lists[first + r, place] = np.int32(ranks[place, 1, r])


@inline
def nearest_listed(rows: Array, affine: Array, i: int, centers: Array, lists: Array) -> Any:
    """The nearest of row i's four centres, by exact distances; −1 if it must be compared with all."""
    width = centers.shape[1]
    a, b, c, d = lists[i, 0], lists[i, 1], lists[i, 2], lists[i, 3]
    if a < 0:
        return a
    to_a = to_b = to_c = to_d = like(load8(affine, 0), 0)
    j = 0
    while j < width:
        x = scaled_octet(rows, affine, i, j)
        to_a = add_square(x, load8(centers, a * width + j), to_a)
        to_b = add_square(x, load8(centers, b * width + j), to_b)
        to_c = add_square(x, load8(centers, c * width + j), to_c)
        to_d = add_square(x, load8(centers, d * width + j), to_d)
        j = opaque(j + 8)
    best, label = total(to_a), a
    for distance, center in ((total(to_b), b), (total(to_c), c), (total(to_d), d)):
        if distance < best:
            best, label = distance, center
    return label
