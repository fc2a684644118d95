"""The cheapest assignment of some rows that meets the bounds, when each row may choose among a few centres.

Newton steps bring the prices close. Shortest paths then finish exactly, however close that was.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mskm_dask._bounded.choices import Choices, Ranked, at_slots
from mskm_dask._kernels import transport as kernels
from mskm_dask._kernels.newton import newton_step
from mskm_dask._types import Array

_GRID_BITS = 50  # masses are multiples of the total over 2 to this power, so that all their sums are exact
_MOST_RESTARTS = 200  # far more than any problem was seen to need; what is left then gets forced
_NEWTON_STEPS = 12
_SHORTEST_STEP = 0.2
_CLOSE = 2  # rows of excess a cluster, which shortest paths remove as quickly as a Newton step would
_NARROW = 0.02  # bounds that are within this share of the mean size act as one
_NEAR_ROWS = 16  # for each row of excess, which shortest paths try before all rows


class Flow(NamedTuple):
    """Where the rows go, and prices at which that is cheapest for each.

    `slots` has the slot with most of each row. The few rows that are `split` have their masses by slot in `shares`.
    """

    slots: Array
    split: Array
    shares: Array
    prices: Array


class Guess(NamedTuple):
    """Prices, and what the rows would do at them. Each cluster should have the size `passed`."""

    prices: Array
    ranked: Ranked
    passed: Array
    excess: Array

    @property
    def error(self) -> float:
        """The mass that is out of place, in typical rows."""
        return float(np.abs(self.excess).sum())


@dataclass(frozen=True)
class _Problem:
    """Masses and bounds are in units of about a typical row."""

    choices: Choices
    masses: Array
    low: Array
    high: Array

    def guess(self, prices: Array) -> Guess:
        ranked = self.choices.ranked(prices)
        sizes = np.bincount(ranked.labels, self.masses, len(prices))
        passed = np.where(prices > 0, self.high, np.where(prices < 0, self.low, np.clip(sizes, self.low, self.high)))
        return Guess(prices=prices, ranked=ranked, passed=passed, excess=sizes - passed)

    def mean_leads(self, ranked: Ranked) -> Array:
        """Return the mean lead in each cluster, which is positive but may be infinite."""
        k = len(self.low)
        counts = np.bincount(ranked.labels, minlength=k)
        means = np.bincount(ranked.labels, ranked.leads, k) / np.maximum(counts, 1)
        return np.where(means > 0, means, means.max() or 1.0)

    def after_newton(self, guess: Guess) -> Guess:
        """Take Newton steps for as long as they pay. A step that does not is tried again at half its length."""
        k = len(self.low)
        wide = self.high - self.low > _NARROW * len(self.masses) / k
        length = 1.0
        step = None
        for _ in range(_NEWTON_STEPS):
            if guess.error <= _CLOSE * k or length < _SHORTEST_STEP:
                break
            if step is None:
                step = self._newton_step(guess, free=(guess.prices != 0) | (guess.excess != 0) | ~wide)
            prices = guess.prices + length * step
            # A cluster leaves one bound before it reaches the other.
            prices[wide & (np.sign(prices) == -np.sign(np.where(guess.prices != 0, guess.prices, guess.excess)))] = 0
            trial = self.guess(prices)
            if trial.error < (1 - length / 4) * guess.error:
                guess = trial
                step = None
                length = min(1.0, 2 * length)
            else:
                length /= 2
        return guess

    def _newton_step(self, guess: Guess, free: Array) -> Array:
        ranked = guess.ranked
        mean_leads = self.mean_leads(ranked)
        unit = float(np.median(mean_leads))
        if not np.isfinite(unit):
            return np.zeros(len(free))
        leads = ranked.leads / unit
        step = newton_step(ranked.labels, ranked.rivals, leads, self.masses, mean_leads / unit, guess.excess, free)
        return np.asarray(unit * np.nan_to_num(step, posinf=0, neginf=0))

    def shortest_paths(self, guess: Guess, rows: Array) -> tuple[Flow, bool]:
        """Move only some of the rows. Also says whether that removed all excess."""
        choices = self.choices.take(rows)
        n, width = choices.centers.shape
        k = len(self.low)
        masses = np.zeros((n, width))
        masses[np.arange(n), guess.ranked.slots[rows]] = self.masses[rows]
        network = kernels.Network(
            width=width,
            centers=choices.centers.reshape(-1),
            costs=choices.costs.reshape(-1),
            masses=masses.reshape(-1),
            low=self.low,
            high=self.high,
            passed=guess.passed.copy(),
            prices=np.append(guess.prices, 0),
            excess=np.append(guess.excess, 0),
        )
        spare = n // 2 + k
        for _ in range(_MOST_RESTARTS):
            n_moves = (np.count_nonzero(masses) + spare + 2 * k) * width
            moves = np.empty(n_moves, kernels.MOVE)
            arcs = np.empty(min(n_moves, k * k), kernels.ARC)
            if kernels.balance(network, moves, arcs, spare):
                break
        slots = guess.ranked.slots.copy()
        slots[rows] = np.where(self.masses[rows] > 0, masses.argmax(axis=1), slots[rows])
        split = np.flatnonzero(at_slots(masses, slots[rows]) < self.masses[rows])
        shares = masses[split] / self.masses[rows[split], None]
        flow = Flow(slots=slots, split=rows[split], shares=shares, prices=_cluster_prices(network))
        return flow, bool(np.abs(network.excess[:-1]).max() < 1e-3)


def _problem(choices: Choices, masses: Array, low: Array, high: Array) -> _Problem:
    n = len(masses)
    mean = float(masses.mean())
    some = masses[:: 1 + n // 64]
    # Multiples of the lightest mass must stay exact, so the unit is that times a power of two.
    lightest = max(float(some.min()), mean / 1024)
    unit = math.ldexp(lightest, max(0, math.frexp(float(np.median(some)) / lightest)[1] - 1))
    total = n * mean / unit
    grid = math.ldexp(1, math.frexp(total)[1] - _GRID_BITS)
    return _Problem(
        choices=choices,
        masses=np.round(masses / unit / grid) * grid,
        low=np.floor(np.clip(low / unit, 0, 2 * total) / grid) * grid,
        high=np.ceil(np.clip(high / unit, 0, 2 * total) / grid) * grid,
    )


def newton_prices(choices: Choices, masses: Array, prices: Array, low: Array, high: Array) -> tuple[Guess, float]:
    """Return the result of Newton steps alone, and the error that they started from."""
    problem = _problem(choices, masses, low, high)
    first = problem.guess(prices)
    return problem.after_newton(first), first.error


def transport(choices: Choices, masses: Array, prices: Array, low: Array, high: Array) -> Flow:
    """Share out the rows so that each cluster gets between `low` and `high`, or as nearly so as their choices allow.

    The nearer `prices` are to the answer, the sooner it is found. Rows are split only if their masses differ or the
    bounds are not multiples of them.
    """
    n = len(masses)
    problem = _problem(choices, masses, low, high)
    guess = problem.after_newton(problem.guess(prices))
    wanted = _NEAR_ROWS * (guess.error / 2 + len(prices))
    while wanted < n / 2:
        leads = guess.ranked.leads / np.minimum(problem.mean_leads(guess.ranked), 1e308)[guess.ranked.labels]
        near = leads <= np.partition(leads, int(wanted))[int(wanted)]
        flow, balanced = problem.shortest_paths(guess, np.flatnonzero(near))
        after = problem.guess(flow.prices)
        if balanced and (near | (after.ranked.slots == guess.ranked.slots)).all():
            return flow
        guess = min(guess, after, key=lambda each: each.error)
        wanted *= 2
    return problem.shortest_paths(guess, np.arange(n))[0]


def _cluster_prices(network: kernels.Network) -> Array:
    """Return prices that are zero for clusters inside their bounds. If none can be, their median is zero."""
    prices = network.prices[:-1]
    if np.array_equal(network.low, network.high):
        return np.asarray(prices - np.median(prices))
    prices = prices - network.prices[-1]
    prices = np.where(network.passed < network.high, np.minimum(prices, 0), prices)
    return np.asarray(np.where(network.passed > network.low, np.maximum(prices, 0), prices))
