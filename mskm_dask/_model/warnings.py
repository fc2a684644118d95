"""What a user is warned of about a fitted model."""

import itertools

import numpy as np

from mskm_dask._types.model import Model

_APART = 16  # times what rounding may cost one row


def empty_cluster_warning(model: Model) -> str | None:
    """The warning in scikit-learn's words, with the cause; None if every cluster has rows."""
    k = len(model.centers)
    if model.scaling.geometry.is_exact_fit(model.cluster_costs, model.cluster_weights, model.centers.dtype):
        found = _count_distinct(model)
        cause = "Possibly due to duplicate points in X. It has only that many distinct rows."
    else:
        found = int(np.count_nonzero(model.cluster_weights))
        cause = "Lloyd stopped before it filled the others."
    if found == k:
        return None
    return f"Number of distinct clusters ({found}) found smaller than n_clusters ({k}). {cause}"


def _count_distinct(model: Model) -> int:
    """The clusters with rows. Those that only rounding parts, such as multiples of a row for a cosine, are one."""
    filled = np.flatnonzero(model.cluster_weights)
    rounding = model.scaling.geometry.rounding(model.centers.dtype)
    if rounding == 0:
        return len(filled)
    direction = np.random.default_rng(0).random(model.centers.shape[1])
    in_line = sorted(filled, key=lambda i: (model.centers[i] * direction).sum())  # equal ones come together
    gaps = (np.square(model.centers[i] - model.centers[j]).sum() for i, j in itertools.pairwise(in_line))
    return 1 + sum(bool(gap > _APART * rounding) for gap in gaps)
