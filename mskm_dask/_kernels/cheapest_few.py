"""Each row's m cheapest among few centres: the float32 guess of `nearest`, kept for m + 1 centres, and then proven.

A score carries its centre's number in its lowest bits, so that minima and maxima alone keep a sorted list for all the
rows of a tile at once. The first m are measured in float64. If the last score does not show that all other centres are
dearer, the row is measured from every centre.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from mskm_dask._kernels.cheapest import begin_list, insert, offer
from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.nearest import fill_centred, middle, scoring_terms
from mskm_dask._kernels.simd import TILE32, add, fma, if_less, like, load, operation, splat, store
from mskm_dask._kernels.tiles import minimum, row_distance, scratch
from mskm_dask._types import Array

MOST_CENTERS = 2048  # with more, their numbers leave a score too few bits
_ROUNDING = 2.0**-24
_UNDERFLOW = 1e-30
_LARGEST = 1e36  # squares beyond this may have overflowed in float32
_NEVER = 1e38  # a finite score above all others, since infinity has no bits to spare


@operation
def _numbered(scores: Any, mask: Any, number: Any) -> Any:
    """The scores, with `number` in place of the bits of `mask`."""

    def emit(b: Any, values: Any, bits: Any, tag: Any) -> Any:
        word = ir.IntType(32)
        lanes = values.type.count
        cleared = b.and_(b.bitcast(values, ir.VectorType(word, lanes)), splat(b, b.not_(b.trunc(bits, word)), lanes))
        return b.bitcast(b.or_(cleared, splat(b, b.trunc(tag, word), lanes)), values.type)

    return scores, emit


@inline
def _exchange(kept: Any, new: Any) -> Any:
    """Return the lower and the higher of two scores, lane by lane."""
    return minimum(kept, new), if_less(kept, new, new, kept)


@inline
def _guess(tile: Array, slopes: Array, norms: Array, mask: int, lists: Array, count: int, lengths: Array) -> None:
    """Fill `lists` with the `count` lowest scores of a tile's rows, and `lengths` with the rows' squared lengths."""
    k, d = slopes.shape
    length = like(load(tile, 0), 0)
    for j in range(d):
        x = load(tile, j * TILE32)
        length = fma(x, x, length)
    store(lengths, 0, length)
    for place in range(count):
        store(lists, place * TILE32, like(length, _NEVER))
    for c in range(0, k, 4):
        s0 = add(length, like(length, norms[c]))
        s1 = add(length, like(length, norms[c + 1]))
        s2 = add(length, like(length, norms[c + 2]))
        s3 = add(length, like(length, norms[c + 3]))
        for j in range(d):
            x = load(tile, j * TILE32)
            s0 = fma(x, like(x, slopes[c, j]), s0)
            s1 = fma(x, like(x, slopes[c + 1, j]), s1)
            s2 = fma(x, like(x, slopes[c + 2, j]), s2)
            s3 = fma(x, like(x, slopes[c + 3, j]), s3)
        s0 = _numbered(s0, mask, c)
        s1 = _numbered(s1, mask, c + 1)
        s2 = _numbered(s2, mask, c + 2)
        s3 = _numbered(s3, mask, c + 3)
        for place in range(count):
            kept = load(lists, place * TILE32)
            kept, s0 = _exchange(kept, s0)
            kept, s1 = _exchange(kept, s1)
            kept, s2 = _exchange(kept, s2)
            kept, s3 = _exchange(kept, s3)
            store(lists, place * TILE32, kept)


@kernel
def cheapest_of_few(rows: Array, affine: Array, centers: Array, prices: Array, labels: Array, squares: Array) -> None:
    """Fill each row of `labels` with the cheapest centres in order, and of `squares` with its distances to them."""
    n, d = rows.shape
    k, width = centers.shape
    m = labels.shape[1]
    if n == 0:
        return
    frame = np.zeros((2, width), rows.dtype)
    for j in range(d):
        frame[0, j] = middle(rows, j)
        frame[1, j] = affine[1, j]
    slopes = np.zeros((-(-k // 4) * 4, d), np.float32)
    norms = np.full(len(slopes), _NEVER, np.float32)
    largest = scoring_terms(centers, affine, frame, slopes, norms)
    least_price = prices.min()
    for c in range(k):
        norms[c] += prices[c] - least_price
    in_range = largest + (prices.max() - least_price) < _LARGEST
    mask = 3
    while mask < k - 1:
        mask = 2 * mask + 1
    tile = scratch(width * TILE32, np.float32)
    lists = scratch((m + 1) * TILE32, np.float32)
    numbers = lists.view(np.int32)
    lengths = scratch(TILE32, np.float32)
    costs = np.empty(m)
    for first in range(0, n, TILE32):
        fill_centred(rows, frame, first, tile)
        _guess(tile, slopes, norms, mask, lists, m + 1, lengths)
        for r in range(min(TILE32, n - first)):
            i = first + r
            if in_range and lengths[r] < _LARGEST:
                for place in range(m):
                    center = numbers[place * TILE32 + r] & mask
                    square = row_distance(rows, affine, i, centers, center)
                    insert(labels, squares, i, costs, place, center, square, square + prices[center])
                # A centre that costs at most `last` has |c| ≤ |x| + √last, which bounds the error of its score.
                last = costs[m - 1] - least_price
                error = (d + 10) * _ROUNDING * (8 * lengths[r] + 3 * last)
                if lists[m * TILE32 + r] > (last + error) * (1 + 2 * (mask + 1) * _ROUNDING) + _UNDERFLOW:
                    continue
            begin_list(labels, squares, i)
            costs[:] = np.inf
            for center in range(k):
                square = row_distance(rows, affine, i, centers, center)
                offer(labels, squares, i, costs, center, square, square + prices[center])
