"""Metrics: how a row is prepared, how a mean becomes a centre, and what a distance means."""

from mskm_dask._geometry.cosine import Cosine
from mskm_dask._geometry.euclidean import Euclidean
from mskm_dask._geometry.metric import Metric

__all__ = ["METRICS_BY_NAME", "Metric"]

METRICS_BY_NAME: dict[str, Metric] = {"euclidean": Euclidean(), "cosine": Cosine()}
