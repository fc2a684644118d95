"""Hartigan's rule (Hartigan and Wong, 1979): a row goes where its *price* is lowest.

A row's price in a cluster is what it adds to the cost there, over its weight. That allows for its pull on the centre,
so it is less than the squared distance for a row that joins, and more for one that is in the cluster already. Give the
latter a negative weight. These are Ward's formula for a cluster of one row.
"""

import numpy as np

from mskm_dask._kernels.jit import inline


@inline
def price(square: float, weight: float, mass: float) -> float:
    """For a row at this squared distance from the mean of a cluster whose weight is `mass`."""
    return square * mass / max(mass + weight, 1e-300)


@inline
def spherical_price(square: float, weight: float, mass: float) -> float:
    """The same on the unit sphere, where a cluster's mass is the length of its rows' sum."""
    both = mass + weight
    mass_after = np.sqrt(max(both * both - mass * weight * square, 0.0))
    return 2 * square * mass / max(both + mass_after, 1e-300)
