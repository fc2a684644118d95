"""The checked settings of a fit, and the plan that follows from them and the data's shape."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mskm_dask import _checks as check
from mskm_dask._algorithms.lookahead import EFFORTS, Level
from mskm_dask._algorithms.search import METHODS, Search
from mskm_dask._errors import InputError
from mskm_dask._types import Array

DEFAULTS: dict[str, Any] = {
    "method": "lookahead",
    "effort": "normal",
    "swap_size": "auto",
    "n_steps": "auto",
    "sample_size": "auto",
    "init": "k-means++",
    "n_init": 1,
    "max_iter": 300,
    "tol": 1e-4,
    "max_time": None,
    "scaling": None,
    "nan_policy": "raise",
    "epsilon": 0.5,
    "max_candidates": 2048,
    "feature_dim": None,
}
MAX_CHOICES = 200
# Fixed, and not a share of the memory limit, so that a laptop and a cluster draw the same sample.
_SAMPLE_BYTES = 64 * 2**20
_CHEAP_WORK = 5e8  # steps × rows × k × d that take a fraction of a second


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist() if isinstance(value, np.generic) or np.ndim(value) else value


@dataclass(frozen=True)
class Settings:
    ks: tuple[int, ...]
    seed: int
    search: Search
    effort: str
    sample_size: int | str | None
    init: Any
    n_init: int
    max_iter: int
    tol: float
    max_time: float | None
    scaling: str
    omit: bool
    given: dict[str, Any]  # the estimator's parameters, as JSON can hold them

    @classmethod
    def checked(cls, ks: list[Any], seed: int, **parameters: Any) -> Self:
        given = DEFAULTS | parameters
        if not 0 < len(ks) <= MAX_CHOICES:
            raise InputError(f"n_clusters must have from 1 to {MAX_CHOICES} values, not {len(ks)}.")
        ks = sorted({check.whole("n_clusters", k, 1, check.MAX_CLUSTERS) for k in ks})
        method, init, size = (
            check.one_of("method", given["method"], (*METHODS, "none")),
            given["init"],
            given["sample_size"],
        )
        if isinstance(init, str) or callable(init):
            check.one_of("init, unless it is an array,", init, ("k-means++", "random"))
        search = Search.checked(
            method, *(given[name] for name in ("swap_size", "n_steps", "epsilon", "max_candidates"))
        )
        search.refuse_if_too_large(ks[-1])
        return cls(
            ks=tuple(ks),
            seed=seed,
            search=search,
            effort=check.one_of("effort", given["effort"], list(EFFORTS)),
            sample_size=None if size is None else check.whole_or_auto("sample_size", size, ks[-1]) or "auto",
            init=init,
            n_init=check.whole_or_auto("n_init", given["n_init"], 1, 10_000) or 1,
            max_iter=check.whole("max_iter", given["max_iter"], 0),
            tol=check.not_negative("tol", given["tol"]),
            max_time=None if given["max_time"] is None else check.not_negative("max_time", given["max_time"]),
            scaling=check.one_of(
                "scaling", "none" if given["scaling"] is None else given["scaling"], ("minmax", "standard", "none")
            ),
            omit=check.one_of("nan_policy", given["nan_policy"], ("raise", "omit")) == "omit",
            given={name: _plain(value) for name, value in given.items()},
        )

    def start_centers(self, n_features: int) -> Array | None:
        if isinstance(self.init, str):
            return None
        centers = check.centers_from("init", self.init, n_features)
        if self.ks != (len(centers),):
            raise InputError(f"The shape of init, {centers.shape}, does not match n_clusters={self.ks[-1]}.")
        return centers

    def identity(self, *data: object) -> str:
        """Names a checkpoint. Defaults are left out, so that a parameter added later renames none."""
        changed = {name: value for name, value in self.given.items() if value != DEFAULTS[name]}
        return hashlib.sha256(json.dumps([self.ks, self.seed, changed, data], sort_keys=True).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Plan:
    """Which rows each stage works on. It depends on n, d and k alone."""

    settings: Settings
    n_rows: int
    n_features: int
    itemsize: int

    @property
    def levels(self) -> tuple[Level, ...]:
        """The search runs on the first; each later one is a stage that refines on more rows."""
        levels, settings = EFFORTS[self.settings.effort], self.settings
        if settings.search.method != "lookahead":
            return levels[1:2]
        if settings.search.n_steps is not None:
            return (levels[0], *(dataclasses.replace(level, max_steps=0) for level in levels[1:]))
        return levels

    @property
    def samples(self) -> bool:
        settings = self.settings
        if settings.sample_size == "auto":
            return settings.search.method == "lookahead" or len(settings.ks) > 1
        return settings.sample_size is not None

    @property
    def sample_row_bytes(self) -> int:
        return self.n_features * self.itemsize + 32  # with its time, rate, position and weight

    def wanted_rows(self, level: Level, k: int) -> int:
        """Telling two solutions apart takes many rows even if k is small."""
        return max(
            min(level.rows_per_cluster * max(k, 50), int(level.share * self.n_rows)),
            64 * k,
            16 * level.rows_per_cluster,
        )

    def rows(self, k: int) -> list[int]:
        """The rows for each level. A sample of more than half the data saves too little, and is all of it."""
        if not self.samples:
            return [self.n_rows] * len(self.levels)
        most = max(_SAMPLE_BYTES // self.sample_row_bytes, 8 * k)
        sizes = [min(self.wanted_rows(level, k), most) for level in self.levels]
        if isinstance(first := self.settings.sample_size, int):
            return [
                min(first, self.n_rows),
                *(min(max(first, s if 2 * s < self.n_rows else self.n_rows), self.n_rows) for s in sizes[1:]),
            ]
        return [size if 2 * size < self.n_rows else self.n_rows for size in sizes]

    def level(self, index: int, k: int) -> Level:
        """A level with its steps cut to what the data's size makes worthwhile."""
        level, rows = self.levels[index], self.rows(k)[index]
        affordable = (level.sweeps * self.n_rows + _CHEAP_WORK / (k * self.n_features)) / rows
        return dataclasses.replace(level, max_steps=int(min(level.max_steps, max(2, affordable))))

    @property
    def sample_sizes(self) -> list[int]:
        """All sizes that are less than the data, in order."""
        return sorted({size for k in self.settings.ks for size in self.rows(k) if size < self.n_rows})

    @property
    def gathers(self) -> bool:
        """Whether the data is so small that the driver takes it whole, in the place of the largest sample."""
        return self.samples and self.rows(self.settings.ks[-1])[-1] == self.n_rows

    @property
    def sample_suffices(self) -> bool:
        """Whether the largest sample leaves little for passes over all rows to gain."""
        k = self.settings.ks[-1]
        return self.wanted_rows(self.levels[-1], k) <= self.rows(k)[-1] < self.n_rows

    @property
    def stage_names(self) -> list[str]:
        searches = ["search", *(f"refine-{i}" for i in range(1, len(self.levels)))]
        return [
            "scale",
            *["sample"] * self.samples,
            "seed",
            *searches * (self.settings.search.method != "none"),
            "lloyd",
        ]
