"""Each row's m cheapest centres, where a centre costs its squared distance plus its price.

As in `screen`, quantised scores bound each centre's cost from both sides. The centres fall into buckets, and a row
keeps the least upper bound of each bucket. The m-th smallest of those is a ceiling that at least m centres stay under,
so only a centre whose lower bound is not above it can be among the cheapest. Those few are measured in float64.
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.panels import LANES, ROWS, score
from mskm_dask._kernels.simd import add, fma, if_less, lanes_up_to, least, like, load16, lowest_bit, mul, store, sub
from mskm_dask._kernels.tiles import minimum, row_distance, scratch
from mskm_dask._types import Array

_BLOCK = 96  # rows that stay in the cache while the panels go by; a multiple of any ROWS
_SEGMENT = 64  # panels whose lower bounds are kept until a ceiling is drawn
_LINE = (_SEGMENT + 1) * LANES  # of those bounds; not a power of two, which would crowd one set of the cache


@inline
def begin_list(labels: Array, squares: Array, i: int) -> None:
    """Empty row i's list."""
    for place in range(labels.shape[1]):
        labels[i, place] = place
        squares[i, place] = np.inf


@inline
def insert(
    labels: Array, squares: Array, i: int, costs: Array, place: int, center: int, square: float, cost: float
) -> None:
    """Put a centre among the first `place` of row i's list, whose `costs` ascend. Ties go to the lower number."""
    while place > 0 and cost <= costs[place - 1] and (cost < costs[place - 1] or center < labels[i, place - 1]):
        costs[place] = costs[place - 1]
        labels[i, place] = labels[i, place - 1]
        squares[i, place] = squares[i, place - 1]
        place -= 1
    costs[place] = cost
    labels[i, place] = center
    squares[i, place] = square


@inline
def offer(labels: Array, squares: Array, i: int, costs: Array, center: int, square: float, cost: float) -> None:
    """Put a centre in row i's full list, if it comes before the last."""
    last = labels.shape[1] - 1
    if cost <= costs[last] and (cost < costs[last] or center < labels[i, last]):
        insert(labels, squares, i, costs, last, center, square, cost)


@inline
def mth_smallest(minima: Array, first: int, count: int, m: int) -> Any:
    """Return the m-th smallest of `count` values, a multiple of LANES, without a branch."""
    infinity = like(load16(minima, first), np.inf)
    found = infinity
    for at in range(first, first + count, LANES):
        values = load16(minima, at)
        above = like(values, 0)
        for other in range(first, first + count):
            above = add(above, if_less(values, like(values, minima[other]), like(values, 1), like(values, 0)))
        found = minimum(if_less(above, like(values, count - m + 1), values, infinity), found)
    return least(found)


@kernel
def cheapest_screened(
    rows: Array,
    affine: Array,
    centers: Array,
    prices: Array,
    quantised: Array,
    scales: Array,
    panels: Array,
    terms: Array,
    error: float,
    labels: Array,
    squares: Array,
) -> None:
    """Fill each row of `labels` with the cheapest centres in order, and of `squares` with its distances to them.

    `terms` has three lines by centre: −2 × its scale, and a lower and an upper bound on |c|² + its price.
    """
    n, length = quantised.shape
    m = labels.shape[1]
    size = terms.shape[1]
    buckets = LANES * min(-(-m // 8), len(panels))
    dots = scratch(ROWS * LANES, np.float32)
    lows = scratch(_BLOCK * _LINE, np.float32)
    minima = scratch(_BLOCK * buckets, np.float32)
    picks = np.empty(_BLOCK, np.int32)
    own_scales = np.empty(_BLOCK, np.float32)
    costs = np.empty(m)
    candidates = np.empty(_SEGMENT * LANES, np.int32)
    for first in range(0, n, _BLOCK):
        height = min(_BLOCK, n - first)
        minima[:] = np.inf
        for r in range(_BLOCK):
            picks[r] = min(first + r, n - 1)
            own_scales[r] = scales[picks[r]]
            begin_list(labels, squares, picks[r])
        for start in range(0, len(panels), _SEGMENT):
            stop = min(start + _SEGMENT, len(panels))
            for panel in range(start, stop):
                at = panel * LANES
                bucket = at % buckets
                for top in range(0, height, ROWS):
                    score(quantised, length, picks, top, panels, panel, dots)
                    slopes = load16(terms, at)
                    for offset in range(ROWS):
                        r = top + offset
                        dot = load16(dots, offset * LANES)
                        slope = mul(slopes, like(slopes, own_scales[np.uint64(r)]))
                        low = fma(add(dot, like(dot, error)), slope, load16(terms, size + at))
                        high = fma(sub(dot, like(dot, error)), slope, load16(terms, 2 * size + at))
                        store(lows, r * _LINE + at - start * LANES, low)
                        store(minima, r * buckets + bucket, minimum(high, load16(minima, r * buckets + bucket)))
            for r in range(height):
                i = first + r
                ceiling = mth_smallest(minima, r * buckets, buckets, m)
                count = 0
                for panel in range(start, stop, 2):
                    at = r * _LINE + (panel - start) * LANES
                    lanes = lanes_up_to(load16(lows, at), ceiling)
                    lanes |= lanes_up_to(load16(lows, at + LANES), ceiling) << LANES
                    if np.isnan(own_scales[r]):  # the row is too far away for float32, so it has no bounds
                        lanes = (1 << 2 * LANES) - 1
                    while lanes:
                        candidates[count] = panel * LANES + lowest_bit(lanes)
                        count += 1
                        lanes &= lanes - 1
                for place in range(m):
                    costs[place] = squares[i, place] + prices[labels[i, place]]
                for place in range(count):
                    center = candidates[place]
                    if center < len(centers):
                        square = row_distance(rows, affine, i, centers, center)
                        offer(labels, squares, i, costs, center, square, square + prices[center])


@kernel
def cheapest_listed(table: Array, prices: Array, labels: Array, squares: Array) -> None:
    """Fill `labels` and `squares` in the same way, from a table of each row's squared distance to each centre."""
    k = len(prices)
    m = labels.shape[1]
    whole = k // LANES * LANES
    costs = np.empty(m)
    minima = scratch(LANES, np.float64)
    for i in range(len(table)):
        begin_list(labels, squares, i)
        costs[:] = np.inf
        ceiling = np.inf
        if m <= LANES:
            lowest = like(load16(minima, 0), np.inf)
            for at in range(0, whole, LANES):
                lowest = minimum(add(load16(table, i * k + at), load16(prices, at)), lowest)
            store(minima, 0, lowest)
            ceiling = mth_smallest(minima, 0, LANES, m)
        for at in range(0, whole, LANES):
            lanes = lanes_up_to(add(load16(table, i * k + at), load16(prices, at)), ceiling)
            while lanes:
                center = at + lowest_bit(lanes)
                lanes &= lanes - 1
                offer(labels, squares, i, costs, center, table[i, center], table[i, center] + prices[center])
        for center in range(whole, k):
            offer(labels, squares, i, costs, center, table[i, center], table[i, center] + prices[center])
