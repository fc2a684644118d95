"""New data, lined up with a fitted model."""

import dataclasses
from typing import Any

from mskm_dask._errors import InputError
from mskm_dask._passes.points import SourcePoints
from mskm_dask._read.opening import open_source
from mskm_dask._read.options import ReadOptions
from mskm_dask._types.model import Model


def points_for(model: Model, X: Any, options: ReadOptions, sample_weight: Any = None, *, omit: bool) -> SourcePoints:
    """Open X in the model's scaling. Columns match by name where both sides have names, else by position."""
    n_features = model.centers.shape[1]
    options = dataclasses.replace(options, match=model.feature_names, fitted_width=n_features)
    source = open_source(X, options, sample_weight)
    check_width(source.name, source.n_features, n_features)
    return SourcePoints(source, omit=omit, scaling=model.scaling)


def check_width(name: str, n_features: int, expected: int) -> None:
    """Refuse data with another number of features than the model has, in scikit-learn's words."""
    if n_features != expected:
        raise InputError(
            f"{name} has {n_features} features, but MultiSwapKMeans is expecting {expected} features as input."
        )
