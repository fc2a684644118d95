"""Results for centres that the user has assigned, sorted or dropped since the fit."""

import dataclasses
import math
from collections import defaultdict
from functools import partial

import numpy as np

from mskm_dask._algorithms.approximate import same_centers
from mskm_dask._errors import InputError
from mskm_dask._model.apply import points_for
from mskm_dask._model.indexes import labelling
from mskm_dask._model.labelled import Labelled, RowsReference, label, reordered
from mskm_dask._passes.assignment import assign
from mskm_dask._passes.points import Points
from mskm_dask._read.options import ReadOptions
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import is_dask
from mskm_dask._types.model import Model

_SAME_COST = 1e-9  # two passes can sum one cost in different orders


def order_of(fitted: Model, cluster_centers: Array) -> Array | None:
    """The fitted cluster of each of these centres, if they are the fitted ones in some order; else None."""
    originals = fitted.scaling.undo(fitted.centers)
    if originals.shape != cluster_centers.shape:
        return None
    clusters_at = defaultdict(list)
    for cluster in reversed(range(len(originals))):
        clusters_at[originals[cluster].astype(np.float64).tobytes()].append(cluster)
    order = []
    for center in cluster_centers:
        clusters = clusters_at[center.astype(np.float64).tobytes()]
        if not clusters:
            return None
        order.append(clusters.pop())
    return np.array(order)


def renumbered(labelled: Labelled, order: Array) -> Labelled:
    """The same results, in which cluster i is what cluster `order[i]` was."""
    new_numbers = np.full(len(order) + 1, -1, np.int32)  # the last is for omitted rows
    new_numbers[order] = np.arange(len(order))
    labels = labelled.by_row.labels
    if is_dask(labels):
        labels = labels.map_blocks(partial(np.take, new_numbers), meta=np.empty(0, np.int32))
    else:
        labels = new_numbers[labels]
    return labelled._replace(model=reordered(labelled.model, order), by_row=labelled.by_row._replace(labels=labels))


def relabelled(fitted: Model, centers: Array, reference: RowsReference | None) -> Labelled:
    """The results of the fitted rows for other scaled centres. It is an error if those rows are gone or changed."""
    if fitted.bounds:
        raise _no_labels("labels within the bounds take a fit")
    rows = reference.rows() if reference else None
    if reference is None or rows is None:
        raise _no_labels("the rows that it labelled are no longer at hand")
    options = ReadOptions(fitted_dim=fitted.feature_dim)
    try:
        points = points_for(fitted, rows, options, reference.weights, omit=reference.omit)
        cost = assign(points, labelling(fitted, points)).cost
    except (InputError, OSError) as error:
        raise _no_labels(f"the rows that it labelled cannot be read again ({error})") from error
    if points.n_rows != fitted.n_rows or not math.isclose(cost, fitted.cost, rel_tol=_SAME_COST):
        raise _no_labels("the rows that it labelled have changed too")
    return label(with_moved_totals(fitted, centers), points)


def _no_labels(reason: str) -> InputError:
    return InputError(
        f"cluster_centers_ have changed since the fit, and {reason}. A run needs the labels of its own centres. "
        "To get them, fit with n_clusters=len(centers), init=centers, method='none' and max_iter=0, and save that."
    )


def with_moved_totals(fitted: Model, centers: Array) -> Model:
    """The model with other scaled centres, each with the weight and cost of the fitted clusters nearest to it."""
    if not len(fitted.centers):
        return dataclasses.replace(fitted, centers=centers)
    points = Points.of_rows(fitted.scaling.undo(fitted.centers), fitted.cluster_weights, fitted.scaling)
    heirs = np.concatenate(points.collect("label", points.index(centers).labels))
    stream_weights = fitted.stream_weights
    if stream_weights is not None:
        stream_weights = np.bincount(heirs, stream_weights, len(centers))
    return dataclasses.replace(
        fitted,
        centers=centers,
        cluster_weights=np.bincount(heirs, fitted.cluster_weights, len(centers)),
        cluster_costs=np.bincount(heirs, fitted.cluster_costs, len(centers)),
        stream_weights=stream_weights,
        index_width=fitted.index_width if same_centers(fitted.centers, centers) else None,
    )
