"""Each row's likely nearest centres, from as many groups of them as its doubt asks. `nearby` has the layout.

A row scores all guides, and meets the groups of the nearest few. How far it then looks depends on what it has found.
It goes on through the guides in order, as long as

    the guide's square × its rank ** (3/32)  ≤  width × (0.65 × the nearest guide's square + 0.35 × the best square).

So a row that is close to a centre stops early, and the rank stops one to which all guides are about as near. On
embeddings that takes a half to two thirds of the work that the same number of groups for every row would.

A row's scores are exact integers times float32 scales, and its choices depend on its own scores alone. So it gets the
same centres in any batch, and on any processor.
"""

import math
from typing import Any

import numpy as np

from mskm_dask._kernels.byte_panels import score
from mskm_dask._kernels.cheapest import begin_list, mth_smallest, offer
from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.nearby import CENTER, count_up_to, enlist, pad_list, panel_distances, score_guides
from mskm_dask._kernels.panels import LANES, ROWS
from mskm_dask._kernels.simd import lanes_up_to, least, like, load16, lowest_bit, store
from mskm_dask._kernels.tiles import minimum, row_distance, scratch
from mskm_dask._types import Array

_FIRST_GROUPS = 4  # that every row meets, at least
_BEST_SHARE = 0.35
_BISECTIONS = 6
_FREE = 3e38  # the distance of a free place in a list; that of a panel's unused lane is infinite


@inline
def _rank_factor(count: int) -> float:
    """Return count ** (3/32)."""
    root16 = math.sqrt(math.sqrt(math.sqrt(math.sqrt(count))))
    return root16 * math.sqrt(root16)


@inline
def _enlist_first(table: Array, size: int, row: int, line: Array, lists: Array) -> tuple[Any, Any]:
    """Put a row on the lists of its nearest few guides. Return its distances to the first and the last of them."""
    minima = like(load16(table, 0), np.inf)
    for at in range(row * size, (row + 1) * size, LANES):
        minima = minimum(load16(table, at), minima)
    store(line, 0, minima)
    limit = mth_smallest(line, 0, LANES, _FIRST_GROUPS)
    for at in range(0, size, LANES):
        enlist(row, lanes_up_to(load16(table, row * size + at), limit), at, lists)
    return least(minima), limit


@inline
def _enlist_more(table: Array, size: int, row: int, norm: float, met: float, budget: float, lists: Array) -> None:
    """Put a row on the lists of the guides beyond the distance that it has `met`, as far as its budget goes."""
    low = np.float32(met)
    high = np.float32(budget / _rank_factor(_FIRST_GROUPS) - norm)
    if not high > low:
        return
    for _ in range(_BISECTIONS):
        middle: Any = np.float32(0.5 * low + 0.5 * high)
        if (middle + norm) * _rank_factor(count_up_to(table, row * size, size, middle)) <= budget:
            low = middle
        else:
            high = middle
    for at in range(0, size, LANES):
        distances = load16(table, row * size + at)
        enlist(row, lanes_up_to(distances, low) ^ lanes_up_to(distances, met), at, lists)


@inline
def _meet(values: Array, scales: Array, rows: Array, panels: Array, panel: int, terms: Array, buffers: Any) -> None:
    """Score a list of rows against a panel. Each row keeps the nearest centres so far, in order."""
    scores, line, listed, distances = buffers
    at = panel * LANES
    last = listed.shape[1] - 1
    for first in range(1, rows[0] + 1, ROWS):
        score(values, values.shape[1], rows, first, panels, panel, scores)
        for r in range(min(ROWS, rows[0] + 1 - first)):
            row: Any = np.uint32(rows[np.uint64(first + r)])
            found = panel_distances(scores, r, scales[row], terms, at)
            nearer = lanes_up_to(found, distances[row, last])
            store(line, 0, found)
            while nearer:
                lane = lowest_bit(nearer)
                nearer &= nearer - 1
                center: Any = np.int32(terms[CENTER, at + lane])
                offer(listed, distances, row, distances[row], center, line[lane], line[lane])


@kernel
def probe(
    values: Array,
    scales: Array,
    norms: Array,
    guides: Array,
    guide_terms: Array,
    starts: Array,
    panels: Array,
    terms: Array,
    width: float,
    ignored: int,
    listed: Array,
    distances: Array,
) -> int:
    """Fill `listed` with the nearest centres that each row meets, or −1, and return the number of panels scored.

    Their `distances` lack the row's own norm. A row's `ignored` nearest centres have no say in how far it looks.
    """
    n = len(values)
    size = guide_terms.shape[1]
    table = scratch((n + ROWS) * size, np.float32)  # the distances to the guides
    lists = np.empty((size, n + ROWS + 1), np.int32)
    picks = np.empty(ROWS, np.int32)
    scores = scratch(ROWS * LANES, np.float32)
    line = scratch(LANES, np.float32)
    nearest = np.empty(n, np.float32)
    met = np.empty(n, np.float32)
    listed[:] = -1
    distances[:] = _FREE
    scored = n * len(guides)
    for turn in range(2):
        lists[:, 0] = 0
        for row in range(n):
            if turn == 0:
                if row % ROWS == 0:
                    score_guides(values, scales, row, guides, guide_terms, (picks, scores, table[row * size :]))
                nearest[row], met[row] = _enlist_first(table, size, row, line, lists)
            else:
                doubt = norms[row] + (1 - _BEST_SHARE) * nearest[row] + _BEST_SHARE * distances[row, ignored]
                _enlist_more(table, size, row, norms[row], met[row], width * doubt, lists)
        for group in range(len(starts) - 1):
            rows = lists[group]
            pad_list(rows)
            for panel in range(starts[group], starts[group + 1]):
                _meet(values, scales, rows, panels, panel, terms, (scores, line, listed, distances))
                scored += rows[0]
    return scored


@kernel
def measure_listed(
    rows: Array, affine: Array, centers: Array, listed: Array, counts: Array, labels: Array, squares: Array
) -> None:
    """Fill `labels` and `squares` with the nearest of each row's listed centres, measured in float64.

    A row has two `counts`: of the listed centres that may come first, and of those that may come at all.
    """
    costs = np.empty(labels.shape[1])
    for i in range(len(rows)):
        begin_list(labels, squares, i)
        costs[:] = np.inf
        for place in range(listed.shape[1]):
            center = listed[i, place]
            if center < 0 or (place >= counts[i, 1] and costs[-1] < np.inf):
                break
            square = row_distance(rows, affine, i, centers, center)
            follows = square > costs[0] or (square == costs[0] and center > labels[i, 0])
            if follows or place < counts[i, 0]:
                offer(labels, squares, i, costs, center, square, square)
