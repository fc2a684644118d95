"""The paper's (9 + ε) search, which swaps in estimates of cluster means instead of data points.

docs/algorithms.md lists where a search within the candidate budget departs from the paper.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mskm_dask._algorithms.track import Track
from mskm_dask._kernels import portable
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Points
from mskm_dask._passes.scan import ColumnStats, column_stats
from mskm_dask._passes.swaps import addition_costs
from mskm_dask._search.paper.multiswap import remove_greedily, with_draws
from mskm_dask._search.paper.nice import nice_means
from mskm_dask._types import Array

_MAX_SAMPLE = 1000
_MAX_RADII = 32


class Swap(NamedTuple):
    staying: Array  # centres
    incoming: Array  # drawn points


@dataclass(frozen=True)
class Grid:
    """The guesses of one step: radii, and the values that a coefficient α may take."""

    epsilon: float
    smallest: float
    n_radii: int

    @classmethod
    def spanning(cls, extent: ColumnStats, points: Points, cost: float, epsilon: float) -> "Grid":
        """From a radius far below that of today's clusters up to the diameter of the data."""
        scaling = points.scaling
        smallest = epsilon * epsilon * math.sqrt(cost / scaling.cost_per_square / extent.weight)
        diameter = 2.0
        if not scaling.unit:
            diameter = portable.norm((extent.high - extent.low) * scaling.factor)
        n_radii = 1 + math.ceil(portable.log(max(diameter / smallest, 1)) / portable.log1p(epsilon))
        return cls(epsilon=epsilon, smallest=smallest, n_radii=n_radii)

    @property
    def n_powers(self) -> int:
        """The number of powers of 1 − ε from 1 down to ε⁷."""
        exponent: float = 7 * portable.log(self.epsilon) / portable.log1p(-self.epsilon)
        return 1 + math.ceil(round(exponent, 9))

    def n_mixtures(self, s: int) -> int:
        """Tuples α₀ … αₛ up to a common factor, that is, with 1 as their largest."""
        return int((self.n_powers + 1) ** (s + 1) - self.n_powers ** (s + 1))  # portable: integers

    def fits(self, k: int, p: int, budget: int) -> bool:
        """Whether all combinations of candidates, for all swaps of s = 1 … p centres, are within the budget."""
        counts = (
            math.comb(k, s) * math.comb(p, s) * (self.n_radii * self.n_mixtures(s) + 1) ** s  # portable: integers
            for s in range(1, min(p, k) + 1)
        )
        return all(total <= budget for total in itertools.accumulate(counts))

    def radii(self, most: int) -> Array:
        """Up to `most` radii, spread evenly over the grid."""
        exponents = np.linspace(0, self.n_radii - 1, min(most, self.n_radii)).round()
        return np.asarray(self.smallest * portable.power(1 + self.epsilon, exponents))

    def mixtures(self, s: int, most: int, own: int, key: int) -> Array:
        """All tuples if `most` allows. Else the mean alone, the mean with the point itself, and random ones."""
        if self.n_mixtures(s) <= most:
            values = [*portable.power(1 - self.epsilon, np.arange(self.n_powers)), 0.0]
            return np.array([alphas for alphas in itertools.product(values, repeat=s + 1) if max(alphas) == 1])
        rng = np.random.default_rng(key)
        exponents = rng.integers(self.n_powers, size=(most, s + 1))
        powers = portable.power(1 - self.epsilon, exponents)
        alphas = powers * (rng.random((most, s + 1)) < 1 / (s + 1))
        alphas[: most // 2] = 0
        alphas[1 : most // 2, 1 + own] = powers[1 : most // 2, 0]
        alphas[:, 0] = 1
        return np.asarray(alphas)


def approx_centers(points: Points, track: Track, p: int, n_steps: int, epsilon: float, budget: int, key: int) -> None:
    """Each step draws p points, tries swaps of centres for estimates of their clusters' means, and keeps the best."""
    extent = column_stats(points)
    k = len(track.centers)
    for step in track.steps(n_steps):
        drawn = with_draws(points, track.centers, subkey(key, step), p)[k:]
        found = [(track.centers, track.cost)]
        if len(drawn):
            grid = Grid.spanning(extent, points, track.cost, epsilon)
            if grid.fits(k, p, budget):
                for i, swap in enumerate(_all_swaps(track.centers, drawn)):
                    found.append(_best_combination(points, swap, grid, budget, subkey(key, step, i)))
            else:
                swaps = _likely_swaps(points, track.centers, drawn)
                for i, swap in enumerate(swaps):
                    found.append(_best_in_turn(points, swap, grid, budget // len(swaps), subkey(key, step, i)))
        centers, cost = min(found, key=lambda pair: pair[1])
        track.offer(centers, cost)


def _all_swaps(centers: Array, drawn: Array) -> list[Swap]:
    """Every swap of some centres for as many drawn points."""
    return [
        Swap(staying=np.delete(centers, leaving, axis=0), incoming=drawn[list(incoming)])
        for s in range(1, min(len(centers), len(drawn)) + 1)
        for leaving in itertools.combinations(range(len(centers)), s)
        for incoming in itertools.combinations(range(len(drawn)), s)
    ]


def _likely_swaps(points: Points, centers: Array, drawn: Array) -> list[Swap]:
    """Each drawn point for its nearest centre, which refines a cluster; and the greedy swap, which moves one."""
    swaps = []
    for q in drawn:
        nearest = np.square(centers - q).sum(axis=1).argmin()
        swaps.append(Swap(staying=np.delete(centers, nearest, axis=0), incoming=q[None]))
    kept, _ = remove_greedily(points, np.concatenate([centers, drawn]), len(drawn))
    is_old = np.array([(centers == center).all(axis=1).any() for center in kept])
    if not is_old.all():
        swaps.append(Swap(staying=kept[is_old], incoming=kept[~is_old]))
    return swaps


def _candidates(points: Points, swap: Swap, grid: Grid, most: int, n_radii: int, key: int) -> list[Array]:
    """APX-centers: for each incoming point, up to `most` places for its centre, starting with the point itself."""
    incoming = swap.incoming
    size = min(math.ceil(4 / grid.epsilon), _MAX_SAMPLE)
    radii = grid.radii(min(n_radii, most - 1))
    pools = []
    for i, means in enumerate(nice_means(points, np.concatenate(swap), incoming, radii, grid.epsilon, size, key)):
        alphas = grid.mixtures(len(incoming), (most - 1) // max(1, len(means)), i, subkey(key, "mixtures", i))
        alphas = alphas / alphas.sum(axis=1, keepdims=True)
        of_points = portable.matmul(alphas[:, 1:], incoming)
        mixed = [points.scaling.project(alphas[:, :1] * mean + of_points) for mean in means]
        pools.append(np.concatenate([incoming[i : i + 1], *mixed]))
    return pools


def _best_combination(points: Points, swap: Swap, grid: Grid, budget: int, key: int) -> tuple[Array, float]:
    """The best centres with one candidate for each incoming point, and their cost."""
    pools = _candidates(points, swap, grid, budget, grid.n_radii, key)
    candidates = np.concatenate(pools)
    edges = np.cumsum([0, *map(len, pools)])
    choices = np.array(list(itertools.product(*map(range, edges, edges[1:]))))
    costs = addition_costs(points, swap.staying, candidates, choices)
    return np.concatenate([swap.staying, candidates[choices[costs.argmin()]]]), float(costs.min())


def _best_in_turn(points: Points, swap: Swap, grid: Grid, budget: int, key: int) -> tuple[Array, float]:
    """The centres and their cost after choosing each incoming point's best candidate, with the others fixed."""
    chosen = swap.incoming.copy()
    pools = _candidates(points, swap, grid, max(2, budget // len(chosen)), _MAX_RADII, key)
    for i, pool in enumerate(pools):
        fixed = np.concatenate([swap.staying, np.delete(chosen, i, axis=0)])
        costs = addition_costs(points, fixed, pool)
        chosen[i] = pool[costs.argmin()]
    return np.concatenate([swap.staying, chosen]), float(costs.min())
