"""scale, sample, seed, search, refine, lloyd."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mskm_dask import _checks as check
from mskm_dask._algorithms import seeding
from mskm_dask._algorithms.lloyd import Rule, lloyd_together
from mskm_dask._algorithms.lookahead import MOMENTUM
from mskm_dask._algorithms.sample import Sample, draw_sample, pilot_size
from mskm_dask._algorithms.track import Track
from mskm_dask._fit.plan import Plan
from mskm_dask._fit.settings import Settings
from mskm_dask._fit.state import Start, State
from mskm_dask._passes.assignment import Clusters, assign, label_columns, labels
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Points, SourcePoints
from mskm_dask._passes.scan import scan
from mskm_dask._store.checkpoint import Checkpoint
from mskm_dask._types.model import Model, Stage
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import Source

_TIME_SHARES = {"search": 0.6, "lloyd": 1.0}  # of max_time; the refining stages may run up to 0.85
_LAST_ITERATIONS = {"low": 1, "normal": 3, "high": 6}  # on all rows, after a sample that suffices
_GAIN_OVER_PROMISE = 3  # about, for a Lloyd step with momentum
_PREVIEW_VALUES = 2**20


class Observer:
    """Is told of a fit's progress."""

    def stage_began(self, name: str) -> None: ...

    def stepped(self, cost: float) -> None: ...

    def stage_ended(self, stage: Stage) -> None: ...


