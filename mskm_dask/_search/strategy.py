"""What a fit asks of a search: the sample that it wants, its stages, and its rule for Lloyd."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._algorithms import seeding
from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.sample import Sample
from mskm_dask._algorithms.track import Track
from mskm_dask._passes.assignment import assign
from mskm_dask._passes.points import Points, SourcePoints
from mskm_dask._passes.scan import ColumnStats
from mskm_dask._search.options import SearchOptions
from mskm_dask._types import Array

NEVER = math.inf  # as the number of a pass
_DEFAULT_TOL = 1e-4
_GAIN_OVER_PROMISE = 3  # about, for a Lloyd step with momentum


@dataclass(frozen=True, kw_only=True)
class Problem:
    """All that a search is chosen and planned from. No result may depend on `in_memory`."""

    n_rows: int  # without those omitted
    n_features: int
    itemsize: int
    row_entries: int | None  # of a sparse row, on average; None for dense rows
    in_memory: bool
    ks: tuple[int, ...]  # of the whole fit, in order
    n_starts: int  # over all of those
    options: SearchOptions
    effort: str
    sample_size: int | str | None
    tol: float
    metric: str
    scaling: str
    approximate: bool = False  # whether the labels are

    @property
    def sparse(self) -> bool:
        return self.row_entries is not None

    @property
    def wants_convergence(self) -> bool:
        """Whether the user has lowered `tol`, so that Lloyd must not be cut short."""
        return self.tol < _DEFAULT_TOL


@dataclass(frozen=True, kw_only=True)
class ScannedRows:
    """The data, and what its first pass has found."""

    points: SourcePoints
    columns: ColumnStats  # weighted, in the data's own units
    pilot: Sample  # a few rows, drawn by weight
    center_dtype: np.dtype[Any]  # of the centres that the user gets


@dataclass(frozen=True, kw_only=True)
class SearchStage:
    """One of a search's stages, for one start."""

    index: int  # in `Strategy.stage_names`
    key: int  # for its random draws
    centers_given: bool  # whether the first centres are the user's, so that the result must not be dearer
    previous_cost: float  # at the end of the stage before


class Strategy(ABC):
    """One search, for the values of k in a fit that it was chosen for. They share its sample.

    A fit calls `draw_sample` once, and then for each start one way of seeding and `run_stage` for each stage.
    The other members are plans, which need no data.
    """

    all_rows: Points  # set by `draw_sample`: the data, or a copy of it that is quicker to pass over

    def __init__(self, problem: Problem, ks: list[int]) -> None:
        self.problem = problem
        self.ks = ks

    # The sample

    @property
    def takes_sample(self) -> bool:
        """Whether the fit has a stage called "sample"."""
        return True

    @property
    @abstractmethod
    def pilot_centers(self) -> int:
        """The number of centres that the pilot sample must be large enough to place."""

    @abstractmethod
    def sample_rows(self, k: int) -> list[int]:
        """The sizes of the samples that are searched, in order."""

    @property
    def reserved_bytes(self) -> int:
        """The memory that the search takes beside the rows, if that is much."""
        return 0

    @abstractmethod
    def draw_sample(self, data: ScannedRows, key: int) -> None:
        """Draw the sample and keep it."""

    @abstractmethod
    def drop_sample(self) -> None:
        """Let go of the sample, once all starts have been searched. `all_rows` stays."""

    @abstractmethod
    def points(self, k: int, stage: int) -> Points:
        """The rows that the costs of a stage are measured on. Seeding counts as stage 0."""

    def on_sample(self, k: int, stage: int) -> bool:
        """Whether the costs of a stage are estimates."""
        return True

    # The stages

    def seed(self, k: int, key: int) -> Track:
        """The first centres for init="k-means++"."""
        centers, _ = seeding.kmeans_plusplus(self.points(k, 0), k, key)
        return self.start_at(centers)

    def seed_randomly(self, k: int, key: int) -> Track:
        """The first centres for init="random"."""
        centers, _ = seeding.random_rows(self.points(k, 0), k, key)
        return self.start_at(centers)

    def start_at(self, centers: Array) -> Track:
        """A track that begins with these scaled centres and their cost."""
        cost = assign(self.points(len(centers), 0), centers).cost
        return Track(centers, [cost])

    @property
    def stage_names(self) -> list[str]:
        """The stages between seeding and Lloyd. Checkpoints and random keys go by these names."""
        return ["search"]

    @abstractmethod
    def run_stage(self, track: Track, stage: SearchStage) -> None:
        """Improve the track's centres. It may come from a checkpoint, in the middle of the stage."""

    # Lloyd

    def lloyd_rule(self, k: int, plain: Rule) -> Rule:
        """When the last stage stops. `plain` is scikit-learn's rule for the user's `max_iter` and `tol`."""
        return plain

    def first_labelled_pass(self, rule: Rule) -> float:
        """The first of Lloyd's passes to bring labels. That saves a pass, if it is likely to be the last."""
        return NEVER


def stopping_early(rule: Rule, problem: Problem) -> Rule:
    """Lloyd's rule after a look-ahead search, which leaves little to gain, while a pass may read all the data."""
    rule = dataclasses.replace(rule, min_gain=problem.tol)
    if problem.effort == "high":
        return rule
    return dataclasses.replace(rule, min_promise=problem.tol / _GAIN_OVER_PROMISE)
