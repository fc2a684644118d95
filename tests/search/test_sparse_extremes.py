"""An extreme value in sparse rows costs one centre, and no more."""

import numpy as np
import pytest
import scipy.sparse

from mskm_dask import MultiSwapKMeans
from tests import oracle
from tests.search.test_sparse import texts

X, TOPICS = texts(600, 300, 10)
EFFORTS = ["low", "normal"]


def over_planted(data, groups, effort, weights=None, metric="euclidean"):
    """The cost of a fit, over that of the groups' means."""
    weights = np.ones(len(data)) if weights is None else weights
    numbers = np.unique(groups)
    model = MultiSwapKMeans(len(numbers), effort=effort, metric=metric, random_state=0)
    centers = model.fit(scipy.sparse.csr_array(data), sample_weight=weights).cluster_centers_
    if metric == "cosine":
        data = data / np.linalg.norm(data, axis=1, keepdims=True)
    means = np.array([np.average(data[groups == g], 0, weights[groups == g]) for g in numbers])
    return oracle.cost(data, centers, weights) / oracle.cost(data, means, weights)


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize(
    ("start", "gap", "missing"), [(1.7e9, 3600, False), (1.7e12, 3e10, False), (1.7e9, 3600, True)]
)
def test_bursts_in_a_timestamp_column_are_found(effort, start, gap, missing):
    rng = np.random.default_rng(0)
    bursts = rng.integers(20, size=600)
    times = start + gap * bursts + 60 * rng.normal(size=600)
    times[missing & (bursts == 0)] = 0
    assert over_planted(np.c_[times, X.toarray()], bursts, effort) < 1.02


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_far_offset_hides_no_topic(metric):
    assert (
        over_planted(
            np.c_[np.full(600, 1.7e9 if metric == "euclidean" else 1e5), X.toarray()], TOPICS, "normal", metric=metric
        )
        < 1.001
    )


@pytest.mark.parametrize("effort", EFFORTS)
@pytest.mark.parametrize("values", [[1e9], [-3.4e38], [1e100], [1e30, 1e20, 1e10, 1e5]], ids=str)
def test_each_huge_cell_takes_one_centre(effort, values):
    data = X.toarray()
    groups = TOPICS.copy()
    for i, value in enumerate(values):
        data[i, 3 * i] = value
        groups[i] = 10 + i
    assert over_planted(data, groups, effort) < 1.001


@pytest.mark.parametrize("effort", EFFORTS)
def test_a_huge_weight_takes_one_centre(effort):
    weights = np.ones(600)
    weights[5] = 2.0**70
    assert over_planted(X.toarray(), np.where(np.arange(600) == 5, 10, TOPICS), effort, weights) < 1.001
