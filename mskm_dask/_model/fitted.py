"""The fitted attributes of the estimator: when they are worked out, and which of them a pickle or a copy holds."""

import contextlib
import copy
import inspect
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from mskm_dask import _checks as check
from mskm_dask._errors import InputError
from mskm_dask._model import edits, old_pickles, pickling
from mskm_dask._model.indexes import ApproximateIndex
from mskm_dask._model.labelled import Batch, Labelled, RowsReference
from mskm_dask._model.stream_state import StreamState
from mskm_dask._runtime.scheduler import blocking_allowed
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import is_dask
from mskm_dask._types.model import NO_DISTANCES, ByRow, Model
from mskm_dask._types.source import RowNames

NO_LABELS = "This model came from a pickle, which leaves out labels_ if the data is large or can no longer be read."
_PICKLE_KEY = "_mskm_dask"  # of the plain state, beside the public attributes

# Attributes, by what they depend on.
_OF_CENTERS = ("_fitted", "cluster_centers_", "n_iter_", "prices_")
_BY_ROW = ("_by_row", "_row_names", "labels_", "distances_")
_OF_ROWS = (*_BY_ROW, "exemplars_", "inertia_", "n_omitted_", "label_agreement_")
_NEVER_CHANGING = ("_stream", "_batch", "_rows", "_previous_centers", "_approximate")


