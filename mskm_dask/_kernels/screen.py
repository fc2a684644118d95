"""Each row's nearest centre among many: quantised scores rule out most, and float64 decides among the rest.

A centre's score is |c|² − 2x·c. `panels.dot_error` bounds it from both sides, and a centre stays a candidate
unless its lower bound is above another's upper bound. Nearly always one candidate is left.
"""

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.panels import LANES, ROWS, score
from mskm_dask._kernels.simd import (
    add,
    fma,
    lanes_up_to,
    least,
    like,
    load8,
    load16,
    lowest_bit,
    mul,
    narrow_to,
    store,
    sub,
    total,
    widen,
)
from mskm_dask._kernels.tiles import row_distance, scaled_octet, scratch
from mskm_dask._types import Array

_BLOCK = 96  # rows that stay in the cache while the panels go by; a multiple of any ROWS
_PLACES = 48  # for a row's candidates
UNSURE = -1


@inline
def _prune(candidates: Array, floors: Array, r: int, count: int, ceiling: float) -> int:
    kept = 0
    for place in range(count):
        if floors[r, place] <= ceiling:
            candidates[r, kept], floors[r, kept] = candidates[r, place], floors[r, place]
            kept += 1
    return kept


@inline
def _nearest_candidate(
    rows: Array, affine: Array, i: int, centers: Array, candidates: Array, r: int, count: int
) -> int:
    """Candidates are in order, so a tie goes to the earlier centre."""
    best, label = np.inf, candidates[r, 0] if count else UNSURE
    for place in range(count if count > 1 else 0):
        distance = row_distance(rows, affine, i, centers, candidates[r, place])
        if distance < best:
            best, label = distance, candidates[r, place]
    return int(label)


@kernel
def screen(
    rows: Array,
    affine: Array,
    centers: Array,
    quantised: Array,
    scales: Array,
    panels: Array,
    terms: Array,
    error: float,
    labels: Array,
) -> None:
    """Label the rows, with UNSURE where too many candidates are left.

    `terms` has three lines by centre: −2 × its scale, and a lower and an upper bound on |c|².
    """
    n, length = quantised.shape
    size, dots, lower = terms.shape[1], scratch(ROWS * LANES, np.float32), scratch(LANES, np.float32)
    picks, counts, ceilings = np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.int64), np.empty(_BLOCK, np.float32)
    candidates, floors = np.empty((_BLOCK, _PLACES), np.int32), np.empty((_BLOCK, _PLACES), np.float32)
    own_scales = np.empty(_BLOCK, np.float32)
    for first in range(0, n, _BLOCK):
        height = min(_BLOCK, n - first)
        for r in range(_BLOCK):
            picks[r], counts[r], ceilings[r] = min(first + r, n - 1), 0, 3e38
            own_scales[r] = scales[picks[r]]
        for panel in range(len(panels)):
            at = panel * LANES
            for top in range(0, height, ROWS):
                score(quantised, length, picks, top, panels, panel, dots)
                slopes, low_norms = load16(terms, at), load16(terms, size + at)
                for offset in range(ROWS):
                    r = top + offset
                    dot, slope = load16(dots, offset * LANES), mul(slopes, like(slopes, own_scales[r]))
                    low = fma(add(dot, like(dot, error)), slope, low_norms)
                    if not lanes_up_to(low, ceilings[r]):
                        continue
                    high = fma(sub(dot, like(dot, error)), slope, load16(terms, 2 * size + at))
                    ceilings[r] = min(ceilings[r], least(high))
                    if counts[r] > _PLACES - LANES:
                        counts[r] = _prune(candidates, floors, r, counts[r], ceilings[r])
                    if counts[r] > _PLACES - LANES:
                        counts[r], ceilings[r] = 0, -np.inf
                    store(lower, 0, low)
                    lanes = lanes_up_to(low, ceilings[r])
                    while lanes:
                        lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
                        candidates[r, counts[r]], floors[r, counts[r]] = at + lane, lower[lane]
                        counts[r] += 1
        for r in range(height):
            count = _prune(candidates, floors, r, counts[r], ceilings[r])
            labels[first + r] = _nearest_candidate(rows, affine, first + r, centers, candidates, r, count)


@kernel
def add_labelled(
    rows: Array, weights: Array, affine: Array, centers: Array, labels: Array, distances: Array, pull: Array
) -> None:
    """Each row's squared distance to its centre. Unless `pull` is empty, it gets their weighted differences."""
    width = centers.shape[1]
    for i in range(len(rows)):
        at, squares = labels[i] * width, like(load8(affine, 0), 0)
        weight = like(squares, weights[i] if len(weights) else 1.0)
        for j in range(0, width, 8):
            difference = sub(scaled_octet(rows, affine, i, j), load8(centers, at + j))
            squares = fma(difference, difference, squares)
            if len(pull):
                store(pull, at + j, narrow_to(pull, fma(difference, weight, widen(load8(pull, at + j)))))
        distances[i] = total(squares)
