"""Moving sparse rows between clusters by Hartigan's rule.

The index holds the rows themselves, so its lists follow the labels without an update, and no centre is ever dense.
Distances come from products with the clusters' sums. In a *large* column those would cancel, so such columns are kept
apart, dense, and measured by differences.

Any number of threads can propose moves for rows at once, since that changes no cluster. One then checks and makes them.

Kernels take `data` as (rows, large columns, weights, squared lengths without those columns, unit).
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.hartigan import price, spherical_price
from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import add, div, fma, if_less, least, like, load16, mul, prefetch, root, store, sub
from mskm_dask._kernels.sparse import LANES, fill_dots, first_up_to
from mskm_dask._kernels.tiles import add_square, minimum
from mskm_dask._types import Array

# The lines of `totals`, which has a column for each cluster. Its padding is NaN, which is never the lowest price.
COUNT = 0
WEIGHT = 1
SUM_SQUARE = 2  # the squared length of the rows' sum
MASS = 3  # the weight, or on the unit sphere that length
DOT_FACTOR = 4  # -2 / mass
CENTER_SQUARE = 5
LARGE_MEANS = 6  # and on, a line for each large column
_CANCELLED = 2.0**-44  # of a row's squared length: a squared distance below this is rounding


@inline
def _derive(totals: Array, c: int, unit: bool) -> None:
    mass = max(np.sqrt(totals[SUM_SQUARE, c]) if unit else totals[WEIGHT, c], 1e-150)
    totals[MASS, c] = mass
    totals[DOT_FACTOR, c] = -2 / mass
    totals[CENTER_SQUARE, c] = 1.0 if unit else totals[SUM_SQUARE, c] / mass / mass


@kernel
def derive_totals(totals: Array, k: int, unit: bool) -> None:
    """Fill in the lines that follow from the weights and the sums."""
    for c in range(k):
        _derive(totals, c, unit)


@inline
def _price_in(data: Any, i: int, totals: Array, c: int, dot: float, weight: float) -> float:
    """The price of row i in cluster c, from its product with that cluster's sum."""
    _, large, _, lengths, unit = data
    square = lengths[i] + totals[CENTER_SQUARE, c] + totals[DOT_FACTOR, c] * dot
    if square < _CANCELLED * lengths[i]:
        square = 0.0
    for j in range(large.shape[1]):
        difference = large[i, j] - totals[LARGE_MEANS + j, c]
        square += difference * difference
    if unit:
        return spherical_price(square, weight, totals[MASS, c])
    return price(square, weight, totals[MASS, c])


@inline
def _to_prices(data: Any, i: int, totals: Array, dots: Array) -> Any:
    """`_price_in` for a row that joins, in every cluster at once and in place. Returns the lowest."""
    _, large, weights, lengths, unit = data
    width = totals.shape[1]
    lowest = like(load16(dots, 0), np.inf)
    zero = like(lowest, 0)
    weight = like(lowest, weights[i])
    for c in range(0, width, LANES):
        squares = add(load16(totals, CENTER_SQUARE * width + c), like(lowest, lengths[i]))
        squares = fma(load16(dots, c), load16(totals, DOT_FACTOR * width + c), squares)
        for j in range(large.shape[1]):
            squares = add_square(like(lowest, large[i, j]), load16(totals, (LARGE_MEANS + j) * width + c), squares)
        mass = load16(totals, MASS * width + c)
        both = add(mass, weight)
        product = mul(squares, mass)
        if unit:
            after = sub(mul(both, both), mul(product, weight))
            prices = div(add(product, product), add(both, root(if_less(after, zero, zero, after))))
        else:
            prices = div(product, both)
        store(dots, c, prices)
        lowest = minimum(prices, lowest)
    return least(lowest)


