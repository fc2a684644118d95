"""Visiting rows one at a time: each picks a centre from its shortlist by Hartigan's rule, and that centre follows.

Rows, centres and axes are padded float32. On the unit sphere a centre has length 1, and its mass is the length of its
rows' sum.
"""

import math
from typing import Any

import numpy as np

from mskm_dask._kernels.hartigan import price, spherical_price
from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import add, fma, like, load8, mul, store, sub, total, widen
from mskm_dask._kernels.tiles import add_square
from mskm_dask._types import Array

WEIGHT, LOSS, SPREAD, DEAREST = range(4)  # columns of a cluster's tallies
_ALONE = 0.999  # a row with this share of its cluster's mass cannot leave


@inline
def _square(rows: Array, i: int, centers: Array, c: int) -> Any:
    """Return the squared distance from a row to a centre."""
    width = rows.shape[1]
    even = like(load8(rows, 0), 0)
    odd = even
    for j in range(0, width - 8, 16):
        even = add_square(load8(rows, i * width + j), load8(centers, c * width + j), even)
        odd = add_square(load8(rows, i * width + j + 8), load8(centers, c * width + j + 8), odd)
    if width % 16:
        even = add_square(load8(rows, (i + 1) * width - 8), load8(centers, (c + 1) * width - 8), even)
    return np.float64(total(add(even, odd)))


@inline
def _along_axis(rows: Array, i: int, centers: Array, axes: Array, c: int) -> Any:
    """Return a row's signed distance from the plane that cuts a cluster at its centre."""
    width = rows.shape[1]
    along = like(load8(rows, 0), 0)
    length = along
    for j in range(0, width, 8):
        axis = load8(axes, c * width + j)
        along = fma(sub(load8(rows, i * width + j), load8(centers, c * width + j)), axis, along)
        length = fma(axis, axis, length)
    return total(along) / (math.sqrt(np.float64(total(length))) + 1e-30)


@inline
def _price(square: float, weight: float, mass: float, spherical: bool) -> float:
    if spherical:
        return spherical_price(square, weight, mass)
    return price(square, weight, mass)


@inline
def _add_row(rows: Array, i: int, weight: float, square: float, clusters: Any, c: int, spherical: bool) -> None:
    """Add a row at this squared distance to a cluster. A negative weight takes it out."""
    centers, masses = clusters
    width = rows.shape[1]
    both = masses[c] + weight
    after = both
    if spherical:
        after = math.sqrt(max(both * both - masses[c] * weight * square, 1e-6 * both * both))
    step = like(load8(rows, 0), weight / both)
    stretch = like(step, both / after)
    for j in range(0, width, 8):
        center = load8(centers, c * width + j)
        store(centers, c * width + j, mul(fma(sub(load8(rows, i * width + j), center), step, center), stretch))
    masses[c] = after


@inline
def _turn_axis(rows: Array, i: int, centers: Array, axes: Array, c: int, side: float, rate: float) -> None:
    """Move an axis towards the mean offset of its cluster's rows, with those behind the plane mirrored."""
    width = rows.shape[1]
    sign = like(load8(rows, 0), 1.0 if side > 0 else -1.0)
    for j in range(0, width, 8):
        axis = load8(axes, c * width + j)
        offset = mul(sub(load8(rows, i * width + j), load8(centers, c * width + j)), sign)
        store(axes, c * width + j, fma(sub(offset, axis), like(axis, rate), axis))


@inline
def _two_cheapest(rows: Array, i: int, weight: float, listed: Array, own: int, clusters: Any, spherical: bool) -> Any:
    """Return the cheapest listed centre to join but `own`, its distance and its price, and the next price."""
    centers, masses = clusters
    best = -1
    best_square = np.inf
    best_price = np.inf
    next_price = np.inf
    for place in range(len(listed)):
        c = listed[place]
        if c < 0 or c == own or masses[c] == 0:
            continue
        square = _square(rows, i, centers, c)
        found = _price(square, weight, masses[c], spherical)
        if found < best_price:
            next_price = best_price
            best = c
            best_square = square
            best_price = found
        else:
            next_price = min(next_price, found)
    return best, best_square, best_price, next_price


