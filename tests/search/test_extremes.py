"""Offsets, outliers, duplicates and extreme weights cost every search one centre at most.

The oracle knows the groups that the rows were drawn from, and gives each extreme row a centre of its own.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pytest
import scipy.sparse
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from mskm_dask import MultiSwapKMeans

FILL_VALUES = [99_999, 1e12, float(np.finfo(np.float32).min)]


@dataclass
class Search:
    n_rows: int
    n_features: int
    n_groups: int
    parameters: dict = field(default_factory=dict)
    sparse: bool = False
    n_batches: int = 0

    def rows(self, rng):
        """Rows around well separated middles, and the group of each."""
        groups = rng.permutation(self.n_rows) % self.n_groups
        middles = rng.normal(size=(self.n_groups, self.n_features))
        X = middles[groups] + 0.03 * rng.normal(size=(self.n_rows, self.n_features))
        if self.sparse:
            X *= (np.arange(self.n_features) // 4) == groups[:, None] + 1
        return X, groups

    def fit(self, X, k, seed, weights=None, **parameters):
        model = MultiSwapKMeans(k, random_state=seed, **self.parameters, **parameters)
        X = scipy.sparse.csr_array(X) if self.sparse else X
        if not self.n_batches:
            return model.fit(X, sample_weight=weights)
        for rows in np.array_split(np.arange(X.shape[0]), self.n_batches):
            model.partial_fit(X[rows], sample_weight=None if weights is None else weights[rows])
        return model


SEARCHES = {
    "dense": Search(1500, 8, 12),
    "dense, sampled": Search(16_000, 8, 8),
    "dense, wide": Search(1000, 64, 40),
    "bulk": Search(2000, 48, 128),
    "bulk, sampled": Search(4000, 48, 128, {"sample_size": 2500}),
    "sparse": Search(1500, 80, 12, sparse=True),
    "sparse, sampled": Search(5000, 80, 8, {"sample_size": 1000}, sparse=True),
    "greedy": Search(800, 8, 8, {"method": "greedy", "n_steps": 8}),
    "exhaustive": Search(800, 8, 6, {"method": "exhaustive", "n_steps": 8}),
    "approx-centers": Search(400, 8, 4, {"method": "approx-centers", "n_steps": 3, "max_candidates": 16}),
    "stream": Search(8000, 8, 8, {"sample_size": 600}, n_batches=10),
    "stream, sampled": Search(8000, 8, 8, {"sample_size": 600}, n_batches=2),
    "stream, sparse": Search(5000, 80, 8, {"sample_size": 600}, sparse=True, n_batches=5),
}
every_search = pytest.mark.parametrize("search", SEARCHES.values(), ids=list(SEARCHES))
once = settings(max_examples=1, phases=[Phase.generate])
twice = settings(once, max_examples=2)
seeds = st.integers(0, 2**30)


def assert_as_cheap_as_the_groups(model, X, groups, weights=None):
    X = X.astype(np.float64)
    weights = np.ones(len(X)) if weights is None else weights
    planted = 0
    for group in np.unique(groups):
        rows = X[groups == group]
        own = weights[groups == group]
        rows -= rows[own.argmax()].copy()
        planted += own @ np.square(rows - np.average(rows, axis=0, weights=own)).sum(axis=1)
    found = weights @ cdist(X, model.cluster_centers_, "sqeuclidean").min(axis=1)
    assert found <= 1.25 * planted


@every_search
@once
@given(seed=seeds)
def test_an_offset_changes_nothing(search, seed):
    rng = np.random.default_rng(seed)
    X, groups = search.rows(rng)
    X[:, 0] += rng.choice([1.7e9, -1e12])
    assert_as_cheap_as_the_groups(search.fit(X, search.n_groups, seed), X, groups)


@every_search
@twice
@given(seed=seeds)
def test_fill_values_take_one_centre_and_hide_no_far_rows(search, seed):
    rng = np.random.default_rng(seed)
    X, groups = search.rows(rng)
    filled = np.arange(rng.choice([1, 40]))
    X[filled] = X[0]
    X[filled, 3] = rng.choice(FILL_VALUES)
    groups[filled] = -1
    X[-3:, :3] = 100 * np.eye(3)
    groups[-3:] = [-2, -3, -4]
    X = X.astype(rng.choice(["f4", "f8"]))
    assert_as_cheap_as_the_groups(search.fit(X, search.n_groups + 4, seed), X, groups)


@every_search
@twice
@given(seed=seeds)
def test_a_huge_weight_takes_one_centre(search, seed):
    rng = np.random.default_rng(seed)
    X, groups = search.rows(rng)
    weights = np.full(len(X), rng.choice([1e-30, 1, 1e30]))
    heavy = rng.integers(len(X))
    weights[heavy] *= rng.choice([1e8, 1e16, 1e30])
    groups[heavy] = -1
    X = X.astype(rng.choice(["f4", "f8"]))
    assert_as_cheap_as_the_groups(search.fit(X, search.n_groups + 1, seed, weights), X, groups, weights)


@every_search
@once
@given(seed=seeds)
def test_far_rows_without_weight_take_no_centre(search, seed):
    rng = np.random.default_rng(seed)
    X, groups = search.rows(rng)
    weights = np.ones(len(X))
    X[:20, 1] = rng.choice([1e30, -1e100])
    weights[:20] = 0
    assert_as_cheap_as_the_groups(search.fit(X, search.n_groups, seed, weights), X[20:], groups[20:])


@every_search
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@once
@given(seed=seeds)
def test_duplicates_end_a_fit_promptly_and_hide_no_rare_rows(search, metric, seed):
    rng = np.random.default_rng(seed)
    distinct = search.rows(rng)[0][: search.n_groups].astype(rng.choice(["f4", "f8"]))
    X = distinct[rng.integers(search.n_groups - 2, size=search.n_rows)]
    X[-2:] = distinct[-2:]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model = search.fit(X, search.n_groups + 3, seed, metric=metric)
        assert model.n_iter_ < 15
    assert cdist(distinct, model.cluster_centers_, metric).min(axis=1).max() < 1e-6
    assert ["duplicate" in str(warning.message) for warning in seen] == [True]
