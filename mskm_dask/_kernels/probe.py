"""Each row's likely nearest centres, from only some groups of them.

Centres are in groups, each around a *guide*. A row scores all guides, and meets the groups of the nearest few. How far
it then looks depends on what it has found. It goes on through the guides in order, as long as

    the guide's square × its rank ** (3/32)  ≤  width × (0.65 × the nearest guide's square + 0.35 × the best square).

So a row that is close to a centre stops early, and the rank stops one to which all guides are about as near. On
embeddings that takes a half to two thirds of the work that the same number of groups for every row would. The rows that
meet a group do so together, so that its centres are read once for them all.

A row's scores are exact integers times float32 scales, and its choices depend on its own scores alone. So it gets the
same centres in any batch, and on any processor.
"""

import math
from typing import Any

import numpy as np

from mskm_dask._kernels.cheapest import begin_list, mth_smallest, offer
from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.panels import LANES, ROWS, score
from mskm_dask._kernels.simd import (
    add,
    count_bits,
    fma,
    lanes_up_to,
    least,
    like,
    load16,
    lowest_bit,
    mul,
    store,
)
from mskm_dask._kernels.tiles import minimum, row_distance, scratch
from mskm_dask._types import Array

_BLOCK = 96  # rows that stay in the cache while the guides go by; a multiple of any ROWS
_FIRST_GROUPS = 4  # that every row meets, at least
_BEST_SHARE = 0.35
_BISECTIONS = 8
SLOPE, NORM = range(2)  # the lines of `terms`: −2 × the scale, and the squared length, which is NaN in an unused lane
NONE = 2**31 - 1  # the centre of a place that is still free


@inline
def _squares(dots: Array, offset: int, terms: Array, at: int, scale: Any, norm: Any) -> Any:
    """Turn the products of a row and a panel into squared distances."""
    slopes = load16(terms, SLOPE * terms.shape[1] + at)
    norms = add(load16(terms, NORM * terms.shape[1] + at), like(slopes, norm))
    return fma(load16(dots, offset * LANES), mul(slopes, like(slopes, scale)), norms)


@kernel
def score_guides(rows: Any, panels: Array, terms: Array, table: Array) -> None:
    """Fill `table[row, guide]` with the squared distances of quantised rows."""
    values, scales, norms = rows
    n, length = values.shape
    size = terms.shape[1]
    picks = np.empty(_BLOCK, np.int32)
    dots = scratch(ROWS * LANES, np.float32)
    for first in range(0, n, _BLOCK):
        for r in range(_BLOCK):
            picks[r] = min(first + r, n - 1)
        for panel in range(len(panels)):
            for top in range(0, min(_BLOCK, n - first), ROWS):
                score(values, length, picks, top, panels, panel, dots)
                for offset in range(ROWS):
                    i = np.uint32(picks[top + offset])
                    squares = _squares(dots, offset, terms, panel * LANES, scales[i], norms[i])
                    store(table, i * size + panel * LANES, squares)


@kernel
def choose_first(table: Array, chosen: Array, nearest: Array, limits: Array) -> None:
    """Set a bit of `chosen[panel, row]` for each of a row's nearest few guides.

    `nearest` gets the square of the nearest, and `limits` that of the farthest of them.
    """
    size = table.shape[1]
    line = scratch(LANES, np.float32)
    for i in range(len(table)):
        minima = like(load16(table, 0), np.inf)
        for at in range(i * size, (i + 1) * size, LANES):
            minima = minimum(load16(table, at), minima)
        store(line, 0, minima)
        nearest[i] = least(minima)
        limits[i] = mth_smallest(line, 0, LANES, _FIRST_GROUPS)
        for panel in range(len(chosen)):
            chosen[panel, i] = lanes_up_to(load16(table, i * size + panel * LANES), limits[i])


