"""More centres than a search in a test can find."""

import re

import dask.array
import numpy as np
import pandas as pd
import pytest

from mskm_dask import MultiSwapKMeans, load
from tests import oracle


def test_centres_that_cannot_fit_are_refused_before_any_row_is_read():
    rows = dask.array.full((2**21, 384), np.nan, np.float32)
    with dask.config.set({"mskm.memory_limit": "10GB"}), pytest.raises(ValueError, match=r"1,048,576 .* needs .*GiB"):
        MultiSwapKMeans(2**20).fit(rows)
    with pytest.raises(ValueError, match="from 1 to 1,048,576"):
        MultiSwapKMeans(2**20 + 1).fit(rows)


def test_a_run_of_very_many_centres_is_saved_reported_loaded_and_exported(mskm, monkeypatch):
    monkeypatch.setattr("mskm_dask._report.table._LARGEST_LISTED", 60)
    monkeypatch.setattr("mskm_dask._fit.settings._MOST_LISTED", 1000)
    k = 101_000
    X = np.column_stack([np.arange(k) // 400, np.arange(k) % 400 * 0.5]).astype(np.float32)
    rows = np.vstack([X, X[[-1] * 4]])  # the last cluster is the largest, even if a few rows miss their own centres
    model = MultiSwapKMeans(k, init=X, method="none", max_iter=0, assignment="approximate", random_state=0)
    model.fit(rows).save("run")
    loaded = load("run")
    assert oracle.summary("run")["index_width"] > 0
    assert np.mean(loaded.labels_[:k] == np.arange(k)) >= 0.98
    np.testing.assert_array_equal(loaded.init, X)
    mskm("export", "run", "--centers", "centers.parquet")
    np.testing.assert_array_equal(pd.read_parquet("centers.parquet").iloc[:, 1:], X)
    with open("run/report.html", encoding="utf-8") as file:
        page = file.read()
    assert "Only the 60 largest are listed" in page
    rows = re.findall(r"<tr><td>(\d+)</td><td>(\d)</td>.*?<td>(\d+) at ([\d.]+)</td>", page)
    assert len(rows) == 60
    assert rows[0] == (str(k - 1), "5", str(k - 2), "0.5")
