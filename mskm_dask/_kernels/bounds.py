"""Lloyd's assignment for rows that remember their centre, and how far it may drift before they look again.

The bound is Hamerly's (2010), with only the neighbouring centres counted. It is eased,
because centres seldom move straight at a row, and distances are in float32. So a label may be stale or slightly off,
while the totals are always those of the labels.
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.hartigan import price
from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.nearest import add_lines, add_octet, begin_lines, centred_octet
from mskm_dask._kernels.simd import (
    TILE32,
    add,
    fma,
    if_less,
    least,
    like,
    load,
    load8,
    mul,
    opaque,
    prefetch,
    root,
    store,
    sub,
    total,
    widen,
)
from mskm_dask._kernels.tiles import (
    add_square,
    keep_two_nearest,
    minimum,
    raw_octet,
    row_distance,
    scratch,
    tile_filler,
)
from mskm_dask._types import Array

DRIFT, REACH, SHIFT = range(3)  # lines of `spans`: a cluster's drift so far, its farthest row and its last move
_NEAR = 2.5  # times a cluster's reach: beyond twice that, a centre takes none of its rows, but both may move
SMALL = 128  # rows, below which a cluster follows Hartigan's rule


@inline
def _picked_octet(rows: Array, view: Any, i: int, j: int) -> Any:
    frame, picks = view
    return centred_octet(rows, frame, np.int64(picks[np.uint64(i)]), j)


_fill_picked = tile_filler(_picked_octet, TILE32)


@inline
def _two_nearest(tile: Array, centers: Array, rows: Array, coming: Array, out: Array) -> int:
    """Store three vectors: the distance to the nearest of a multiple of four centres, its lead, and the label.

    Meanwhile it fetches the rows of the next tile, a cache line of each at a time, and returns the features covered.
    """
    label, turn, d, line = like(load(tile, 0), 0), 0, rows.shape[1], 64 // rows.itemsize
    best = second = like(label, np.inf)
    for c in range(0, len(centers), 4):
        s0 = s1 = s2 = s3 = like(label, 0)
        j = 0
        while j < centers.shape[1]:
            x, at = load(tile, j * TILE32), np.uint64(j)
            s0, s1 = add_square(x, like(x, centers[c, at]), s0), add_square(x, like(x, centers[c + 1, at]), s1)
            s2, s3 = add_square(x, like(x, centers[c + 2, at]), s2), add_square(x, like(x, centers[c + 3, at]), s3)
            prefetch(rows, coming[np.uint64(turn & TILE32 - 1)] * d + min(turn // TILE32 * line, d - 1))
            j, turn = opaque(j + 1), turn + 1
        best, second, label = keep_two_nearest(s0, c, best, second, label)
        best, second, label = keep_two_nearest(s1, c + 1, best, second, label)
        best, second, label = keep_two_nearest(s2, c + 2, best, second, label)
        best, second, label = keep_two_nearest(s3, c + 3, best, second, label)
    store(out, 0, root(best))
    store(out, TILE32, sub(root(second), root(best)))
    store(out, 2 * TILE32, label)
    return turn // TILE32 * line


@inline
def _add_row(rows: Array, affine: Array, i: Any, c: Any, mass: float, lines: Array) -> None:
    width, j = affine.shape[1], 0
    squares, line = like(load8(affine, 0), 0), c * (2 * width + 16)
    weight = like(squares, mass)
    while j < width:
        x = widen(load8(rows, i * rows.shape[1] + j) if j + 8 < width else raw_octet(rows, i, j))
        x = mul(sub(x, load8(affine, j)), load8(affine, width + j))
        squares, j = add_octet(x, line, j, weight, squares, lines, width), opaque(j + 8)
    line += 2 * width
    store(lines, line, fma(squares, weight, load8(lines, line)))
    lines[np.uint64(line + 8)] += mass


@inline
def _follow(centers: Array, zoom: float, lines: Array, shifts: Array) -> None:
    """Move the lines to new centres. The shifts are negated."""
    k, width = centers.shape
    for c in range(k):
        line = c * (2 * width + 16)
        squares = like(load8(lines, 0), 0)
        weight, costs = like(squares, -lines[line + 2 * width + 8]), load8(lines, line + 2 * width)
        for j in range(0, width, 8):
            center, before = load8(centers, c * width + j), load8(lines, line + width + j)
            step = sub(center, load8(lines, line + j))
            after = fma(step, weight, before)
            squares, costs = fma(step, step, squares), sub(costs, mul(step, add(before, after)))
            store(lines, line + j, center)
            store(lines, line + width + j, after)
        store(lines, line + 2 * width, costs)
        shifts[c] = -np.sqrt(total(squares)) * zoom


@inline
def _find_neighbours(seen: Array, reach: Array, near: Array, columns: Array) -> None:
    k, lanes = near.shape
    for j in range(seen.shape[1]):
        for b in range(lanes):
            columns[j * lanes + b] = seen[min(b, k - 1), j]
    for a in range(k):
        for b in range(0, lanes, 8):
            squares = zero = like(load8(near, 0), 0)
            for j in range(seen.shape[1]):
                squares = add_square(load8(columns, j * lanes + b), like(zero, seen[a, j]), squares)
            store(near, a * lanes + b, if_less(squares, like(zero, (_NEAR * reach[a]) ** 2), like(zero, 1), zero))


@inline
def _pick_due(shifts: Array, near: Array, ease: float, drift: Array, labels: Array, due: Array, picks: Array) -> int:
    for c in range(len(near)):
        largest = like(load8(shifts, 0), 0)
        for b in range(0, len(near), 8):
            largest = minimum(mul(load8(shifts, b), load8(near, c * near.shape[1] + b)), largest)
        drift[c] -= ease * (shifts[c] + least(largest))
    count = np.uint64(0)
    for i in range(np.uint64(len(labels))):
        picks[count] = i
        count += np.uint64(due[i] <= drift[labels[i]])
    return np.int64(count)  # type: ignore[return-value]


@kernel
def reassign(
    rows: Array, weights: Array, view: Any, centers: Array, state: Any, ease: float, fresh: bool, totals: Array
) -> int:
    """Follow the centres, and add to `totals` as `assign` does. Returns how many rows it looked at: the first `picks`.

    `view` has the scaling, a `frame` that maps rows to float32, and its origin, in scaled units, and zoom.
    If `fresh`, the state is made anew, and with it the running sums of the rows' costs.
    """
    (affine, frame, origin, zoom), (labels, due, picks, summed_costs, lines, spans, near) = view, state
    (n, d), (k, width), so_far = rows.shape, centers.shape, 0.0
    drift, reach, shifts = spans[DRIFT], spans[REACH], spans[SHIFT]
    tile, found = scratch(width * max(TILE32, near.shape[1]), np.float32), scratch(3 * TILE32, np.float32)
    seen = np.empty((-(-k // 4) * 4, d), np.float32)
    for c in range(len(seen)):
        for j in range(d):
            seen[c, j] = (centers[c, j] - origin[j]) * zoom if c < k else np.inf
    if fresh:
        begin_lines(centers, lines)
        for i in range(count := n):
            picks[i] = i
    else:
        _follow(centers, zoom, lines, shifts)
        count = _pick_due(shifts, near, ease, drift, labels, due, picks)
    for at in range(count, count + 2 * TILE32):
        picks[at] = 0
    for first in range(0, count, TILE32):
        _fill_picked(rows, (frame, picks), first, tile)
        fetched = _two_nearest(tile, seen, rows, picks[first + TILE32 :], found)
        for r in range(np.uint64(min(TILE32, count - first))):
            i, label = picks[np.uint64(first) + r], np.uint32(np.int32(found[np.uint64(2 * TILE32) + r]))
            j = fetched
            while j < d:
                prefetch(rows, picks[np.uint64(first + TILE32) + r] * np.uint64(d) + np.uint64(j))
                j = opaque(j + 64 // rows.itemsize)
            due[i] = drift[label] + found[np.uint64(TILE32) + r]
            if fresh or label != labels[i]:
                weight = weights[i] if len(weights) else 1.0
                if fresh:
                    so_far += weight * found[r] * found[r]
                    summed_costs[i] = so_far
                    if found[r] > reach[label]:
                        reach[label] = found[r]
                else:
                    _add_row(rows, affine, np.int64(i), np.int64(labels[i]), -weight, lines)
                _add_row(rows, affine, np.int64(i), np.int64(label), weight, lines)
                labels[i] = label
    if fresh:
        _find_neighbours(seen, reach, near, tile)
    add_lines(lines, totals)
    return int(count)


@kernel
def move_singly(rows: Array, weights: Array, view: Any, state: Any, count: int, means: Array, masses: Array) -> None:
    """Move the means of small clusters as Hartigan's rule would move the first `count` picks, which are then due.

    The rule allows for the pull of a row on its own mean. Lloyd's does not, and so keeps far rows where they are.
    """
    affine, _, _, zoom = view
    labels, due, picks, _, _, spans, near = state
    for pick in picks[:count]:
        i = np.int64(pick)
        own = np.int64(labels[i])
        weight = weights[i] if len(weights) else 1.0
        if not 1.001 * weight < masses[own] < SMALL * weight:
            continue
        pull = weight / (masses[own] - weight)
        square = row_distance(rows, affine, i, means, own)
        if due[i] - spans[DRIFT, own] > 3 * pull * np.sqrt(square) * zoom:
            continue
        lowest = price(square, -weight, masses[own])
        target = own
        for c in range(len(means)):
            if c != own and (near[own, c] or near[c, own] or pull > 0.1):
                offer = price(row_distance(rows, affine, i, means, c), weight, masses[c])
                if offer < lowest:
                    lowest = offer
                    target = np.int64(c)
        if target != own:
            masses[own] -= weight
            masses[target] += weight
            due[i] = -np.inf
            for j in range(rows.shape[1]):
                x = (rows[i, j] - affine[0, j]) * affine[1, j]
                means[own, j] -= (x - means[own, j]) * pull
                means[target, j] += (x - means[target, j]) * weight / masses[target]
