"""Visiting batches of rows, with centres as moving averages that forget their earlier rows.

The averages, and the swaps between batches, follow the ideas of e-means (Bessa and others, 2026).
"""

import math
from typing import NamedTuple

import numpy as np

from mskm_dask._kernels import moves, portable
from mskm_dask._passes.nearby import Nearby, Shortlists, grouped
from mskm_dask._search.bulk.clusters import Clusters
from mskm_dask._search.bulk.efforts import Effort
from mskm_dask._search.bulk.rows import Batch, SearchRows
from mskm_dask._search.bulk.shortlists import shortlisted
from mskm_dask._search.bulk.swaps import Prices
from mskm_dask._types import Array

_GROUP_LIFE = 5  # steps after which the centres are grouped anew,
_REGROUPING_GROWTH = 1.1  # or sooner if their number has grown so much
_TRIAL_ROWS = 512  # that tell how many groups a row must meet
_LEAST_MASS = 3  # rows that a centre weighs, or the rows about would all find it cheap to join
_USUAL_DEAREST = 3  # times a usual row's cost: what a cluster's dearest row costs while it is still on the move
_NEAR = (1.2, 1.05)  # the centres that a row may join on a visit,
_REMEMBERED = (1.4, 1.3)  # and those that it may move to later


class Visit(NamedTuple):
    """A batch, and how much each of its rows counts. Later rows count more, which makes the centres forget."""

    batch: Batch
    rate: float  # in the centres
    tally_rate: float
    remembered: bool  # whether the rows keep their labels and shortlists


def index_of(clusters: Clusters, rows: SearchRows, trial: Batch, effort: Effort, key: int) -> Nearby:
    """Return an index of today's centres, as narrow as the rows of a trial batch allow."""
    if rows.space.spherical:
        clusters.centers /= np.sqrt(np.maximum(portable.row_squares(clusters.centers), 1e-30))[:, None]
    clusters.group_age += 1
    outdated = clusters.group_age >= _GROUP_LIFE or clusters.k >= _REGROUPING_GROWTH * clusters.grouped_k
    if not outdated:
        nearby = Nearby(clusters.centers.copy(), clusters.row_cost, clusters.groups)
        nearby.probes = min(clusters.probes, nearby.n_groups)
        return nearby
    clusters.groups = grouped(clusters.centers, clusters.row_cost, key)
    nearby = Nearby(clusters.centers.copy(), clusters.row_cost, clusters.groups)
    if nearby.n_groups > 1:
        points = rows.points(Batch(number=trial.number, rows=trial.rows[:_TRIAL_ROWS]))
        nearby.narrow(points, effort.recall, math.ceil(effort.probe_limit * math.sqrt(nearby.n_groups)))
    clusters.probes = nearby.probes
    clusters.grouped_k = clusters.k
    clusters.group_age = 0
    return nearby


def usual_cost(squares: Array) -> float:
    """Return the mean of squared distances, without the pull of a few far rows."""
    return float(np.minimum(squares, np.quantile(squares, 0.9, method="lower")).mean(dtype=np.float64))


def _count_within(shortlists: Shortlists, ratios: tuple[float, float]) -> Array:
    """Count the centres of each shortlist within these ratios of its least or its next distance, but at least two."""
    limits = (shortlists.squares[:, :2] * np.array(ratios, np.float32)).max(axis=1, keepdims=True)
    return np.asarray(np.maximum((shortlists.squares <= limits).sum(axis=1), 2))


def visit(clusters: Clusters, rows: SearchRows, visits: list[Visit], nearby: Nearby) -> None:
    """Add each row of the batches to a near cluster, in order."""
    length = clusters.shortlists.shape[1]
    clusters.tallies[:, moves.DEAREST] = 0
    costs = []
    np.maximum(clusters.masses, _LEAST_MASS * visits[0].rate, out=clusters.masses)
    listed = shortlisted(rows, [each.batch for each in visits], nearby, length)
    for each, (batch, points, shortlists) in zip(visits, listed, strict=True):
        labels = np.empty(len(points), np.int32)
        squares = np.empty(len(points), np.float32)
        moves.follow_rows(
            points,
            rows.weights[batch.rows],
            shortlists.centers,
            _count_within(shortlists, _NEAR),
            (each.rate, each.tally_rate),
            (clusters.centers, clusters.masses),
            clusters.axes,
            clusters.tallies,
            clusters.dearest,
            batch.rows,
            rows.space.spherical,
            labels,
            squares,
        )
        costs.append(squares)
        if each.remembered:
            worth_keeping = np.arange(length) < _count_within(shortlists, _REMEMBERED)[:, None]
            clusters.shortlists[batch.rows] = np.where(worth_keeping, shortlists.centers, -1)
            clusters.labels[batch.rows] = labels
    clusters.seen += math.fsum(each.tally_rate * len(each.batch.rows) for each in visits)
    clusters.row_cost = usual_cost(np.concatenate(costs))


def estimated_prices(clusters: Clusters, n_rows: int) -> Prices:
    """Price swaps from the tallies, scaled up to all rows.

    A row's distance from the plane was measured before the row turned the axis, so a split's gain is not flattered.
    """
    tallies = clusters.tallies
    scale = n_rows / clusters.seen
    half_offsets = tallies[:, moves.SPREAD] / np.maximum(tallies[:, moves.WEIGHT], 1e-300)
    return Prices(
        losses=tallies[:, moves.LOSS] * scale,
        split_gains=tallies[:, moves.SPREAD] * half_offsets * scale,
        single_gains=tallies[:, moves.DEAREST] - _USUAL_DEAREST * clusters.row_cost,
        half_offsets=half_offsets,
    )
