"""From rows that are split among clusters, or do not quite fit, to labels that meet the bounds."""

import math
from collections import defaultdict

import numpy as np

from mskm_dask._bounded.bounds import Bounds
from mskm_dask._bounded.choices import Choices
from mskm_dask._bounded.transport import Flow, transport
from mskm_dask._types import Array

_DUST = 1e-9  # of a row


def whole_rows(choices: Choices, weights: Array, flow: Flow) -> Array:
    """Return a slot for each row. No cluster's size changes by as much as the heaviest row, and the cost does not rise.

    This is the rounding of Shmoys and Tardos (1993). Each cluster lines up its shares of split rows, heaviest row
    first, and cuts the line into seats of one row each. A cheapest matching then fills all seats but the last.
    """
    slots = flow.slots.copy()
    if not len(flow.split):
        return slots
    order = np.argsort(-weights[flow.split], kind="stable")
    split = flow.split[order]
    shares = flow.shares[order]
    lines: dict[int, float] = defaultdict(float)  # the length of each cluster's line so far
    seats: dict[tuple[int, int], int] = {}  # numbers, by cluster and place in its line
    shape = (len(split), 2 * shares.shape[1])
    offers = Choices(centers=np.zeros(shape, np.int32), costs=np.full(shape, np.inf))
    for i, slot in zip(*np.nonzero(shares > _DUST), strict=True):
        row = split[i]
        cluster = int(choices.centers[row, slot])
        first = math.floor(lines[cluster] + _DUST / 4)
        lines[cluster] += shares[i, slot]
        for place in range(first, math.ceil(lines[cluster] - _DUST / 4))[:2]:
            column = 2 * slot + place - first
            offers.centers[i, column] = seats.setdefault((cluster, place), len(seats))
            offers.costs[i, column] = weights[row] / weights[split[0]] * choices.costs[row, slot]
    full = np.array([place + 1 <= lines[cluster] + _DUST for cluster, place in seats], float)
    matched = transport(offers, np.ones(len(split)), np.zeros(len(seats)), full, np.ones(len(seats)))
    slots[split] = matched.slots // 2
    return slots


def within_a_row(sizes: Array, bounds: Bounds, heaviest: float) -> bool:
    """Say whether no size misses a bound by as much as the heaviest row. For rows of weight 1, none misses it."""
    margin = heaviest * (1 - _DUST)
    return bool(sizes.max() < bounds.high + margin and sizes.min() > bounds.low - margin)


def force(labels: Array, weights: Array, sizes: Array, bounds: Bounds, heaviest: float) -> None:
    """Move rows from the largest cluster to the smallest, whatever that costs, until all are `within_a_row`.

    It changes `labels` and `sizes`. The sizes may include other rows; it stops if the large clusters have only those.
    """
    order = np.argsort(labels, kind="stable")
    ends = np.searchsorted(labels[order], np.arange(1, len(sizes)))
    members = [part.tolist() for part in np.split(order, ends)]
    stocked = np.array([bool(rows) for rows in members])
    mean = sizes.mean()
    while not within_a_row(sizes, bounds, heaviest):
        largest = int(np.where(stocked, sizes, -np.inf).argmax())
        smallest = int(sizes.argmin())
        ends = sizes[[largest, smallest]]
        if not stocked[largest] or sizes[largest] <= mean or within_a_row(ends, bounds, heaviest):
            return
        row = members[largest].pop()
        members[smallest].append(row)
        stocked[largest] = bool(members[largest])
        stocked[smallest] = True
        labels[row] = smallest
        sizes[largest] -= weights[row]
        sizes[smallest] += weights[row]
