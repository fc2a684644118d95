"""What earlier releases wrote, with write.py, still opens."""

import json
import pickle
import shutil
from pathlib import Path

import dask
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mskm_dask import MultiSwapKMeans, load
from tests import oracle
from tests.released.write import CHECKPOINTS, FRAME, ROWS, SPARSE, model

HERE = Path(__file__).parent
EXPECTED = {release: json.loads((HERE / release / "expected.json").read_text()) for release in ("0.2.0", "0.3.0")}
MODELS = [(release, name) for release, expected in EXPECTED.items() for name in expected["models"]]
OTHER_LIBRARIES = {"cube": (xr, pd), "lazy": (dask,), "file": (dask,)}  # whose own objects are in a pickle


def unpickled(release, name):
    for library in OTHER_LIBRARIES.get(name, ()):
        if library.__version__ != EXPECTED[release]["versions"][library.__name__]:
            pytest.skip(f"{library.__name__} does not promise to open the pickles of its other versions")
    return pickle.loads((HERE / release / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(("release", "name"), MODELS)
def test_a_pickled_model_predicts_and_pickles_again(release, name):
    rows = {"frame": FRAME, "sparse": SPARSE, "sparse-stream": SPARSE}.get(name, ROWS)
    expected = EXPECTED[release]["models"][name]
    labels = list(map(int, expected["predicted"]))
    old = unpickled(release, name)
    for fitted in (old, pickle.loads(pickle.dumps(old))):
        assert fitted.get_params().keys() == MultiSwapKMeans().get_params().keys()
        assert fitted.inertia_ == expected["cost"]
        assert fitted.predict(rows).tolist() == labels
        if release == "0.2.0" and name in ("lazy", "file"):
            assert not hasattr(fitted, "labels_")
        else:
            found = np.asarray(fitted.labels_).ravel().tolist()
            assert found == labels[-len(found) :]
        assert len(fitted.partial_fit(rows[:7]).labels_) == 7


@pytest.mark.parametrize("release", EXPECTED)
def test_other_pickles_open(release):
    assert unpickled(release, "unfitted").get_params() == model(effort="low").get_params()
    result = unpickled(release, "result")
    assert result.cost == pytest.approx(oracle.cost(ROWS, result.centers))
    for fitted in (joblib.load(HERE / release / "plain.joblib"), unpickled(release, "sweep").models[2]):
        fitted.save("run", overwrite=True)
        np.testing.assert_array_equal(load("run").labels_, oracle.squared(ROWS, fitted.cluster_centers_).argmin(axis=1))


def test_a_stream_goes_on_alike_from_its_run_and_its_pickle():
    streams = [load(HERE / "0.3.0/stream"), unpickled("0.3.0", "stream")]
    centers, others = (stream.partial_fit(ROWS[:80]).cluster_centers_ for stream in streams)
    np.testing.assert_array_equal(centers, others)
    streams[0].save("run", report=False)
    assert oracle.summary("run")["n_rows_seen"] == 320
    assert -streams[0].score(ROWS) < 1.2 * model(scaling="standard").fit(ROWS).inertia_


@pytest.mark.parametrize("search", CHECKPOINTS)
def test_a_checkpoint_from_the_middle_of_a_search_resumes(search):
    k, rows = CHECKPOINTS[search]
    shutil.copytree(HERE / f"0.3.0/checkpoint-{search}", "checkpoint")
    resumed = model(k, checkpoint="checkpoint").fit(rows)
    assert resumed._model.resumed
    assert resumed.inertia_ < 1.03 * model(k).fit(rows).inertia_
