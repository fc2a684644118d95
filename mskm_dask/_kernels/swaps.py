"""What removing or adding centres would cost, from exact distances.

Sort a row's squared distances, d₁ ≤ d₂ ≤ …. Removing a set S of centres raises its cost by dⱼ₊₁ − dⱼ
for every j whose j nearest centres all lie in S. A *removal table* sums these increments by that set of
nearest centres, and holds the present cost under the empty set. Tables add across chunks, and the cost
without S is the sum of the table over the subsets of S.
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import TILE64, like, load, mul, plus_lanes, store, sub
from mskm_dask._kernels.tiles import minimum, scratch, tile_distances, tile_scratch, two_nearest
from mskm_dask._types import Array


@inline
def _distances(rows: Array, affine: Array, first: int, centers: Array, tile: Array, out: Array) -> None:
    """With an empty `affine`, `rows` are the squared distances already, as they are for sparse data."""
    if len(affine):
        tile_distances(rows, affine, first, centers, tile, out)
        return
    for r in range(TILE64):
        for c in range(len(centers)):
            out[c * TILE64 + r] = rows[min(first + r, len(rows) - 1), c]


@inline
def _nearest_among(distances: Array, start: int, stop: int) -> Any:
    best = like(load(distances, 0), np.inf)
    for c in range(start, stop):
        best = minimum(load(distances, c * TILE64), best)
    return best


@inline
def _tile_weights(weights: Array, first: int, n: int, out: Array) -> None:
    """Zero for the rows past the end."""
    if first + TILE64 <= n:
        store(out, 0, load(weights, first) if len(weights) else like(load(out, 0), 1))
        return
    for r in range(TILE64):
        out[r] = 0.0 if first + r >= n else weights[first + r] if len(weights) else 1.0


@kernel
def single_removals(rows: Array, weights: Array, affine: Array, centers: Array, table: Array) -> None:
    """The removal table for sets of one centre, which is at `1 + centre`."""
    tile, distances = tile_scratch(centers)
    top, mass = scratch(3 * TILE64, np.float64), scratch(TILE64, np.float64)
    cost = 0.0
    for first in range(0, len(rows), TILE64):
        _distances(rows, affine, first, centers, tile, distances)
        _tile_weights(weights, first, len(rows), mass)
        two_nearest(distances, len(centers), like(load(mass, 0), np.inf), top)
        cost = plus_lanes(cost, mul(load(mass, 0), load(top, 0)))
        store(top, 0, mul(load(mass, 0), sub(load(top, TILE64), load(top, 0))))
        for r in range(TILE64):
            table[np.uint64(1 + np.int64(top[2 * TILE64 + r]))] += top[r]
    table[0] += cost


@inline
def _insert_and_rank(members: Array, r: int, size: int, center: Any, places: Array) -> int:
    """Add a centre to row r's sorted set of `size` centres, and give the set's place in the table."""
    rank = 0
    for j in range(size):
        smaller, center = min(members[r, j], center), max(members[r, j], center)
        members[r, j] = smaller
        rank += places[j, smaller]
    members[r, size] = center
    return int(rank + places[size, center])


@kernel
def set_removals(
    rows: Array, weights: Array, affine: Array, centers: Array, removable: int, depth: int, places: Array, table: Array
) -> None:
    """The removal table for sets of at most `depth` of the first `removable` centres.

    A set's index is its bitmask if `places` is empty, else the sum of `places[j, its j-th member]`.
    """
    tile, distances = tile_scratch(centers)
    top, mass = scratch(3 * TILE64, np.float64), scratch(TILE64, np.float64)
    floors = scratch(TILE64, np.float64)
    active, masks = np.empty(TILE64, np.uint64), np.empty(TILE64, np.int64)
    members = np.empty((TILE64, depth), np.int64)
    cost = 0.0
    for first in range(0, len(rows), TILE64):
        _distances(rows, affine, first, centers, tile, distances)
        _tile_weights(weights, first, len(rows), mass)
        floor = _nearest_among(distances, removable, len(centers))
        store(floors, 0, floor)
        two_nearest(distances, removable, floor, top)
        cost = plus_lanes(cost, mul(load(mass, 0), minimum(load(top, 0), floor)))
        count = 0
        for r in range(TILE64):
            active[np.uint64(count)], masks[r] = r, 0
            count += top[r] < floors[r]
        for size in range(depth):  # peel off each row's nearest centre, while that is a removable one
            before, count = count, 0
            for a in range(before):
                row = active[a]
                center, following = np.int64(top[row + np.uint64(2 * TILE64)]), top[row + np.uint64(TILE64)]
                if len(places):
                    masks[row] = _insert_and_rank(members, row, size, center, places)
                else:
                    masks[row] |= 1 << center
                table[np.uint64(masks[row])] += mass[row] * (following - top[row])
                distances[np.uint64(center * TILE64) + row] = np.inf
                active[np.uint64(count)] = row
                count += following < floors[row]
            if count == 0 or size == depth - 1:
                break
            two_nearest(distances, removable, floor, top)
    table[0] += cost


@kernel
def cheapest_set(table: Array, places: Array, bound: float, best: Array) -> float:
    """Search a table for the cheapest removal of `len(best)` centres that costs less than `bound`.

    Costs only grow with the set, so a branch ends once it reaches the best so far. Returns `bound` if
    there is no such set.
    """
    size, count = places.shape
    chosen, costs = np.full(size, -1), np.full(size, table[0])
    ranks, sizes = np.zeros(1 << size, np.int64), np.zeros(1 << size, np.int64)  # of the subsets of `chosen`
    level = 0
    while level >= 0:
        chosen[level] += 1
        if chosen[level] > count - size + level:
            level -= 1
            continue
        cost, half = costs[level], 1 << level
        for subset in range(half):
            ranks[half + subset] = ranks[subset] + places[sizes[subset], chosen[level]]
            sizes[half + subset] = sizes[subset] + 1
            cost += table[ranks[half + subset]]
        if cost < bound and level == size - 1:
            bound = cost
            for j in range(size):
                best[j] = chosen[j]
        elif cost < bound:
            level += 1
            chosen[level], costs[level] = chosen[level - 1], cost
    return bound


@kernel
def addition_costs(
    rows: Array, weights: Array, affine: Array, centers: Array, fixed: int, choices: Array, costs: Array
) -> None:
    """For each line of `choices`, the cost of the first `fixed` centres with those others that it names."""
    tile, distances = tile_scratch(centers)
    mass = scratch(TILE64, np.float64)
    for first in range(0, len(rows), TILE64):
        _distances(rows, affine, first, centers, tile, distances)
        _tile_weights(weights, first, len(rows), mass)
        floor = _nearest_among(distances, 0, fixed)
        for t in range(len(choices)):
            best = floor
            for j in range(choices.shape[1]):
                best = minimum(load(distances, (fixed + choices[t, j]) * TILE64), best)
            costs[t] = plus_lanes(costs[t], mul(best, load(mass, 0)))
