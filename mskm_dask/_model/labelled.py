"""A model together with the results of some rows, and ways back to those rows."""

import contextlib
import dataclasses
import os
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mskm_dask import _checks as check
from mskm_dask._algorithms import approximate
from mskm_dask._model.indexes import labelling
from mskm_dask._passes import assignment, exemplars
from mskm_dask._passes.points import SourcePoints
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import is_dask
from mskm_dask._types.model import ByRow, Model
from mskm_dask._types.source import RowNames, Source


class Labelled(NamedTuple):
    """The model's cost, totals and exemplars are those of the rows that `by_row` has."""

    model: Model
    by_row: ByRow
    names: RowNames


def label(model: Model, points: SourcePoints) -> Labelled:
    """Give the rows labels of the kind that the fit gave, and the model their true figures."""
    index = points.index(labelling(model, points))
    source = points.source
    clusters = assignment.assign_each(points, [index])[0]
    if source.lazy:
        by_row = assignment.lazily_placed(points, [index], at_once=False)[0]
        nearest_rows = clusters.exemplars
    else:
        by_row, nearest_rows = assignment.placed(points, index, source.result_dtype)
    model = dataclasses.replace(
        model,
        cost=check.finite_cost(clusters.cost),
        cluster_weights=clusters.weights.copy(),
        cluster_costs=clusters.costs.copy(),
        n_rows=source.n_rows,
        n_omitted=int((by_row.labels < 0).sum()) if points.omit else 0,
        exemplars=nearest_rows,
        label_agreement=approximate.agreement(index, points),
    )
    return Labelled(model=model, by_row=by_row, names=source.row_names)


def without_rows(model: Model) -> Labelled:
    """The results of no rows."""
    k = len(model.centers)
    if model.stream_weights is None:  # the stream begins with a fit
        model = dataclasses.replace(model, stream_weights=model.cluster_weights)
    model = dataclasses.replace(
        model,
        cost=0.0,
        cluster_weights=np.zeros(k),
        cluster_costs=np.zeros(k),
        n_rows=0,
        n_omitted=0,
        exemplars=np.full((k, exemplars.COUNT), -1),
    )
    by_row = ByRow(labels=np.empty(0, np.int32), distances=np.empty(0, model.centers.dtype))
    return Labelled(model=model, by_row=by_row, names=RowNames())


def reordered(model: Model, order: Array) -> Model:
    """The model whose cluster i is this one's cluster `order[i]`."""
    by_cluster = ("centers", "cluster_weights", "cluster_costs", "exemplars", "stream_weights", "prices")
    arrays = {name: getattr(model, name) for name in by_cluster}
    return dataclasses.replace(model, **{name: array[order] for name, array in arrays.items() if array is not None})


@dataclass(frozen=True, kw_only=True)
class Batch:
    """The last batch of a stream, until its results are asked for."""

    source: Source | None  # None if it had no rows
    omit: bool = False
    digests: list[int] | None = None  # of its chunks, unless the source is a copy that cannot change

    def labelled(self, model: Model) -> Labelled:
        """Raises an error if the source no longer has the rows that it had."""
        if self.source is None:
            return without_rows(model)
        points = SourcePoints(self.source, omit=self.omit, scaling=model.scaling)
        if self.digests is not None:
            points.data.refuse_changes(self.digests)
        return label(model, points)


@dataclass(frozen=True, kw_only=True)
class RowsReference:
    """A way back to the rows that were labelled last, which does not keep them in memory."""

    source: Source | None = None  # if the rows are in files
    data: "weakref.ref[Any] | None" = None  # else the caller's X
    weights: Any = None
    omit: bool

    @classmethod
    def of(cls, X: Any, source: Source, *, omit: bool) -> Self:
        """`source` is X, opened."""
        may_hold_data = source.in_memory or is_dask(source.rows)  # a graph may, and so may its futures
        if not may_hold_data or isinstance(X, str | os.PathLike):
            return cls(source=source, weights=source.weights, omit=omit)
        with contextlib.suppress(TypeError):  # a list has no weak references
            return cls(data=weakref.ref(X), weights=source.weights, omit=omit)
        return cls(omit=omit)

    def rows(self) -> Any:
        """What can be opened to give the rows, or None if they are gone."""
        if self.data is not None:
            return self.data()
        return self.source
