"""The paper's multi-swap local search: greedy (MSLS-G) and exhaustive (MSLS)."""

import math
from collections.abc import Callable

import numpy as np

from mskm_dask._algorithms.track import Track
from mskm_dask._errors import InputError
from mskm_dask._passes.draws import draw, subkey
from mskm_dask._passes.points import Points
from mskm_dask._passes.swaps import cheapest_removal, count_sets, masked_removals, single_removals
from mskm_dask._types import Array

_MAX_SETS = 5_000_000  # a table of 40 MB for each chunk in flight
_MAX_SHORTLIST = 16
_SPARE = 6  # shortlisted beyond those to remove, because a removal makes its neighbours dearer

# From k + p centres, the k to keep and their cost. Once the cost reaches the bound, any answer will do.
Removal = Callable[[Points, Array, int, float], tuple[Array, float]]


def with_draws(points: Points, centers: Array, key: int, size: int) -> Array:
    """The centres, then `size` rows drawn by D² without updating costs; none if no row has cost."""
    return np.concatenate([centers, points.scaling.apply(draw(points, centers, key, size).rows)])


def multiswap(points: Points, track: Track, remove: Removal, p: int, n_steps: int, key: int) -> None:
    for step in track.steps(n_steps):
        grown = with_draws(points, track.centers, subkey(key, step), p)
        if len(grown) == len(track.centers):
            track.offer(track.centers, track.cost)
        else:
            track.offer(*remove(points, grown, p, track.to_beat))


def remove_greedily(points: Points, centers: Array, count: int, bound: float = np.inf) -> tuple[Array, float]:
    """Remove the cheapest centre `count` times, updating costs in between. Ties go to the earliest centre.

    One pass shortlists the cheapest centres and a second prices every set of those. Removal costs only
    grow, so a pick from the shortlist is right while it is no dearer than the best that was left off.
    """
    cost = 0.0
    while count > 0 and cost < bound:
        cost, singles = single_removals(points, centers)
        order = np.argsort(singles, kind="stable")
        if count == 1:
            return np.delete(centers, order[0], axis=0), cost + singles[order[0]]
        size = min(_MAX_SHORTLIST, count + _SPARE, len(centers))
        shortlist, others = np.sort(order[:size]), order[size:]
        rival = (singles[others[0]], others[0]) if len(others) else (np.inf, 0)
        table = masked_removals(points, centers[np.concatenate([shortlist, others])], size, min(count, size))
        subsets, left, removed = np.zeros(1, np.int64), np.arange(size), list[int]()
        while len(removed) < count and len(left):
            rises = table[subsets | (1 << left)[:, None]].sum(axis=1)
            best = rises.argmin()
            if removed and (rises[best], shortlist[left[best]]) > rival:
                break
            cost += rises[best]
            removed.append(shortlist[left[best]])
            subsets, left = np.concatenate([subsets, subsets | 1 << left[best]]), np.delete(left, best)
        centers, count = np.delete(centers, removed, axis=0), count - len(removed)
    return centers, cost


def remove_best(points: Points, centers: Array, count: int, bound: float) -> tuple[Array, float]:
    """The best of all ways to remove `count` centres, from one pass."""
    removed, cost = cheapest_removal(points, centers, count, bound)
    return np.delete(centers, removed, axis=0), cost


def check_exhaustive(k: int, p: int) -> None:
    if p > 64 or count_sets(k + p, p) > _MAX_SETS:
        ways = math.comb(k + p, p)
        count = f"{ways:,}" if ways < 10**30 else f"about 10^{math.log10(ways):.0f}"
        raise InputError(
            f"Exhaustive search with k={k} and swap_size={p} has {count} subsets to try, and a table of those "
            f'and all smaller sets may hold {_MAX_SETS:,}. Use `method="greedy"`, or a smaller `swap_size`.'
        )