@inline
def _weighed(table: Array, i: int, limit: Any) -> Any:
    """Return a limit on the guides' squares, times the power of the number of guides within it."""
    size = table.shape[1]
    count = 0
    for at in range(i * size, (i + 1) * size, LANES):
        count += count_bits(lanes_up_to(load16(table, at), limit))
    root16 = math.sqrt(math.sqrt(math.sqrt(math.sqrt(count))))
    return limit * root16 * math.sqrt(root16)


@kernel
def choose_more(table: Array, nearest: Array, limits: Array, best: Array, width: float, chosen: Array) -> None:
    """Replace the bits of `choose_first` by those of the further guides, given each row's `best` square so far."""
    size = table.shape[1]
    for i in range(len(table)):
        budget = width * ((1 - _BEST_SHARE) * nearest[i] + _BEST_SHARE * best[i])
        low = np.float32(limits[i])
        high = np.float32(budget)
        for _ in range(_BISECTIONS if high > low else 0):
            middle = np.float32(0.5 * low + 0.5 * high)
            if _weighed(table, i, middle) <= budget:
                low = middle
            else:
                high = middle
        for panel in range(len(chosen)):
            chosen[panel, i] ^= lanes_up_to(load16(table, i * size + panel * LANES), low)


@inline
def _gather(chosen: Array, stride: int, picks: Array, counts: Array) -> None:
    """List the rows that chose each guide of a panel, from `picks[lane * stride]` on."""
    for lane in range(LANES):
        counts[lane] = 0
    for i in range(len(chosen)):
        lanes = np.int64(chosen[i])
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            picks[lane * stride + counts[lane]] = i
            counts[lane] += 1


@kernel
def meet_groups(rows: Any, chosen: Array, members: Any, listed: Array, scores: Array) -> int:
    """Keep in each row of `listed` the nearest centres that it meets, by their `scores`. Return the panels scored.

    `members` are (starts, panels, terms, numbers): each group's first panel, and the number of each lane's centre.
    """
    values, scales, norms = rows
    starts, panels, terms, numbers = members
    n, length = values.shape
    last = listed.shape[1] - 1
    stride = n + ROWS
    picks = np.zeros(LANES * stride, np.int32)  # for each guide of a panel, the rows that chose it
    counts = np.empty(LANES, np.int64)
    dots = scratch(ROWS * LANES, np.float32)
    line = scratch(LANES, np.float32)
    scored = 0
    for guide_panel in range(len(chosen)):
        _gather(chosen[guide_panel], stride, picks, counts)
        for lane in range(min(LANES, len(starts) - 1 - guide_panel * LANES)):
            group = guide_panel * LANES + lane
            stop = lane * stride + counts[lane]
            scored += counts[lane] * (starts[group + 1] - starts[group])
            for top in range(lane * stride, stop, ROWS):
                for panel in range(starts[group], starts[group + 1]):
                    score(values, length, picks, top, panels, panel, dots)
                    for offset in range(min(ROWS, stop - top)):
                        i: Any = np.uint32(picks[top + offset])
                        squares = _squares(dots, offset, terms, panel * LANES, scales[i], norms[i])
                        nearer = lanes_up_to(squares, scores[i, last])
                        store(line, 0, squares)
                        while nearer:
                            place = lowest_bit(nearer)
                            nearer &= nearer - 1
                            center = numbers[panel * LANES + place]
                            offer(listed, scores, i, scores[i], center, line[place], line[place])
    return scored


@kernel
def measure_listed(rows: Array, affine: Array, centers: Array, listed: Array, labels: Array, squares: Array) -> None:
    """Fill `labels` and `squares` with the nearest of each row's listed centres, measured in float64."""
    costs = np.empty(labels.shape[1])
    for i in range(len(rows)):
        begin_list(labels, squares, i)
        costs[:] = np.inf
        for place in range(listed.shape[1]):
            if listed[i, place] != NONE:
                square = row_distance(rows, affine, i, centers, listed[i, place])
                offer(labels, squares, i, costs, listed[i, place], square, square)
