"""New data, lined up with a fitted model."""

import dataclasses
from typing import Any

from mskm_dask._errors import InputError
from mskm_dask._passes.points import SourcePoints
from mskm_dask._read.opening import open_source
from mskm_dask._read.options import ReadOptions
from mskm_dask._types.model import Model


def points_for(model: Model, X: Any, options: ReadOptions, sample_weight: Any = None, *, omit: bool) -> SourcePoints:
    """Columns match by name where both sides have names, else by position. The model's scaling applies."""
    options = dataclasses.replace(options, match=model.feature_names, fitted_width=model.centers.shape[1])
    source = open_source(X, options, sample_weight)
    if source.n_features != model.centers.shape[1]:
        raise InputError(
            f"{source.name} has {source.n_features} features, but MultiSwapKMeans is expecting "
            f"{model.centers.shape[1]} features as input."
        )
    return SourcePoints(source, omit=omit, scaling=model.scaling)
