"""What a user is warned of about a fitted model."""

import numpy as np

from mskm_dask._types.model import Model


def empty_cluster_warning(model: Model) -> str | None:
    """The warning in scikit-learn's words, with the cause; None if every cluster has rows."""
    k = len(model.centers)
    found = np.count_nonzero(model.cluster_weights)
    if found == k:
        return None
    if model.scaling.geometry.is_exact_fit(model.cluster_costs, model.cluster_weights, model.centers.dtype):
        cause = "Possibly due to duplicate points in X. It has only that many distinct rows."
    else:
        cause = "Lloyd stopped before it filled the others."
    return f"Number of distinct clusters ({found}) found smaller than n_clusters ({k}). {cause}"
