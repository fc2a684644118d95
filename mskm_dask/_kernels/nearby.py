"""The cheapest cluster for a row to join, looked for among nearby centres only.

Centres lie in groups of whole panels. A row is scored against the mean of every group, its *guide*, and then against
the centres of the groups with the nearest guides. Rows are sorted into lists by group, so both are matrix products.

`terms` has lines by place in the panels: a distance is `norm + terms[NORM] + scale × terms[SLOPE] × score`.
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.panels import LANES, ROWS, score
from mskm_dask._kernels.simd import (
    add,
    count_bits,
    div,
    fma,
    if_equal,
    if_less,
    lanes_up_to,
    least,
    like,
    load16,
    lowest_bit,
    mul,
    store,
)
from mskm_dask._kernels.tiles import minimum, scratch
from mskm_dask._types import Array

SLOPE, NORM, LIGHTNESS, CENTER = range(4)  # lightness is one over a cluster's mass
_HALVINGS = 100


@inline
def _distances(scores: Array, r: int, scale: float, norm: float, terms: Array, at: int) -> Any:
    dots, size = load16(scores, r * LANES), terms.shape[1]
    slopes, norms = load16(terms, SLOPE * size + at), load16(terms, NORM * size + at)
    return fma(dots, mul(slopes, like(dots, scale)), add(norms, like(dots, norm)))


@inline
def _count_up_to(values: Array, start: int, size: int, limit: float) -> int:
    count = 0
    for at in range(start, start + size, LANES):
        count += count_bits(lanes_up_to(load16(values, at), limit))
    return count


@inline
def _limit_for(values: Array, start: int, size: int, wanted: int) -> Any:
    """A value that `wanted` of these, or a few more, do not exceed."""
    lowest = load16(values, start)
    for at in range(start + LANES, start + size, LANES):
        lowest = minimum(load16(values, at), lowest)
    low, high = least(lowest), -least(mul(lowest, like(lowest, -1)))
    limit, bracketed = high, False
    for _ in range(_HALVINGS):
        count = _count_up_to(values, start, size, limit)
        if count < wanted:
            low, high = (limit, high) if bracketed else (low, limit + (limit - low) + np.float32(1e-6) * abs(limit))
        else:
            high, bracketed = limit, True
            if count <= wanted + wanted // 8:
                break
        limit = low + (high - low) * np.float32(0.5) if bracketed else high
    return high


@inline
def _enlist(
    values: Array, scales: Array, norms: Array, guides: Array, terms: Array, probes: int, lists: Array, room: Any
) -> None:
    """Put each row on the lists of its nearest groups. A list starts with its length."""
    (n, length), size, (picks, scores, distances) = values.shape, terms.shape[1], room
    for first in range(0, n, ROWS):
        for r in range(ROWS):
            picks[r] = min(first + r, n - 1)
        for panel in range(len(guides)):
            score(values, length, picks, 0, guides, panel, scores)
            for r in range(ROWS):
                found = _distances(scores, r, scales[picks[r]], norms[picks[r]], terms, panel * LANES)
                store(distances, r * size + panel * LANES, found)
        for r in range(min(ROWS, n - first)):
            limit = min(_limit_for(distances, r * size, size, probes), np.float32(3e38))
            for at in range(0, size, LANES):
                lanes = lanes_up_to(load16(distances, r * size + at), limit)
                while lanes:
                    group, lanes = np.uint64(at + lowest_bit(lanes)), lanes & (lanes - 1)
                    lists[group, 0] += 1
                    lists[group, np.uint64(lists[group, 0])] = first + r


@kernel
def find_rivals(
    values: Array,
    scales: Array,
    norms: Array,
    weights: Array,
    own: Array,
    guides: Array,
    guide_terms: Array,
    starts: Array,
    panels: Array,
    terms: Array,
    probes: int,
    curvature: float,
    rivals: Array,
    prices: Array,
) -> None:
    """For each row, the cluster other than its `own` that it would cost least to join, or −1, and that cost by weight.

    A row of weight w pulls a centre of mass m towards itself, so it adds only m / (m + w) of its squared distance.
    On the unit sphere that pull fades with distance, by `curvature`.
    """
    (n, length), size, groups = values.shape, terms.shape[1], len(starts) - 1
    lists, scores = np.empty((groups, n + ROWS + 1), np.int32), scratch(ROWS * LANES, np.float32)
    for group in range(groups):
        lists[group, 0] = n if probes >= groups else 0
        for i in range(lists[group, 0]):
            lists[group, 1 + i] = i
    if probes < groups:
        room = (np.empty(ROWS, np.int32), scores, scratch(ROWS * guide_terms.shape[1], np.float32))
        _enlist(values, scales, norms, guides, guide_terms, probes, lists, room)
    best, one = scratch(2 * n * LANES, np.float32), like(load16(terms, 0), 1)  # lane by lane: prices, then centres
    for i in range(n):
        store(best, 2 * i * LANES, like(one, np.inf))
        store(best, (2 * i + 1) * LANES, like(one, -1))
    for group in range(groups):
        count = lists[group, 0]
        for r in range(1, ROWS):
            lists[group, count + r] = lists[group, count]
        for panel in range(starts[group], starts[group + 1]):
            at = panel * LANES
            for first in range(1, count + 1, ROWS):
                score(values, length, lists, group * lists.shape[1] + first, panels, panel, scores)
                lightness, centers = load16(terms, LIGHTNESS * size + at), load16(terms, CENTER * size + at)
                for r in range(ROWS):
                    row = np.uint32(lists[np.uint64(group), np.uint64(first + r)])
                    distances = _distances(scores, r, scales[row], norms[row], terms, at)
                    pull = mul(fma(distances, like(one, -curvature), one), like(one, weights[row]))
                    price = div(distances, fma(pull, lightness, one))
                    price = if_equal(centers, like(one, own[row]), like(one, np.inf), price)
                    held, holders = load16(best, 2 * row * LANES), load16(best, (2 * row + 1) * LANES)
                    store(best, 2 * row * LANES, minimum(price, held))
                    store(best, (2 * row + 1) * LANES, if_less(price, held, centers, holders))
    for i in range(n):
        prices[i] = least(load16(best, 2 * i * LANES))
        rivals[i] = best[(2 * i + 1) * LANES + lowest_bit(lanes_up_to(load16(best, 2 * i * LANES), prices[i]))]
