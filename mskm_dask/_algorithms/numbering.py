"""Keeping cluster numbers: which of some new centres succeeds which of the old."""

from typing import Any

import numpy as np

from mskm_dask._algorithms.approximate import tuned_on_centers
from mskm_dask._passes.index import exact_index
from mskm_dask._passes.points import Points
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows

_MOST_EXACT = 2**16  # centres that are all compared with each other
_MOST_ROUNDS = 32  # centres that are still unmatched then are no better off with one number than with another


def successors(old: Array, new: Array, *, sparse: bool) -> Array:
    """The order of the new centres in which centre i succeeds old centre i. Both are scaled.

    In each round, every unmatched new centre asks for its nearest unmatched old one, which takes the nearest that
    asks. So a centre that hardly moved keeps its number, and one that a swap moved far takes a number that is left.
    The least total of squared moves would instead pass the numbers along a chain of clusters.
    """
    heirs = np.full(max(len(old), len(new)), -1)  # of each old centre
    free_old = np.arange(len(old))
    free_new = np.arange(len(new))
    for _ in range(_MOST_ROUNDS):
        if not (len(free_old) and len(free_new)):
            break
        asked, squares = _nearest(_take(new, free_new), _take(old, free_old), sparse=sparse)
        by_distance = np.argsort(squares, kind="stable")
        taken, first = np.unique(asked[by_distance], return_index=True)
        chosen = by_distance[first]
        heirs[free_old[taken]] = free_new[chosen]
        free_old = np.delete(free_old, taken)
        free_new = np.delete(free_new, chosen)
    order = heirs[: len(new)]
    # Those that succeed no centre, or one whose number is now beyond the last, take the numbers that are left.
    order[order < 0] = np.setdiff1d(np.arange(len(new)), order)
    return order


def _take(centers: Array, chosen: Array) -> Array:
    """Without a copy if all are chosen, since centres may fill the memory."""
    return centers if len(chosen) == len(centers) else centers[chosen]


def _nearest(centers: Array, others: Array, *, sparse: bool) -> tuple[Array, Array]:
    """For each centre, the nearest of the others and the squared distance to it."""
    rows: Any = SparseRows.of(centers) if sparse else np.ascontiguousarray(centers)
    points = Points.of_rows(rows, np.empty(0), Scaling.identity(centers.shape[1]))
    index = exact_index(others, sparse=sparse)
    if min(len(centers), len(others)) > _MOST_EXACT and not sparse:
        index = tuned_on_centers(index)
    labels, squares = zip(*points.collect("match", index.nearest), strict=True)
    return np.concatenate(labels), np.concatenate(squares)
