"""The paper's (9 + ε) search, which swaps in estimates of cluster means instead of data points.

docs/algorithms.md lists where a search within the candidate budget departs from the paper.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from mskm_dask._algorithms.track import Track
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Points
from mskm_dask._passes.scan import ColumnStats, column_stats
from mskm_dask._passes.swaps import addition_costs
from mskm_dask._search.paper.multiswap import remove_greedily, with_draws
from mskm_dask._search.paper.nice import nice_means
from mskm_dask._types import Array

_MAX_SAMPLE, _MAX_RADII = 1000, 32

Swap = tuple[Array, Array]  # the centres that stay, and the drawn points that come in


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
        smallest = epsilon**2 * math.sqrt(cost / scaling.cost_per_square / extent.weight)
        diameter = max(
            2 if scaling.unit else float(np.linalg.norm((extent.high - extent.low) * scaling.factor)), smallest
        )
        return cls(epsilon, smallest, 1 + math.ceil(math.log(diameter / smallest) / math.log1p(epsilon)))

    @property
    def n_powers(self) -> int:
        return 1 + math.ceil(round(7 * math.log(self.epsilon) / math.log1p(-self.epsilon), 9))

    def n_mixtures(self, s: int) -> int:
        """Tuples α₀ … αₛ up to a common factor, that is, with 1 as their largest."""
        return int((self.n_powers + 1) ** (s + 1) - self.n_powers ** (s + 1))

    def fits(self, k: int, p: int, budget: int) -> bool:
        """Whether all combinations of candidates, for all swaps of s = 1 … p centres, are within the budget."""
        counts = (
            math.comb(k, s) * math.comb(p, s) * (self.n_radii * self.n_mixtures(s) + 1) ** s
            for s in range(1, min(p, k) + 1)
        )
        return all(total <= budget for total in itertools.accumulate(counts))

    def radii(self, most: int) -> Array:
        exponents = np.linspace(0, self.n_radii - 1, min(most, self.n_radii)).round()
        return np.asarray(self.smallest * (1 + self.epsilon) ** exponents)

    def mixtures(self, s: int, most: int, own: int, key: int) -> Array:
        """All tuples if `most` allows. Else the mean alone, the mean with the point itself, and random ones."""
        if self.n_mixtures(s) <= most:
            values = [*(1 - self.epsilon) ** np.arange(self.n_powers), 0.0]
            return np.array([alphas for alphas in itertools.product(values, repeat=s + 1) if max(alphas) == 1])
        rng = np.random.default_rng(key)
        exponents = rng.integers(self.n_powers, size=(most, s + 1))
        alphas = (1 - self.epsilon) ** exponents * (rng.random((most, s + 1)) < 1 / (s + 1))
        alphas[: most // 2] = 0
        alphas[1 : most // 2, 1 + own] = (1 - self.epsilon) ** exponents[1 : most // 2, 0]
        alphas[:, 0] = 1
        return np.asarray(alphas)


def approx_centers(points: Points, track: Track, p: int, n_steps: int, epsilon: float, budget: int, key: int) -> None:
    extent = column_stats(points)
    for step in track.steps(n_steps):
        centers, k = track.centers, len(track.centers)
        drawn = with_draws(points, centers, subkey(key, step), p)[k:]
        found = [(centers, track.cost)]
        if len(drawn):
            grid = Grid.spanning(extent, points, track.cost, epsilon)
            if grid.fits(k, p, budget):
                swaps, choose, share = _all_swaps(centers, drawn), _best_combination, budget
            else:
                swaps = _likely_swaps(points, centers, drawn)
                choose, share = _best_in_turn, budget // len(swaps)
            found += [choose(points, swap, grid, share, subkey(key, step, i)) for i, swap in enumerate(swaps)]
        track.offer(*min(found, key=lambda pair: pair[1]))


def _all_swaps(centers: Array, drawn: Array) -> list[Swap]:
    return [
        (np.delete(centers, out, axis=0), drawn[list(incoming)])
        for s in range(1, min(len(centers), len(drawn)) + 1)
        for out in itertools.combinations(range(len(centers)), s)
        for incoming in itertools.combinations(range(len(drawn)), s)
    ]


def _likely_swaps(points: Points, centers: Array, drawn: Array) -> list[Swap]:
    """Each drawn point for its nearest centre, which refines a cluster; and the greedy swap, which moves one."""
    swaps = [(np.delete(centers, np.square(centers - q).sum(axis=1).argmin(), axis=0), q[None]) for q in drawn]
    kept = remove_greedily(points, np.concatenate([centers, drawn]), len(drawn))[0]
    old = np.array([(centers == center).all(axis=1).any() for center in kept])
    return swaps if old.all() else [*swaps, (kept[old], kept[~old])]


def _candidates(points: Points, swap: Swap, grid: Grid, most: int, n_radii: int, key: int) -> list[Array]:
    """APX-centers: for each drawn point, up to `most` places for its centre, starting with the point itself."""
    drawn, size = swap[1], min(math.ceil(4 / grid.epsilon), _MAX_SAMPLE)
    radii, pools = grid.radii(min(n_radii, most - 1)), []
    for i, means in enumerate(nice_means(points, np.concatenate(swap), drawn, radii, grid.epsilon, size, key)):
        alphas = grid.mixtures(len(drawn), (most - 1) // max(1, len(means)), i, subkey(key, "mixtures", i))
        alphas = alphas / alphas.sum(axis=1, keepdims=True)
        mixed = (alphas[:, :1] * mean + alphas[:, 1:] @ drawn for mean in means)
        pools.append(np.concatenate([drawn[i : i + 1], *map(points.scaling.project, mixed)]))
    return pools


def _best_combination(points: Points, swap: Swap, grid: Grid, budget: int, key: int) -> tuple[Array, float]:
    pools = _candidates(points, swap, grid, budget, grid.n_radii, key)
    candidates, edges = np.concatenate(pools), np.cumsum([0, *map(len, pools)])
    choices = np.array(list(itertools.product(*map(range, edges, edges[1:]))))
    costs = addition_costs(points, swap[0], candidates, choices)
    return np.concatenate([swap[0], candidates[choices[costs.argmin()]]]), float(costs.min())


def _best_in_turn(points: Points, swap: Swap, grid: Grid, budget: int, key: int) -> tuple[Array, float]:
    """One new centre at a time, with the others fixed."""
    staying, chosen = swap[0], swap[1].copy()
    for i, pool in enumerate(_candidates(points, swap, grid, max(2, budget // len(chosen)), _MAX_RADII, key)):
        costs = addition_costs(points, np.concatenate([staying, np.delete(chosen, i, axis=0)]), pool)
        chosen[i] = pool[costs.argmin()]
    return np.concatenate([staying, chosen]), float(costs.min())
