"""Passes that price the removal and the addition of centres. `_kernels/swaps.py` explains the tables."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mskm_dask._kernels import swaps as kernels
from mskm_dask._passes.index import CenterIndex
from mskm_dask._passes.points import Points
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array


def _cost_table(size: int, kernel: Callable[..., None], index: CenterIndex, chunk: Chunk, *arguments: Any) -> Array:
    """Return the table of `size` costs that a kernel adds up over a chunk."""
    table = np.zeros(size)
    for tile, centers in index.kernel_inputs(chunk):
        kernel(tile.rows, tile.weights, tile.affine, centers, *arguments, table)
    table *= index.scaling.cost_per_square
    return table


def _chunk_single_removals(index: CenterIndex, chunk: Chunk) -> Array:
    return _cost_table(1 + index.k, kernels.single_removals, index, chunk)


def single_removals(points: Points, centers: Array) -> tuple[float, Array]:
    """Return the cost, and by how much the removal of each centre alone would raise it."""
    table = points.total("removal-costs", partial(_chunk_single_removals, points.index(centers)))
    return float(table[0]), table[1:]


def _chunk_masked_removals(index: CenterIndex, removable: int, depth: int, chunk: Chunk) -> Array:
    no_places = np.empty((0, 0), np.int64)
    return _cost_table(1 << removable, kernels.set_removals, index, chunk, removable, depth, no_places)


def masked_removals(points: Points, centers: Array, removable: int, depth: int) -> Array:
    """Return the removal table, by bitmask, for sets of at most `depth` of the first `removable` centres."""
    return points.total("removal-table", partial(_chunk_masked_removals, points.index(centers), removable, depth))


def count_sets(count: int, depth: int) -> int:
    """Count the subsets of at most `depth` of `count` things."""
    return sum(math.comb(count, size) for size in range(depth + 1))


def _places(count: int, depth: int) -> Array:
    """Return the combinatorial number system, with the sets of each size placed after all smaller ones."""
    return np.array([[math.comb(c, j + 1) + math.comb(count, j) for c in range(count)] for j in range(depth)])


def _chunk_ranked_removals(index: CenterIndex, depth: int, chunk: Chunk) -> Array:
    size = count_sets(index.k, depth)
    return _cost_table(size, kernels.set_removals, index, chunk, index.k, depth, _places(index.k, depth))


def cheapest_removal(points: Points, centers: Array, size: int, bound: float) -> tuple[Array, float]:
    """Return the set of `size` centres whose removal leaves the least cost, and that cost if it is below `bound`."""
    table = points.total("removal-table", partial(_chunk_ranked_removals, points.index(centers), size))
    chosen = np.zeros(size, np.int64)
    cost = kernels.cheapest_set(table, _places(len(centers), size), bound, chosen)
    return chosen, cost


def _chunk_additions(index: CenterIndex, fixed: int, choices: Array, chunk: Chunk) -> Array:
    return _cost_table(len(choices), kernels.addition_costs, index, chunk, fixed, choices.copy())


def addition_costs(points: Points, centers: Array, candidates: Array, choices: Array | None = None) -> Array:
    """Return the cost of the centres with each line of `choices` added from the candidates; by default, each one."""
    if choices is None:
        choices = np.arange(len(candidates))[:, None]
    index = points.index(np.concatenate([centers, candidates]))
    return points.total("addition-costs", partial(_chunk_additions, index, len(centers), choices))
