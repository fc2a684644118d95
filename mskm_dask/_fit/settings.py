"""The checked settings of a fit."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mskm_dask import _checks as check
from mskm_dask._algorithms.lookahead import EFFORTS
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
        method = check.one_of("method", given["method"], (*METHODS, "none"))
        init, size = given["init"], given["sample_size"]
        if isinstance(init, str) or callable(init):
            check.one_of("init, unless it is an array,", init, ("k-means++", "random"))
        search = Search.checked(method, given["swap_size"], given["n_steps"], given["epsilon"], given["max_candidates"])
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
