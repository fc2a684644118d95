"""Adding and removing centres under bounds.

A cluster's price is what its bound costs for each row. So beside what a centre gains by being near rows, it is worth
a cluster's size times the price where it stands: much where clusters are full, and less than nothing where they have
to be filled.
"""

from dataclasses import replace

import numpy as np

from mskm_dask._bounded.border import find_border
from mskm_dask._bounded.bounds import Bounds
from mskm_dask._bounded.lloyd import Solution
from mskm_dask._bounded.priced import Listed, PricedIndex
from mskm_dask._kernels.tolls import draws
from mskm_dask._passes.points import Points
from mskm_dask._passes.tiles import floats
from mskm_dask._types import Array

_PRICE_SHARE = 0.5  # prices even out as centres move, so only about this much of their worth is had
_SPLIT_GAIN = 0.2  # of a cluster's cost, about
_APART = 0.1  # of the way to one of its rows, the halves of a cluster start from its centre
_NOISE = 2  # times the mean gap between the clusters' worths


def _rows_at(points: Points, positions: Array) -> Array:
    """Return some rows that the driver holds, dense and scaled."""
    starts = [chunk.start for chunk in points.chunks]
    rows = []
    for position in positions:
        chunk = points.chunks[np.searchsorted(starts, position, side="right") - 1]
        local = position - chunk.start
        if len(chunk.kept):
            local = np.searchsorted(chunk.kept, local)
        row = chunk.rows[local : local + 1]
        rows.append(row.toarray() if chunk.sparse else floats(row))
    return points.scaling.apply(np.concatenate(rows))


def _members(labels: Array, clusters: Array, key: int) -> Array:
    """Return a random row of each cluster named. If one is named again, it gives another row while it has one."""
    shuffled = np.random.default_rng(key).permutation(len(labels))
    order = shuffled[np.argsort(labels[shuffled], kind="stable")]
    counts = np.bincount(labels)
    starts = np.cumsum(counts) - counts
    return np.asarray(order[starts[clusters] + np.arange(len(clusters)) % counts[clusters]])


def _quotas(least: Array, most: Array, worth: Array) -> Array:
    """Share out as many centres as there are clusters, in proportion to `worth` as far as the limits allow."""
    k = len(worth)
    worth = np.maximum(worth / (worth.max() or 1), 2.0**-100)
    low = 0.0
    high = k * 2.0**100
    for _ in range(160):
        factor = (low + high) / 2
        if np.clip(factor * worth, least, most).sum() < k:
            low = factor
        else:
            high = factor
    return np.asarray(np.clip(high * worth, least, most))


def reallocated(points: Points, solution: Solution, bounds: Bounds, key: int) -> Solution:
    """Return a start in which each free cluster has about as many centres as its size calls for.

    A free fit gives many centres to sparse edges and few to dense cores. Lloyd's steps would have to pass them along
    one neighbour at a time.
    """
    k = len(solution.centers)
    index = PricedIndex(points.index(solution.centers), np.zeros(k), solution.grain)
    border = find_border(points, index, np.inf, points.n_rows)
    rows = border.rows
    least = solution.sizes / bounds.high
    most = solution.sizes / bounds.low if bounds.low else np.maximum(least, 1)
    losses = np.bincount(rows.labels, rows.leads * rows.weights, k)
    quotas = _quotas(least, np.minimum(most, np.maximum(least, 1)), losses)
    if quotas.sum() < k - 1:  # lower bounds leave centres over, which go where they gain most
        quotas = _quotas(quotas, np.minimum(most, k), solution.costs)
    quotas *= k / quotas.sum()
    # Systematic sampling: each cluster gets its quota, rounded up or down.
    ticks = np.arange(k) + np.random.default_rng(key).random()
    filled = np.flatnonzero(quotas)
    sources = filled[np.minimum(np.searchsorted(np.cumsum(quotas[filled]), ticks, side="right"), len(filled) - 1)]
    shares = 1 / np.bincount(sources)[sources]
    centers = solution.centers[sources]
    split = np.flatnonzero((shares < 1) & (border.sizes[sources] > 0))
    if len(split):
        members = _rows_at(points, rows.positions[_members(rows.labels, sources[split], key)])
        centers[split] = points.scaling.project((centers[split] + members) / 2)
    return Solution(
        centers=centers,
        prices=np.zeros(k),
        sizes=np.full(k, border.sizes.mean()),
        costs=solution.costs[sources] * shares,
    )


def with_more_centers(points: Points, solution: Solution, count: int, key: int) -> Solution:
    """Split up to `count` clusters: those that promise most, with some chance. The new centres come last."""
    k = len(solution.centers)
    listed = solution.listed
    worth = _SPLIT_GAIN * solution.costs + _PRICE_SHARE * solution.sizes * solution.prices
    worth = worth + _NOISE * np.abs(worth - np.median(worth)).mean() * draws(key, np.arange(k))
    divisible = np.flatnonzero(np.bincount(listed.labels, minlength=k) > 1)
    split = divisible[np.argsort(-worth[divisible], kind="stable")[:count]]
    if not len(split):
        return solution
    members = listed.positions[_members(listed.labels, split, key)]
    offsets = _APART * (_rows_at(points, members) - solution.centers[split])
    sources = np.append(np.arange(k), split)
    centers = solution.centers[sources]
    centers[split] = points.scaling.project(centers[split] - offsets)
    centers[k:] = points.scaling.project(centers[k:] + offsets)
    # Half of a split cluster's rows start in each part, so that neither is favoured and the bounds can be met.
    twins = np.arange(k, dtype=np.int32)
    twins[split] = k + np.arange(len(split))
    labels = np.where(draws(key, listed.positions) < 0.5, listed.labels, twins[listed.labels])
    shares = 1 / np.bincount(sources)[sources]
    return Solution(
        centers=centers,
        prices=solution.prices[sources],
        sizes=solution.sizes[sources] * shares,
        costs=solution.costs[sources] * shares,
        listed=listed._replace(labels=labels),
    )


def with_fewer_centers(solution: Solution, k: int) -> Solution:
    """Remove the centres that are worth least, until k are left. One that takes most of another's rows is spared."""
    assert solution.losses is not None
    size = len(solution.centers)
    positions, labels, rivals = solution.listed
    pairs, counts = np.unique(labels.astype(np.int64) * size + rivals, return_counts=True)
    order = np.lexsort((-counts, pairs // size))
    found, first = np.unique(pairs[order] // size, return_index=True)
    heirs = np.arange(size)
    heirs[found] = pairs[order[first]] % size

    worth = solution.losses + _PRICE_SHARE * solution.sizes * solution.prices
    spared = np.zeros(size, bool)
    removed = np.zeros(size, bool)
    ranking = np.argsort(worth, kind="stable")
    surplus = size - k
    for cluster in ranking:
        if surplus and not spared[cluster] and not removed[heirs[cluster]]:
            surplus -= 1
            removed[cluster] = True
            spared[heirs[cluster]] = True
    removed[ranking[~removed[ranking]][:surplus]] = True

    kept = np.flatnonzero(~removed)
    numbers = np.full(size, -1, np.int32)
    numbers[kept] = np.arange(k)
    labels = np.where(removed[labels], numbers[rivals], numbers[labels])
    rivals = np.where(removed[rivals], labels, numbers[rivals])
    return replace(
        solution,
        centers=solution.centers[kept],
        prices=solution.prices[kept],
        sizes=solution.sizes[kept],
        costs=solution.costs[kept],
        listed=Listed(positions=positions, labels=labels, rivals=rivals).take(np.flatnonzero(labels >= 0)),
        losses=None,
    )
