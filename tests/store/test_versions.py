import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from mskm_dask import MultiSwapKMeans, load
from tests import oracle
from tests.conftest import ROOT


def test_what_format_version_1_stored_still_opens(mskm):
    shutil.copytree(ROOT / "tests/format-1", "v1")
    rows = pd.read_csv("v1/points.csv")
    model = load("v1/run")
    np.testing.assert_allclose(sorted(model.cluster_centers_.tolist()), [[1, 10], [8, 50]])
    np.testing.assert_array_equal(model.labels_, model.predict(rows[["x", "y"]]))
    mskm("predict", "v1/run", "v1/store.zarr", "-o", "out.csv")
    assert pd.read_csv("out.csv").to_dict("list") == {
        "name": list(rows["name"]),
        "label": list(model.labels_.compute()),
    }
    assert MultiSwapKMeans(2, checkpoint="v1/checkpoint").fit("v1/store.zarr")._model.resumed


def test_a_newer_format_is_refused(mskm):
    shutil.copytree(ROOT / "tests/format-1", "v1")
    Path("v1/run/summary.json").write_text(json.dumps(oracle.summary("v1/run") | {"format_version": 3}))
    shutil.copy("v1/points.csv", "x.csv")
    assert "newer mskm-dask" in mskm("predict", "v1/run", "x.csv", "-o", "out.csv", code=2)
    assert "newer mskm-dask" in mskm("cluster", "x.csv", "-k", 2, "-o", "v1/run", "--overwrite", code=2)


def test_what_format_version_2_stored_still_opens():
    rows, model = pd.read_csv(ROOT / "tests/format-1/points.csv")[["x", "y"]], load(ROOT / "tests/format-2/run")
    np.testing.assert_array_equal(model.labels_, (rows.to_numpy() @ model.cluster_centers_.T).argmax(axis=1))
    assert model._model.scaling.metric == "cosine"
    np.testing.assert_allclose(model.distances_, model.transform(rows).min(axis=1), atol=1e-15)
