"""A Newton step for the prices, as in semi-discrete optimal transport.

Raising one price moves rows across each of its cluster's borders, as many as lie close to that border. So sizes answer
to prices by the Laplacian of the graph of clusters, with an edge for each row near a border.
"""

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._types import Array

_NEAR = 0.25  # of its cluster's mean lead: a row with less is near a border
_DAMPING = 0.002
_REACH = 4  # mean leads, by which a step moves the price of a cluster that has no neighbours
_MOST_ITERATIONS = 100
_RESIDUAL = 0.01  # of the squared excess, at which conjugate gradients stop


@kernel
def two_cheapest(centers: Array, costs: Array, prices: Array, width: int, ranked: tuple[Array, ...]) -> None:
    """Among each row's first `width` slots, find the cheapest, its centre, the next centre, and its lead over that."""
    slots, labels, rivals, leads = ranked
    for i in range(len(centers)):
        best = np.inf
        second = np.inf
        slot = 0
        next_slot = 0
        for place in range(width):
            cost = costs[i, place] + prices[np.uint32(centers[i, place])]
            next_slot = place if cost < second else next_slot
            next_slot = slot if cost < best else next_slot
            slot = place if cost < best else slot
            second = min(second, max(cost, best))
            best = min(best, cost)
        slots[i] = slot
        labels[i] = centers[i, np.uint32(slot)]
        rivals[i] = centers[i, np.uint32(next_slot)]
        leads[i] = second - best


@inline
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for c in range(len(a)):
        total += a[c] * b[c]
    return total


@inline
def _laplacian_times(ends: Array, weights: Array, count: int, damping: Array, x: Array, out: Array) -> None:
    for c in range(len(x)):
        out[c] = damping[c] * x[c]
    for edge in range(count):
        a = ends[edge, 0]
        b = ends[edge, 1]
        flow = weights[edge] * (x[a] - x[b])
        out[a] += flow
        out[b] -= flow


@kernel
def newton_step(
    labels: Array, rivals: Array, leads: Array, masses: Array, mean_leads: Array, excess: Array, free: Array
) -> Array:
    """Return the changes to the `free` prices that would remove each cluster's excess, to first order.

    Masses and leads must be in units that make them about 1.
    """
    k = len(excess)
    ends = np.empty((len(labels), 2), np.uint32)
    weights = np.empty(len(labels))
    damping = np.abs(excess) / (_REACH * mean_leads)
    count = 0
    for i in range(len(labels)):
        a = labels[i]
        b = rivals[i]
        damping[a] += _DAMPING * masses[i] / mean_leads[a]
        ends[count, 0] = a
        ends[count, 1] = b
        weights[count] = masses[i] / (_NEAR * (mean_leads[a] + mean_leads[b]))
        count += leads[i] < _NEAR * mean_leads[a]
    diagonal = damping.copy()
    for edge in range(count):
        diagonal[ends[edge, 0]] += weights[edge]
        diagonal[ends[edge, 1]] += weights[edge]

    # Conjugate gradients, preconditioned by the diagonal. A price that is not free gets no share of any direction.
    inverse = np.zeros(k)
    direction = np.zeros(k)
    for c in range(k):
        if free[c] and diagonal[c] > 0:
            inverse[c] = 1 / diagonal[c]
        direction[c] = inverse[c] * excess[c]
    step = np.zeros(k)
    product = np.empty(k)
    residual = excess.copy()
    norm = _dot(residual, direction)
    enough = _RESIDUAL * norm
    for _ in range(_MOST_ITERATIONS):
        if not norm > enough:
            break
        _laplacian_times(ends, weights, count, damping, direction, product)
        length = norm / _dot(direction, product)
        before = norm
        norm = 0.0
        for c in range(k):
            step[c] += length * direction[c]
            residual[c] -= length * product[c]
            norm += residual[c] * inverse[c] * residual[c]
        for c in range(k):
            direction[c] = inverse[c] * residual[c] + norm / before * direction[c]
    return step
