"""Each row's nearest centre: a fast float32 guess, proven or redone in float64.

The guess scores centres by |c|² − 2x·c, which is one multiply-add a feature but cancels badly. So it
works around an origin amid the rows, and is trusted only if it beats the runner-up by more than a bound
on its rounding error. Distances and sums always come from differences in float64.
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import (
    TILE32,
    TILE64,
    add,
    fma,
    if_less,
    like,
    load,
    load8,
    load8_part,
    mul,
    opaque,
    prefetch,
    store,
    sub,
    total,
    widen,
)
from mskm_dask._kernels.tiles import (
    fetch_rest,
    fetch_some,
    fetch_step,
    keep_two_nearest,
    raw_octet,
    row_distance,
    scratch,
    tile_distances,
    tile_filler,
    tile_scratch,
    two_nearest,
)
from mskm_dask._types import Array

_ROUNDING = 2.0**-24
_UNDERFLOW = 1e-30
_LARGEST = 1e36  # squares beyond this may have overflowed in float32
WEIGHT, COST = -2, -1  # columns of the totals, after the padded sums


@inline
def centred_octet(rows: Array, frame: Array, i: Any, j: int) -> Any:
    return mul(sub(raw_octet(rows, i, j), load8(frame, j)), load8(frame, frame.shape[1] + j))


fill_centred = tile_filler(centred_octet, TILE32)


@inline
def middle(values: Array, j: int) -> float:
    """A value amid column j that a few far lines cannot drag away."""
    n = len(values)
    a = b = c = 0.0
    for i in range(0, 12, 3):
        a, b, c = a + values[i * n // 12, j], b + values[(i + 1) * n // 12, j], c + values[(i + 2) * n // 12, j]
    return max(min(a, b), min(max(a, b), c)) / 4


@inline
def scoring_terms(centers: Array, affine: Array, frame: Array, slopes: Array, norms: Array) -> float:
    """Fill in −2c and |c|², seen from the frame's origin. Returns the largest |c|²."""
    largest = 0.0
    for c in range(len(centers)):
        norm = 0.0
        for j in range(slopes.shape[1]):
            value = centers[c, j] - (frame[0, j] - affine[0, j]) * affine[1, j]
            slopes[c, j] = -2 * value
            norm += value * value
        norms[c] = norm
        largest = max(largest, norm)
    return largest


