"""Writes the files that today's code must go on opening, into a folder named after the release that runs it.

Run it once for each release, with that release on the path: `python tests/released/write.py`.
"""

import json
import os
import pickle
import tempfile
from pathlib import Path

import dask
import dask.array as da
import joblib
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

import mskm_dask
from mskm_dask import MultiSwapKMeans

_RNG = np.random.default_rng(0)
ROWS = _RNG.normal(size=(240, 3)) + 6 * _RNG.integers(2, size=(240, 3))
FRAME = pd.DataFrame(ROWS, columns=["a", "b", "c"])
WIDE = _RNG.normal(size=(400, 48)).astype(np.float32)
SPARSE = scipy.sparse.csr_array(_RNG.random((240, 60)) * (_RNG.random((240, 60)) < 0.06))
CHECKPOINTS = {"bulk": (128, WIDE), "sparse": (4, SPARSE)}


def model(k=3, **parameters):
    return MultiSwapKMeans(k, random_state=0, **parameters)


def streamed(rows, **parameters):
    stream = model(sample_size=64, **parameters)
    for start in (0, 80, 160):
        stream.partial_fit(rows[start : start + 80])
    return stream


def fitted_models(scratch):
    """Each with the rows that it takes."""
    np.save(scratch / "rows.npy", ROWS)
    cube = xr.DataArray(ROWS.reshape(20, 12, 3), {"y": np.arange(20) / 2}, ("y", "x", "band"))
    models = {
        "plain": (model().fit(ROWS), ROWS),
        "frame": (model(scaling="standard").fit(FRAME), FRAME),
        "cube": (model().fit(cube), ROWS),
        "lazy": (model().fit(da.from_array(ROWS, (100, 3))), ROWS),
        "file": (model().fit(scratch / "rows.npy"), ROWS),
        "sparse": (model().fit(SPARSE), SPARSE),
    }
    if mskm_dask.__version__ != "0.2.0":
        models["cosine"] = (model(metric="cosine").fit(ROWS), ROWS)
        models["stream"] = (streamed(ROWS, scaling="standard"), ROWS)
        models["sparse-stream"] = (streamed(SPARSE), SPARSE)
    return models


def write_pickles(folder, scratch):
    expected = {}
    for name, (fitted, rows) in fitted_models(scratch).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(fitted))
        expected[name] = {"cost": fitted.inertia_, "predicted": "".join(map(str, fitted.predict(rows)))}
    joblib.dump(model().fit(ROWS), folder / "plain.joblib")
    (folder / "unfitted.pickle").write_bytes(pickle.dumps(model(effort="low")))
    (folder / "sweep.pickle").write_bytes(pickle.dumps(mskm_dask.choose_k(ROWS, [2, 3], random_state=0)))
    (folder / "result.pickle").write_bytes(pickle.dumps(mskm_dask.lloyd(ROWS, ROWS[:3])))
    versions = {library.__name__: library.__version__ for library in (dask, np, pd, xr)}
    (folder / "expected.json").write_text(json.dumps({"versions": versions, "models": expected}, indent=2) + "\n")


def write_checkpoint(folder, k, rows):
    """Stop a fit just after it has saved the first step of its search."""
    from mskm_dask._fit import state
    from mskm_dask._store.checkpoint import Checkpoint

    save = Checkpoint.save

    def save_and_stop(self, described, arrays):
        save(self, described, arrays)
        if len(described["starts"][0].get("history", ())) > 1:
            raise KeyboardInterrupt

    state._SAVE_SECONDS = state._SAVE_SLOWDOWN = 0
    Checkpoint.save = save_and_stop
    try:
        model(k, checkpoint=folder).fit(rows)
    except KeyboardInterrupt:
        for lock in folder.glob(".*.lock"):
            lock.unlink()
    finally:
        Checkpoint.save = save


if __name__ == "__main__":
    release = Path(__file__).resolve().with_name(mskm_dask.__version__)
    release.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_pickles(release, Path())
        os.chdir(release)
    if mskm_dask.__version__ != "0.2.0":
        streamed(ROWS, scaling="standard").save(release / "stream", report=False)
        for name, (k, rows) in CHECKPOINTS.items():
            write_checkpoint(release / f"checkpoint-{name}", k, rows)
