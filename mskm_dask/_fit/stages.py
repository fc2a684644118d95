"""The stage sequence of a fit: scale, sample, seed, the stages of its search, and Lloyd."""

import contextlib
import dataclasses
import functools
import hashlib
import logging
from collections.abc import Iterator

from mskm_dask import _checks as check
from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.numbering import successors
from mskm_dask._algorithms.track import Track
from mskm_dask._fit import old_checkpoints
from mskm_dask._fit.approximate import ApproximateLloyd, slow_labels_hint
from mskm_dask._fit.bounded_stage import BoundedLloyd
from mskm_dask._fit.last_stage import LastStage, Lloyd
from mskm_dask._fit.memory import check_center_memory
from mskm_dask._fit.plan import Plan
from mskm_dask._fit.progress import Observer, Progress
from mskm_dask._fit.scanning import center_dtype, scan_stage
from mskm_dask._fit.settings import Settings, json_value
from mskm_dask._fit.state import Start, State
from mskm_dask._passes.assignment import Clusters
from mskm_dask._passes.draws import subkey
from mskm_dask._runtime.memory import release_free_memory
from mskm_dask._search.strategy import SearchStage
from mskm_dask._store.checkpoint import Checkpoint
from mskm_dask._store.place import Place
from mskm_dask._types import Array
from mskm_dask._types.model import ByRow, Model, Preview, Stage
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import Source

_MOST_VARIANCE = 1000  # over that within the clusters


