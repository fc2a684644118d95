"""What each experiment measures. A trial is one curve of costs, from one k-means++ seeding."""

import itertools
import time
from collections.abc import Iterator
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from mskm_dask._api import (
    DEFAULTS,
    Points,
    Rule,
    SearchOptions,
    Track,
    assign,
    deadline_after,
    earliest,
    kmeans_plusplus,
    lloyd,
    local_search,
    subkey,
    weight_rate,
)
from pipelines.config import Compute, Count, Data, K, PathText, Scaling, Section, Whole, listed

_SEEDING = "k-means++"
Named = Annotated[Data, BeforeValidator(lambda value: {"dataset": value} if isinstance(value, str) else value)]
_SOME = BeforeValidator(listed), Field(min_length=1, max_length=100)


class ExperimentConfig(Section):
    experiment: Literal["exhaustive", "swap-size", "lloyd", "deadline"]
    datasets: Annotated[list[Named], *_SOME]
    scaling: Scaling = "minmax"
    n_clusters: Annotated[list[K], *_SOME] = [25]
    swap_sizes: Annotated[list[Count], *_SOME] = [1, 4, 7, 10]
    fractions: Annotated[list[Annotated[float, Field(gt=0, le=1)]], *_SOME] = [1.0]
    n_steps: Count = 50
    lloyd_iterations: Count = 10
    deadlines: Count = 20
    n_seeds: Annotated[Count, Field(le=1000)] = 5
    seed: Whole = 0
    compute: Compute = Compute()
    output: PathText

    @property
    def axis(self) -> str:
        """What a curve runs along."""
        return {"lloyd": "iteration", "deadline": "deadline"}.get(self.experiment, "step")


class Trial(NamedTuple):
    fraction: float
    k: int
    method: str
    p: int
    seed: int

    @property
    def variant(self) -> str:
        return _SEEDING if self.method == _SEEDING else f"{self.method} p={self.p}"

    def search(self, n_steps: int) -> SearchOptions:
        return SearchOptions.checked(
            method=self.method,
            swap_size=self.p,
            n_steps=n_steps,
            epsilon=DEFAULTS["epsilon"],
            max_candidates=DEFAULTS["max_candidates"],
        )


def trials(config: ExperimentConfig) -> Iterator[Trial]:
    methods = ["greedy", "exhaustive"] if config.experiment == "exhaustive" else ["greedy"]
    variants = [(_SEEDING, 0)] * (config.experiment == "lloyd") + list(itertools.product(methods, config.swap_sizes))
    seeds = range(config.seed, config.seed + config.n_seeds)
    for fraction, k, (method, p), seed in itertools.product(config.fractions, config.n_clusters, variants, seeds):
        if p < k:  # the paper leaves out p = k
            yield Trial(fraction, k, method, p, seed)


def _subset(points: Points, fraction: float, k: int) -> Points:
    if fraction == 1:
        return points
    drawn = earliest(points, weight_rate, subkey(0, "subset"), max(k, round(fraction * points.n_rows)))
    return Points.of_rows(drawn.rows, np.ones(len(drawn.rows)), points.scaling)


def _timed_lloyd(points: Points, track: Track, iterations: int) -> float:
    """Seconds for each iteration."""
    began, passes = time.perf_counter(), points.passes
    lloyd(points, track, Rule(iterations))
    return (time.perf_counter() - began) / (points.passes - passes)


def measure(config: ExperimentConfig, points: Points, trial: Trial) -> dict[str, Any]:
    points = _subset(points, trial.fraction, trial.k)
    seeds = kmeans_plusplus(points, trial.k, subkey(trial.seed, "seed"))[0]
    track, ends = Track(seeds, [assign(points, seeds).cost]), list[float]()
    lloyd_seconds = _timed_lloyd(points, Track(seeds), config.lloyd_iterations)
    if trial.method != _SEEDING:
        key = subkey(trial.seed, "search")
        local_search(points, Track(seeds), trial.search(1), key)  # warm, so that no compiling is timed
        timed = config.experiment == "deadline"
        track.deadline = deadline_after(config.deadlines * lloyd_seconds if timed else None)
        began = time.perf_counter()
        track.on_step = lambda: ends.append(time.perf_counter() - began)
        local_search(points, track, trial.search(10**9 if timed else config.n_steps), key)
    costs = track.history
    if config.experiment == "lloyd":
        after = Track(track.centers)
        lloyd(points, after, Rule(config.lloyd_iterations))
        costs = after.history + [after.cost] * (config.lloyd_iterations + 1 - len(after.history))
    elif config.experiment == "deadline":  # only steps that had ended by a deadline count for it
        costs = [costs[i] for i in np.searchsorted(ends, lloyd_seconds * np.arange(config.deadlines + 1), "right")]
    step_seconds = ends[-1] / len(ends) if ends else None
    return {
        "cost": costs,
        "seeding_cost": track.history[0],
        "step_seconds": step_seconds,
        "lloyd_seconds": lloyd_seconds,
    }