class Fit:
    """One or more values of k, each from `n_init` starts, sharing the scan, the sample and Lloyd's passes."""

    def __init__(self, source: Source, settings: Settings, observer: Observer, *, fingerprint: bool) -> None:
        """Runs the first stage, after which `identity` tells these data and settings from all others."""
        self.settings, self.observer, self.began = settings, observer, time.monotonic()
        check.enough_rows(settings.ks[-1], source.n_rows, source.name)
        self.init = settings.start_centers(source.n_features)
        unscaled = Scaling.identity(source.n_features, settings.metric if settings.scaling == "none" else "euclidean")
        self.data = SourcePoints(source, omit=settings.omit, scaling=unscaled)
        self.shared: list[Stage] = []
        self.sample: Sample | None = None
        size = pilot_size(settings.ks[-1], source.n_features)
        with self._stage("scale", self.shared):
            if unscaled.metric != settings.metric:  # only the scaling tells which rows have no direction
                scaling = scan(self.data).scaling(settings.scaling, settings.metric)
                self.data = SourcePoints(source, omit=settings.omit, scaling=scaling)
                self.data.passes = 1
            self.data.keep_if_it_fits()
            self.scan = scan(
                self.data, fingerprint=fingerprint, key=subkey(settings.seed, "pilot"), sample_size=size + 1
            )
        check.enough_rows(settings.ks[-1], self.scan.n_rows, source.name)
        self.pilot = Sample.first(self.scan.sample, size)
        if not self.data.scaling.unit:
            self.data.rescale(self.scan.scaling(settings.scaling))
        self.scaling = self.data.scaling
        self.all_rows: Points = self.data
        self.plan = Plan(settings, self.scan.n_rows, source.n_features, source.dtype.itemsize)

    @property
    def identity(self) -> str:
        source = self.data.source
        return self.settings.identity(self.scan.checksum, source.n_rows, source.n_features, source.result_dtype.name)

    def run(self, checkpoint: Path | None = None) -> list[Model]:
        """The best model for each k."""
        settings = self.settings
        n_init = settings.n_init if self.init is None else 1
        starts = [Start(k, subkey(settings.seed, k, i)) for k in settings.ks for i in range(n_init)]
        self.state = State(starts, Checkpoint(checkpoint, self.identity) if checkpoint else None)
        if self.plan.samples:
            with self._stage("sample", self.shared):
                self._draw_sample()
        names = self.plan.stage_names[len(self.shared) : -1]
        for start in starts:
            for i, name in enumerate(names):
                if name not in start.stages and (start.track or self._worth_starting(start)):
                    self._advance(start, name, max(0, i - 1))
        starts = [start for start in starts if start.track]
        finished = list(zip(starts, self._lloyd(starts), strict=True))
        return [
            self._model(*min((pair for pair in finished if pair[0].k == k), key=lambda pair: pair[1].cost))
            for k in settings.ks
        ]

    def labels(self, model: Model) -> Any:
        """In the input's own kind: NumPy, or a lazy Dask array."""
        return labels(self.data, model.centers)

    def label_columns(self, models: list[Model]) -> Any:
        """A Dask array with a column for each model, to be computed at once."""
        return label_columns(self.data, [model.centers for model in models])

    @contextlib.contextmanager
    def _stage(self, name: str, records: list[Stage]) -> Iterator[Stage]:
        stage, began, passes = Stage(name), time.monotonic(), self.data.passes
        self.observer.stage_began(name)
        with self.data.scheduler.span(name):
            yield stage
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

    def _draw_sample(self) -> None:
        if self.plan.gathers:
            self.all_rows = self.data.gathered()
        if sizes := self.plan.sample_sizes:
            key = subkey(self.settings.seed, "sample")
            self.sample = draw_sample(self.all_rows, self.pilot, self.settings.ks[-1], sizes[0], sizes[-1], key)

    def _follow(self, track: Track, name: str) -> Track:
        track.deadline, track.on_step = self._deadline(name), functools.partial(self._stepped, track)
        return track

    def _stepped(self, track: Track) -> None:
        self.state.save()
        self.observer.stepped(track.cost)

    def _advance(self, start: Start, name: str, level: int) -> None:
        """Run the seeding or a search, on the rows of its level."""
        size, points, records = self.plan.rows(start.k)[level], self.all_rows, list[Stage]()
        if self.sample is not None and size < self.plan.n_rows:
            points = self.sample.prefix(size).points(self.scaling)
        with self._stage(name, records) as stage:
            if start.track is None:
                start.track = self._seed(points, start)
            else:
                search = self.settings.search
                search = dataclasses.replace(search, n_steps=None) if level else search
                search.run(
                    points, self._follow(start.track, name), subkey(start.key, name), self.plan.level(level, start.k)
                )
            stage.history, stage.on_sample = start.track.history, points is not self.all_rows
        start.stages[name], start.track = stage, Track(start.track.centers)
        self.state.save(now=True)

    def _seed(self, points: Points, start: Start) -> Track:
        if self.init is not None:
            centers = self.scaling.apply(check.directions("init", self.init, self.scaling))
        else:
            method = seeding.random_rows if self.settings.init == "random" else seeding.kmeans_plusplus
            centers = method(points, start.k, subkey(start.key, "seed"))[0]
        return Track(centers, [assign(points, centers).cost])

    def _rule(self) -> Rule:
        settings = self.settings
        rule = Rule(settings.max_iter, min_shift=settings.tol * self.scan.mean_variance(self.scaling))
        if settings.search.method != "lookahead":
            return rule
        if self.plan.sample_suffices and settings.tol >= 1e-4:
            rule = dataclasses.replace(rule, max_iter=min(settings.max_iter, _LAST_ITERATIONS[settings.effort]))
        # Look-ahead has left little to gain, and a pass may be a read of all the data.
        rule = dataclasses.replace(rule, min_gain=settings.tol)
        if self.plan.gathers:
            return rule
        min_promise = 0 if settings.effort == "high" else settings.tol / _GAIN_OVER_PROMISE
        return dataclasses.replace(rule, min_promise=min_promise, momentum=MOMENTUM)

    def _lloyd(self, starts: list[Start]) -> list[Clusters]:
        tracks = [self._follow(start.track, "lloyd") for start in starts if start.track]
        for track in tracks if self.scaling.kind == "none" else ():  # the cost must be that of the returned centres
            track.centers = track.centers.astype(self.data.source.result_dtype)
        with self._stage("lloyd", []) as stage:
            results = lloyd_together(self.all_rows, tracks, self._rule())
            stage.history = min(tracks, key=lambda track: track.cost).history
        self.state.save(now=True)
        for start, track in zip(starts, tracks, strict=True):
            start.stages["lloyd"] = dataclasses.replace(stage, cost=track.cost, history=track.history)
        return results

    def _model(self, start: Start, clusters: Clusters) -> Model:
        source, track = self.data.source, start.track
        assert track
        return Model(
            centers=track.centers,
            scaling=self.scaling,
            cost=check.finite_cost(clusters.cost),
            cluster_weights=clusters.weights.copy(),
            cluster_costs=clusters.costs.copy(),
            n_iter=len(track.history) - 1,
            n_rows=source.n_rows,
            n_omitted=source.n_rows - self.scan.n_rows,
            feature_names=source.feature_names,
            stages=[*self.shared, *start.stages.values()],
            parameters=self.settings.given | {"n_clusters": start.k, "random_state": self.settings.seed},
            resumed=self.state.resumed,
            preview=self.scaling.apply(self.pilot.drawn.rows[: min(2000, _PREVIEW_VALUES // source.n_features)]),
        )


def empty_cluster_warning(model: Model) -> str | None:
    found = np.count_nonzero(model.cluster_weights)
    if found == len(model.centers):
        return None
    cause = (
        "The data has only that many distinct rows."
        if model.cost == 0
        else "Lloyd stopped before it filled the others."
    )
    return f"Number of distinct clusters ({found}) found smaller than n_clusters ({len(model.centers)}). {cause}"
