"""The last stage of a fit with bounded sizes: the free fit's Lloyd, and if that misses the bounds, two stages more."""

import dataclasses
from collections.abc import Callable

import numpy as np

from mskm_dask import _checks as check
from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.numbering import successors
from mskm_dask._algorithms.sample import rate_from
from mskm_dask._algorithms.sensitivity import ROUGH_CENTERS
from mskm_dask._algorithms.track import Track
from mskm_dask._bounded.balance import balance, final_goal
from mskm_dask._bounded.bounds import Bounds
from mskm_dask._bounded.efforts import EFFORTS, plain_lloyd
from mskm_dask._bounded.measure import measure
from mskm_dask._bounded.priced import PricedIndex
from mskm_dask._bounded.prices import prices_for_new_rows
from mskm_dask._bounded.sampling import Sample
from mskm_dask._bounded.search import Search, has_thin_sample
from mskm_dask._fit.last_stage import Lloyd
from mskm_dask._fit.plan import BOUNDED_STAGES
from mskm_dask._fit.progress import Progress
from mskm_dask._fit.scanning import Scanned
from mskm_dask._fit.settings import Settings
from mskm_dask._passes.assignment import Clusters
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Centers, Points
from mskm_dask._runtime.memory import release_free_memory
from mskm_dask._search.strategy import NEVER
from mskm_dask._types.model import Model, SizeBounds

_MOST_KEPT_LABELS = 2**18  # of lazy data
_ROUGH_SPARSE_CENTERS = 16
_FAR_EXCESS = 0.02  # of the weight: far more than the last steps of a free fit would bring within the bounds


class BoundedLloyd(Lloyd):
    """Rows go to the centres that meet the bounds most cheaply."""

    def __init__(
        self,
        scanned: Scanned,
        all_rows: Points,
        settings: Settings,
        progress: Progress,
        save: Callable[[], None],
    ) -> None:
        """`save` writes the checkpoint."""
        super().__init__(scanned.narrowing, all_rows)
        self._pilot = scanned.rows.pilot
        self._total_weight = scanned.rows.columns.weight
        self._row_bytes = self._data.source.row_bytes(self._data.source.kept_dtype)
        self._settings = settings
        self._progress = progress
        self._save = save
        self._ends: list[tuple[Track, Clusters]] = []
        self._indexes: dict[int, PricedIndex] = {}  # by k, where the free fit missed the bounds

    def run(self, tracks: list[Track], rules: list[Rule], first_labelled_pass: float) -> list[Clusters]:
        if self._data.source.lazy and self._data.n_rows > _MOST_KEPT_LABELS:
            first_labelled_pass = NEVER
        rules = [dataclasses.replace(rule, superseded=self._steps_will_follow) for rule in rules]
        clusters = super().run(tracks, rules, first_labelled_pass)
        self._ends = list(zip(tracks, clusters, strict=True))
        return clusters

    def _bounds(self, k: int) -> Bounds:
        return self._settings.bounds(k, self._narrowing.scan.n_rows, self._total_weight)

    def _steps_will_follow(self, free: Clusters) -> bool:
        """Say whether these clusters miss the bounds by far, and the search will take its own steps on all rows."""
        k = len(free.weights)
        thin = has_thin_sample(k, self._narrowing.scan.n_rows, self._row_bytes)
        return thin and self._bounds(k).excess(free.weights) > _FAR_EXCESS

    def finish(self, model: Model, clusters: Clusters) -> Model:
        k = len(model.centers)
        bounds = self._bounds(k)
        model = dataclasses.replace(model, bounds=SizeBounds(*bounds, n_displaced=0), prices=np.zeros(k))
        if bounds.met_by(clusters.weights):
            return super().finish(model, clusters)

        track = next(track for track, end in self._ends if end is clusters)
        with self._progress.stage(BOUNDED_STAGES[0], self._data, k) as searching:
            if "bounded_centers" not in track.state:
                self._search(track, clusters, bounds)
            searching.history = track.state["bounded_history"].tolist()
            searching.on_sample = True
        release_free_memory()
        centers = track.state["bounded_centers"]
        with self._progress.stage(BOUNDED_STAGES[1], self._data, k) as balancing:
            points = self._all_rows
            index = PricedIndex(points.index(centers), track.state["prices"], float(track.state["grain"]))
            balanced = balance(points, index, bounds, final_goal(k, points.n_rows))
            self._indexes[k] = balanced.index
            prices = prices_for_new_rows(balanced) * points.scaling.cost_per_square
            del balanced
            release_free_memory()
            clusters, n_displaced = measure(points, self._indexes[k], labelled=not self._data.source.lazy)
            balancing.history = [clusters.cost]
        release_free_memory()
        model = dataclasses.replace(
            model,
            centers=self._narrowing.spread(centers),
            cost=check.finite_cost(clusters.cost),
            cluster_weights=clusters.weights,
            cluster_costs=clusters.costs,
            stages=[*model.stages, searching, balancing],
            bounds=SizeBounds(*bounds, n_displaced=n_displaced),
            prices=prices,
            label_agreement=1 - n_displaced / self._narrowing.scan.n_rows,
        )
        return super().finish(model, clusters)

    def _search(self, free: Track, clusters: Clusters, bounds: Bounds) -> None:
        """Search from the end of the free fit, and keep the result in its track's state, where checkpoints find it."""
        settings = self._settings
        key = subkey(settings.seed, "bounded", len(free.centers))
        effort = EFFORTS[settings.effort]
        if settings.method == "none" or settings.n_steps == 0:
            effort = plain_lloyd(effort, settings.max_iter)
        n_rough = _ROUGH_SPARSE_CENTERS if self._data.sparse else ROUGH_CENTERS
        track = Track(free.centers, deadline=free.deadline)
        track.on_step = lambda: self._progress.observer.stepped(track.cost)
        search = Search(
            data=Sample(points=self._all_rows, total=self._total_weight, unit=1.0),
            n_rows=self._narrowing.scan.n_rows,
            row_bytes=self._row_bytes,
            rate=rate_from(self._pilot.points(self._data.scaling), min(len(free.centers), n_rough), key),
            bounds=bounds,
            effort=effort,
            max_iter=settings.max_iter,
            tol=settings.tol,
            key=key,
            track=track,
        )
        release_free_memory()
        solution = search.run(free.centers, clusters)
        order = np.arange(len(free.centers))
        if not isinstance(settings.init, str):  # each of the user's centres keeps its number
            order = successors(free.centers, solution.centers, sparse=self._data.sparse)
        free.finished = True
        free.state = {
            "bounded_centers": solution.centers[order].astype(free.centers.dtype, copy=False),
            "bounded_history": np.array(track.history),
            "prices": solution.prices[order],
            "grain": np.array(solution.grain),
        }
        self._save()

    def _labelling(self, model: Model) -> Centers:
        return self._indexes.get(len(model.centers)) or super()._labelling(model)