@kernel
def follow_rows(
    rows: Array,
    weights: Array,
    shortlists: Array,
    lengths: Array,
    rates: tuple[float, float],
    clusters: tuple[Array, Array],
    axes: Array,
    tallies: Array,
    dearest: Array,
    numbers: Array,
    spherical: bool,
    labels: Array,
    squares: Array,
) -> None:
    """Add each row to the cheapest of the first `lengths` centres on its shortlist, and tally what swaps need.

    `rates` multiply its weight in the centre and in the tallies. `dearest` gets that of the `numbers` whose
    row costs most in each cluster.
    """
    for i in range(len(rows)):
        weight = rates[0] * weights[i]
        listed = shortlists[i, : lengths[i]]
        c, square, paid, next_price = _two_cheapest(rows, i, weight, listed, -1, clusters, spherical)
        c = max(c, 0)  # a label must be valid even if no distance was finite
        labels[i] = c
        squares[i] = square
        tallied = rates[1] * weights[i]
        side = _along_axis(rows, i, clusters[0], axes, c)
        tallies[c, WEIGHT] += tallied
        tallies[c, LOSS] += tallied * (next_price - paid)
        tallies[c, SPREAD] += tallied * abs(side)
        if weights[i] * square > tallies[c, DEAREST]:
            tallies[c, DEAREST] = weights[i] * square
            dearest[c] = numbers[i]
        _turn_axis(rows, i, clusters[0], axes, c, side, tallied / tallies[c, WEIGHT])
        _add_row(rows, i, weight, square, clusters, c, spherical)


@kernel
def move_rows(
    rows: Array,
    numbers: Array,
    weights: Array,
    shortlists: Array,
    eagerness: float,
    clusters: tuple[Array, Array],
    spherical: bool,
    labels: Array,
    squares: Array,
    rival_prices: Array,
) -> int:
    """Move the rows with these numbers by Hartigan's rule, and return how many moved. The centres must be their means.

    With `eagerness`, a row counts as so many times heavier where it is, and so leaves a little before that pays.
    """
    centers, masses = clusters
    moved = 0
    for i in range(len(rows)):
        row = numbers[i]
        own = labels[row]
        weight = weights[row]
        rival, to_rival, joining, next_price = _two_cheapest(rows, i, weight, shortlists[row], own, clusters, spherical)
        square = _square(rows, i, centers, own)
        squares[row] = square
        rival_prices[row] = joining
        if rival < 0 or weight > _ALONE * masses[own]:
            continue
        staying = _price(square, -weight, masses[own], spherical)
        if joining < staying * (1 + min(eagerness * weight / masses[own], 0.01 * eagerness)):
            _add_row(rows, i, -weight, square, clusters, own, spherical)
            _add_row(rows, i, weight, to_rival, clusters, rival, spherical)
            labels[row] = rival
            squares[row] = to_rival
            rival_prices[row] = min(staying, next_price)
            moved += 1
    return moved


@kernel
def add_to_halves(
    rows: Array, weights: Array, labels: Array, centers: Array, axes: Array, sums: Array, masses: Array
) -> None:
    """Add each row's offset from its centre to a half of its cluster, or with no `axes` to the whole."""
    width = rows.shape[1]
    for i in range(len(rows)):
        c = labels[i]
        part = c
        if len(axes):
            part = 2 * c + (_along_axis(rows, i, centers, axes, c) > 0)
        weight = like(load8(sums, 0), weights[i])
        for j in range(0, width, 8):
            offset = sub(load8(rows, i * width + j), load8(centers, c * width + j))
            store(sums, part * width + j, fma(widen(offset), weight, load8(sums, part * width + j)))
        masses[part] += weights[i]