class Fit:
    """One or more values of k, each from `n_init` starts, sharing the scan, the sample and Lloyd's passes."""

    def __init__(
        self,
        source: Source,
        settings: Settings,
        observer: Observer,
        *,
        fingerprint: bool,
        scaling: Scaling | None = None,
    ) -> None:
        """Runs the first stage, after which `identity` tells these data and settings from all others.

        A `scaling` takes the place of the one that the settings would find.
        """
        settings = settings.for_features(source.feature_names)
        self.source = source
        self.settings = settings
        self._progress = Progress(observer, settings.max_time)
        _refuse_early(source, settings)
        self.scanned = scan_stage(source, settings, self._progress, fingerprint=fingerprint, scaling=scaling)
        self.narrowing = self.scanned.narrowing
        self.data = self.scanned.rows.points
        self.plan = Plan.of(settings, self.data.source, self.narrowing.scan.n_rows)
        for k in settings.ks:  # with weights or omitted rows, only now is it known whether the bounds can be met
            settings.bounds(k, self.narrowing.scan.n_rows, self.scanned.rows.columns.weight)
        self._shared_stages = [self.scanned.stage]
        self._free_memory()

    def run(self, checkpoint: Place | None = None) -> list[Model]:
        """Run the other stages, and give the best model for each k."""
        hint = slow_labels_hint(self.settings, self.plan)
        if hint:
            logging.getLogger("mskm_dask").warning(hint)
        self._state = self._resume(checkpoint)
        self._sample()
        for start in self._state.starts:
            if start.track is None and self._worth_starting(start):
                self._seed(start)
            if start.track is not None:
                self._search(start)
        for strategy in self.plan.strategies:
            strategy.drop_sample()
        self._free_memory()
        finished = self._lloyd([start for start in self._state.starts if start.track])
        return [self._best_model(k, finished) for k in self.settings.ks]

    @property
    def identity(self) -> str:
        """A hash of the data and the settings."""
        return self._identity(self.narrowing.scan.checksum)

    def by_row(self, model: Model) -> ByRow:
        """A model's labels and distances in the input's own kind: NumPy, or lazy Dask arrays."""
        return self._last_stage.by_row(model)

    def pending(self, models: list[Model]) -> list[ByRow]:
        """The labels and distances of each model as Dask arrays, to be computed at once and together."""
        return self._last_stage.pending(models)

    def _resume(self, folder: Place | None) -> State:
        """The starts, each as far as a checkpoint has it."""
        centers_given = bool(self.scanned.given_centers)
        starts = [Start(k=k, key=key, centers_given=centers_given) for k, key in self.settings.starts]
        if folder is None:
            return State(starts, None)
        checkpoint = Checkpoint(folder, self.identity)
        old_checkpoints.adopt_if_made_dense(checkpoint, self.source, self.narrowing, self._identity)
        state = State(starts, checkpoint)
        for start in starts:
            old_checkpoints.restart_if_search_is_new(start, self.plan, centers_given=centers_given)
            old_checkpoints.restart_if_sweeping(start)
        return state

    def _sample(self) -> None:
        key = subkey(self.settings.seed, "sample")
        with contextlib.ExitStack() as stack:
            if self.plan.takes_sample:
                self._shared_stages.append(stack.enter_context(self._stage("sample")))
            for strategy in self.plan.strategies:
                strategy.draw_sample(self.scanned.rows, key)

    def _worth_starting(self, start: Start) -> bool:
        """Once time is up, a k that has a start gets no other."""
        has_another = any(other.track and other.k == start.k for other in self._state.starts)
        return not (has_another and self._progress.is_past("search"))

    def _seed(self, start: Start) -> None:
        strategy = self.plan.strategy(start.k)
        key = subkey(start.key, "seed")
        with self._stage_of(start, "seed", 0):
            if self.scanned.given_centers:
                start.track = strategy.start_at(self._first_centers(start))
            elif self.settings.init == "random":
                start.track = strategy.seed_randomly(start.k, key)
            else:
                start.track = strategy.seed(start.k, key)

    def _search(self, start: Start) -> None:
        """Run those stages of the start's search that it has not finished."""
        strategy = self.plan.strategy(start.k)
        for index, name in enumerate(strategy.stage_names):
            if name in start.stages:
                continue
            stage = SearchStage(
                index=index,
                key=subkey(start.key, name),
                centers_given=bool(start.centers_given),
                previous_cost=start.last_cost,
            )
            with self._stage_of(start, name, index):
                strategy.run_stage(self._watched_track(start, name), stage)
                if name == strategy.stage_names[-1] and self.scanned.given_centers:
                    self._keep_numbers(start)

    def _first_centers(self, start: Start) -> Array:
        """Those that the user gave, scaled."""
        scaling = self.data.scaling
        centers = self.narrowing.cut(self.scanned.given_centers[start.key])
        return scaling.apply(check.directions("init", centers, scaling))

    def _keep_numbers(self, start: Start) -> None:
        """Swaps reorder the centres. Give each the number of the first centre that it succeeds, which Lloyd keeps."""
        assert start.track
        order = successors(self._first_centers(start), start.track.centers, sparse=self.data.sparse)
        start.track.centers = start.track.centers[order]

    def _lloyd(self, starts: list[Start]) -> list[tuple[Start, Clusters]]:
        tracks = [self._watched_track(start, "lloyd") for start in starts]
        if self.data.scaling.kind == "none":  # the cost must be that of the centres that the user gets
            for track in tracks:
                track.centers = track.centers.astype(self.scanned.rows.center_dtype, copy=False)
        rules = [self._lloyd_rule(start) for start in starts]
        self._last_stage = self._choose_last_stage()
        with self._stage("lloyd") as stage:
            clusters = self._last_stage.run(tracks, rules, self.plan.leading.first_labelled_pass(rules[-1]))
            stage.history = min(tracks, key=lambda track: track.cost).history
        self._state.save(now=True)
        for start, track in zip(starts, tracks, strict=True):
            start.stages["lloyd"] = dataclasses.replace(stage, cost=track.cost, history=track.history)
        return list(zip(starts, clusters, strict=True))

    def _lloyd_rule(self, start: Start) -> Rule:
        """As in scikit-learn, `tol` counts in variances. After a search, one that extreme rows make is not believed."""
        strategy = self.plan.strategy(start.k)
        variance = self.narrowing.mean_variance()
        if strategy.stage_names:
            within_clusters = start.last_cost / self.scanned.rows.columns.weight / self.source.n_features
            variance = min(variance, _MOST_VARIANCE * within_clusters)
        plain = Rule(max_iter=self.settings.max_iter, min_shift=self.settings.tol * variance)
        return strategy.lloyd_rule(start.k, plain)

    def _choose_last_stage(self) -> LastStage:
        if self.settings.bounded:
            save = functools.partial(self._state.save, now=True)
            return BoundedLloyd(self.scanned, self.plan.leading.all_rows, self.settings, self._progress, save)
        if self.settings.approximate:
            return ApproximateLloyd(self.narrowing, self.plan.leading.all_rows, subkey(self.settings.seed, "agreement"))
        return Lloyd(self.narrowing, self.plan.leading.all_rows)

    def _best_model(self, k: int, finished: list[tuple[Start, Clusters]]) -> Model:
        start, clusters = min((pair for pair in finished if pair[0].k == k), key=lambda pair: pair[1].cost)
        assert start.track
        source = self.source
        parameters = self.settings.parameters | {"n_clusters": k, "random_state": self.settings.seed}
        if callable(self.settings.init):
            parameters |= {"init": json_value(self.scanned.given_centers[start.key]), "n_init": 1}
        model = Model(
            centers=self.narrowing.spread(start.track.centers),
            scaling=self.narrowing.spread_scaling(self.data.scaling),
            cost=check.finite_cost(clusters.cost),
            cluster_weights=clusters.weights.copy(),
            cluster_costs=clusters.costs.copy(),
            n_iter=len(start.track.history) - 1,
            n_rows=source.n_rows,
            n_omitted=source.n_rows - self.narrowing.scan.n_rows,
            feature_names=source.feature_names,
            stages=[*self._shared_stages, *start.stages.values()],
            parameters=parameters,
            resumed=self._state.resumed,
            preview=Preview(*(values.copy() for values in self.scanned.preview)),
            sparse=source.entries is not None,
            feature_dim=source.feature_dim,
        )
        return self._last_stage.finish(model, clusters)

    def _identity(self, checksum: int) -> str:
        source = self.source
        data = [checksum, source.n_rows, source.n_features, source.result_dtype.name]
        if callable(self.settings.init):  # a function is known by what it gave
            data += [hashlib.sha256(centers.tobytes()).hexdigest() for centers in self.scanned.given_centers.values()]
        return self.settings.identity(*data)

    @contextlib.contextmanager
    def _stage(self, name: str, k: int | None = None) -> Iterator[Stage]:
        with self._progress.stage(name, self.data, k) as stage:
            yield stage
            self._free_memory()

    @contextlib.contextmanager
    def _stage_of(self, start: Start, name: str, index: int) -> Iterator[None]:
        """A stage of one start. At its end the start has a new track from the last centres, and is saved."""
        with self._stage(name, start.k) as stage:
            yield
            assert start.track
            stage.history = start.track.history
            stage.on_sample = self.plan.strategy(start.k).on_sample(start.k, index)
        start.track.on_step = None  # a cycle, which would hold the search's state until the next collection
        start.stages[name] = stage
        seeding_state = start.track.state if name == "seed" else {}  # a search may go on from more than centres
        start.track = Track(start.track.centers, state=seeding_state)
        self._state.save(now=True)

    def _watched_track(self, start: Start, stage_name: str) -> Track:
        """The start's track, with the stage's deadline. Each of its steps is reported and saved."""
        assert start.track
        start.track.deadline = self._progress.deadline(stage_name)
        start.track.on_step = functools.partial(self._stepped, start.track)
        return start.track

    def _stepped(self, track: Track) -> None:
        if self.data.sparse:
            release_free_memory()
        self._state.save()
        self._progress.observer.stepped(track.cost)

    def _free_memory(self) -> None:
        """Only where the centres may fill the memory, since it takes time."""
        if self.source.sparse or (self.plan.center_bytes > 0 and not self.source.in_memory):
            release_free_memory()


def _refuse_early(source: Source, settings: Settings) -> None:
    """Raise the errors that need not wait for a pass."""
    check.enough_rows(settings.ks[-1], source.n_rows, source.name)
    settings.check_bounds(source)
    if settings.init_is_array:
        settings.start_centers(settings.init, source.n_features)
    n_centers = sum(k for k, _ in settings.starts)
    check_center_memory(source, n_centers, center_dtype(source, settings), Plan.of(settings, source).center_bytes)
