"""The building blocks, as functions. Each works on all rows of `X`, which is any supported array or a path."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mskm_dask import _checks as check
from mskm_dask._algorithms import lloyd as lloyd_algorithm
from mskm_dask._algorithms import seeding
from mskm_dask._algorithms.track import Track, deadline_after
from mskm_dask._errors import InputError
from mskm_dask._fit.memory import check_center_memory
from mskm_dask._fit.narrowing import Narrowing
from mskm_dask._kernels import portable
from mskm_dask._model.centers import read_centers
from mskm_dask._passes.assignment import assign
from mskm_dask._passes.draws import draw, subkey
from mskm_dask._passes.points import SourcePoints
from mskm_dask._passes.scan import scan
from mskm_dask._read.opening import open_for_caller, open_source
from mskm_dask._read.options import USER_OPTIONS, ReadOptions
from mskm_dask._runtime.scheduler import blocking_allowed
from mskm_dask._search import choice
from mskm_dask._search.options import METHODS, SearchOptions
from mskm_dask._types import Array
from mskm_dask._types.scaling import METRICS, Scaling
from mskm_dask._types.source import Source


@dataclass(frozen=True)
class Result:
    """Centres, their cost, and the `history` of costs: at the start, then after each step."""

    __module__ = "mskm_dask"  # the name that pickles give it

    centers: Array
    cost: float
    history: Array


def open_data(X: Any, **options: Any) -> Source:
    """Open data with reading options, such as `columns` or `feature_dim`. The result can stand for `X` anywhere.

    The options are the keys under `data:` in a config; docs/inputs.md lists them.
    """
    for name in options:
        check.one_of("An option of open_data", name, USER_OPTIONS)
    for name in ("columns", "drop", "missing"):
        if isinstance(options.get(name), str | int | float):
            options[name] = [options[name]]
    with blocking_allowed():
        return open_source(X, ReadOptions(**options))


def _points(X: Any, sample_weight: Any, nan_policy: str, metric: str) -> SourcePoints:
    omit = check.one_of("nan_policy", nan_policy, ("raise", "omit")) == "omit"
    check.one_of("metric", metric, METRICS)
    with blocking_allowed():
        source = open_for_caller(X, sample_weight)
    return SourcePoints(source, omit=omit, scaling=Scaling.identity(source.n_features, metric))


def _checked_centers(points: SourcePoints, centers: Any) -> Array:
    values = read_centers("centers", centers).for_features(points.source.feature_names)
    centers = check.centers_from("centers", values, points.n_features)
    return points.scaling.project(check.directions("centers", centers, points.scaling))


def _first_centers(points: SourcePoints, centers: Any) -> Array:
    """The centres in a type that holds them and the rows."""
    checked = _checked_centers(points, centers)
    check.enough_rows(len(checked), points.n_rows, points.source.name)
    return checked.astype(np.result_type(checked, points.source.result_dtype))


def _narrowed(points: SourcePoints, *centers: Array) -> Narrowing:
    return Narrowing(points, scan(points.keep_if_it_fits(), brief=True), centers)


def cost(
    X: Any,
    centers: Any,
    *,
    sample_weight: Any = None,
    nan_policy: str = "raise",
    metric: str = "euclidean",
) -> float:
    """The weighted sum of squared distances, or of 1 − cos, from each row to its nearest centre. One pass."""
    points = _points(X, sample_weight, nan_policy, metric)
    return check.finite_cost(assign(points, _checked_centers(points, centers)).cost)


def d2_sample(
    X: Any,
    centers: Any,
    size: int,
    *,
    sample_weight: Any = None,
    random_state: Any = None,
    nan_policy: str = "raise",
    metric: str = "euclidean",
) -> tuple[Array, Array]:
    """Draw `size` rows independently, each with probability in proportion to its weighted cost. One pass.

    Returns the rows and their indices. If no row has any cost, rows are drawn by weight.
    """
    size = check.whole("size", size, 0)
    key = subkey(check.seed_from(random_state), 0)
    points = _points(X, sample_weight, nan_policy, metric)
    centers = _checked_centers(points, centers)
    drawn = draw(points, centers, key, max(size, 1))
    if not len(drawn.rows):
        drawn = draw(points, centers[:0], key, max(size, 1))
    if not len(drawn.rows):
        raise InputError(f"{points.source.name}: sample_weight is zero for every row, so none can be drawn.")
    return np.asarray(drawn.rows[:size]).astype(points.source.result_dtype), drawn.positions[:size]


def kmeans_plusplus(
    X: Any,
    n_clusters: int,
    *,
    n_local_trials: int | None = 1,
    sample_weight: Any = None,
    random_state: Any = None,
    nan_policy: str = "raise",
    metric: str = "euclidean",
) -> tuple[Array, Array]:
    """k-means++ seeding. Returns the centres, which are rows (at unit length, for cosine), and their indices.

    With one trial it takes a few passes whatever k is. With more, each centre is the best of that many draws
    and takes two passes. None means 2 + log k trials, as in scikit-learn.
    """
    k = check.whole("n_clusters", n_clusters, 1, check.MAX_CLUSTERS)
    key = check.seed_from(random_state)
    if n_local_trials is None:
        n_local_trials = 2 + int(portable.log(k))
    trials = check.whole("n_local_trials", n_local_trials, 1)
    points = _points(X, sample_weight, nan_policy, metric)
    check.enough_rows(k, points.n_rows, points.source.name)
    check_center_memory(points.source, k, points.source.result_dtype)
    narrowing = _narrowed(points)
    check.enough_rows(k, narrowing.scan.n_rows, points.source.name)
    centers, indices = seeding.kmeans_plusplus(narrowing.points, k, key, trials)
    found = len({(center + 0).tobytes() for center in centers})  # adding zero makes −0 equal to 0
    if found < k:
        warnings.warn(
            f"The data has only {found} distinct rows, fewer than n_clusters={k}: some centres repeat.", stacklevel=2
        )
    return narrowing.spread(centers.astype(points.source.result_dtype)), indices


def local_search(
    X: Any,
    centers: Any,
    *,
    method: str = "greedy",
    swap_size: int | str = "auto",
    n_steps: int | str = "auto",
    max_time: float | None = None,
    epsilon: float = 0.5,
    max_candidates: int = 2048,
    sample_weight: Any = None,
    random_state: Any = None,
    nan_policy: str = "raise",
    metric: str = "euclidean",
) -> Result:
    """Improve centres by swapping several at a time. The cost never rises.

    `method` is "greedy", "exhaustive", "approx-centers" or "lookahead"; docs/algorithms.md compares them.
    `epsilon` and `max_candidates` belong to "approx-centers". No step starts after `max_time` seconds.
    The first step swaps in the rows that `d2_sample` draws with the same `random_state`.
    """
    if max_time is not None:
        check.not_negative("max_time", max_time)
    deadline = deadline_after(max_time)
    check.one_of("method", method, METHODS)
    options = SearchOptions.checked(
        method=method, swap_size=swap_size, n_steps=n_steps, epsilon=epsilon, max_candidates=max_candidates
    )
    points = _points(X, sample_weight, nan_policy, metric)
    start = _first_centers(points, centers)
    choice.refuse_if_too_large(options, len(start))
    key = check.seed_from(random_state)

    def search(points: SourcePoints, start: Array) -> Result:
        track = Track(start.astype(np.float64), deadline=deadline)
        choice.local_search(points, track, options, key)
        found = track.centers.astype(start.dtype)
        if not np.array_equal(found, track.centers):  # rows fit the data's type; means may not
            found = track.centers
        return Result(centers=found, cost=track.cost, history=np.array(track.history))

    if not points.sparse:  # they need no scan
        return search(points.keep_if_it_fits(), start)
    narrowing = _narrowed(points, start)
    result = search(narrowing.points, narrowing.cut(start))
    return replace(result, centers=narrowing.spread(result.centers))


def lloyd(
    X: Any,
    centers: Any,
    *,
    max_iter: int = 300,
    tol: float = 1e-4,
    sample_weight: Any = None,
    nan_policy: str = "raise",
    metric: str = "euclidean",
) -> Result:
    """Lloyd's algorithm, one pass an iteration.

    As in scikit-learn, it stops once the squared moves of the centres sum to at most `tol` times the mean
    variance of the columns, and an empty cluster moves to the row that is farthest from its centre.
    """
    max_iter = check.whole("max_iter", max_iter, 0)
    tol = check.not_negative("tol", tol)
    points = _points(X, sample_weight, nan_policy, metric)
    start = _first_centers(points, centers)
    narrowing = _narrowed(points, start)
    track = Track(narrowing.cut(start))
    rule = lloyd_algorithm.Rule(max_iter=max_iter, min_shift=tol * narrowing.mean_variance())
    lloyd_algorithm.lloyd(narrowing.points, track, rule)
    cost = check.finite_cost(track.cost)
    return Result(centers=narrowing.spread(track.centers), cost=cost, history=np.array(track.history))
