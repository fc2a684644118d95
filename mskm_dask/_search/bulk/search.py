"""The search for many centres.

Rows are visited in small batches, and each moves its centre at once. Between batches, many centres are swapped. Then
the clusters settle, with more swaps as long as those gain much.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mskm_dask._algorithms.track import Track
from mskm_dask._errors import InputError
from mskm_dask._kernels import portable
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.nearby import Nearby
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._search.bulk.clusters import Clusters
from mskm_dask._search.bulk.efforts import Effort
from mskm_dask._search.bulk.rows import SearchRows
from mskm_dask._search.bulk.schedule import SURPLUS_STEP, Schedule
from mskm_dask._search.bulk.settling import merge_costs, settle
from mskm_dask._search.bulk.shortlists import shortlisted
from mskm_dask._search.bulk.swaps import Prices, Swaps, best_swaps, make_swaps
from mskm_dask._search.bulk.visits import Visit, estimated_prices, index_of, visit
from mskm_dask._search.options import SearchOptions
from mskm_dask._types import Array

_NEW_MASS = 12.0  # rows that a new centre weighs, at most
_GROWTH_ROWS = 8  # for each centre, between two splits of the seeding
_GROWTH_RECALL = 0.9
_MOST_SETTLINGS = 40
_NEIGHBOUR_BATCH = 4096  # centres
_SWAP_SHARE = 0.1  # of the centres, at most, between two batches


def _neighbours(nearby: Nearby, centers: Array, threads: int, some: Array) -> Array:
    """Return the nearest other centre of some centres, or the centre itself if there is none."""
    parts = np.array_split(some, 1 + len(some) // _NEIGHBOUR_BATCH)
    listed = side_by_side(lambda part: nearby.shortlists(centers[part], 2).centers, parts, threads)
    nearest_two: Array = np.concatenate(listed)
    first, second = nearest_two.T
    found: Array = np.where(first == some, second, first)
    return np.where(found < 0, some, found)


class _Outcome(NamedTuple):
    """What a step leaves in the track."""

    centers: Array
    cost: float
    last: bool


def _best_swaps(clusters: Clusters, rows: SearchRows, nearby: Nearby, prices: Prices, target: int, most: int) -> Swaps:
    neighbours = partial(_neighbours, nearby, clusters.centers, rows.threads)
    return best_swaps(prices, neighbours, target - clusters.k, most)


def _take_step(
    clusters: Clusters, rows: SearchRows, visits: list[Visit], target: int | None, most: int, effort: Effort, key: int
) -> None:
    """Visit batches. With a `target` number of centres, then make the swaps that lead there and up to `most` more."""
    nearby = index_of(clusters, rows, visits[0].batch, effort, subkey(key, "groups"))
    visit(clusters, rows, visits, nearby)
    if target is not None:
        prices = estimated_prices(clusters, rows.n_rows)
        swaps = _best_swaps(clusters, rows, nearby, prices, target, min(most, int(_SWAP_SHARE * clusters.k)))
        make_swaps(clusters, swaps, prices, rows, _NEW_MASS * visits[-1].rate, subkey(key, "axes"))


def grow(rows: SearchRows, first: Array, row_cost: float, k: int, effort: Effort, key: int) -> Array:
    """Return k centres, by splitting the clusters of a few `first` ones again and again."""
    points = rows.space.of_centers(first)
    clusters = Clusters.around(points, mass=_NEW_MASS, row_cost=row_cost, n_rows=0, length=effort.shortlist, key=key)
    effort = replace(effort, recall=min(effort.recall, _GROWTH_RECALL))
    done = 0
    before = 0
    while before < clusters.k < k:
        before = clusters.k
        count = min(math.ceil(_GROWTH_ROWS * before * rows.n_batches / rows.n_rows), rows.n_batches)
        batches = [rows.batch(-1 - done - i) for i in range(count)]  # from the end, which the search comes to last
        visits = [Visit(batch=batch, rate=1.0, tally_rate=1.0, remembered=False) for batch in batches]
        _take_step(clusters, rows, visits, min(k, 2 * before), 0, effort, subkey(key, done))
        done += count
    return rows.space.centers_at(clusters.centers, k)


def _measured(rows: SearchRows, centers: Array, row_cost: float) -> float:
    """Return the cost of scaled centres on the sample, with every row meeting all of them."""
    points_of_centers = rows.space.of_centers(centers)
    nearby = Nearby(points_of_centers, row_cost)
    cost = 0.0
    for batch, points, shortlists in shortlisted(rows, rows.batches_of(np.arange(rows.n_rows)), nearby, 3):
        squares = [portable.row_squares(points - points_of_centers[listed]) for listed in shortlists.centers.T]
        cost += portable.dot(rows.weights[batch.rows], np.min(squares, axis=0))
    return cost * rows.unit_cost


class BulkSearch:
    """The search from one start, for k centres."""

    def __init__(self, rows: SearchRows, k: int, effort: Effort, options: SearchOptions, key: int) -> None:
        self._rows = rows
        self._k = k
        self._effort = effort
        self._swap_size = options.swap_size or k
        self._schedule = Schedule(rows, k, effort, self._swap_size, options.n_steps)
        self._key = key

    def run(self, track: Track, start: Array, row_cost: float, *, guarded: bool) -> None:
        """Search from `start`. The track keeps its centres until the clusters settle, or if `guarded`, until beaten.

        `row_cost` is a usual row's squared distance to those of `start`, in the search's space.
        """
        steps = self._schedule.steps
        clusters = self._clusters(track, start, row_cost)
        has_cost = bool(track.state.get("has_cost", guarded))  # whether the track's cost is more than an estimate
        if guarded and not track.state and not track.expired:
            track.history[0] = _measured(self._rows, track.centers, row_cost)
        for number in track.steps(len(steps) + _MOST_SETTLINGS):
            key = subkey(self._key, number)
            outcome = _Outcome(centers=track.centers, cost=track.cost, last=False)
            if number < len(steps):
                visits = self._schedule.visits(steps[number])
                _take_step(clusters, self._rows, visits, steps[number].target, self._swap_size, self._effort, key)
            else:
                settled = self._settle(clusters, key, measured=guarded)
                if settled and has_cost and settled.cost >= track.cost:
                    outcome = outcome._replace(last=True)
                elif settled:
                    outcome = settled
                    has_cost = True
            track.state = clusters.saved() | {"has_cost": np.array(has_cost)}
            track.record(outcome.centers, outcome.cost, last=outcome.last)
        if track.state and not has_cost:  # time ran out
            heaviest = np.argsort(-clusters.masses, kind="stable")[: self._k]
            track.centers = self._rows.space.centers_at(clusters.centers[heaviest], self._k)
        track.state = {}

    def _clusters(self, track: Track, start: Array, row_cost: float) -> Clusters:
        """Return the clusters of a checkpoint, or new ones around the centres of `start`."""
        if track.state:
            clusters = Clusters.restored(track.state)
            if clusters.shortlists.shape != (self._rows.n_rows, self._effort.shortlist):
                raise InputError("The checkpoint is of another sample than this one. Remove it to start again.")
            return clusters
        return Clusters.around(
            self._rows.space.of_centers(start),
            mass=_NEW_MASS * self._schedule.rate(0),
            row_cost=row_cost,
            n_rows=self._rows.n_rows,
            length=self._effort.shortlist,
            key=self._key,
        )

    def _settle(self, clusters: Clusters, key: int, *, measured: bool) -> _Outcome | None:
        """Settle the clusters and return them, unless they are still too many. Then swap, if that gains much."""
        rows = self._rows
        nearby = index_of(clusters, rows, rows.batch(0), self._effort, subkey(key, "groups"))
        batches = rows.batches_of(np.flatnonzero(clusters.labels < 0))
        if batches:
            visit(clusters, rows, [Visit(batch=b, rate=1.0, tally_rate=1.0, remembered=True) for b in batches], nearby)
        prices = settle(clusters, rows, self._effort.sweeps)
        cost = portable.dot(rows.weights, clusters.squares)
        target = max(self._k, clusters.k - math.ceil(SURPLUS_STEP * self._k))
        swaps = _best_swaps(clusters, rows, nearby, prices, target, self._swap_size)
        worthwhile = swaps.gain > self._schedule.min_gain * cost or len(swaps.divided) != len(swaps.removed)
        outcome = None
        if clusters.k <= self._k:
            centers = rows.space.centers_at(clusters.centers, self._k)
            cost = _measured(rows, centers, clusters.row_cost) if measured else cost * rows.unit_cost
            outcome = _Outcome(centers=centers, cost=cost, last=not worthwhile)
        if worthwhile:
            prices = settle(clusters, rows, 1)  # the rows that moved have outdated the prices
            partners = _neighbours(nearby, clusters.centers, rows.threads, np.arange(clusters.k))
            prices = prices._replace(losses=np.minimum(prices.losses, merge_costs(clusters, partners)))
            swaps = _best_swaps(clusters, rows, nearby, prices, target, self._swap_size)
            make_swaps(clusters, swaps, prices, rows, _NEW_MASS, subkey(key, "axes"))
        return outcome
