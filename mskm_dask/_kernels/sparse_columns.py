"""Work on sparse rows column by column, so that threads can share it out.

Kernels take `columns` as (starts, members, entries): each column's rows, and their values times their weights.
"""

from typing import Any

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.simd import load16, store
from mskm_dask._kernels.sparse import LANES, fill_dots
from mskm_dask._types import Array

_AXIS_STEPS = 3


@kernel
def fill_lines(index: Any, labels: Array, first: int, stop: int, squares: Array) -> None:
    """Sum some columns by cluster: into their lines, if they have any, and squared into `squares`.

    `squares` has a spare place at its end, for rows without a cluster.
    """
    starts, members, entries, line_of, lines = index
    width = lines.shape[1]
    sums = np.zeros(width + 1)
    for j in range(first, stop):
        span = range(np.uint64(starts[j]), np.uint64(starts[j + 1]))
        for q in span:
            sums[labels[np.uint32(members[q])]] += entries[q]
        if line_of[j] >= 0:
            for c in range(0, width, LANES):
                store(lines, line_of[j] * width + c, load16(sums, c))
            for c in range(np.uint64(width)):
                squares[c] += sums[c] * sums[c]
                sums[c] = 0.0
            continue
        for q in span:
            label = labels[np.uint32(members[q])]
            squares[label] += sums[label] * sums[label]
            sums[label] = 0.0


@kernel
def list_sums(columns: Any, labels: Array, k: int, first: int, stop: int, out: Any) -> int:
    """List the clusters' sums in some columns, as (clusters, columns, values). Returns how many are not zero."""
    starts, members, entries = columns
    clusters, features, values = out
    sums = np.zeros(k)
    count = np.uint64(0)
    for j in range(first, stop):
        span = range(np.uint64(starts[j]), np.uint64(starts[j + 1]))
        for q in span:
            sums[np.uint32(labels[np.uint32(members[q])])] += entries[q]
        for q in span:
            label = np.uint32(labels[np.uint32(members[q])])
            clusters[count] = label
            features[count] = j
            values[count] = sums[label]
            count += np.uint64(sums[label] != 0)
            sums[label] = 0.0
    return np.int64(count)  # type: ignore[return-value]


@kernel
def dots_with_sums(vectors: Any, chosen: Array, index: Any, labels: Array, out: Array) -> None:
    """Fill each row of `out` with the products of one of the `chosen` sparse vectors and every cluster's sum."""
    dots = np.zeros(index[4].shape[1] + 1)
    for at, i in enumerate(chosen):
        fill_dots(vectors, i, index, labels, dots)
        for c in range(out.shape[1]):
            out[at, c] = dots[c]


@inline
def _axis_gain(place: float, entry: float, weight: float, margin: float) -> float:
    """What a row would save with a centre at this place on a column's axis."""
    return place * (2 * entry - place * weight) - margin * weight


@kernel
def try_axes(columns: Any, weights: Array, margins: Array, unit: bool, first: int, stop: int, out: Any) -> None:
    """Find the best place for a new centre on each of some columns' axes, and its gain. `out` is (places, gains).

    `margins` is by how much each row's price is below its squared distance from the origin. The place starts at the
    mean of the column's entries, and moves to that of the rows that would take it. On the unit sphere it is 1 or -1.
    """
    starts, members, entries = columns
    places, gains = out
    for j in range(first, stop):
        place = 0.0
        gain = 0.0
        for step in range(_AXIS_STEPS + 1):
            gain = 0.0
            weight = 1e-300
            total = 0.0
            for q in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                i = np.uint32(members[q])
                own = _axis_gain(place, entries[q], weights[i], margins[i])
                takes = np.float64((own > 0) | (step == 0))
                gain += takes * own
                weight += takes * weights[i]
                total += takes * entries[q]
            place = np.sign(total) if unit else total / weight
            if place == 0:
                gain = 0.0
                break
        places[j] = place
        gains[j] = gain


@kernel
def take_axes(columns: Any, weights: Array, margins: Array, chosen: Array, places: Array, choices: Array) -> None:
    """Give each row that gains from one of the `chosen` axes the number of the best, in `choices`."""
    starts, members, entries = columns
    best = np.zeros(len(choices))
    for number, j in enumerate(chosen):
        for q in range(starts[j], starts[j + 1]):
            i = members[q]
            gain = _axis_gain(places[j], entries[q], weights[i], margins[i])
            if gain > best[i]:
                best[i] = gain
                choices[i] = number
