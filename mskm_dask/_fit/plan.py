"""The searches of a fit, and what they ask for together."""

from typing import Self

from mskm_dask._algorithms.sample import pilot_size
from mskm_dask._bounded.search import driver_bytes
from mskm_dask._fit.settings import Settings
from mskm_dask._search.choice import search_for
from mskm_dask._search.driver_sample import sample_row_bytes
from mskm_dask._search.strategy import Problem, Strategy
from mskm_dask._types.source import Source

BOUNDED_STAGES = ("bounded-search", "balance")  # after Lloyd, unless that has met the bounds


class Plan:
    """It follows from the settings and the data's shape, so it can be made before any row is read."""

    def __init__(self, problem: Problem, bounds_bytes: int = 0) -> None:
        """`bounds_bytes` is the memory that the stages for bounded sizes take on the driver."""
        self.problem = problem
        self.bounds_bytes = bounds_bytes
        ks_by_search: dict[type[Strategy], list[int]] = {}
        for k in problem.ks:
            ks_by_search.setdefault(search_for(problem, k), []).append(k)
        self.strategies = [search(problem, ks) for search, ks in ks_by_search.items()]

    @classmethod
    def of(cls, settings: Settings, source: Source, n_rows: int | None = None) -> Self:
        """`n_rows` leaves out the omitted rows, once those are known."""
        problem = Problem(
            n_rows=n_rows or source.n_rows,
            n_features=source.n_features,
            itemsize=source.dtype.itemsize,
            row_entries=source.row_entries,
            in_memory=source.in_memory,
            ks=settings.ks,
            n_starts=len(settings.starts),
            options=settings.search,
            effort=settings.effort,
            sample_size=settings.sample_size,
            tol=settings.tol,
            metric=settings.metric,
            scaling=settings.scaling,
            approximate=settings.approximate,
        )
        if not settings.bounded:
            return cls(problem)
        return cls(problem, driver_bytes(settings.ks[-1], source.n_rows, source.row_bytes(source.kept_dtype)))

    def strategy(self, k: int) -> Strategy:
        return next(strategy for strategy in self.strategies if k in strategy.ks)

    @property
    def leading(self) -> Strategy:
        """The search for the largest k. It settles where the rows are during the last stage."""
        return self.strategy(self.problem.ks[-1])

    @property
    def takes_sample(self) -> bool:
        return any(strategy.takes_sample for strategy in self.strategies)

    @property
    def pilot_rows(self) -> int:
        centers = max(strategy.pilot_centers for strategy in self.strategies)
        return pilot_size(centers, self.problem.row_entries or self.problem.n_features)

    def rows(self, k: int) -> list[int]:
        """The sizes of the samples that are searched for k centres."""
        return self.strategy(k).sample_rows(k)

    @property
    def sample_bytes(self) -> int:
        if not self.takes_sample:
            return 0
        return max(self.rows(self.problem.ks[-1])) * sample_row_bytes(self.problem)

    @property
    def center_bytes(self) -> int:
        """The memory that must stay free of rows."""
        return max(strategy.reserved_bytes for strategy in self.strategies)

    @property
    def stage_names(self) -> list[str]:
        """For the smallest k."""
        names = ["scale"]
        if self.takes_sample:
            names.append("sample")
        return [*names, "seed", *self.strategies[0].stage_names, "lloyd"]
