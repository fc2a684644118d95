"""The paper's searches as it gives them: a number of steps on all rows, then plain Lloyd."""

import math

from mskm_dask._algorithms.track import Track
from mskm_dask._checks import finite_cost
from mskm_dask._passes.assignment import assign
from mskm_dask._passes.points import Points
from mskm_dask._search.driver_sample import DriverSampleStrategy, SampleSize
from mskm_dask._search.options import SearchOptions
from mskm_dask._search.paper import multiswap
from mskm_dask._search.paper.approx_centers import approx_centers
from mskm_dask._search.strategy import SearchStage
from mskm_dask._types import Array

_STEPS = 50
_SAMPLE_SIZES = {
    "low": SampleSize(rows_per_cluster=256),
    "normal": SampleSize(rows_per_cluster=768, share=1 / 4),
    "high": SampleSize(rows_per_cluster=2048, share=1 / 3),
}


def _swap_size(options: SearchOptions, k: int) -> int:
    """The paper's p."""
    if options.swap_size is not None:
        return options.swap_size
    if options.method == "greedy":
        return 7
    if options.method == "approx-centers":
        return min(math.ceil(1 / options.epsilon), 10)
    if k <= 100:
        return 3
    if k <= 1000:
        return 2
    return 1


def check_exhaustive(options: SearchOptions, k: int) -> None:
    """Raise an error if an exhaustive search would have too many subsets to try."""
    multiswap.check_exhaustive(k, _swap_size(options, k))


def local_search(points: Points, track: Track, options: SearchOptions, key: int) -> None:
    """Improve the track's centres on these points, by the method that the options name."""
    if not track.history:
        track.record(track.centers, finite_cost(assign(points, track.centers).cost))
    p = _swap_size(options, len(track.centers))
    n_steps = _STEPS if options.n_steps is None else options.n_steps
    if options.method == "approx-centers":
        approx_centers(points, track, p, n_steps, options.epsilon, options.max_candidates, key)
    elif options.method == "greedy":
        multiswap.multiswap(points, track, multiswap.remove_greedily, p, n_steps, key)
    else:
        multiswap.multiswap(points, track, multiswap.remove_best, p, n_steps, key)


class PaperStrategy(DriverSampleStrategy):
    @property
    def takes_sample(self) -> bool:
        """Only on request, or for several values of k."""
        if self.problem.sample_size == "auto":
            return len(self.problem.ks) > 1
        return super().takes_sample

    @property
    def sample_sizes(self) -> list[SampleSize]:
        return [_SAMPLE_SIZES[self.problem.effort]]

    def run_stage(self, track: Track, stage: SearchStage) -> None:
        local_search(self.points(len(track.centers), 0), track, self.problem.options, stage.key)


class SeedingOnly(PaperStrategy):
    """The paper's baseline, and scikit-learn's algorithm: Lloyd follows the seeding."""

    @property
    def stage_names(self) -> list[str]:
        return []

    def start_at(self, centers: Array) -> Track:
        if self.problem.approximate:  # the cost would take the exact pass that approximate labels are to save
            return Track(centers)
        return super().start_at(centers)
