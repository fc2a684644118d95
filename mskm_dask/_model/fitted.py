"""The fitted attributes of the estimator: when they are worked out, and which of them a pickle or a copy holds."""

import contextlib
import copy
import dataclasses
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from mskm_dask._fit.stream import Stream
from mskm_dask._model.detach import detached
from mskm_dask._types.dask_arrays import is_dask
from mskm_dask._types.model import NO_DISTANCES, ByRow, Model
from mskm_dask._types.source import RowNames, Source

NO_LABELS = "This model came from a pickle, which leaves out labels_ if the data is large or can no longer be read."
_OF_CENTERS = ("_fitted", "cluster_centers_", "n_iter_")
_BY_ROW = ("_by_row", "_row_names", "labels_", "distances_")
_OF_ROWS = (*_BY_ROW, "exemplars_", "inertia_", "n_omitted_")


def _attributes(by_row: ByRow | None, names: RowNames) -> dict[str, Any]:
    arrays = by_row._asdict() if by_row else {}
    arranged = {f"{name}_": names.arrange(values, name) for name, values in arrays.items() if values is not None}
    return {"_by_row": by_row, "_row_names": names, **arranged}


class Fitted(BaseEstimator):  # type: ignore[misc]
    """After `partial_fit`, the centres are found when they are first read, and so are the last batch's results."""

    _fitted: Model
    _by_row: ByRow | None
    _row_names: RowNames
    _stream: Stream | None = None
    _batch: Source | None = None  # the last one, until it is labelled

    def _search_stream(self, stream: Stream) -> Model:
        raise NotImplementedError

    def _measure(self, batch: Source) -> tuple[Model, ByRow]:
        raise NotImplementedError

    def _begin(self, n_features: int, names: tuple[str, ...] | None) -> None:
        for name in (*_OF_CENTERS, *_OF_ROWS, "_stream", "_batch", "feature_names_in_"):
            self.__dict__.pop(name, None)
        self.n_features_in_ = n_features
        if names:
            self.feature_names_in_ = np.array(names, object)

    def _adopt(self, model: Model, by_row: ByRow, names: RowNames) -> Self:
        self._begin(model.centers.shape[1], model.feature_names)
        self._adopt_centers(model)
        self._adopt_rows(model, by_row, names)
        return self

    def _adopt_centers(self, model: Model) -> None:
        self.__dict__.setdefault("cluster_centers_", model.scaling.undo(model.centers).copy())  # assigned ones stay
        self.n_iter_, self._fitted = model.n_iter, model

    def _adopt_rows(self, model: Model, by_row: ByRow, names: RowNames) -> None:
        self._fitted, self.inertia_, self.n_omitted_ = model, model.cost, model.n_omitted
        if model.exemplars is not None:
            self.exemplars_ = model.exemplars.copy()
        self.__dict__.update(_attributes(by_row, names))
        self.__dict__.pop("_batch", None)

    def __getattr__(self, name: str) -> Any:
        known = vars(self)
        if name in _OF_CENTERS and self._stream and "_fitted" not in known:
            self._adopt_centers(self._search_stream(self._stream))
        elif name in _OF_ROWS and (batch := self._batch):
            self._adopt_rows(*self._measure(batch), batch.row_names)
        elif name in ("labels_", "distances_") and "_fitted" in known and not known.get("_by_row"):
            raise AttributeError(f"{NO_LABELS} predict(X) and transform(X) give the labels and the distances.")
        elif name in ("distances_", "exemplars_") and known.get("_by_row"):
            raise AttributeError(f"This model has no {name}. {NO_DISTANCES}")
        return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the model and any summary. The data stays behind, and so does the graph that leads to it."""
        if self._batch and self.__sklearn_is_fitted__():
            with contextlib.suppress(Exception):  # whatever became of the batch, the model is still good
                self._adopt_rows(*self._measure(self._batch), self._batch.row_names)
        state = dict(super().__getstate__())
        if state.pop("_batch", None):
            state |= _attributes(None, RowNames())
        if "_fitted" in state:
            state["_fitted"] = dataclasses.replace(self._fitted, preview=None)
        if (by_row := state.get("_by_row")) and is_dask(by_row.labels):
            state = {name: value for name, value in state.items() if name not in _BY_ROW}
            state |= _attributes(*detached(by_row, self._row_names, *self._fitted.centers.shape))
        return state

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy keeps all."""
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Lazy results are shared, since their graph may hold the data, and so is what never changes."""
        by_row = vars(self).get("_by_row")
        shared = ("_stream", "_batch", *(() if by_row and isinstance(by_row.labels, np.ndarray) else _BY_ROW))
        memo[id(self)] = twin = copy.copy(self)
        twin.__dict__ |= {key: copy.deepcopy(value, memo) for key, value in vars(self).items() if key not in shared}
        return twin