@kernel
def propose_moves(
    data: Any, index: Any, totals: Array, labels: Array, first: int, stop: int, targets: Array, prices: Array
) -> None:
    """Give some rows the cluster where their price is lowest as their target, and that price."""
    rows, _, weights, _, _ = data
    width = totals.shape[1]
    dots = np.zeros(width + 1)
    for i in range(first, stop):
        own = labels[i]
        targets[i] = own
        prices[i] = 0.0
        if own >= 0 and totals[COUNT, own] == 1:
            continue
        fill_dots(rows, i, index, labels, dots)
        staying = np.inf
        if own >= 0:
            staying = _price_in(data, i, totals, own, dots[own], -weights[i])
            dots[own] = np.nan
        lowest = _to_prices(data, i, totals, dots)
        if max(lowest, 0.0) < staying or own < 0:
            targets[i] = first_up_to(dots, width, lowest)
        prices[i] = max(min(lowest, staying), 0.0)


@inline
def _two_dots(rows: Any, i: int, index: Any, labels: Array, a: int, b: int) -> tuple[float, float]:
    """Row i times the sums of two clusters."""
    indptr, indices, values = rows
    starts, members, entries, line_of, lines = index
    with_a = 0.0
    with_b = 0.0
    for p in range(indptr[i], indptr[i + 1]):
        j = indices[p]
        if line_of[j] >= 0:
            with_a += values[p] * lines[line_of[j], a]
            with_b += values[p] * lines[line_of[j], b]
            continue
        for q in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            label = labels[np.uint32(members[q])]
            product = values[p] * entries[q]
            with_a += product if label == a else 0.0
            with_b += product if label == b else 0.0
    return with_a, with_b


@inline
def _fetch_dots(rows: Any, i: int, index: Any, a: int, b: int) -> None:
    """Start fetching what `_two_dots` will read."""
    indptr, indices, _ = rows
    starts, members, entries, line_of, lines = index
    for p in range(indptr[i], indptr[i + 1]):
        j = indices[p]
        prefetch(lines, line_of[j] * lines.shape[1] + a)
        prefetch(lines, line_of[j] * lines.shape[1] + b)
        prefetch(members, starts[j])
        prefetch(entries, starts[j])


@inline
def _join(data: Any, i: int, index: Any, totals: Array, c: int, dot: float, weight: float) -> None:
    """Row i joins cluster c, or with a negative weight leaves it. `dot` is its product with the sum before."""
    (indptr, indices, values), large, _, lengths, unit = data
    line_of = index[3]
    lines = index[4]
    totals[COUNT, c] += 1 if weight > 0 else -1
    totals[WEIGHT, c] = max(totals[WEIGHT, c] + weight, 1e-150)
    totals[SUM_SQUARE, c] = max(totals[SUM_SQUARE, c] + weight * (2 * dot + weight * lengths[i]), 0.0)
    _derive(totals, c, unit)
    for j in range(large.shape[1]):
        totals[LARGE_MEANS + j, c] += (large[i, j] - totals[LARGE_MEANS + j, c]) * (weight / totals[WEIGHT, c])
    for p in range(indptr[i], indptr[i + 1]):
        line = line_of[indices[p]]
        if line >= 0:
            lines[line, c] += weight * values[p]


@kernel
def make_moves(data: Any, index: Any, totals: Array, labels: Array, movers: Array, targets: Array) -> int:
    """Move each of the `movers` to its target, if that still gains after the moves before. Returns how many moved."""
    rows, _, weights, _, _ = data
    moved = 0
    for turn, i in enumerate(movers):
        coming = movers[min(turn + 2, len(movers) - 1)]
        _fetch_dots(rows, coming, index, labels[coming], targets[coming])
        own = labels[i]
        target = targets[i]
        own_dot, target_dot = _two_dots(rows, i, index, labels, own, target)
        if own >= 0:
            staying = _price_in(data, i, totals, own, own_dot, -weights[i])
            if totals[COUNT, own] == 1 or staying <= _price_in(data, i, totals, target, target_dot, weights[i]):
                continue
            _join(data, i, index, totals, own, own_dot, -weights[i])
        _join(data, i, index, totals, target, target_dot, weights[i])
        labels[i] = target
        moved += 1
    return moved
