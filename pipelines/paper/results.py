"""An experiment's trials as an xarray dataset, a CSV table and a figure."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from mskm_dask._api import Place, atomic, export, finish_store

_CASE = ["dataset", "fraction", "k"]
_AXIS_TITLES = {
    "step": "local search step",
    "iteration": "Lloyd iteration",
    "deadline": "deadline, in Lloyd iterations",
}


def _dataset(records: list[dict[str, Any]], axis: str) -> xr.Dataset:
    trials = pd.DataFrame(records).astype({"step_seconds": float}).set_index([*_CASE, "variant", "seed"])
    costs = pd.DataFrame(trials.pop("cost").tolist(), trials.index).rename_axis(columns=axis).stack()
    dataset = xr.Dataset.from_dataframe(trials).assign(cost=xr.DataArray.from_series(costs))
    dataset = dataset.sel({name: trials.index.unique(name).tolist() for name in ("dataset", "variant")})
    dataset["relative_cost"] = dataset["cost"] / dataset["seeding_cost"].mean(["variant", "seed"])
    return dataset.assign_coords({name: np.array(dataset[name].values, object) for name in ("dataset", "variant")})


def _summary(dataset: xr.Dataset) -> pd.DataFrame:
    table = dataset[["step_seconds", "lloyd_seconds"]].mean("seed")
    for name in ("cost", "relative_cost"):
        table[f"{name}_mean"] = dataset[name].mean("seed")
        table[f"{name}_std"] = dataset[name].std("seed", ddof=int(dataset.sizes["seed"] > 1), skipna=False)
    return table.to_dataframe(list(dataset["cost"].isel(seed=0).dims)).dropna(subset="cost_mean").reset_index()


def _figure(table: pd.DataFrame, axis: str, path: Path) -> None:
    cases, variants = table.groupby(_CASE, sort=False), table["variant"].unique().tolist()
    lines = table["dataset"].nunique() if cases.ngroups > 2 else 1
    columns = -(-cases.ngroups // lines)
    figure = Figure((4.6 * columns, 3.5 * lines), layout="constrained")
    for panel, ((name, fraction, k), case) in zip(
        figure.subplots(lines, columns, squeeze=False).flat, cases, strict=False
    ):
        for variant, curve in case.groupby("variant", sort=False):
            curve = curve.iloc[1:] if axis == "iteration" else curve  # the first iteration would dwarf the rest
            mean, spread = curve["relative_cost_mean"], curve["relative_cost_std"]
            seconds = curve["step_seconds"].iloc[0]
            label = variant if np.isnan(seconds) else f"{variant} ({1e3 * seconds:.1f} ms a step)"
            panel.plot(curve[axis], mean, label=label, color=(colour := f"C{variants.index(variant)}"))
            panel.fill_between(curve[axis], mean - spread, mean + spread, color=colour, alpha=0.15, linewidth=0)
        share = "" if fraction == 1 else f" ({fraction:.0%})"
        panel.set_title(
            f"{name}{share}, k={k}; Lloyd {1e3 * case['lloyd_seconds'].mean():.1f} ms", fontsize=10, parse_math=False
        )
        panel.set(xlabel=_AXIS_TITLES[axis], ylabel="cost / mean k-means++ cost")
        panel.locator_params(axis="x", integer=True)
        panel.legend(fontsize=8)
    figure.savefig(path, format="png", dpi=90)


def write_results(folder: Path, records: list[dict[str, Any]], axis: str, attrs: dict[str, Any]) -> pd.DataFrame:
    """Returns the end of each curve."""
    dataset = _dataset(records, axis).assign_attrs(attrs)
    table = _summary(dataset)
    with atomic.new_folder(folder / "results.zarr") as store:
        finish_store(Place.of(store), dataset)
    export.write_records(Place.of(folder / "results.csv"), table.to_dict("records"))
    with atomic.new_file(folder / "figure.png") as path:
        _figure(table, axis, path)
    return table[table[axis] == table[axis].max()]
