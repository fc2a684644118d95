"""Passes that price the removal and the addition of centres. `_kernels/swaps.py` explains the tables."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mskm_dask._geometry.lens import Lens
from mskm_dask._kernels import swaps as kernels
from mskm_dask._passes.assignment import ready
from mskm_dask._runtime.chunk import Chunk, frozen
from mskm_dask._runtime.points import Points
from mskm_dask._types import Array


def _filled(table: Array, kernel: Callable[..., None], chunk: Chunk, lens: Lens, centers: Array, *more: Any) -> Array:
    if chunk.sparse:
        no_affine, blank = np.empty((0, 0)), np.empty((len(centers), 0))
        for at, squares in lens.indexed(centers).squares(chunk.rows):
            kernel(frozen(squares, np.float64), chunk.weights[at], no_affine, blank, *more, table)
    else:
        centers = lens.centers(centers)
        for tile in lens.tiles(chunk):
            kernel(tile.rows, tile.weights, tile.affine, centers, *more, table)
    table *= lens.scaling.cost_per_square
    return table


def _singles(centers: Array, chunk: Chunk, lens: Lens) -> Array:
    return _filled(np.zeros(1 + len(centers)), kernels.single_removals, chunk, lens, centers)


def single_removals(points: Points, centers: Array) -> tuple[float, Array]:
    """The cost, and by how much the removal of each centre alone would raise it."""
    table = points.total("removal-costs", partial(_singles, ready(points, centers)))
    return float(table[0]), table[1:]


def _sets(centers: Array, removable: int, depth: int, ranked: bool, chunk: Chunk, lens: Lens) -> Array:
    places = _places(removable, depth) if ranked else np.empty((0, 0), np.int64)
    table = np.zeros(count_sets(removable, depth) if ranked else 1 << removable)
    return _filled(table, kernels.set_removals, chunk, lens, centers, removable, depth, places)


def masked_removals(points: Points, centers: Array, removable: int, depth: int) -> Array:
    """The removal table, by bitmask, for sets of at most `depth` of the first `removable` centres."""
    return points.total("removal-table", partial(_sets, ready(points, centers), removable, depth, False))


def count_sets(count: int, depth: int) -> int:
    return sum(math.comb(count, size) for size in range(depth + 1))


def _places(count: int, depth: int) -> Array:
    """The combinatorial number system, with the sets of each size placed after all smaller ones."""
    return np.array([[math.comb(c, j + 1) + math.comb(count, j) for c in range(count)] for j in range(depth)])


def cheapest_removal(points: Points, centers: Array, size: int, bound: float) -> tuple[Array, float]:
    """The set of `size` centres whose removal leaves the least cost, and that cost if it is below `bound`."""
    table = points.total("removal-table", partial(_sets, ready(points, centers), len(centers), size, True))
    chosen = np.zeros(size, np.int64)
    return chosen, kernels.cheapest_set(table, _places(len(centers), size), bound, chosen)


def _additions(centers: Array, fixed: int, choices: Array, chunk: Chunk, lens: Lens) -> Array:
    return _filled(np.zeros(len(choices)), kernels.addition_costs, chunk, lens, centers, fixed, choices.copy())


def addition_costs(points: Points, centers: Array, candidates: Array, choices: Array | None = None) -> Array:
    """The cost of the centres with each line of `choices` added from the candidates; by default, with each one."""
    choices = np.arange(len(candidates))[:, None] if choices is None else choices
    everyone = ready(points, np.concatenate([centers, candidates]))
    return points.total("addition-costs", partial(_additions, everyone, len(centers), choices))
