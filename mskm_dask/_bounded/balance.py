"""Labels for fixed centres that meet the bounds, and cost next to no more than the best such labels."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mskm_dask._bounded.border import Border, find_border
from mskm_dask._bounded.bounds import Bounds
from mskm_dask._bounded.choices import at_slots
from mskm_dask._bounded.priced import Listed, PricedIndex
from mskm_dask._bounded.rounding import force, whole_rows, within_a_row
from mskm_dask._bounded.transport import Flow, newton_prices, transport
from mskm_dask._passes.points import Points
from mskm_dask._types import Array

_ROUNDING = 1e-12
_TRUST_FACTOR = 4
_ROUGH_PASSES = 6
_CLOSE_ROWS = 4  # out of place, for each cluster
_CLOSE_SHARES = (0.008, 0.08)  # of all rows, at least and at most
_PROGRESS = 0.7
_TRUSTED_SPAN = 0.7  # of the way from a row's first choice to its last
_FREE_SETBACKS = 1
_MOST_SLOTS = 2**20


class Goal(NamedTuple):
    """When to stop: once labels are proven within `gap` of the optimum, or meet the bounds after so many passes."""

    gap: float
    passes: int
    border_rows: int
    excess: float = math.inf  # the share of the weight that the prices alone may leave out of place


def border_rows(k: int) -> int:
    """Return the number of rows that a pass over the data brings to the driver."""
    return max(2**16, min(64 * k, 2**18), 8 * k)


def search_goal(n_rows: int) -> Goal:
    """Return the goal for one step of a search. The next step mends what it leaves."""
    return Goal(gap=0.05, passes=8, border_rows=n_rows)


def prices_goal(n_rows: int) -> Goal:
    """Return the goal for a sample whose prices are to serve all rows. They must part equal rows by themselves."""
    return Goal(gap=0.01, passes=20, border_rows=n_rows, excess=0.02)


def close_prices_goal(n_rows: int) -> Goal:
    """Return the goal for a sample that has so little noise that its prices are worth finding closely."""
    return Goal(gap=1e-4, passes=4, border_rows=n_rows)


def final_goal(k: int, n_rows: int) -> Goal:
    """Return the goal for a fit's labels. Passes over few rows cost little."""
    if n_rows <= 2 * border_rows(k) <= 2**18 or n_rows <= border_rows(k):
        return Goal(gap=1e-4, passes=40, border_rows=n_rows)
    return Goal(gap=5e-4, passes=8, border_rows=border_rows(k))


@dataclass(frozen=True, kw_only=True)
class Balanced:
    """Labels for the rows of a border, with which all others stay at their cheapest centres."""

    index: PricedIndex  # gives all labels
    border: Border
    cost: float  # infinite if some rows were forced to centres that were not among their choices
    sizes: Array
    met: bool  # whether the bounds are
    prices: Array  # at which all rows would meet the bounds by themselves, as far as the border can tell


def _shared_out(border: Border, weights: Array, prices: Array, bounds: Bounds) -> Flow:
    """Share out the border's rows, as if they had these weights and the other rows could not move."""
    others = border.sizes - np.bincount(border.rows.labels, weights, len(prices))
    return transport(border.rows.choices, weights, prices, bounds.low - others, bounds.high - others)


def better_prices(border: Border, index: PricedIndex, bounds: Bounds) -> Array:
    """Estimate the prices at which all rows would meet the bounds, from a border that the index gave."""
    rows = border.rows
    prices = _shared_out(border, border.estimated_weights(), index.prices, bounds).prices
    ranked = rows.choices.ranked(prices)
    listed = Listed(positions=rows.positions, labels=ranked.labels, rivals=ranked.rivals)
    return trusted_prices(border, index, listed, prices)


def _settle(border: Border, index: PricedIndex, bounds: Bounds) -> Balanced:
    """Meet the bounds as cheaply as the rows of the index's border can."""
    rows = border.rows
    flow = _shared_out(border, rows.weights, index.prices, bounds)
    slots = whole_rows(rows.choices, rows.weights, flow)
    labels = at_slots(rows.centers, slots)
    cost = border.cost + float((rows.weights * (at_slots(rows.costs, slots) - rows.least_costs)).sum())
    sizes = border.sizes - np.bincount(rows.labels, rows.weights, index.k) + np.bincount(labels, rows.weights, index.k)
    if not within_a_row(sizes, bounds, border.heaviest):
        force(labels, rows.weights, sizes, bounds, border.heaviest)
        cost = math.inf
    ranked = rows.choices.ranked(flow.prices)
    rivals = np.where(ranked.labels == labels, ranked.rivals, ranked.labels)
    listed = Listed(positions=rows.positions, labels=labels, rivals=rivals)
    prices = flow.prices
    if not border.complete:
        listed = listed.take(np.flatnonzero(labels != rows.labels))
        prices = better_prices(border, index, bounds)
        border = border.without_rows()  # the next pass needs the room
    return Balanced(
        index=replace(index, listed=listed),
        border=border,
        cost=cost,
        sizes=sizes,
        met=within_a_row(sizes, bounds, border.heaviest),
        prices=prices,
    )


