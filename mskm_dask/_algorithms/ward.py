"""Ward's formula (1963): what merging two clusters adds to the cost, from their centres and masses alone.

A cluster's mass is its weight, or on the unit sphere the length of its rows' sum.
"""

import numpy as np

from mskm_dask._types import Array


def merge_cost(squared_distance: Array, mass: Array, other_mass: Array) -> Array:
    """The rise in cost if clusters whose centres are so far apart become one. It is also the gain of the split."""
    cost: Array = squared_distance * mass * other_mass / np.maximum(mass + other_mass, 1e-300)
    return cost


def spherical_merge_cost(squared_distance: Array, mass: Array, other_mass: Array) -> Array:
    """The same, exactly, on the unit sphere. It is a little more, since the union's mean is moved onto the sphere."""
    flat = merge_cost(squared_distance, mass, other_mass)
    mean_length = np.sqrt(np.maximum(1 - flat / np.maximum(mass + other_mass, 1e-300), 0))
    cost: Array = 2 * flat / (1 + mean_length)
    return cost
