"""The scikit-learn face of the stage sequence."""

import copy
import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any, Self

import dask.array as da
import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from mskm_dask import _checks as check
from mskm_dask._errors import InputError
from mskm_dask._fit.apply import points_for
from mskm_dask._fit.detach import detached
from mskm_dask._fit.settings import DEFAULTS, Settings
from mskm_dask._fit.stages import Fit, Observer, empty_cluster_warning
from mskm_dask._passes import assignment
from mskm_dask._passes.points import SourcePoints
from mskm_dask._passes.scheduler import blocking_allowed
from mskm_dask._read.opening import open_for_caller
from mskm_dask._read.options import ReadOptions
from mskm_dask._store import outputs
from mskm_dask._store.place import Place
from mskm_dask._types.model import ByRow, Model, Stage
from mskm_dask._types.source import RowNames

_NO_LABELS = "This model came from a pickle, which leaves out labels_ if the data is large or can no longer be read."


class _Printer(Observer):
    def __init__(self, verbose: int) -> None:
        self.verbose = verbose

    def stepped(self, cost: float) -> None:
        if self.verbose > 1:
            print(f"  cost {cost:.8g}")

    def stage_ended(self, stage: Stage) -> None:
        if self.verbose:
            cost = "" if stage.cost is None else f"cost {stage.cost:.8g}, "
            print(f"{stage.name}: {cost}{stage.seconds:.3f} s, {stage.passes} passes")


class MultiSwapKMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """k-means by multi-swap local search, as a drop-in for scikit-learn's KMeans on data of any size.

    Parameters
    ----------
    n_clusters : the number of centres.
    method : "lookahead"; one of the paper's searches, "greedy", "exhaustive" or "approx-centers"; or "none".
    effort : "low", "normal" or "high": the sample sizes and step counts of "lookahead".
    swap_size, n_steps : the centres swapped in a step, and the number of steps.
    sample_size : the rows to search on. None is all rows; so is "auto" for the paper's searches.
    init : "k-means++", "random", or an array of centres in the data's own units.
    n_init : the number of starts, of which the cheapest is kept.
    max_iter, tol : limits of the last Lloyd stage, as in scikit-learn.
    max_time : seconds after which no step starts. The exact cost and the labels still take their passes.
    scaling : None, "minmax" or "standard". `inertia_`, `transform` and `score` are in scaled units.
    nan_policy : "raise", or "omit" to leave out rows with missing values and label them -1.
    checkpoint : a folder or URL to save progress in and resume from. With it, `random_state=None` means 0.
    verbose : 1 prints each stage, 2 each step.
    random_state : an int, a NumPy generator or None.
    epsilon, max_candidates : the accuracy and the candidate budget of "approx-centers".
    feature_dim : the dimension of an xarray input that holds the features; by default the last.
    metric : "euclidean", or "cosine": rows and centres at unit length after any scaling, and 1 − cos as the cost.

    Attributes
    ----------
    cluster_centers_ : the centres, in the data's own units.
    labels_ : NumPy for data in memory, else a lazy Dask array; a DataArray for xarray input.
    inertia_ : the exact weighted cost on all rows.
    n_iter_ : the iterations of the last Lloyd stage.
    n_omitted_ : the rows left out for missing values.
    n_features_in_, feature_names_in_ : as in scikit-learn.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        method: str = "lookahead",
        effort: str = "normal",
        swap_size: int | str = "auto",
        n_steps: int | str = "auto",
        sample_size: int | str | None = "auto",
        init: Any = "k-means++",
        n_init: int | str = 1,
        max_iter: int = 300,
        tol: float = 1e-4,
        max_time: float | None = None,
        scaling: str | None = None,
        nan_policy: str = "raise",
        checkpoint: str | os.PathLike[str] | None = None,
        verbose: int = 0,
        random_state: Any = None,
        epsilon: float = 0.5,
        max_candidates: int = 2048,
        feature_dim: str | None = None,
        metric: str = "euclidean",
    ) -> None:
        self.n_clusters = n_clusters
        self.method = method
        self.effort = effort
        self.swap_size = swap_size
        self.n_steps = n_steps
        self.sample_size = sample_size
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.max_time = max_time
        self.scaling = scaling
        self.nan_policy = nan_policy
        self.checkpoint = checkpoint
        self.verbose = verbose
        self.random_state = random_state
        self.epsilon = epsilon
        self.max_candidates = max_candidates
        self.feature_dim = feature_dim
        self.metric = metric

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centres of `X`, which is any supported array, a path or the result of `open_data`."""
        fit, (model,) = self._run(X, [self.n_clusters], sample_weight)
        return self._adopt_fit(fit, model)

    def predict(self, X: Any) -> Any:
        """Each row's nearest centre."""
        points = self._points(X)
        return points.source.row_names.arrange(assignment.labels(points, self._model.centers), "labels")

    def transform(self, X: Any) -> Any:
        """The distance from each row to each centre; for cosine, 1 − cos."""
        points = self._points(X)
        return points.source.row_names.arrange(
            assignment.distances(points, self._model.centers), "distances", "cluster"
        )

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The opposite of the cost of `X`."""
        return -check.finite_cost(assignment.assign(self._points(X, sample_weight), self._model.centers).cost)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return self.fit(X, sample_weight=sample_weight).labels_

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def save(
        self,
        run_folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        report: bool = True,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the model and its labels as a run folder, at a path or a URL. `load` and the command line read it."""
        from mskm_dask._fit.publish import Output, write_runs
        from mskm_dask._store.run_folder import check_replaceable

        check_is_fitted(self)
        if self._by_row is None:
            raise InputError(f"{_NO_LABELS} A run folder needs them, so call save before pickling.")
        place = Place.of(run_folder, storage_options)
        details = {"lazy_labels": not isinstance(self._by_row.labels, np.ndarray)}
        with blocking_allowed(), outputs.exclusive(place):
            check_replaceable(place, overwrite=overwrite)
            with outputs.new_folder(place) as folder:
                runs = [Output(folder, self._model, details)]
                write_runs(runs, [self._by_row], self._row_names, report=report)
                check_replaceable(place, overwrite=overwrite)  # the labels may have taken hours

    def _run(self, X: Any, ks: list[Any], sample_weight: Any) -> tuple[Fit, list[Model]]:
        checkpoint: Any = None if self.checkpoint is None else Place.of(self.checkpoint)
        seed = 0 if checkpoint and self.random_state is None else check.seed_from(self.random_state)
        settings = Settings.checked(ks, seed, **{name: getattr(self, name) for name in DEFAULTS})
        with blocking_allowed():
            source = open_for_caller(X, sample_weight, ReadOptions(feature_dim=self.feature_dim))
        fit = Fit(source, settings, _Printer(self.verbose), fingerprint=checkpoint is not None)
        return fit, fit.run(checkpoint)

    def _adopt_fit(self, fit: Fit, model: Model) -> Self:
        if message := empty_cluster_warning(model):
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return self._adopt(model, fit.by_row(model), fit.data.source.row_names)

    def _adopt(self, model: Model, by_row: ByRow, names: RowNames) -> Self:
        self._fitted, self._row_names = model, names
        self._by_row: ByRow | None = by_row
        self.cluster_centers_ = model.scaling.undo(model.centers).copy()
        self.labels_ = names.arrange(by_row.labels, "labels")
        self.inertia_, self.n_iter_, self.n_omitted_ = model.cost, model.n_iter, model.n_omitted
        self._n_features_out, self.n_features_in_ = model.centers.shape
        if model.feature_names:
            self.feature_names_in_ = np.array(model.feature_names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    @property
    def _model(self) -> Model:
        """As in scikit-learn, changes to `cluster_centers_` take effect."""
        model = self._fitted
        if np.array_equal(self.cluster_centers_, model.scaling.undo(model.centers)):
            return model
        return dataclasses.replace(model, centers=model.scaling.apply(self.cluster_centers_))

    def _points(self, X: Any, sample_weight: Any = None) -> SourcePoints:
        check_is_fitted(self)
        model = self._fitted
        options = ReadOptions(feature_dim=self.feature_dim)
        with blocking_allowed():
            return points_for(model, X, options, sample_weight, omit=self.nan_policy == "omit")

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the model. Rows of the data stay behind, and so does the graph that leads to them."""
        state = dict(super().__getstate__())
        if "_fitted" in state:
            state["_fitted"] = dataclasses.replace(self._fitted, preview=None)
            if self._by_row and isinstance(self._by_row.labels, da.Array):
                by_row, names = detached(self._by_row, self._row_names, *self._fitted.centers.shape)
                state |= {"_by_row": by_row, "_row_names": names}
                del state["labels_"]
                if by_row:
                    state["labels_"] = names.arrange(by_row.labels, "labels")
        return state

    def __getattr__(self, name: str) -> Any:
        if name == "labels_" and "_fitted" in vars(self):
            raise AttributeError(f"{_NO_LABELS} predict(X) gives them.")
        return object.__getattribute__(self, name)

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy keeps all."""
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Lazy labels are shared, since their graph may hold the data."""
        lazy = not isinstance((getattr(self, "_by_row", None) or [None])[0], np.ndarray)
        shared = ("_by_row", "labels_", "_row_names") if lazy else ()
        memo[id(self)] = twin = copy.copy(self)
        twin.__dict__ |= {key: copy.deepcopy(value, memo) for key, value in vars(self).items() if key not in shared}
        return twin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def load(run_folder: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> MultiSwapKMeans:
    """The fitted estimator of a run folder, at a path or a URL, whether `save` or the command line wrote it."""
    from mskm_dask._store.run_folder import read_run

    with blocking_allowed():
        model, by_row, names, summary = read_run(Place.of(run_folder, storage_options))
    if not summary.get("lazy_labels", True):
        by_row = ByRow(*da.compute(*by_row, scheduler="threads"))  # workers may not see the folder
    return MultiSwapKMeans(**model.parameters)._adopt(model, by_row, names)
