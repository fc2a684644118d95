import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mskm_dask import MultiSwapKMeans
from mskm_dask._search.dense.crossover import Labelled, crossover
from tests import oracle


def labelled(X, centers):
    squares = oracle.squared(X, centers)
    labels = squares.argmin(axis=1)
    return Labelled(centers, np.bincount(labels, squares.min(axis=1), len(centers)), labels.astype(np.int32))


@given(st.integers(0, 999))
def test_the_child_is_no_dearer_than_any_choice_of_islands(seed):
    rng = np.random.default_rng(seed)
    islands = 1000 * np.arange(5)[:, None, None] + rng.normal(size=(5, 12, 2))
    X = islands.reshape(-1, 2)
    counts = [1 + rng.multinomial(7, np.full(5, 0.2)) for _ in range(2)]
    parents = [[rng.permutation(rows)[:n] for rows, n in zip(islands, own, strict=True)] for own in counts]
    choices = [np.concatenate(choice) for choice in itertools.product(*zip(*parents, strict=True))]

    child = crossover(*(labelled(X, np.concatenate(parent)) for parent in parents))

    assert len(child.centers) == 12
    assert child.cost == pytest.approx(np.square(X - child.centers[child.labels]).sum())
    assert child.cost <= min(oracle.cost(X, centers) for centers in choices if len(centers) == 12) * (1 + 1e-12)


def least_cost_on_a_line(x, k):
    """By dynamic programming, for sorted values."""
    sums = np.cumsum([0, *x])
    squares = np.cumsum([0, *x**2])
    ends = np.arange(len(x) + 1)
    sizes = ends - ends[:, None]
    spans = np.where(sizes > 0, squares - squares[:, None] - (sums - sums[:, None]) ** 2 / np.maximum(sizes, 1), np.inf)
    best = spans[0]
    for _ in range(k - 1):
        best = (best[:, None] + spans).min(axis=0)
    return best[-1]


def test_every_seed_ends_near_the_optimum_of_a_heavy_tail():
    x = np.sort(np.random.default_rng(1).lognormal(0, 2.5, 1500))
    costs = [MultiSwapKMeans(40, random_state=seed).fit(x[:, None]).inertia_ for seed in range(4)]
    assert 1 - 1e-6 <= max(costs) / least_cost_on_a_line(x, 40) < 1.01