def trusted_prices(border: Border, index: PricedIndex, listed: Listed, prices: Array) -> Array:
    """Return new prices, none of which falls far against its neighbours'. `listed` has all the border's rows.

    A centre that did would draw rows that do not have it among their choices.
    """
    if index.width == index.k:
        return prices
    rows = border.rows
    last = index.width - 1
    spans = rows.costs[:, last] + index.prices.take(rows.centers[:, last])
    spans -= rows.least_costs + index.prices.take(rows.labels)
    changes = prices - index.prices
    counts = np.bincount(listed.labels, minlength=index.k)
    floors = np.bincount(listed.labels, changes.take(listed.rivals) - _TRUSTED_SPAN * spans, index.k)
    floors = np.where(counts > 0, floors / np.maximum(counts, 1), floors.sum() / counts.sum())
    return np.asarray(np.where(changes < floors, index.prices + floors, prices))


def balance(points: Points, index: PricedIndex, bounds: Bounds, goal: Goal) -> Balanced:
    """Return labels that meet the bounds, starting from the prices of `index`.

    Any prices give a lower bound on the optimum: the dual value. A border sees only a few centres for each row, so
    the prices that it suggests can overshoot. They are kept only if they raise that bound, and else cut back.

    Each pass has the last labels among its rows' choices, so that a row that was forced somewhere shows the true
    price of that. Once the passes are used up, the prices stay, and the list grows until the bounds are met.
    """
    lower_bound = -math.inf
    kept_dual = -math.inf  # at the prices last kept
    excess = math.inf
    cheapest = None
    trust = math.inf
    setbacks = 0
    width = index.width
    widest = max(width, _MOST_SLOTS // min(goal.border_rows, points.n_rows))
    donors = None
    number = 0
    while True:
        number += 1
        border = find_border(points, index, bounds.high, goal.border_rows, only=donors)
        reachable = bounds.around(border.sizes)
        dual = border.cost - reachable.slackness(border.sizes, index.prices)
        # With heavy tails, a few far rows can hide from the dual what all the others gain.
        improved = dual >= kept_dual - _ROUNDING * border.cost or reachable.excess(border.sizes) < _PROGRESS * excess
        lower_bound = max(lower_bound, dual)
        if improved or border.complete or trust == 0:
            best = _settle(border, index, reachable)
            kept_dual = dual
            excess = reachable.excess(border.sizes)
            if best.met and (cheapest is None or best.cost <= cheapest.cost or border.complete):
                cheapest = best
            trust = trust * _TRUST_FACTOR or math.inf
        elif math.isinf(best.cost) and not setbacks:  # its prices knew nothing of the forced rows, so see those first
            trust = 0
        else:
            trust = float(np.abs(index.prices - best.index.prices).max()) / _TRUST_FACTOR
        if border.complete and index.width == index.k:  # no choice was left out
            lower_bound = best.cost

        tolls = index.grain * float(border.sizes.sum())
        if cheapest:
            proven = cheapest.cost <= (1 + goal.gap) * lower_bound + tolls and excess <= goal.excess
            if proven or number >= goal.passes + math.isinf(cheapest.cost):
                return cheapest
        setbacks += not improved
        if setbacks > _FREE_SETBACKS and not improved:
            width = min(2 * width, widest)
        if number >= goal.passes:
            trust = 0
            donors = None if best.met else best.sizes > best.sizes.mean()
        prices = np.clip(best.prices, best.index.prices - trust, best.index.prices + trust)
        index = replace(best.index, prices=prices, width=width)
        del border  # before the next is found


def balance_roughly(points: Points, index: PricedIndex, bounds: Bounds) -> Balanced:
    """Return labels for rows on the driver that count as meeting the bounds if a few rows are out of place.

    It takes Newton steps alone, which is far quicker than `balance`. They stall among equal rows, and where rows have
    to cross a gap.
    """
    k = index.k
    close = float(np.clip(_CLOSE_ROWS * k, *np.multiply(_CLOSE_SHARES, points.n_rows)))
    last_error = math.inf
    for _ in range(_ROUGH_PASSES):
        border = find_border(points, index, bounds.high, points.n_rows)
        rows = border.rows
        reachable = bounds.around(border.sizes)
        low = np.full(k, reachable.low)
        high = np.full(k, reachable.high)
        guess, first_error = newton_prices(rows.choices, rows.weights, index.prices, low, high)
        if first_error > last_error:
            break
        listed = Listed(positions=rows.positions, labels=guess.ranked.labels, rivals=guess.ranked.rivals)
        found = Balanced(
            index=replace(index, listed=listed),
            border=border,
            cost=float((rows.weights * at_slots(rows.costs, guess.ranked.slots)).sum()),
            sizes=np.bincount(listed.labels, rows.weights, k),
            met=guess.error <= close,
            prices=trusted_prices(border, index, listed, guess.prices),
        )
        if found.met or guess.error > _PROGRESS * first_error:
            break
        last_error = first_error
        index = replace(index, prices=found.prices)
    return found
