"""Fitting several values of k at once."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mskm_dask._errors import InputError
from mskm_dask._estimator import MultiSwapKMeans
from mskm_dask._fit.choose import compare
from mskm_dask._report.figures import against_k


@dataclass(frozen=True)
class Sweep:
    """`table` has the columns k, cost and silhouette; `models` has a fitted estimator for each k."""

    __module__ = "mskm_dask"  # the name that pickles give it

    table: pd.DataFrame
    suggested_k: int
    reason: str
    models: dict[int, MultiSwapKMeans] = field(repr=False)

    def to_svg(self) -> str:
        """Cost and silhouette against k. Notebooks show it by themselves."""
        table = self.table
        return against_k(table["k"].tolist(), table["cost"].tolist(), table["silhouette"].tolist(), self.suggested_k)

    _repr_svg_ = to_svg


def choose_k(X: Any, n_clusters: Iterable[int], *, sample_weight: Any = None, **parameters: Any) -> Sweep:
    """Fit every k in `n_clusters` with one scan, one sample and shared Lloyd passes, and suggest one.

    `parameters` are those of `MultiSwapKMeans`.
    """
    if isinstance(n_clusters, str) or not isinstance(n_clusters, Iterable):
        raise InputError(f"n_clusters must be a list or range of whole numbers, not {n_clusters!r}.")
    fit, models = MultiSwapKMeans(**parameters)._run(X, list(n_clusters), sample_weight)
    found = compare(fit, models)
    fitted = {}
    for model in models:
        k = len(model.centers)
        fitted[k] = MultiSwapKMeans(k, **parameters)._adopt_fit(X, fit, model)
    return Sweep(
        table=pd.DataFrame(found["table"]).astype({"silhouette": float}),
        suggested_k=found["suggested_k"],
        reason=found["reason"],
        models=fitted,
    )
