"""Settling the clusters: centres become the true means of their rows, and rows move by Hartigan's rule.

Every row must have a label. It meets only its remembered shortlist, so a sweep is far quicker than a visit.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mskm_dask._algorithms.ward import merge_cost
from mskm_dask._kernels import moves, portable
from mskm_dask._search.bulk.clusters import Clusters
from mskm_dask._search.bulk.rows import SearchRows
from mskm_dask._search.bulk.swaps import Prices
from mskm_dask._types import Array

_CLOSE = 1.12  # times a row's distance: with a rival that charges less, it may yet move
_MOST_STAYING_PRICE = 4  # times its distance, that a row which outweighs the rest of its cluster is taken to add
_EAGERNESS = 8.0  # at the first sweep. Rows that leave early shake clusters out of shallow optima


class _Halves(NamedTuple):
    """For each cluster and each side of its axis: its rows' summed offsets from the centre, and their weight."""

    sums: Array
    weights: Array


def take_means(clusters: Clusters, rows: SearchRows) -> tuple[Array, Array]:
    """Move each centre to the mean of its rows, and its axis to that of its halves.

    Returns what a split would gain, and half the distance between the halves.
    """
    sums = np.zeros((2 * clusters.k, rows.space.width))
    weights = np.zeros(2 * clusters.k)
    batches = rows.batches_of(np.arange(rows.n_rows))
    for batch, points in zip(batches, rows.ahead(rows.points, batches), strict=True):
        labels = clusters.labels[batch.rows]
        moves.add_to_halves(points, rows.weights[batch.rows], labels, clusters.centers, clusters.axes, sums, weights)
    clusters.masses = weights[::2] + weights[1::2]
    halves = _Halves(sums=sums.reshape(clusters.k, 2, -1), weights=weights.reshape(clusters.k, 2))
    move = partial(_move_to_halves, clusters, halves, rows.space.spherical)
    gains, half_offsets = zip(*map(move, rows.space.spans(clusters.k)), strict=True)
    return np.concatenate(gains), np.concatenate(half_offsets)


def _move_to_halves(clusters: Clusters, halves: _Halves, spherical: bool, at: slice) -> tuple[Array, Array]:
    """Do that for a span of the clusters, in place."""
    sums = halves.sums[at]
    weights = halves.weights[at]
    centers = clusters.centers[at]
    centers += (sums[:, 0] + sums[:, 1]) / np.maximum(clusters.masses[at], 1e-300)[:, None]
    sums /= np.maximum(weights, 1e-300)[:, :, None]
    axes = ((sums[:, 1] - sums[:, 0]) / 2).astype(np.float32)
    half_squares = portable.row_squares(axes)
    gains = merge_cost(4 * half_squares, weights[:, 0], weights[:, 1])
    np.copyto(clusters.axes[at], axes, where=gains[:, None] > 0)
    if spherical:
        lengths = np.maximum(np.sqrt(portable.row_squares(centers)), 1e-18)
        centers /= lengths[:, None]
        clusters.masses[at] *= lengths
    return gains, np.sqrt(half_squares)


def sweep(clusters: Clusters, rows: SearchRows, numbers: Array, eagerness: float) -> int:
    """Let each of these rows move to a cheaper cluster on its shortlist, in order. Return how many did."""
    moved = 0
    batches = rows.batches_of(numbers)
    for batch, points in zip(batches, rows.ahead(rows.points, batches), strict=True):
        moved += moves.move_rows(
            points,
            batch.rows,
            rows.weights,
            clusters.shortlists,
            eagerness,
            (clusters.centers, clusters.masses),
            rows.space.spherical,
            clusters.labels,
            clusters.squares,
            clusters.rival_prices,
        )
    return moved


def _staying_prices(clusters: Clusters, rows: SearchRows) -> Array:
    """Return about what each row adds to the cost of its cluster, over its weight."""
    masses = clusters.masses[clusters.labels]
    return np.asarray(clusters.squares * masses / np.maximum(masses - rows.weights, masses / _MOST_STAYING_PRICE))


def settle(clusters: Clusters, rows: SearchRows, n_sweeps: int) -> Prices:
    """Take the means, sweep over all rows and then over those near a border, and price swaps from all rows."""
    split_gains, half_offsets = take_means(clusters, rows)
    numbers = np.arange(rows.n_rows)
    for left in reversed(range(n_sweeps)):
        moved = sweep(clusters, rows, numbers, _EAGERNESS * left / n_sweeps)
        staying = _staying_prices(clusters, rows)
        if not moved:
            break
        numbers = np.flatnonzero(clusters.rival_prices < _CLOSE * staying)
    leaving_gains = rows.weights * staying
    single_gains = np.zeros(clusters.k)
    np.maximum.at(single_gains, clusters.labels, leaving_gains)
    dearest = np.flatnonzero(leaving_gains == single_gains[clusters.labels])
    owners, firsts = np.unique(clusters.labels[dearest], return_index=True)
    clusters.dearest[owners] = dearest[firsts]
    losses = np.bincount(clusters.labels, rows.weights * (clusters.rival_prices - clusters.squares), clusters.k)
    return Prices(losses=losses, split_gains=split_gains, single_gains=single_gains, half_offsets=half_offsets)


def merge_costs(clusters: Clusters, partners: Array) -> Array:
    """Return what merging each cluster with its partner would add to the cost."""
    squares = portable.row_squares(clusters.centers - clusters.centers[partners])
    costs = merge_cost(squares, clusters.masses, clusters.masses[partners])
    return np.where((partners == np.arange(clusters.k)) | (clusters.masses[partners] == 0), np.inf, costs)
