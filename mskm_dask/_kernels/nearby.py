"""A row's shortlist: the centres that seem nearest, looked for among nearby centres only.

Centres lie in groups of whole panels. A row is scored against the mean of every group, its *guide*, and then against
the centres of the groups with the nearest guides. Rows are sorted into lists by group, so both are matrix products.

`terms` has lines by place in the panels: a distance is `norm + terms[NORM] + scale × terms[SLOPE] × score`.
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.byte_panels import score
from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.panels import LANES, ROWS
from mskm_dask._kernels.simd import (
    count_bits,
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

SLOPE, NORM, CENTER = range(3)
_HALVINGS = 100
_BLOCK = 96  # rows that stay in the cache while all panels go by; a multiple of any ROWS
_LISTED_BLOCK = 1024  # the same if they meet only some groups, whose lists must still be long
_LONG_BLOCK = 4096  # the same if the panels are too many for any cache, so that more rows share each reading
_CACHED_BYTES = 2**25


@inline
def panel_distances(scores: Array, r: int, scale: float, terms: Array, at: int) -> Any:
    """Return the distances from one of the scored rows to a panel, less the row's own norm."""
    dots = load16(scores, r * LANES)
    slopes = load16(terms, SLOPE * terms.shape[1] + at)
    return fma(dots, mul(slopes, like(dots, scale)), load16(terms, NORM * terms.shape[1] + at))


@inline
def count_up_to(values: Array, start: int, size: int, limit: float) -> int:
    """Count how many of `size` values, from `start` on, do not exceed a limit."""
    count = 0
    for at in range(start, start + size, LANES):
        count += count_bits(lanes_up_to(load16(values, at), limit))
    return count


@inline
def _limit_for(values: Array, start: int, size: int, wanted: int) -> Any:
    """Return a value that `wanted` of these, or a few more, do not exceed."""
    lowest = load16(values, start)
    for at in range(start + LANES, start + size, LANES):
        lowest = minimum(load16(values, at), lowest)
    low = least(lowest)
    high = -least(mul(lowest, like(lowest, -1)))
    for _ in range(_HALVINGS):
        if count_up_to(values, start, size, high) >= wanted:
            break
        high += (high - low) + np.float32(1e-6) * abs(high)
    for _ in range(_HALVINGS):
        middle = low + (high - low) * np.float32(0.5)
        if not low < middle < high:
            break
        count = count_up_to(values, start, size, middle)
        if count < wanted:
            low = middle
            continue
        high = middle
        if count <= wanted + wanted // 8:
            break
    return high


@inline
def score_guides(values: Array, scales: Array, first: int, guides: Array, terms: Array, buffers: Any) -> None:
    """Fill the last of the buffers with the distances from ROWS rows to all guides, less the rows' own norms."""
    n, length = values.shape
    size = terms.shape[1]
    picks, scores, distances = buffers
    for r in range(ROWS):
        picks[r] = min(first + r, n - 1)
    for panel in range(len(guides)):
        score(values, length, picks, 0, guides, panel, scores)
        at = panel * LANES
        for r in range(ROWS):
            store(distances, r * size + at, panel_distances(scores, r, scales[picks[r]], terms, at))


@inline
def enlist(row: int, lanes: int, at: int, lists: Array) -> None:
    """Put a row on the list of group `at + lane`, for each bit of `lanes`. A list starts with its length."""
    while lanes:
        group = np.uint64(at + lowest_bit(lanes))
        lanes &= lanes - 1
        lists[group, 0] += 1
        lists[group, np.uint64(lists[group, 0])] = row


@inline
def pad_list(rows: Array) -> None:
    """Repeat the last row of a list, since ROWS are scored at a time."""
    for r in range(1, ROWS):
        rows[rows[0] + r] = rows[rows[0]]


