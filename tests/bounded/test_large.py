"""Bounds on data of which the driver has only a thin sample."""

import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse

from mskm_dask import MultiSwapKMeans
from mskm_dask._bounded import balance, search
from mskm_dask._search.bulk import strategy
from tests.bounded.oracle import uneven


@pytest.fixture(autouse=True)
def small_driver(monkeypatch):
    monkeypatch.setattr(balance, "border_rows", lambda k: 64 * k)
    monkeypatch.setattr(search, "border_rows", lambda k: 64 * k)
    monkeypatch.setattr(search, "_SAMPLE_ROWS", 5000)


def passes(model):
    return {stage.name: stage.passes for stage in model._fitted.stages}


@pytest.fixture(scope="module")
def rows():
    """Short rows are near many others, so a few clusters are large."""
    rng = np.random.default_rng(0)
    return (rng.normal(size=(60_000, 48)) * rng.uniform(0.2, 1, (60_000, 1))).astype("f4")


def test_few_reads_and_the_free_fit_if_it_meets_the_bounds(rows):
    lazy = da.from_array(rows, (8000, 48))
    options = {"effort": "low", "random_state": 0}
    free = MultiSwapKMeans(128, **options).fit(lazy)
    largest = int(np.bincount(free.labels_.compute()).max())
    loose = MultiSwapKMeans(128, size_max=largest, **options).fit(lazy)
    assert np.array_equal(loose.cluster_centers_, free.cluster_centers_)

    model = MultiSwapKMeans(128, size_max="1.5x", **options).fit(lazy)
    assert np.bincount(model.labels_.compute()).max() == 704
    assert passes(model)["lloyd"] < passes(free)["lloyd"]
    assert sum(passes(model).values()) <= 9
    with dask.config.set({"scheduler": "synchronous", "mskm.memory_limit": "1MB"}):
        streamed = MultiSwapKMeans(128, size_max="1.5x", **options).fit(lazy)
    assert np.array_equal(streamed.cluster_centers_, model.cluster_centers_)
    assert streamed.inertia_ == model.inertia_


def test_the_free_searchs_sample_is_gone_before_another_is_drawn(rows, monkeypatch):
    draw = strategy.shuffled_sample
    run = search.Search.run
    drawn = []
    held = []

    def watched_draw(*arguments):
        sample = draw(*arguments)
        drawn.append(weakref.ref(sample))
        return sample

    def watched_run(*arguments):
        held.append(drawn[0]() is not None)
        return run(*arguments)

    monkeypatch.setattr(strategy, "shuffled_sample", watched_draw)
    monkeypatch.setattr(search.Search, "run", watched_run)
    MultiSwapKMeans(128, size_max="1.5x", effort="low", random_state=0).fit(rows[:2000])
    assert held == [False]


@pytest.mark.parametrize("kind", ["sparse", "weights", "omitted", "cosine"])
def test_every_kind_of_rows_meets_the_bounds(kind):
    rows = uneven(12_000, 4)
    weights = np.ones(len(rows))
    options = {}
    if kind == "sparse":
        rows = scipy.sparse.random(12_000, 300, density=0.02, format="csr", random_state=0)
    elif kind == "weights":
        weights[::3] = 0
        weights[1::3] = 2
    elif kind == "omitted":
        rows[::7] = np.nan
        options = {"nan_policy": "omit"}
    else:
        options = {"metric": "cosine"}
    model = MultiSwapKMeans(24, size_max="1.05x", effort="low", random_state=0, **options).fit(
        rows, sample_weight=weights
    )
    kept = model.labels_ >= 0
    assert "balance" in passes(model)
    assert (
        np.bincount(model.labels_[kept], weights[kept]).max() < np.ceil(1.05 * weights[kept].sum() / 24) + weights.max()
    )


def test_rows_are_not_kept_in_the_room_that_the_bounds_need(mskm, rows):
    np.save("rows.npy", rows)  # 11.5 MB, in a budget of 13 MB
    job = ("cluster", "rows.npy", "-k", "8", "--set", "compute.memory_limit=26MB", "--dry-run")
    assert "read once and kept" in " ".join(str(mskm(*job)).split())
    assert "streamed on every pass" in " ".join(str(mskm(*job, "--size-max", "1x")).split())