class Fitted(BaseEstimator):  # type: ignore[misc]
    """After `partial_fit`, the centres are found when they are first read, and so are the last batch's results."""

    _fitted: Model  # with the centres that `_by_row` belongs to
    _by_row: ByRow | None
    _row_names: RowNames
    _rows: RowsReference | None = None
    _approximate: ApproximateIndex | None = None  # the last that labelled rows
    _stream: StreamState | None = None
    _batch: Batch | None = None  # the last one, until it is labelled
    _previous_centers: Array | None = None  # the last that the user saw, until the stream is searched again

    def _search_stream(self, stream: StreamState) -> Model:
        raise NotImplementedError

    def _start_afresh(self, n_features: int, names: tuple[str, ...] | None) -> None:
        """Forget all results, and expect these features."""
        self._forget(*_OF_CENTERS, *_OF_ROWS, *_NEVER_CHANGING, "feature_names_in_")
        self.n_features_in_ = n_features
        if names:
            self.feature_names_in_ = np.array(names, object)

    def _forget(self, *names: str) -> None:
        for name in names:
            self.__dict__.pop(name, None)

    def _adopt(self, labelled: Labelled, rows: RowsReference | None = None) -> Self:
        """Become the estimator of a fit."""
        model = labelled.model
        self._start_afresh(model.centers.shape[1], model.feature_names)
        self._adopt_centers(model)
        self._adopt_rows(labelled)
        self._rows = rows
        return self

    def _adopt_batch(self, stream: StreamState, batch: Batch, rows: RowsReference | None) -> Self:
        """Become the estimator of a stream. A batch without rows leaves the centres as they are."""
        if batch.source is None:
            self._forget(*_OF_ROWS)
        else:
            previous = self._previous_centers
            if "cluster_centers_" in vars(self):
                previous = check.centers_from("cluster_centers_", self.cluster_centers_, batch.source.n_features)
            self._start_afresh(batch.source.n_features, stream.feature_names)
            self._previous_centers = previous
        self._stream = stream
        self._batch = batch
        self._rows = rows
        return self

    def _adopt_centers(self, model: Model) -> None:
        self._fitted = model
        self.n_iter_ = model.n_iter
        self.prices_ = np.zeros(len(model.centers)) if model.prices is None else model.prices.copy()
        if "cluster_centers_" not in vars(self):  # assigned ones stay
            self.cluster_centers_ = model.scaling.undo(model.centers).copy()

    def _adopt_rows(self, labelled: Labelled) -> None:
        model = labelled.model
        self._fitted = model
        self.inertia_ = model.cost
        self.label_agreement_ = model.label_agreement
        self.n_omitted_ = model.n_omitted
        if model.exemplars is not None:
            self.exemplars_ = model.exemplars.copy()
        self._show_rows(labelled.by_row, labelled.names)
        self._forget("_batch")

    def _show_rows(self, by_row: ByRow | None, names: RowNames) -> None:
        self._by_row = by_row
        self._row_names = names
        if by_row is None:
            return
        self.labels_ = names.arrange(by_row.labels.copy(), "labels")  # the user may renumber these in place
        if by_row.distances is not None:
            self.distances_ = names.arrange(by_row.distances, "distances")

    def _edited_centers(self, model: Model) -> Array | None:
        """`cluster_centers_`, checked and scaled, if they are not the model's."""
        scaling = model.scaling
        if len(model.centers) and np.array_equal(self.cluster_centers_, scaling.undo(model.centers)):
            return None
        centers = check.centers_from("cluster_centers_", self.cluster_centers_, len(scaling.offset))
        return scaling.apply(check.directions("cluster_centers_", centers, scaling))

    def _edited_prices(self, model: Model) -> Array | None:
        """`prices_`, checked, if they are not the model's."""
        if "prices_" not in vars(self):
            return None
        prices = np.asarray(self.prices_, np.float64)
        if model.prices is None and not prices.any():
            return None
        if model.prices is not None and np.array_equal(prices, model.prices):
            return None
        k = len(self.cluster_centers_)
        if prices.shape != (k,) or not np.isfinite(prices).all():
            raise InputError(f"prices_ must be {k:,} finite numbers, one for each centre.")
        return prices

    def _prices(self, model: Model) -> Array:
        """The prices that the user has set; or else the fitted ones, which follow centres that were reordered."""
        edited = self._edited_prices(model)
        if edited is not None:
            return edited
        if model.prices is None:
            return np.zeros(len(self.cluster_centers_))
        if self._edited_centers(model) is None:
            return model.prices
        order = edits.order_of(model, np.asarray(self.cluster_centers_))
        if order is None:
            raise InputError(
                "cluster_centers_ have changed since the fit, so its prices no longer hold. For new ones, fit with "
                "init=centers, method='none' and max_iter=0."
            )
        return np.asarray(model.prices[order])

    def _with_totals(self, model: Model) -> Model:
        """The model with today's centres, and totals by cluster that have followed them."""
        centers = self._edited_centers(model)
        if centers is None:
            return model
        return edits.with_moved_totals(model, centers)

    def _label_batch(self, batch: Batch) -> None:
        with blocking_allowed():
            self._adopt_rows(batch.labelled(self._with_totals(self._fitted)))

    def __getattr__(self, name: str) -> Any:
        known = vars(self)
        if name in _OF_CENTERS and self._stream and "_fitted" not in known:
            self._adopt_centers(self._search_stream(self._stream))
            self._forget("_previous_centers")
        elif name in _OF_ROWS and self._batch:
            self._label_batch(self._batch)
        elif name in ("labels_", "distances_") and "_fitted" in known and not known.get("_by_row"):
            raise AttributeError(f"{NO_LABELS} predict(X) and transform(X) give the labels and the distances.")
        elif name in ("distances_", "exemplars_") and known.get("_by_row"):
            raise AttributeError(f"This model has no {name}. {NO_DISTANCES}")
        return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        """The public attributes that do not follow from the model, and the rest as plain values."""
        if self._batch and self.__sklearn_is_fitted__():
            with contextlib.suppress(Exception):  # whatever became of the batch, the model is still good
                self._label_batch(self._batch)
        known = vars(self)
        contents = pickling.Contents(
            model=known.get("_fitted"),
            by_row=known.get("_by_row"),
            names=known.get("_row_names", RowNames()),
            stream=self._stream,
            previous_centers=self._previous_centers,
        )
        left_out = {"_fitted", "_by_row", "_row_names", *_NEVER_CHANGING, *self._derived_attributes(contents)}
        state = {name: value for name, value in super().__getstate__().items() if name not in left_out}
        state[_PICKLE_KEY] = pickling.stored(contents)
        return state

    def _derived_attributes(self, contents: pickling.Contents) -> list[str]:
        """The large attributes that the user has not changed."""
        names = []
        model = contents.model
        if model and np.array_equal(vars(self).get("cluster_centers_", ()), model.scaling.undo(model.centers)):
            names.append("cluster_centers_")
        for name, own in zip(("labels_", "distances_"), contents.by_row or (), strict=False):
            shown = vars(self).get(name)
            if hasattr(shown, "dims"):
                shown = shown.data  # type: ignore[union-attr]
            if is_dask(shown) or (isinstance(own, np.ndarray) and _same_values(shown, own)):
                names.append(name)
        return names

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = dict(state)
        if _PICKLE_KEY in attributes:
            contents = pickling.restored(attributes.pop(_PICKLE_KEY))
        else:
            contents = old_pickles.take_contents(attributes)
        self.__dict__.update(self._default_parameters())  # for those that came after the pickle
        if contents.model:
            self._adopt_centers(contents.model)
            self._show_rows(contents.by_row, contents.names)
            self.label_agreement_ = contents.model.label_agreement
        if contents.stream:
            self._stream = contents.stream
            self._previous_centers = contents.previous_centers
        super().__setstate__(attributes)

    @classmethod
    def _default_parameters(cls) -> dict[str, Any]:
        defaults = {}
        for base in reversed(cls.__mro__[: cls.__mro__.index(Fitted)]):
            for name, parameter in inspect.signature(base.__init__).parameters.items():  # type: ignore[misc]
                if parameter.default is not parameter.empty:
                    defaults[name] = parameter.default
        return defaults

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy keeps all."""
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Lazy results are shared, since their graph may hold the data, and so is what never changes."""
        shared = list(_NEVER_CHANGING)
        by_row = vars(self).get("_by_row")
        if by_row and is_dask(by_row.labels):
            shared += _BY_ROW
        twin = copy.copy(self)
        memo[id(self)] = twin
        twin.__dict__ |= {name: copy.deepcopy(value, memo) for name, value in vars(self).items() if name not in shared}
        return twin


def _same_values(shown: Any, own: Array) -> bool:
    return isinstance(shown, np.ndarray) and np.array_equal(shown.reshape(-1), own, equal_nan=True)
