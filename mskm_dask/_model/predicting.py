"""What an estimator predicts with: today's centres, their index, and new rows lined up with them."""

import dataclasses
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from mskm_dask import _checks as check
from mskm_dask._algorithms.approximate import ASSIGNMENTS, can_gain
from mskm_dask._errors import InputError
from mskm_dask._model.apply import points_for
from mskm_dask._model.edits import order_of
from mskm_dask._model.few_rows import source_of_small_frame
from mskm_dask._model.fitted import Fitted
from mskm_dask._model.indexes import ApproximateIndex
from mskm_dask._model.stream_state import StreamState
from mskm_dask._passes.points import Centers, SourcePoints
from mskm_dask._read.opening import open_source
from mskm_dask._read.options import ReadOptions
from mskm_dask._runtime.scheduler import blocking_allowed
from mskm_dask._types import Array
from mskm_dask._types.model import Model
from mskm_dask._types.scaling import METRICS, Scaling
from mskm_dask._types.source import Source


class Predicting(Fitted):
    """Centres and these parameters may be set after a fit, or in its place, so they are read at every call."""

    assignment: str
    feature_dim: str | None
    metric: str
    nan_policy: str
    scaling: str | None

    @property
    def _base(self) -> Model:
        """The fitted model, or a bare one for centres that were assigned. Its centres may be out of date."""
        if self._stream or "_fitted" in vars(self):
            return self._fitted
        if "cluster_centers_" not in vars(self):
            check_is_fitted(self)
        if self.scaling not in (None, "none"):
            raise InputError(f"scaling={self.scaling!r} is learnt from data, so call fit before assigning centres.")
        centers = self.cluster_centers_
        if not isinstance(centers, np.ndarray) or centers.ndim != 2:
            centers = check.centers_from("cluster_centers_", centers, None)
        return Model(
            centers=centers[:0],
            scaling=Scaling.identity(centers.shape[1], check.one_of("metric", self.metric, METRICS)),
            cost=0.0,
            cluster_weights=np.empty(0),
            cluster_costs=np.empty(0),
            n_iter=0,
            n_rows=0,
            n_omitted=0,
            feature_names=tuple(map(str, vars(self).get("feature_names_in_", ()))) or None,
            stages=[],
            parameters={},
        )

    @property
    def _model(self) -> Model:
        """The model to predict with. As in scikit-learn, changes to `cluster_centers_` take effect."""
        model = self._base
        centers = self._edited_centers(model)
        if centers is None:
            return model
        return dataclasses.replace(model, centers=centers)

    @property
    def _approximates(self) -> bool:
        """Whether dense rows may get approximate labels."""
        wanted = check.one_of("assignment", self.assignment, ASSIGNMENTS) == "approximate"
        return wanted and can_gain(len(self.cluster_centers_))

    def _labelling(self, points: SourcePoints) -> Centers:
        """Today's centres, or an approximate index of them, which is kept for the next call."""
        centers = self._model.centers
        if not self._approximates or points.sparse:
            return centers
        known = self._approximate
        if known is None or not known.serves(centers):
            index = ApproximateIndex.of(self._base, self._without_rounding(centers)).index
            known = ApproximateIndex(centers=centers, index=index)
            self._approximate = known
        return known.index

    def _without_rounding(self, centers: Array) -> Array:
        """The fitted centres in today's order, if they were only sorted. Scaling them anew would change their index."""
        fitted = self._base
        if centers is fitted.centers:
            return centers
        order = order_of(fitted, np.asarray(self.cluster_centers_))
        if order is None:
            return centers
        return np.asarray(fitted.centers[order])

    def _options(self, known: Model | StreamState) -> ReadOptions:
        return ReadOptions(
            feature_dim=self.feature_dim,
            fitted_dim=known.feature_dim,
            fitted_width=len(known.scaling.offset),
            match=known.feature_names,
        )

    def _open_quickly(self, X: Any, model: Model) -> Source:
        """Open X to be labelled, with short cuts for what a service sends."""
        if type(X) is np.ndarray:
            return open_source(X)
        source = source_of_small_frame(X, model.feature_names)
        if source is not None:
            return source
        with blocking_allowed():
            return open_source(X, self._options(model))

    def _points(self, X: Any, sample_weight: Any = None) -> SourcePoints:
        model = self._base
        with blocking_allowed():
            return points_for(model, X, self._options(model), sample_weight, omit=self.nan_policy == "omit")
