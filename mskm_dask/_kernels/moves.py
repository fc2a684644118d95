"""Moving rows between clusters by Hartigan's rule, and adding them to the halves of their clusters.

Every term of a sum is first rounded to a grid so coarse that float64 adds without rounding. The sums are then the
same in any order, so a task may add up whichever rows it holds.
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.arrivals import uniform
from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import add, fma, like, load8, prefetch, store, sub, total, widen
from mskm_dask._types import Array

_CROWD = 8
WEIGHT, COST = -2, -1  # columns of the sums, after the weighted differences from the centre


@inline
def _measure(rows: Array, i: int, centers: Array, axes: Array, c: int) -> tuple[Any, Any]:
    """The squared distance from a centre, and the place along its axis."""
    width = rows.shape[1]
    squares = along = like(load8(rows, 0), 0)
    for j in range(0, width, 8):
        difference = sub(load8(rows, i * width + j), load8(centers, c * width + j))
        squares = fma(difference, difference, squares)
        along = fma(difference, load8(axes, c * width + j), along)
    return total(squares), total(along)


@inline
def _on_grid(value: float, shift: float) -> float:
    return (value + shift) - shift


@kernel
def move_rows(
    rows: Array,
    weights: Array,
    positions: Array,
    key: int,
    rivals: Array,
    prices: Array,
    centers: Array,
    axes: Array,
    cuts: Array,
    lightness: Array,
    curvature: float,
    shifts: Array,
    labels: Array,
    distances: Array,
    sums: Array,
) -> None:
    """`labels` come as clusters, or −1, and leave as halves: twice the cluster, plus one beyond its cut.

    Adding and then taking away one of the `shifts`, which are for
    differences, weights and costs, rounds a term to its grid.
    """
    n, width = rows.shape
    for i in range(n):
        following = width * labels[min(i + 1, n - 1)]
        for j in range(following, following + width, 16):
            prefetch(centers, j)
            prefetch(axes, j)
        c, rival, weight = labels[i], rivals[i], weights[i]
        distance, along, stay, share = np.float32(np.inf), np.float32(0), np.inf, 0.0
        if c >= 0:
            distance, along = _measure(rows, i, centers, axes, c)
            # Staying looks cheaper than it is, since the row has pulled its own centre towards itself.
            share = weight * lightness[c]
            stay = distance / (1 - share * (1 - curvature * distance)) if share < 0.999 else distance
        if c < 0 or (rival >= 0 and prices[i] < stay):
            rival = max(rival, 0)
            to_rival, along_rival = _measure(rows, i, centers, axes, rival)
            pull = weight * lightness[rival]
            gains = to_rival / (1 + pull * (1 - curvature * to_rival)) < stay
            # The rule holds for one move at a time. Where clusters are tiny, only some rows may go by it.
            if c < 0 or to_rival < distance or (gains and _CROWD * (share + pull) * uniform(key, positions[i]) < 1):
                c, distance, along = rival, to_rival, along_rival
        half = 2 * c + (along > cuts[c])
        labels[i], distances[i] = half, distance
        shift, at = like(load8(sums, 0), shifts[0]), half * sums.shape[1]
        for j in range(0, width, 8):
            difference = widen(sub(load8(rows, i * width + j), load8(centers, c * width + j)))
            store(sums, at + j, add(load8(sums, at + j), sub(fma(difference, like(shift, weight), shift), shift)))
        sums[half, WEIGHT] += _on_grid(weight, shifts[1])
        sums[half, COST] += _on_grid(weight * distance, shifts[2])
