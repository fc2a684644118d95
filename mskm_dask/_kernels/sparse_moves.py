"""Moving sparse rows between clusters by Hartigan's rule, one at a time.

The index holds the rows themselves, so its lists follow the labels without an update, and no centre is ever dense.
A row's *price* in a cluster is what its joining would add to the cost, over its weight.
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import add, div, fma, least, like, load16, mul, root, store, sub
from mskm_dask._kernels.sparse import LANES, fill_dots, first_up_to
from mskm_dask._kernels.tiles import minimum
from mskm_dask._types import Array

COUNT, WEIGHT, SQUARE, TERM = range(4)  # lines of `totals`; SQUARE is the squared length of a cluster's sum
_TINY = 1e-300


@inline
def _update(totals: Array, c: int, weight: float, dot: float, length: float, unit: bool) -> None:
    """A row joins, or with a negative weight leaves. `dot` is its product with the sum before."""
    totals[COUNT, c] += 1 if weight > 0 else -1
    totals[WEIGHT, c] = max(totals[WEIGHT, c] + weight, 0.0)
    square = max(totals[SQUARE, c] + weight * (2 * dot + weight * length), 0.0)
    totals[SQUARE, c], totals[TERM, c] = square, np.sqrt(square) if unit else square / (totals[WEIGHT, c] + _TINY)


@inline
def _to_prices(dots: Array, totals: Array, weight: float, length: float, unit: bool) -> Any:
    """In place. Returns the lowest."""
    width, best = totals.shape[1], like(load16(dots, 0), np.inf)
    for c in range(0, width, LANES):
        twice, term = mul(load16(dots, c), like(best, 2)), load16(totals, TERM * width + c)
        if unit:
            growth = add(twice, like(best, weight))
            square = fma(growth, like(best, weight), load16(totals, SQUARE * width + c))
            prices = fma(div(growth, add(root(square), term)), like(best, -2), like(best, 2))
        else:
            mass = load16(totals, WEIGHT * width + c)
            prices = div(add(sub(mul(mass, like(best, length)), twice), term), add(mass, like(best, weight)))
        store(dots, c, prices)
        best = minimum(prices, best)
    return least(best)


@kernel
def sweep_rows(
    rows: Any, weights: Array, index: Any, totals: Array, unit: bool, labels: Array, prices: Array, rivals: Array
) -> None:
    """Move each row to where its price is lowest. With `rivals`, only name the cheapest other cluster and its price.

    The padding of `totals` is NaN, which is never the lowest.
    """
    indptr, indices, values = rows
    line_of, lines = index[3], index[4]
    width = totals.shape[1]
    dots, offers = np.zeros(width + 1), np.zeros(width)
    for i in range(len(labels)):
        old, weight = labels[i], weights[i]
        if old >= 0 and totals[COUNT, old] == 1 and not len(rivals):
            prices[i] = 0.0
            continue
        length = fill_dots(rows, i, index, labels, dots)
        for c in range(0, width, LANES):
            store(offers, c, load16(dots, c))
        if len(rivals):
            offers[old] = np.nan
            prices[i] = _to_prices(offers, totals, weight, length, unit)
            rivals[i] = first_up_to(offers, width, prices[i])
            continue
        if old >= 0:
            _update(totals, old, -weight, dots[old], length, unit)
            offers[old] = dots[old] = dots[old] - weight * length
        lowest = _to_prices(offers, totals, weight, length, unit)
        new = old if old >= 0 and offers[old] <= lowest else first_up_to(offers, width, lowest)
        _update(totals, new, weight, dots[new], length, unit)
        labels[i], prices[i] = new, max(lowest, 0.0)
        for p in range(indptr[i], indptr[i + 1] if new != old else 0):
            line = line_of[indices[p]]
            if line >= 0:
                lines[line, new] += weight * values[p]
                if old >= 0:
                    lines[line, old] -= weight * values[p]


@kernel
def try_axes(rows: Any, weights: Array, margins: Array, places: Array, sums: Array, best: Array) -> None:
    """Offer each row a centre on the axis of each of its features, at `places`.

    `margins` is by how much each row's price is below its squared length. A feature's line of `sums` gets the gain,
    the weight and the weighted values of the rows that would take its offer. `best` gets each row's choice, or −1.
    """
    indptr, indices, values = rows
    for i in range(len(weights)):
        best[i], most = -1, 0.0
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            gain = places[j] * (2 * values[p] - places[j]) - margins[i]
            if gain > 0 and places[j] != 0:
                sums[j, 0] += weights[i] * gain
                sums[j, 1] += weights[i]
                sums[j, 2] += weights[i] * values[p]
                if gain > most:
                    best[i], most = j, gain
