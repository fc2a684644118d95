"""The scikit-learn face of the stage sequence."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.validation import check_is_fitted

from mskm_dask import _checks as check
from mskm_dask._errors import InputError
from mskm_dask._fit.progress import Observer
from mskm_dask._fit.settings import DEFAULTS, Settings
from mskm_dask._fit.stages import Fit
from mskm_dask._fit.stream import Stream, measured, own_copy
from mskm_dask._model.apply import points_for
from mskm_dask._model.few import few_labels, for_no_rows, has_no_rows, plain_source
from mskm_dask._model.fitted import NO_LABELS, Fitted
from mskm_dask._model.warnings import empty_cluster_warning
from mskm_dask._passes import assignment
from mskm_dask._passes.points import SourcePoints
from mskm_dask._read.opening import open_for_caller, open_source
from mskm_dask._read.options import ReadOptions
from mskm_dask._runtime.scheduler import blocking_allowed
from mskm_dask._store import outputs
from mskm_dask._store.place import Place
from mskm_dask._types.dask_arrays import da
from mskm_dask._types.model import ByRow, Model, Stage
from mskm_dask._types.scaling import METRICS, Scaling
from mskm_dask._types.source import Source

_IGNORED = {"algorithm": "lloyd", "copy_x": True}  # with their defaults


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


class MultiSwapKMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Fitted):  # type: ignore[misc]
    """k-means by multi-swap local search, as a drop-in for scikit-learn's KMeans on data of any size.

    Parameters
    ----------
    n_clusters : the number of centres.
    method : "lookahead"; one of the paper's searches, "greedy", "exhaustive" or "approx-centers"; or "none".
    effort : "low", "normal" or "high": the sample sizes and step counts of "lookahead".
    swap_size, n_steps : the centres swapped in a step, and the number of steps.
    sample_size : the rows to search on. None is all rows; so is "auto" for the paper's searches.
    init : "k-means++", "random", an array of centres in the data's own units, or a function
        `init(X, n_clusters, random_state)` that gives one. Unless X is in memory, it sees a sample.
    n_init : the number of starts, of which the cheapest is kept. "auto" follows scikit-learn if method="none".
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
    algorithm, copy_x : accepted for scikit-learn's sake. They change no result, and X is never changed.

    Attributes
    ----------
    cluster_centers_ : the centres, in the data's own units.
    labels_ : NumPy for data in memory, else a lazy Dask array; a DataArray for xarray input.
    distances_ : each row's distance to its centre, as `transform` measures it; of the same kind as `labels_`.
    exemplars_ : for each cluster, the positions of its five nearest rows, nearest first; -1 where it has fewer.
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
        algorithm: str = "lloyd",
        copy_x: bool = True,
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
        self.algorithm = algorithm
        self.copy_x = copy_x

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centres of `X`, which is any supported array, a path or the result of `open_data`."""
        fit, (model,) = self._run(X, [self.n_clusters], sample_weight)
        return self._adopt_fit(fit, model)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Add a batch to a bounded, weighted summary of all batches so far. Their order does not matter.

        The centres are searched for on the summary when they are next needed. `labels_`, `distances_`, `exemplars_`
        and `inertia_` are then those of the last batch.
        """
        stream = self._stream
        settings = self._settings([self.n_clusters], stream.seed if stream else check.seed_from(self.random_state))
        if has_no_rows(X) and (stream or self.__sklearn_is_fitted__()):
            return self
        if stream is None and self.__sklearn_is_fitted__():
            stream = Stream.after(self._model, settings.seed)
        batch = own_copy(self._open_batch(X, sample_weight, stream))
        stream = (stream or Stream.beginning_with(batch, settings)).with_batch(batch, settings)
        self._begin(batch.n_features, stream.feature_names)
        self._stream, self._batch = stream, batch
        return self

    def predict(self, X: Any) -> Any:
        """Each row's nearest centre, or -1 if it is omitted: NumPy for data in memory, else a lazy Dask array."""
        base = self._base
        if has_no_rows(X):
            return for_no_rows(X, base, np.int32)
        source = open_source(X) if type(X) is np.ndarray else plain_source(X, base.feature_names)
        if source is None:
            with blocking_allowed():
                source = open_source(X, self._options(base))
        centers = self.cluster_centers_ if base.scaling.kind == "none" else self._model.centers
        if (labels := few_labels(source, centers, base.scaling, omit=self.nan_policy == "omit")) is None:
            labels = assignment.labels(self._points(source), self._model.centers)
        return source.row_names.arrange(labels, "labels")

    def transform(self, X: Any) -> Any:
        """The distance from each row to each centre; for cosine, 1 − cos."""
        if has_no_rows(X):
            dtype = np.float32 if getattr(X, "dtype", None) == np.float32 else np.float64
            return for_no_rows(X, self._base, dtype, len(self.cluster_centers_))
        points = self._points(X)
        return points.source.row_names.arrange(
            assignment.distances(points, self._model.centers), "distances", "cluster"
        )

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The opposite of the weighted cost of `X`, so that higher is better."""
        return -check.finite_cost(assignment.assign(self._points(X, sample_weight), self._model.centers).cost)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit, and give `labels_`."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit, and give the distance from each row to each centre."""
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
        from mskm_dask._model.publish import Output, write_runs
        from mskm_dask._store.run_folder import check_replaceable

        check_is_fitted(self)
        if not hasattr(self, "_fitted"):
            raise InputError(
                "A run folder needs labels, and assigned centres have none. Fit with init= and max_iter=0."
            )
        if self._by_row is None:
            raise InputError(f"{NO_LABELS} A run folder needs them, so call save before pickling.")
        place, model = Place.of(run_folder, storage_options), self._model
        if (names := getattr(self, "feature_names_in_", None)) is not None:
            if len(names) != self.n_features_in_:
                raise InputError(f"feature_names_in_ has {len(names):,} names for {self.n_features_in_:,} features.")
            model = dataclasses.replace(model, feature_names=tuple(map(str, names)))
        stream, details = self._stream, {"lazy_labels": not isinstance(self._by_row.labels, np.ndarray)}
        if stream:
            details |= {"n_batches": stream.n_batches, "n_rows_seen": stream.n_rows}  # type: ignore[dict-item]
        with blocking_allowed(), outputs.exclusive(place):
            check_replaceable(place, overwrite=overwrite)
            with outputs.new_folder(place) as folder:
                runs = [Output(folder, model, details, stream.arrays() if stream else None)]
                write_runs(runs, [self._by_row], self._row_names, report=report)
                check_replaceable(place, overwrite=overwrite)  # the labels may have taken hours

    def _settings(self, ks: list[Any], seed: int) -> Settings:
        check.one_of("algorithm", self.algorithm, ("lloyd", "elkan"))
        if not isinstance(self.copy_x, bool | np.bool_):
            raise InputError(f"copy_x must be True or False, not {self.copy_x!r}.")
        return Settings.checked(ks, seed, **{name: getattr(self, name) for name in DEFAULTS})

    def _run(self, X: Any, ks: list[Any], sample_weight: Any) -> tuple[Fit, list[Model]]:
        checkpoint: Any = None if self.checkpoint is None else Place.of(self.checkpoint)
        seed = 0 if checkpoint and self.random_state is None else check.seed_from(self.random_state)
        settings = self._settings(ks, seed)
        if len(settings.starts) < settings.n_init * len(settings.ks):
            message = f"Explicit initial center position passed: performing only one init, not n_init={self.n_init}."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        if self.algorithm == "elkan" and settings.ks == (1,):
            warnings.warn("algorithm='elkan' doesn't make sense for a single cluster.", RuntimeWarning, stacklevel=3)
        with blocking_allowed():
            source = open_for_caller(X, sample_weight, ReadOptions(feature_dim=self.feature_dim))
        fit = Fit(source, settings, _Printer(self.verbose), fingerprint=checkpoint is not None)
        return fit, fit.run(checkpoint)

    def _finished(self, model: Model) -> Model:
        if message := empty_cluster_warning(model):
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        changed = {name: np.asarray(vars(self)[name]).item() for name in _IGNORED if vars(self)[name] != _IGNORED[name]}
        return dataclasses.replace(model, parameters=model.parameters | changed)

    def _adopt_fit(self, fit: Fit, model: Model) -> Self:
        return self._adopt(self._finished(model), fit.by_row(model), fit.data.source.row_names)

    def _open_batch(self, X: Any, sample_weight: Any, stream: Stream | None) -> Source:
        with blocking_allowed():
            if stream is None:
                return open_for_caller(X, sample_weight, ReadOptions(feature_dim=self.feature_dim))
            return open_source(X, self._options(stream), sample_weight)

    def _search_stream(self, stream: Stream) -> Model:
        if not self.__sklearn_is_fitted__():
            rows = stream.summary.n_rows
            raise NotFittedError(f"partial_fit has had {rows} rows, and n_clusters={self.n_clusters} needs more.")
        with blocking_allowed():
            return self._finished(stream.model(self._settings([self.n_clusters], stream.seed), _Printer(self.verbose)))

    def _measure(self, batch: Source) -> tuple[Model, ByRow]:
        with blocking_allowed():
            return measured(self._model, self._points(batch))

    @property
    def _base(self) -> Model:
        """The fitted model, or a bare one for centres that were assigned. Its centres may be out of date."""
        if self._stream or "_fitted" in vars(self):
            return self._fitted
        if "cluster_centers_" not in vars(self):
            check_is_fitted(self)
        if self.scaling not in (None, "none"):
            raise InputError(f"scaling={self.scaling!r} is learnt from data, so call fit before assigning centres.")
        centers, none = self.cluster_centers_, np.empty(0)
        if not isinstance(centers, np.ndarray) or centers.ndim != 2:
            centers = check.centers_from("cluster_centers_", centers, None)
        scaling = Scaling.identity(centers.shape[1], check.one_of("metric", self.metric, METRICS))
        names = tuple(map(str, vars(self).get("feature_names_in_", ()))) or None
        return Model(centers[:0], scaling, 0.0, none, none, 0, 0, 0, names, [], {})

    @property
    def _model(self) -> Model:
        """As in scikit-learn, changes to `cluster_centers_` take effect."""
        model = self._base
        scaling = model.scaling
        if len(model.centers) and np.array_equal(self.cluster_centers_, scaling.undo(model.centers)):
            return model
        centers = check.centers_from("cluster_centers_", self.cluster_centers_, len(scaling.offset))
        return dataclasses.replace(model, centers=scaling.apply(check.directions("cluster_centers_", centers, scaling)))

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

    def _options(self, known: Model | Stream) -> ReadOptions:
        return ReadOptions(
            feature_dim=self.feature_dim,
            fitted_dim=known.feature_dim,
            fitted_width=len(known.scaling.offset),
            match=known.feature_names,
        )

    def _points(self, X: Any, sample_weight: Any = None) -> SourcePoints:
        model = self._base
        with blocking_allowed():
            return points_for(model, X, self._options(model), sample_weight, omit=self.nan_policy == "omit")

    def __sklearn_is_fitted__(self) -> bool:
        stream = self._stream
        return "cluster_centers_" in vars(self) or bool(stream and stream.summary.n_rows >= self.n_clusters)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def load(run_folder: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> MultiSwapKMeans:
    """The fitted estimator of a run folder, at a path or a URL, whether `save` or the command line wrote it."""
    from mskm_dask._store.run_folder import read_run, read_stream

    with blocking_allowed():
        model, by_row, names, summary = read_run(place := Place.of(run_folder, storage_options))
    if not summary.get("lazy_labels", True):
        by_row = ByRow(*da.compute(*by_row, scheduler="threads"))  # workers may not see the folder
    estimator = MultiSwapKMeans(**model.parameters)._adopt(model, by_row, names)
    if arrays := read_stream(place, summary):
        estimator._stream = Stream.restored(model, arrays)
    return estimator
