"""scikit-learn's own k-means tests, from the installed package, with our class in the place of KMeans."""

import os
import re

import dask.array as da
import numpy as np
import pytest
import sklearn.cluster

from mskm_dask import MultiSwapKMeans, load
from tests import oracle

PRIVATE_NAMES = {
    "test_kmeans_blas_limited_in_openmp_loop",
    "test_kmeans_init_auto_with_initial_centroids",
    "test_kmeans_tol_scaled_by_mean_feature_variance",
    "test_n_init_auto",
    "test_sample_weight_init",
    "test_sample_weight_zero",
}
WORDING = {"test_kmeans_verbose"}


class KMeans(MultiSwapKMeans):
    def _settings(self, ks, seed):
        self.method = "none"
        try:
            return super()._settings(ks, seed)
        finally:
            self.method = "lookahead"


def pytest_configure(config):
    """This module is also the plugin of the inner run."""
    sklearn.cluster.KMeans = KMeans


def pytest_collection_modifyitems(items):
    def is_ours(item):
        classes = [v for v in getattr(getattr(item, "callspec", None), "params", {}).values() if isinstance(v, type)]
        return KMeans in classes or "KMeans" in item.function.__code__.co_names

    items[:] = filter(is_ours, items)


def test_the_tests_of_scikit_learn_pass(spawn):
    options = ["-p", __name__, "-p", "no:cacheprovider", "-c", os.devnull, "-q", "-rf", "--tb=no", "-vv"]
    output = spawn("-m", "pytest", *options, "--pyargs", "sklearn.cluster.tests.test_k_means").communicate()[0]
    failed = set(re.findall(r"(?m)^FAILED \S*::(\w+)", output))
    assert failed <= PRIVATE_NAMES | WORDING, output
    assert int(re.findall(r"(\d+) passed", output)[-1]) > 120, output


@pytest.mark.parametrize("lazy", [False, True])
def test_a_function_gives_the_first_centres(lazy):
    X, seen = oracle.blobs(), []

    def init(rows, k, random_state):
        seen.append(rows[random_state.choice(len(rows), k, replace=False)])
        np.testing.assert_array_equal(rows, X)
        return seen[-1]

    model = MultiSwapKMeans(4, init=init, n_init="auto", method="none", max_iter=0, random_state=0, algorithm="elkan")
    model.fit(da.from_array(X) if lazy else X).save("run")
    assert len({oracle.cost(X, centers) for centers in seen}) == 10
    assert model.inertia_ == pytest.approx(min(oracle.cost(X, centers) for centers in seen))
    assert load("run").algorithm == "elkan"
    np.testing.assert_array_equal(load("run").fit(X).cluster_centers_, model.cluster_centers_)


@pytest.mark.filterwarnings("ignore:The checkpoint")
def test_a_checkpoint_tells_functions_apart():
    X = oracle.blobs()
    for at in (0, 3):
        model = MultiSwapKMeans(3, method="none", max_iter=0, checkpoint="saved")
        model.set_params(init=lambda rows, k, random_state, at=at: rows[at : at + k])
        np.testing.assert_array_equal(model.fit(X).cluster_centers_, X[at : at + 3])


@pytest.mark.parametrize("bad", [{"algorithm": "fast"}, {"copy_x": "no"}, {"init": lambda X, k, random_state: None}])
def test_a_bad_value_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        MultiSwapKMeans(**bad).fit(oracle.blobs())
