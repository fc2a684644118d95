"""Parting equal rows.

Equal rows would tie at any prices. So a row also pays a *toll* at each centre: a tiny random amount, up to `grain`,
that depends on the row's position. Then no two rows are alike, and prices can part any number of them in any ratio.
"""

import numpy as np

from mskm_dask._kernels.arrivals import uniform
from mskm_dask._kernels.jit import kernel
from mskm_dask._types import Array


@kernel
def draws(key: int, positions: Array) -> Array:
    """Return a random number between 0 and 1 for each position."""
    out = np.empty(len(positions))
    for i in range(len(positions)):
        out[i] = uniform(key, positions[i])
    return out


@kernel
def add_tolls(centers: Array, grain: float, positions: Array, costs: Array) -> None:
    """Turn each row's squared distances to some centres into costs."""
    for i in range(len(centers)):
        for place in range(centers.shape[1]):
            costs[i, place] += grain * uniform(centers[i, place], positions[i])


@kernel
def cheapest_with_tolls(squares: Array, prices: Array, grain: float, positions: Array, m: int) -> Array:
    """Return each row's m cheapest centres, given its squared distances to all."""
    chosen = np.zeros((len(positions), m), np.int32)
    best = np.empty(m)
    for i in range(len(positions)):
        best[:] = np.inf
        for center in range(len(prices)):
            cost = squares[i, center] + grain * uniform(center, positions[i]) + prices[center]
            if cost < best[m - 1]:
                place = m - 1
                while place and cost < best[place - 1]:
                    best[place] = best[place - 1]
                    chosen[i, place] = chosen[i, place - 1]
                    place -= 1
                best[place] = cost
                chosen[i, place] = center
    return chosen


@kernel
def hartigan_costs(
    rows: Array, labels: Array, weights: Array, sizes: Array, heat: float, centers: Array, costs: Array
) -> None:
    """Turn some rows' costs into what they add to each cluster once its centre has followed them.

    A `heat` above 1 overstates what a row gains by leaving.
    """
    for r, i in enumerate(rows):
        for place in range(centers.shape[1]):
            share = min(weights[r] / sizes[centers[i, place]], 1.0)
            costs[i, place] /= max(1 - heat * share, 0.5) if centers[i, place] == labels[r] else 1 + share


@kernel
def with_listed(centers: Array, costs: Array, rows: Array, labels: Array, rivals: Array) -> tuple[Array, Array, Array]:
    """Return the tables with two more columns, in which some rows get their label and their rival if they lack them.

    The third result has the flat places of those, whose costs are still infinite.
    """
    n, width = centers.shape
    more_centers = np.zeros((n, width + 2), np.int32)
    more_costs = np.full((n, width + 2), np.inf)
    for i in range(n):
        for place in range(width):
            more_centers[i, place] = centers[i, place]
            more_costs[i, place] = costs[i, place]
    missing = np.empty(2 * len(rows), np.int64)
    count = 0
    for r, i in enumerate(rows):
        lacks_label = True
        lacks_rival = rivals[r] != labels[r]
        for place in range(width):
            lacks_label &= centers[i, place] != labels[r]
            lacks_rival &= centers[i, place] != rivals[r]
        if lacks_label:
            more_centers[i, width] = labels[r]
            missing[count] = i * (width + 2) + width
            count += 1
        if lacks_rival:
            more_centers[i, width + 1] = rivals[r]
            missing[count] = i * (width + 2) + width + 1
            count += 1
    return more_centers, more_costs, missing[:count]
