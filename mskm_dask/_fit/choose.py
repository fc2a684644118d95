"""Suggesting one of several values of k."""

from typing import Any

import numpy as np

from mskm_dask._bounded.priced import CheapestIndex
from mskm_dask._fit.stages import Fit
from mskm_dask._passes.index import exact_index
from mskm_dask._passes.sparse import pairwise
from mskm_dask._runtime.chunk import Chunk, frozen
from mskm_dask._types import Array
from mskm_dask._types.model import Model

_SAMPLE_ROWS = 3000
_WEAK = 0.25  # Kaufman and Rousseeuw's bound for "no substantial structure"


def silhouette(distances: Array, weights: Array, labels: Array) -> float | None:
    """The weighted mean silhouette (Rousseeuw, 1987); None for a single cluster."""
    labels = np.unique(labels, return_inverse=True)[1]
    if labels.max() == 0:
        return None
    rows = np.arange(len(labels))
    masses = np.bincount(labels, weights)
    sums = np.array([np.bincount(labels, weights * from_row) for from_row in distances])
    with np.errstate(invalid="ignore", divide="ignore"):
        to_own = sums[rows, labels] / (masses[labels] - weights)
        sums[rows, labels] = np.inf
        to_other = (sums / masses).min(axis=1)
        scores = np.nan_to_num((to_other - to_own) / np.maximum(to_own, to_other))
    return float(np.average(scores, weights=weights))


def compare(fit: Fit, models: list[Model]) -> dict[str, Any]:
    """The table of cost and silhouette by k, the suggested k and the reason, as summary.json holds them."""
    sample = fit.scanned.rows.pilot.prefix(_SAMPLE_ROWS)
    rows = sample.drawn.rows
    scaling = fit.data.scaling
    distances = _pairwise_distances(fit, rows)
    table = []
    scores = {}
    for model in models:
        k = len(model.centers)
        index = exact_index(fit.narrowing.cut(model.centers), scaling, sparse=fit.data.sparse)
        if model.prices is not None and model.prices.any():
            index = CheapestIndex(index, model.prices)
        score = silhouette(distances, sample.weights, index.labels(Chunk(rows)))
        table.append({"k": k, "cost": model.cost, "silhouette": score})
        if score is not None:
            scores[k] = score
    if not scores:
        reason = "No k splits the sample, so the smallest is suggested."
        return {"table": table, "suggested_k": fit.settings.ks[0], "reason": reason}
    best = max(scores, key=lambda k: scores[k])
    reason = f"k={best} has the highest silhouette, {scores[best]:.3f}, on a sample of {len(rows):,} rows."
    if scores[best] < _WEAK:
        reason += " That is low: the data shows no clear clusters, so choose k by what you need it for."
    elif best in (min(scores), max(scores)) and best > 2:
        reason += " It is at the end of the range, so a wider range may do better."
    return {"table": table, "suggested_k": best, "reason": reason}


def _pairwise_distances(fit: Fit, rows: Any) -> Array:
    if fit.data.sparse:
        return pairwise(rows, fit.data.scaling)
    scaled = fit.data.scaling.apply(rows)
    squares = exact_index(scaled).squares(Chunk(frozen(scaled, np.float64)))
    return np.asarray(np.sqrt(squares, out=squares))
