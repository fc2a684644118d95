"""Distances from sparse rows, through an inverted index.

The index holds vectors feature by feature. A feature that many of them have is a dense *line*, with a value for each
cluster; any other is a list of the vectors that have it. So a row costs at most its entries × k, and usually far less.

Kernels take `rows` as (indptr, indices, values), and an `index` as (starts, members, entries, line_of, lines).
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.arrivals import mix
from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import add, fma, lanes_up_to, least, like, load16, lowest_bit, opaque, prefetch, store
from mskm_dask._kernels.tiles import minimum
from mskm_dask._types import Array

LANES = 16  # lines are padded to a multiple of this
_FETCHED = 128  # values of a coming line; the processor follows a longer one by itself
_CANCELLED = 2.0**-6  # a distance below this share of the row's squared length has lost bits, and is redone
_ROUNDING = 2.0**-36  # bounds the error of such a distance, as a share of that length


@kernel
def fill_index(rows: Any, weights: Array, labels: Array, index: Any) -> None:
    """`starts` comes with the ends of the lists. A row adds to the lines at its label, unless that is negative."""
    indptr, indices, values = rows
    starts, members, entries, line_of, lines = index
    for i in range(len(labels) - 1, -1, -1):
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            if line_of[j] < 0:
                starts[j] -= 1
                members[starts[j]], entries[starts[j]] = i, weights[i] * values[p]
            elif labels[i] >= 0:
                lines[line_of[j], labels[i]] += weights[i] * values[p]


@inline
def fill_dots(rows: Any, i: int, index: Any, labels: Array, dots: Array) -> float:
    """Row i times the sum of each cluster. `dots` has a spare place at its end. Returns the row's squared length."""
    indptr, indices, values = rows
    starts, members, entries, line_of, lines = index
    width = lines.shape[1]
    zero = like(load16(dots, 0), 0)
    last = len(indices) - 1
    length = 0.0
    for c in range(0, width, LANES):
        store(dots, c, zero)
    for p in range(indptr[i], indptr[i + 1]):
        later = np.uint32(indices[np.uint64(min(p + 16, last))])
        next_up = np.uint32(indices[np.uint64(min(p + 6, last))])
        prefetch(starts, later)
        prefetch(line_of, later)
        prefetch(members, starts[next_up])
        prefetch(entries, starts[next_up])
        coming = max(line_of[next_up], 0) * width
        j = np.uint32(indices[np.uint64(p)])
        value = values[np.uint64(p)]
        length += value * value
        if line_of[j] >= 0:
            at = line_of[j] * width
            times = like(zero, value)
            c = 0
            while c < width:
                if c < _FETCHED:
                    prefetch(lines, coming + c)
                    prefetch(lines, coming + c + 8)
                store(dots, c, fma(times, load16(lines, at + c), load16(dots, c)))
                c = opaque(c + LANES)
        else:
            q = np.uint64(starts[j])
            stop = np.uint64(starts[j + np.uint32(1)])
            while q < stop:
                dots[labels[np.uint32(members[q])]] += value * entries[q]
                q += np.uint64(1)
    return length


@inline
def first_up_to(values: Array, width: int, limit: float) -> Any:
    for c in range(0, width, LANES):
        found = lanes_up_to(load16(values, c), limit)
        if found:
            return c + lowest_bit(found)
    return 0


@inline
def _add_exactly(high: float, low: float, term: float) -> tuple[float, float]:
    """A sum in twice the precision (Knuth's two-sum)."""
    total = high + term
    part = total - high
    return total, low + ((high - (total - part)) + (term - part))


@kernel
def squared_lengths(rows: Any, out: Array) -> None:
    """Each as the sum of `out[0]` and `out[1]`."""
    indptr, _, values = rows
    for i in range(len(indptr) - 1):
        high = low = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            high, low = _add_exactly(high, low, values[p] * values[p])
        out[0, i], out[1, i] = high, low


