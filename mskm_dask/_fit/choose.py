"""Suggesting one of several values of k."""

from typing import Any

import numpy as np

from mskm_dask._fit.stages import Fit
from mskm_dask._passes.index import exact_index
from mskm_dask._passes.sparse import pairwise
from mskm_dask._runtime.chunk import Chunk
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
    members = np.zeros((len(labels), labels.max() + 1))
    members[rows, labels] = weights
    sums, masses = distances @ members, members.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        own = sums[rows, labels] / (masses[labels] - weights)
        sums[rows, labels] = np.inf
        other = (sums / masses).min(axis=1)
        return float(np.average(np.nan_to_num((other - own) / np.maximum(own, other)), weights=weights))


def compare(fit: Fit, models: list[Model]) -> dict[str, Any]:
    """The table of cost and silhouette by k, the suggested k and the reason, as summary.json holds them."""
    sample = fit.scanned.rows.pilot.prefix(_SAMPLE_ROWS)
    if fit.data.sparse:
        distances = pairwise(rows := sample.drawn.rows, fit.data.scaling)
        labels = [fit.data.index(fit.narrowing.cut(model.centers)).labels(Chunk(rows)) for model in models]
    else:
        from scipy.spatial.distance import pdist, squareform  # slow to import

        distances = squareform(pdist(rows := fit.data.scaling.apply(sample.drawn.rows)))
        labels = [exact_index(model.centers).labels(Chunk(rows)) for model in models]
    scores = {len(m.centers): silhouette(distances, sample.weights, own) for m, own in zip(models, labels, strict=True)}
    table = [
        {"k": k, "cost": model.cost, "silhouette": score}
        for (k, score), model in zip(scores.items(), models, strict=True)
    ]
    known = {k: score for k, score in scores.items() if score is not None}
    if not known:
        return {
            "table": table,
            "suggested_k": min(scores),
            "reason": "No k splits the sample, so the smallest is suggested.",
        }
    best = max(known, key=lambda k: known[k])
    reason = f"k={best} has the highest silhouette, {known[best]:.3f}, on a sample of {len(rows):,} rows."
    if known[best] < _WEAK:
        reason += " That is low: the data shows no clear clusters, so choose k by what you need it for."
    elif best in (min(known), max(known)) and best > 2:
        reason += " It is at the end of the range, so a wider range may do better."
    return {"table": table, "suggested_k": best, "reason": reason}
