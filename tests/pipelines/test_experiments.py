from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pipelines.paper import runner
from tests import oracle
from tests.conftest import ROOT

SMALL = ("--set", "datasets=[{source: x.npy}]", "n_seeds=2", "n_steps=4", "output=out")


@pytest.fixture(autouse=True)
def _data(_own_folders):
    np.save("x.npy", oracle.blobs(3000, 3, 30, spread=3))


@pytest.mark.parametrize(
    ("name", "axis", "length", "curves"),
    [
        ("exhaustive", "step", 5, 8),
        ("swap-size", "step", 5, 11),
        ("lloyd", "iteration", 11, 5),
        ("deadline", "deadline", 21, 4),
    ],
)
def test_each_experiment_writes_a_dataset_a_table_and_a_figure(mskm, name, axis, length, curves):
    mskm("experiment", ROOT / f"configs/paper/{name}.yaml", *SMALL)
    dataset, table = xr.open_zarr("out/results.zarr").load(), pd.read_csv("out/results.csv")
    assert len(table) == curves * length
    assert not (dataset["cost"].diff(axis) > 1e-9).any()
    last = table.iloc[-1]
    costs = (
        dataset["relative_cost"].sel({key: last[key] for key in ("dataset", "fraction", "k", "variant", axis)}).values
    )
    assert (last["relative_cost_mean"], last["relative_cost_std"]) == pytest.approx((costs.mean(), costs.std(ddof=1)))
    if name != "lloyd":
        assert table.loc[table[axis] == 0, "relative_cost_mean"].to_numpy() == pytest.approx(1)
    assert Path("out/figure.png").read_bytes().startswith(b"\x89PNG")


def test_an_interrupted_experiment_continues(mskm, monkeypatch):
    calls, measure = [], runner.measure

    def interrupted_once(*arguments):
        calls.append(arguments[-1])
        if len(calls) == 4:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(runner, "measure", interrupted_once)
    command = ("experiment", ROOT / "configs/paper/lloyd.yaml", *SMALL)
    mskm(*command, code=130)
    assert "3 trials are stored" in mskm(*command)
    assert len(calls) == 10 + 1
    assert "other settings" in mskm(*command, "n_steps=5", code=2)