@inline
def _from_differences(rows: Any, i: int, centers: Any, lengths: Array, c: int) -> float:
    """What the centre has outside the row's features is its whole length less that inside, in twice the precision."""
    indptr, indices, values = rows
    starts, features, entries = centers
    q, end, inside, high, low = starts[c], starts[c + 1], 0.0, 0.0, 0.0
    for p in range(indptr[i], indptr[i + 1]):
        stop = end
        while q < stop:
            middle = (q + stop) >> 1
            q, stop = (middle + 1, stop) if features[middle] < indices[p] else (q, middle)
        entry = entries[q] if q < end and features[q] == indices[p] else 0.0
        inside += (values[p] - entry) * (values[p] - entry)
        high, low = _add_exactly(high, low, entry * entry)
    return inside + max((lengths[0, c] - high) + (lengths[1, c] - low), 0.0)


@kernel
def measure(
    rows: Any, shifts: Array, centers: Any, lengths: Array, index: Any, labels: Array, nearest: Array, out: Array
) -> None:
    """Each row's label and squared distance; and unless `out` is empty, its squared distances to all centres.

    `lengths` has the centres' squared lengths in two lines, padded with infinity. A row may have a dense part too,
    a multiple of one vector. That adds `shifts[0, i] + shifts[1, i] * lengths[2, c]` to a distance.
    """
    width, k = lengths.shape[1], len(centers[0]) - 1
    found, themselves = np.zeros(width + 1), np.arange(k).astype(np.int32)
    for i in range(len(labels)):
        length = fill_dots(rows, i, index, themselves, found)
        shift, share = (shifts[0, i], shifts[1, i]) if shifts.shape[1] else (0.0, 0.0)
        best = like(load16(found, 0), np.inf)
        for c in range(0, width, LANES):
            own = fma(load16(lengths, 2 * width + c), like(best, share), load16(lengths, c))
            distances = add(fma(load16(found, c), like(best, -2), own), like(best, length + shift))
            store(found, c, distances)
            best = minimum(distances, best)
        lowest = least(best)
        if lowest < _CANCELLED * length or lowest < 0:
            limit, lowest = _CANCELLED * length if len(out) else lowest + _ROUNDING * length, np.inf
            for c in range(k):
                if found[c] <= limit:
                    distance = _from_differences(rows, i, centers, lengths, c) + (shift + share * lengths[2, c])
                    found[c] = 0.0 if distance < 2.0**-48 * abs(shift) else distance
                lowest = min(lowest, found[c])
        labels[i], nearest[i] = first_up_to(found, width, lowest), lowest
        for c in range(out.shape[1] if len(out) else 0):
            out[i, c] = found[c]


@kernel
def entry_sums(rows: Any, weights: Array, out: Array) -> None:
    """For each column, over the entries of rows with weight: count, weight, min, max, mean and scatter."""
    indptr, indices, values = rows
    for i in range(len(weights)):
        for p in range(indptr[i], indptr[i + 1] if weights[i] > 0 else 0):
            j, value = indices[p], values[p]
            out[j, 0] += 1
            out[j, 1] += weights[i]
            out[j, 2], out[j, 3] = min(out[j, 2], value), max(out[j, 3], value)
            gap = value - out[j, 4]
            out[j, 4] += gap * (weights[i] / out[j, 1])
            out[j, 5] += weights[i] * gap * (value - out[j, 4])


@kernel
def entry_checksum(indptr: Array, indices: Array, words: Array, positions: Array) -> int:
    """As `columns.checksum`, over the columns and the 64-bit words of the entries."""
    result = np.uint64(0)
    for i in range(len(positions)):
        state = mix(np.uint64(positions[i]))
        for p in range(indptr[i], indptr[i + 1]):
            state = mix(mix(state ^ np.uint64(indices[p])) ^ words[p])
        result += mix(state)
    return result  # type: ignore[return-value]
