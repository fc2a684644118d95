"""The scikit-learn face of the stage sequence."""

import numbers
import os
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.validation import check_is_fitted

from mskm_dask import _checks as check
from mskm_dask._bounded.priced import CheapestIndex
from mskm_dask._errors import InputError
from mskm_dask._fit.batches import add_batch, new_stream, search_stream
from mskm_dask._fit.progress import Observer
from mskm_dask._fit.settings import DEFAULTS, Settings
from mskm_dask._fit.stages import Fit
from mskm_dask._model.centers import names_a_file
from mskm_dask._model.few_rows import for_no_rows, has_no_rows, label_few_rows
from mskm_dask._model.labelled import Batch, Labelled, RowsReference
from mskm_dask._model.predicting import Predicting
from mskm_dask._model.stream_state import StreamState
from mskm_dask._model.warnings import empty_cluster_warning
from mskm_dask._passes import assignment
from mskm_dask._read.opening import open_for_caller, open_source
from mskm_dask._read.options import ReadOptions
from mskm_dask._runtime.scheduler import blocking_allowed
from mskm_dask._store.place import Place
from mskm_dask._types.model import Model, Stage
from mskm_dask._types.names import RANK
from mskm_dask._types.source import Source

_NOT_SETTINGS = {"algorithm": "lloyd", "copy_x": True, "verbose": 0}  # they change no result; with their defaults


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


def _warn_of_empty_clusters(model: Model) -> None:
    message = empty_cluster_warning(model)
    if message:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _distance_dtype(X: Any) -> Any:
    """For input without rows."""
    return np.float32 if getattr(X, "dtype", None) == np.float32 else np.float64


class MultiSwapKMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, Predicting):  # type: ignore[misc]
    """k-means by multi-swap local search, as a drop-in for scikit-learn's KMeans on data of any size.

    Parameters
    ----------
    n_clusters : the number of centres.
    method : "lookahead"; one of the paper's searches, "greedy", "exhaustive" or "approx-centers"; or "none".
    effort : "low", "normal" or "high": the sample sizes and step counts of "lookahead".
    swap_size, n_steps : the centres swapped in a step, and the number of steps.
    sample_size : the rows to search on. None is all rows; so is "auto" for the paper's searches.
    init : "k-means++", "random", centres in the data's own units and in any form that X may have, or a function
        `init(X, n_clusters, random_state)` that gives them. Unless X is in memory, it sees a sample.
        Cluster i is the successor of centre i.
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
    assignment : "exact", or "approximate": with thousands of centres, a row meets only some of them, and at least 98%
        of the rows get their nearest. It holds for `labels_`, `predict` and `nearest_centers`.
    size_min, size_max : bounds on the clusters' sizes: a number of rows, or a multiple of the mean size such as "1.5x".
        They hold for `labels_`. With weights, a size is a sum of weights, and may miss by less than the heaviest row.
    algorithm, copy_x : accepted for scikit-learn's sake. They change no result, and X is never changed.

    Attributes
    ----------
    cluster_centers_ : the centres, in the data's own units.
    labels_ : NumPy for data in memory, else a lazy Dask array; a DataArray for xarray input.
    distances_ : each row's distance to its centre, as `transform` measures it; of the same kind as `labels_`.
    exemplars_ : for each cluster, the positions of its five nearest rows, nearest first; -1 where it has fewer.
    inertia_ : the exact weighted cost on all rows.
    label_agreement_ : the share of a sample of the rows whose label is their nearest centre; 1 for exact labels.
    prices_ : what each centre adds to a row's cost, for `predict(X, balanced=True)`; zeros unless bounds bind.
    n_iter_ : the iterations of the last Lloyd stage.
    n_omitted_ : the rows left out for missing values.
    n_features_in_, feature_names_in_ : as in scikit-learn.
    """

    __module__ = "mskm_dask"  # the name that pickles give it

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
        assignment: str = "exact",
        size_min: int | str | None = None,
        size_max: int | str | None = None,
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
        self.assignment = assignment
        self.size_min = size_min
        self.size_max = size_max
        self.algorithm = algorithm
        self.copy_x = copy_x

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centres of `X`, which is any supported array, a path or the result of `open_data`."""
        fit, (model,) = self._run(X, [self.n_clusters], sample_weight)
        return self._adopt_fit(X, fit, model)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Add a batch to a bounded, weighted summary of all batches so far. Their order does not matter.

        The centres are searched for on the summary when they are next needed, and each takes the number of the one
        that it succeeds. `labels_`, `distances_`, `exemplars_` and `inertia_` are then those of the last batch.
        """
        stream = self._stream
        seed = stream.seed if stream else check.seed_from(self.random_state)
        settings = self._settings([self.n_clusters], seed)
        if settings.bounded:
            raise InputError("partial_fit cannot keep size_min or size_max, which need all rows at once. Use fit.")
        if stream is None and self.__sklearn_is_fitted__():
            stream = StreamState.after(self._with_totals(self._base), seed)
        if stream and has_no_rows(X):
            return self._adopt_batch(stream, Batch(source=None), None)
        with blocking_allowed():
            if stream is None:
                source = self._open_first_batch(X, sample_weight)
                stream = new_stream(source, settings)
            else:
                source = open_source(X, self._options(stream), sample_weight)
        stream, batch = add_batch(stream, source, settings)
        return self._adopt_batch(stream, batch, RowsReference.of(X, source, omit=settings.omit))

    def predict(self, X: Any, *, balanced: bool = False) -> Any:
        """Each row's nearest centre, or -1 if it is omitted: NumPy for data in memory, else a lazy Dask array.

        If `balanced`, each centre adds its price to a row's cost, so that new rows spread as the fitted ones did.
        """
        base = self._base
        if has_no_rows(X):
            return for_no_rows(X, base.centers.shape[1], np.int32)
        source = self._open_quickly(X, base)
        if balanced:
            points = self._points(source)
            index = CheapestIndex(points.index(self._model.centers), self._prices(base))
            return source.row_names.arrange(assignment.labels(points, index), "labels")
        centers = self.cluster_centers_ if base.scaling.kind == "none" else self._model.centers
        labels = None
        if not self._approximates:
            labels = label_few_rows(source, centers, base.scaling, omit=self.nan_policy == "omit")
        if labels is None:
            points = self._points(source)
            labels = assignment.labels(points, self._labelling(points))
        return source.row_names.arrange(labels, "labels")

    def nearest_centers(self, X: Any, m: int) -> tuple[Any, Any]:
        """Each row's m nearest centres, as `(distances, labels)`: both n × m, and of the kind that `predict` gives.

        The nearest comes first, and ties go to the lower number. Distances are on the scale of `transform`. An omitted
        row has NaN and -1.
        """
        n_features = self._base.centers.shape[1]
        m = check.whole("m", m, 1, len(self.cluster_centers_))
        if has_no_rows(X):
            return for_no_rows(X, n_features, _distance_dtype(X), m), for_no_rows(X, n_features, np.int32, m)
        points = self._points(X)
        labels, distances = assignment.nearest_centers(points, self._labelling(points), m)
        names = points.source.row_names
        rank = names.free_dim(RANK)
        return names.arrange(distances, "distances", rank), names.arrange(labels, "labels", rank)

    def transform(self, X: Any) -> Any:
        """The distance from each row to each centre; for cosine, 1 − cos."""
        if has_no_rows(X):
            return for_no_rows(X, self._base.centers.shape[1], _distance_dtype(X), len(self.cluster_centers_))
        points = self._points(X)
        distances = assignment.distances(points, self._model.centers)
        return points.source.row_names.arrange(distances, "distances", "cluster")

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
        from mskm_dask._model import saving  # zarr and xarray are slow to import

        check_is_fitted(self)
        if not hasattr(self, "_fitted"):
            raise InputError(
                "A run folder needs labels, and assigned centres have none. Fit with init= and max_iter=0."
            )
        place = Place.of(run_folder, storage_options)
        with blocking_allowed():
            saving.save(self, self._parameters_to_save(), place, overwrite=overwrite, report=report)

    def _parameters_to_save(self) -> dict[str, Any]:
        """Today's parameters, as JSON can hold them. For a generator, a function or a file, what the fit got."""
        of_fit = self._fitted.parameters
        seed = of_fit["random_state"]
        if isinstance(self.random_state, numbers.Integral):
            seed = check.seed_from(self.random_state)
        from_fit = {}
        if callable(self.init) or names_a_file(self.init):  # which may be gone
            from_fit = {"init": of_fit["init"], "n_init": of_fit["n_init"]}
        settings = self._settings([self.n_clusters], seed, **from_fit).for_features(self._fitted.feature_names)
        parameters = settings.parameters | {"n_clusters": settings.ks[0], "random_state": seed}
        for name, default in _NOT_SETTINGS.items():
            if getattr(self, name) != default:
                parameters[name] = np.asarray(getattr(self, name)).item()
        return parameters

    def _settings(self, ks: list[Any], seed: int, **instead: Any) -> Settings:
        check.one_of("algorithm", self.algorithm, ("lloyd", "elkan"))
        if not isinstance(self.copy_x, bool | np.bool_):
            raise InputError(f"copy_x must be True or False, not {self.copy_x!r}.")
        return Settings.checked(ks, seed, **{name: getattr(self, name) for name in DEFAULTS} | instead)

    def _run(self, X: Any, ks: list[Any], sample_weight: Any) -> tuple[Fit, list[Model]]:
        """Fit each of these values of k."""
        checkpoint = None if self.checkpoint is None else Place.of(self.checkpoint)
        seed = 0 if checkpoint and self.random_state is None else check.seed_from(self.random_state)
        settings = self._settings(ks, seed)
        if settings.init_is_array and settings.n_init > 1:
            message = f"Explicit initial center position passed: performing only one init, not n_init={self.n_init}."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        if self.algorithm == "elkan" and settings.ks == (1,):
            warnings.warn("algorithm='elkan' doesn't make sense for a single cluster.", RuntimeWarning, stacklevel=3)
        with blocking_allowed():
            source = open_for_caller(X, sample_weight, ReadOptions(feature_dim=self.feature_dim))
        fit = Fit(source, settings, _Printer(self.verbose), fingerprint=checkpoint is not None)
        return fit, fit.run(checkpoint)

    def _open_first_batch(self, X: Any, sample_weight: Any) -> Source:
        return open_for_caller(X, sample_weight, ReadOptions(feature_dim=self.feature_dim))

    def _adopt_fit(self, X: Any, fit: Fit, model: Model) -> Self:
        _warn_of_empty_clusters(model)
        labelled = Labelled(model=model, by_row=fit.by_row(model), names=fit.data.source.row_names)
        return self._adopt(labelled, RowsReference.of(X, fit.source, omit=fit.settings.omit))

    def _search_stream(self, stream: StreamState) -> Model:
        if not self.__sklearn_is_fitted__():
            rows = stream.summary.n_rows
            raise NotFittedError(f"partial_fit has had {rows} rows, and n_clusters={self.n_clusters} needs more.")
        settings = self._settings([self.n_clusters], stream.seed)
        with blocking_allowed():
            model = search_stream(stream, settings, _Printer(self.verbose), self._previous_centers)
        _warn_of_empty_clusters(model)
        return model

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_)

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
    from mskm_dask._model import saving  # zarr and xarray are slow to import

    with blocking_allowed():
        loaded = saving.load(Place.of(run_folder, storage_options))
    estimator = MultiSwapKMeans(**loaded.parameters)._adopt(loaded.labelled)
    estimator._stream = loaded.stream
    return estimator