@inline
def _enlist_nearest(
    values: Array, scales: Array, guides: Array, terms: Array, probes: int, lists: Array, buffers: Any
) -> None:
    """Put each row on the lists of its nearest groups."""
    n = len(values)
    size = terms.shape[1]
    distances = buffers[-1]
    for first in range(0, n, ROWS):
        score_guides(values, scales, first, guides, terms, buffers)
        for r in range(min(ROWS, n - first)):
            limit = min(_limit_for(distances, r * size, size, probes), np.float32(3e38))
            for at in range(0, size, LANES):
                enlist(first + r, lanes_up_to(load16(distances, r * size + at), limit), at, lists)


@inline
def _meet(values: Array, scales: Array, rows: Array, panels: Array, panel: int, terms: Array, buffers: Any) -> None:
    """Score a list of rows against a panel. Each row keeps the nearest centre so far in each of the 16 lanes."""
    scores, best = buffers
    at = panel * LANES
    for first in range(1, rows[0] + 1, ROWS):
        score(values, values.shape[1], rows, first, panels, panel, scores)
        centers = load16(terms, CENTER * terms.shape[1] + at)
        for r in range(ROWS):
            row = np.uint32(rows[np.uint64(first + r)])
            distances = panel_distances(scores, r, scales[row], terms, at)
            so_far = load16(best, 2 * row * LANES)
            store(best, 2 * row * LANES, minimum(distances, so_far))
            store(best, (2 * row + 1) * LANES, if_less(distances, so_far, centers, load16(best, (2 * row + 1) * LANES)))


@inline
def _write_shortlist(best: Array, row: int, norm: float, centers: Array, squares: Array) -> None:
    """Write a row's nearest lanes in order."""
    distances = load16(best, 2 * row * LANES)
    holders = load16(best, (2 * row + 1) * LANES)
    for place in range(len(centers)):
        nearest = least(distances)
        centers[place] = -1
        squares[place] = nearest + norm
        if nearest < np.inf:
            center = best[(2 * row + 1) * LANES + lowest_bit(lanes_up_to(distances, nearest))]
            centers[place] = center
            distances = if_equal(holders, like(holders, center), like(holders, np.inf), distances)


@kernel
def shortlist(
    values: Array,
    scales: Array,
    norms: Array,
    guides: Array,
    guide_terms: Array,
    starts: Array,
    panels: Array,
    terms: Array,
    probes: int,
    centers: Array,
    squares: Array,
) -> None:
    """Fill each row of `centers` with near centres, nearest first, or −1, and of `squares` with their distances.

    The first is the nearest in the `probes` nearest groups. Of two centres in one lane, only the nearer is listed.
    """
    n_groups = len(starts) - 1
    meets_all = probes >= n_groups
    if meets_all:
        block = _BLOCK
    elif panels.nbytes <= _CACHED_BYTES:
        block = _LISTED_BLOCK
    else:
        block = _LONG_BLOCK
    lists = np.empty((1 if meets_all else n_groups, block + ROWS + 1), np.int32)
    scores = scratch(ROWS * LANES, np.float32)
    best = scratch(2 * block * LANES, np.float32)  # for each row: distances lane by lane, and then centres
    guide_buffers = (np.empty(ROWS, np.int32), scores, scratch(ROWS * guide_terms.shape[1], np.float32))
    for first in range(0, len(values), block):
        some_values = values[first : first + block]
        some_scales = scales[first : first + block]
        n = len(some_values)
        for row in range(n):
            store(best, 2 * row * LANES, like(load16(terms, 0), np.inf))
            store(best, (2 * row + 1) * LANES, like(load16(terms, 0), -1))
        if meets_all:
            lists[0, 0] = n
            for row in range(n):
                lists[0, 1 + row] = row
        else:
            for group in range(n_groups):
                lists[group, 0] = 0
            _enlist_nearest(some_values, some_scales, guides, guide_terms, probes, lists, guide_buffers)
        for group in range(n_groups):
            rows = lists[0 if meets_all else group]
            pad_list(rows)
            for panel in range(starts[group], starts[group + 1]):
                _meet(some_values, some_scales, rows, panels, panel, terms, (scores, best))
        for row in range(n):
            _write_shortlist(best, row, norms[first + row], centers[first + row], squares[first + row])
