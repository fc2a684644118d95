"""scale, sample, seed, search, refine, lloyd."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import time
from collections.abc import Iterator

import numpy as np

from mskm_dask import _checks as check
from mskm_dask._algorithms import seeding
from mskm_dask._algorithms.lloyd import Rule, lloyd_together
from mskm_dask._algorithms.sample import Sample
from mskm_dask._algorithms.track import Track
from mskm_dask._fit.dense_checkpoint import carry_over
from mskm_dask._fit.given import given_centers
from mskm_dask._fit.narrowing import Narrowing
from mskm_dask._fit.plan import Plan
from mskm_dask._fit.room import check_room, release_free_memory
from mskm_dask._fit.samples import Samples
from mskm_dask._fit.settings import Settings
from mskm_dask._fit.state import Start, State
from mskm_dask._passes.assignment import Clusters, as_distances, assign, lazily_placed, placed
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.scan import scan
from mskm_dask._runtime.points import Points, SourcePoints
from mskm_dask._search.bulk import bulk
from mskm_dask._search.dense.lookahead import EFFORTS
from mskm_dask._search.sparse import sparse_search
from mskm_dask._store.checkpoint import Checkpoint
from mskm_dask._store.place import Place
from mskm_dask._types.dask_arrays import da
from mskm_dask._types.model import ByRow, Model, Preview, Stage
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import Source

_TIME_SHARES = {"search": 0.6, "lloyd": 1.0}  # of max_time; the refining stages may run up to 0.85
_PREVIEW_VALUES = 2**20
_KEPT_LABELS = 2**24  # up to so many, with their distances, are kept from the last pass, where another would be dear


class Observer:
    """Is told of a fit's progress."""

    def stage_began(self, name: str) -> None: ...

    def stepped(self, cost: float) -> None: ...

    def stage_ended(self, stage: Stage) -> None: ...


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
        self.settings, self.observer, self.began = settings, observer, time.monotonic()
        check.enough_rows(settings.ks[-1], source.n_rows, source.name)
        if not (isinstance(settings.init, str) or callable(settings.init)):
            settings.start_centers(settings.init, source.n_features)  # a wrong shape need not wait for a pass
        self.source, self._center_dtype = source, source.result_dtype if settings.scaling == "none" else np.dtype(float)
        check_room(source, sum(k for k, _ in settings.starts), self._center_dtype)
        unscaled = Scaling.identity(source.n_features, settings.metric if settings.scaling == "none" else "euclidean")
        self.data = SourcePoints(source, omit=settings.omit, scaling=scaling or unscaled)
        self.shared: list[Stage] = []
        self._by_row: dict[int, ByRow] = {}  # by k, where a pass has brought them
        plan = Plan.of(settings, source)
        size = plan.pilot_rows
        self._tight = source.sparse or (plan.center_bytes > 0 and not source.in_memory)  # centres may fill the memory
        with self._stage("scale", self.shared):
            if self.data.scaling.metric != settings.metric:  # only the scaling tells which rows have no direction
                scaling = scan(self.data).scaling(settings.scaling, settings.metric)
                self.data = SourcePoints(source, omit=settings.omit, scaling=scaling)
                self.data.passes = 1
            self.data.reserved = plan.center_bytes
            self.data.keep_if_it_fits()
            key = subkey(settings.seed, "pilot")
            found = scan(self.data, fingerprint=fingerprint, key=key, sample_size=size + 1, brief=True)
            check.enough_rows(settings.ks[-1], found.n_rows, source.name)
            self.inits = given_centers(self.data, settings)
            self.narrowing = Narrowing(self.data, found, self.inits.values())
            self.data, self.scan = self.narrowing.points, self.narrowing.scan
        self._shown = found.sample.take(
            slice(min(size, 2000, _PREVIEW_VALUES // (source.row_entries or source.n_features)))
        )
        self.pilot = Sample.first(self.scan.sample, size)
        if scaling is None and not self.data.scaling.unit:
            self.data.rescale(self.scan.scaling(settings.scaling))
        self.scaling = self.data.scaling
        self.plan = Plan.of(settings, self.data.source, self.scan.n_rows)

    @property
    def identity(self) -> str:
        return self._identity(self.scan.checksum)

    def _identity(self, checksum: int) -> str:
        source = self.source
        data = [checksum, source.n_rows, source.n_features, source.result_dtype.name]
        if callable(self.settings.init):  # a function is known by what it gave
            data += [hashlib.sha256(centers.tobytes()).hexdigest() for centers in self.inits.values()]
        return self.settings.identity(*data)

    def run(self, checkpoint: Place | None = None) -> list[Model]:
        """The best model for each k."""
        settings = self.settings
        starts = [Start(k, key, given=bool(self.inits)) for k, key in settings.starts]
        if saved := Checkpoint(checkpoint, self.identity) if checkpoint else None:
            carry_over(saved, self.source, self.narrowing, self._identity)
        self.state = State(starts, saved)
        with self._stage("sample", self.shared) if self.plan.samples else contextlib.nullcontext():
            self.samples = Samples(self.data, self.plan, self.scan, self.pilot)
        for start in starts:
            self._take_over(start)
            for i, name in enumerate(self.plan.searches(start.k)):
                if name not in start.stages and (start.track or self._worth_starting(start)):
                    self._advance(start, name, max(0, i - 1))
        starts = [start for start in starts if start.track]
        finished = list(zip(starts, self._lloyd(starts), strict=True))
        return [
            self._model(*min((pair for pair in finished if pair[0].k == k), key=lambda pair: pair[1].cost))
            for k in settings.ks
        ]

    def by_row(self, model: Model) -> ByRow:
        """In the input's own kind: NumPy, or lazy Dask arrays."""
        if (kept := self._by_row.get(len(model.centers))) is None:
            return lazily_placed(self.data, [self.narrowing.cut(model.centers)], at_once=False)[0]
        return self._lazy(kept, self.data.source.row_chunks) if self.data.source.lazy else kept

    def pending(self, models: list[Model]) -> list[ByRow]:
        """Dask arrays for each model, to be computed at once and together."""
        if self._by_row:
            return [self._lazy(self._by_row[len(model.centers)]) for model in models]
        return lazily_placed(self.data, [self.narrowing.cut(model.centers) for model in models], at_once=True)

    def _lazy(self, kept: ByRow, lengths: tuple[int, ...] | None = None) -> ByRow:
        lengths = lengths or tuple(stop - start for start, stop in self.data.blocks.spans)
        return ByRow(*(da.from_array(values, (lengths,), name=False) for values in kept))

    @contextlib.contextmanager
    def _stage(self, name: str, records: list[Stage]) -> Iterator[Stage]:
        stage, began, passes = Stage(name), time.monotonic(), self.data.passes
        self.observer.stage_began(name)
        with self.data.scheduler.span(name):
            yield stage
        if self._tight:
            release_free_memory()
        stage.seconds, stage.passes = time.monotonic() - began, self.data.passes - passes
        stage.cost = stage.history[-1] if stage.history else None
        records.append(stage)
        self.observer.stage_ended(stage)

    def _deadline(self, name: str) -> float:
        limit = self.settings.max_time
        return math.inf if limit is None else self.began + limit * _TIME_SHARES.get(name, 0.85)

    def _worth_starting(self, start: Start) -> bool:
        """Once time is up, a k that has a start gets no other."""
        others = any(other.track and other.k == start.k for other in self.state.starts)
        return not others or time.monotonic() < self._deadline("search")

    def _take_over(self, start: Start) -> None:
        """0.2.0 had no search in bulk or by labels. Its centres start one, unless it had got as far as Lloyd."""
        if start.given is None and (self.plan.in_bulk(start.k) or self.plan.by_labels):
            start.given = start.track is not None or bool(self.inits)
            if start.track and f"refine-{len(EFFORTS[self.settings.effort]) - 1}" not in start.stages:
                start.stages, start.track = {"seed": start.stages["seed"]}, Track(start.track.centers)

    def _follow(self, track: Track, name: str) -> Track:
        track.deadline, track.on_step = self._deadline(name), functools.partial(self._stepped, track)
        return track

    def _stepped(self, track: Track) -> None:
        if self.data.sparse:
            release_free_memory()
        self.state.save()
        self.observer.stepped(track.cost)

    def _advance(self, start: Start, name: str, level: int) -> None:
        """Run the seeding or a search, on the rows of its level."""
        points = self.samples.points(start.k, level)
        with self._stage(name, []) as stage:
            if start.track is None:
                start.track = self._seed(points, start)
            else:
                self._search(points, start, self._follow(start.track, name), subkey(start.key, name), level)
            stage.history, stage.on_sample = start.track.history, points is not self.samples.all_rows
        start.track.on_step = None  # a cycle, which would hold the search's state until the next collection
        start.stages[name], start.track = stage, Track(start.track.centers)
        self.state.save(now=True)

    def _seed(self, points: Points, start: Start) -> Track:
        k, key = start.k, subkey(start.key, "seed")
        if self.inits:
            given = self.narrowing.cut(self.inits[start.key])
            centers = self.scaling.apply(check.directions("init", given, self.scaling))
        elif self.settings.init == "random":
            centers = seeding.random_rows(self.data if self.plan.in_bulk(k) else points, k, key)[0]
        elif self.plan.in_bulk(k):
            centers = bulk.grow(self.samples.space(k), points, k, self.plan.effort(k), key)
        elif self.plan.by_labels:
            return sparse_search.seed(points, k, self._center_dtype, key)
        else:
            centers = seeding.kmeans_plusplus(points, k, key)[0]
        return Track(centers, [assign(points, centers).cost])

    def _search(self, points: Points, start: Start, track: Track, key: int, level: int) -> None:
        search, k = self.settings.search, start.k
        if self.plan.by_labels:
            work = sparse_search.EFFORTS[self.settings.effort]
            sparse_search.search(points, track, work, search.swap_size, search.n_steps, key)
            return
        if self.plan.repeats(level, k):
            track.record(track.centers, list(start.stages.values())[-1].history[-1])
            return
        if not self.plan.in_bulk(k):
            search = dataclasses.replace(search, n_steps=None) if level else search
            search.run(points, track, key, self.plan.level(level, k))
            return
        if not track.history:
            track.record(track.centers, check.finite_cost(assign(points, track.centers).cost))
        space, effort = self.samples.space(k), self.plan.effort(k)
        bulk.bulk_search(space, track, effort, search.swap_size or 4 * k, key, guarded=bool(start.given))

    def _lloyd(self, starts: list[Start]) -> list[Clusters]:
        tracks = [self._follow(start.track, "lloyd") for start in starts if start.track]
        for track in tracks if self.scaling.kind == "none" else ():  # the cost must be that of the returned centres
            track.centers = track.centers.astype(self._center_dtype, copy=False)
        rules = [self.plan.lloyd_rule(start.k, self.narrowing.mean_variance()) for start in starts]
        with self._stage("lloyd", []) as stage:
            results = lloyd_together(self.samples.all_rows, tracks, rules, self._labelled_from(rules))
            stage.history = min(tracks, key=lambda track: track.cost).history
        self.state.save(now=True)
        for start, track in zip(starts, tracks, strict=True):
            start.stages["lloyd"] = dataclasses.replace(stage, cost=track.cost, history=track.history)
        return results

    def _labelled_from(self, rules: list[Rule]) -> float:
        """The first of Lloyd's passes to bring labels. That saves a pass if it is likely to be the last."""
        plan, in_memory = self.plan, self.data.source.in_memory
        if self.data.sparse and in_memory:
            return 0
        if plan.in_bulk(self.settings.ks[-1]):
            return 0 if self.data.n_rows <= _KEPT_LABELS else math.inf
        if len(rules) > 1 or self.settings.method != "lookahead":
            return math.inf
        return 0 if plan.gathers else rules[0].max_iter if in_memory else math.inf

    def _model(self, start: Start, clusters: Clusters) -> Model:
        source, track = self.source, start.track
        assert track
        exemplars, dtype = clusters.exemplars, source.result_dtype
        if clusters.squares is not None:
            self._by_row[start.k] = ByRow(clusters.labels, as_distances(clusters.squares, self.scaling, dtype))
        elif exemplars is None:  # the rows are in memory
            self._by_row[start.k], exemplars = placed(self.samples.all_rows, track.centers, dtype)
        parameters = self.settings.given | {"n_clusters": start.k, "random_state": self.settings.seed}
        if callable(self.settings.init):
            parameters |= {"init": self.inits[start.key].tolist(), "n_init": 1}
        return Model(
            centers=self.narrowing.spread(track.centers),
            scaling=self.narrowing.spread_scaling(self.scaling),
            cost=check.finite_cost(clusters.cost),
            cluster_weights=clusters.weights.copy(),
            cluster_costs=clusters.costs.copy(),
            n_iter=len(track.history) - 1,
            n_rows=source.n_rows,
            n_omitted=source.n_rows - self.scan.n_rows,
            feature_names=source.feature_names,
            stages=[*self.shared, *start.stages.values()],
            parameters=parameters,
            resumed=self.state.resumed,
            preview=Preview(self._shown.rows.copy(), self._shown.positions.copy()),
            exemplars=exemplars,
            sparse=source.entries is not None,
            feature_dim=source.feature_dim,
        )


def empty_cluster_warning(model: Model) -> str | None:
    found = np.count_nonzero(model.cluster_weights)
    if found == len(model.centers):
        return None
    cause = (
        "Possibly due to duplicate points in X. It has only that many distinct rows."
        if model.cost == 0
        else "Lloyd stopped before it filled the others."
    )
    return f"Number of distinct clusters ({found}) found smaller than n_clusters ({len(model.centers)}). {cause}"