@inline
def _guess(tile: Array, slopes: Array, norms: Array, slack: float, rows: Array, ahead: int, labels: Array) -> int:
    """Label a tile's rows, with −1 where rounding could have changed the answer.

    Meanwhile it fetches the next tile, from `ahead` on, and returns how far it got.
    """
    k, d = slopes.shape
    step = fetch_step(rows, TILE32, k // 4)
    label = length = like(load(tile, 0), 0)
    best = second = like(label, np.inf)
    for c in range(0, k - 3, 4):
        s0, s1 = like(best, norms[c]), like(best, norms[c + 1])
        s2, s3 = like(best, norms[c + 2]), like(best, norms[c + 3])
        for j in range(d):
            x, ahead = load(tile, j * TILE32), fetch_some(rows, ahead, step)
            s0, s1 = fma(x, like(x, slopes[c, j]), s0), fma(x, like(x, slopes[c + 1, j]), s1)
            s2, s3 = fma(x, like(x, slopes[c + 2, j]), s2), fma(x, like(x, slopes[c + 3, j]), s3)
        best, second, label = keep_two_nearest(s0, c, best, second, label)
        best, second, label = keep_two_nearest(s1, c + 1, best, second, label)
        best, second, label = keep_two_nearest(s2, c + 2, best, second, label)
        best, second, label = keep_two_nearest(s3, c + 3, best, second, label)
    for c in range(k - k % 4, k):
        s0 = like(best, norms[c])
        for j in range(d):
            s0 = fma(load(tile, j * TILE32), like(best, slopes[c, j]), s0)
        best, second, label = keep_two_nearest(s0, c, best, second, label)
    for j in range(d):
        x = load(tile, j * TILE32)
        length = fma(x, x, length)
    # A score is off by at most (d + 6)u(|c|² + 2|x||c|). A centre that could win has |c| ≤ |x| + r, where
    # r² = |x|² + best, so the bracket is at most 5|x|² + 3r². Two scores are compared.
    bracket = fma(length, like(best, 8), mul(best, like(best, 3)))
    error = fma(bracket, like(best, 2 * (d + 6) * _ROUNDING), like(best, slack))
    label = if_less(add(best, error), second, label, like(best, -1))
    store(labels, 0, if_less(length, like(best, _LARGEST), label, like(best, -1)))
    return ahead


@inline
def _exact_label(rows: Array, affine: Array, i: int, centers: Array) -> int:
    best, label = np.inf, 0
    for c in range(len(centers)):
        distance = row_distance(rows, affine, i, centers, c)
        if distance < best:
            best, label = distance, c
    return label


@inline
def _exact_labels(
    rows: Array, affine: Array, first: int, centers: Array, spare: tuple[Array, Array], out: Array
) -> None:
    """The same for a whole tile, which is quicker when many of its rows are in doubt."""
    tile, distances = spare
    for part in range(0, TILE32, TILE64):
        tile_distances(rows, affine, first + part, centers, tile, distances)
        two_nearest(distances, len(centers), like(load(tile, 0), np.inf), tile)
        for r in range(TILE64):
            if out[part + r] < 0:
                out[part + r] = np.int32(tile[2 * TILE64 + r])


@inline
def _resolve_doubts(
    rows: Array, affine: Array, first: int, count: int, centers: Array, guesses: Array, spare: Any, nearest: Array
) -> None:
    doubtful = 0
    for r in range(TILE32):
        nearest[r] = np.int32(guesses[r])
        doubtful += nearest[r] < 0
    if doubtful > TILE32 // 8:
        _exact_labels(rows, affine, first, centers, spare, nearest)
    elif doubtful:
        for r in range(count):
            if nearest[r] < 0:
                nearest[r] = _exact_label(rows, affine, first + r, centers)


@inline
def add_octet(x: Any, line: int, j: int, weight: Any, squares: Any, lines: Array, width: int) -> Any:
    """Add eight weighted differences from a centre to its sums, and their squares to `squares`."""
    difference = sub(x, load8(lines, line + j))
    store(lines, line + width + j, fma(difference, weight, load8(lines, line + width + j)))
    return fma(difference, difference, squares)


@inline
def begin_lines(centers: Array, lines: Array) -> None:
    """A centre's line has itself, its sums, an octet of costs and its weight, and starts on a cache line."""
    k, width = centers.shape
    for c in range(k):
        for j in range(2 * width + 16):
            lines[c * (2 * width + 16) + j] = centers[c, j] if j < width else 0.0


@inline
def add_lines(lines: Array, totals: Array) -> None:
    width = totals.shape[1] - 2
    for c in range(len(totals)):
        line = c * (2 * width + 16) + width
        for j in range(width):
            totals[c, j] += lines[line + j]
        totals[c, COST] += total(load8(lines, line + width))
        totals[c, WEIGHT] += lines[line + width + 8]


@inline
def _add_rows(
    rows: Array, affine: Array, first: int, count: int, nearest: Array, mass: Array, lines: Array, outputs: Any
) -> None:
    """Add a tile's rows to the lines of their centres."""
    totals, distances = outputs
    d, width = rows.shape[1], affine.shape[1]
    last, zero = width - 8, like(load8(affine, 0), 0)
    offset, factor = load8(affine, last), load8(affine, width + last)
    for r in range(count):
        line, at, weight, squares = nearest[r] * (2 * width + 16), (first + r) * d, like(zero, mass[r]), zero
        j = 0
        while j < last:
            prefetch(rows, at + TILE32 * d + j)  # with few centres, the guess was too short to fetch it all
            x = mul(sub(widen(load8(rows, at + j)), load8(affine, j)), load8(affine, width + j))
            squares = add_octet(x, line, j, weight, squares, lines, width)
            j = opaque(j + 8)
        prefetch(rows, at + TILE32 * d + last)
        x = mul(sub(widen(load8_part(rows, at + last, d - last)), offset), factor)
        squares = add_octet(x, line, last, weight, squares, lines, width)
        line += 2 * width
        if len(distances):
            distances[np.uint64(first + r)] = total(squares)
        if len(totals):
            store(lines, line, fma(squares, weight, load8(lines, line)))
            lines[np.uint64(line + 8)] += mass[r]


@kernel
def assign(
    rows: Array, weights: Array, affine: Array, centers: Array, totals: Array, labels: Array, distances: Array
) -> None:
    """Assign rows to centres. Empty `weights` mean ones. Any of `totals`, `labels` and `distances` may be empty.

    A centre's line of `totals` gets the weighted sum of its rows' differences from it, then WEIGHT and COST.
    """
    n, d = rows.shape
    k, width = centers.shape
    if n == 0:
        return
    frame = np.zeros((2, width), rows.dtype)  # an affine map like the scaling, but to an origin amid the rows
    slopes, norms = np.empty((k, d), np.float32), np.empty(k, np.float32)
    tile, guesses = scratch(width * TILE32, np.float32), scratch(TILE32, np.float32)
    spare = tile_scratch(centers)
    nearest, mass = np.empty(TILE32, np.int32), np.ones(TILE32)
    lines = scratch(k * (2 * width + 16), np.float64)
    begin_lines(centers, lines)
    for j in range(d):
        frame[0, j] = middle(rows, j)
        frame[1, j] = affine[1, j]
    slack = _UNDERFLOW if scoring_terms(centers, affine, frame, slopes, norms) < _LARGEST else np.inf
    for first in range(0, n, TILE32):
        count = min(TILE32, n - first)
        fill_centred(rows, frame, first, tile)
        fetched = _guess(tile, slopes, norms, slack, rows, (first + TILE32) * d, guesses)
        _resolve_doubts(rows, affine, first, count, centers, guesses, spare, nearest)
        for r in range(count if len(weights) else 0):
            mass[r] = weights[np.uint64(first + r)]
        for r in range(count if len(labels) else 0):
            labels[np.uint64(first + r)] = nearest[r]
        if len(totals) or len(distances):
            _add_rows(rows, affine, first, count, nearest, mass, lines, (totals, distances))
        else:
            fetch_rest(rows, fetched, first + 2 * TILE32)
    add_lines(lines, totals)
