import numpy as np
import scipy.sparse
from scipy.optimize import linear_sum_assignment, linprog


def cheapest_within(costs, weights, low, high):
    """The optimum of the linear programme, in which rows may be split. For weights of 1, none needs to be."""
    n, k = costs.shape
    scale = costs.mean() or 1
    by_row = scipy.sparse.kron(scipy.sparse.eye(n), np.ones((1, k)))
    by_cluster = scipy.sparse.kron(np.ones((1, n)), scipy.sparse.eye(k))
    limits = scipy.sparse.vstack([by_cluster, -by_cluster])
    found = linprog(costs.ravel() / scale, limits, np.repeat([high, -low], k), by_row, weights)
    assert found.success
    return found.fun * scale


def cheapest_equal(costs):
    """The optimum for clusters of equal size, as an assignment of rows to seats."""
    seats = np.repeat(costs, len(costs) // costs.shape[1], axis=1)
    return seats[linear_sum_assignment(seats)].sum()


def uneven(n, d, seed=0, groups=6):
    """Groups of very different sizes, so that a free fit is far from balanced."""
    rng = np.random.default_rng(seed)
    shares = 0.5 ** np.arange(groups)
    return 4 * rng.normal(size=(groups, d))[rng.choice(groups, n, p=shares / shares.sum())] + rng.normal(size=(n, d))
