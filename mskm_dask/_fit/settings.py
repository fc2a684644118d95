"""The checked settings of a fit."""

import hashlib
import json
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mskm_dask import _checks as check
from mskm_dask._algorithms.approximate import ASSIGNMENTS
from mskm_dask._bounded.bounds import Bounds, bounds_for
from mskm_dask._errors import InputError, option
from mskm_dask._fit.parameter import Parameter, declare
from mskm_dask._model.centers import GivenCenters, names_a_file, read_centers
from mskm_dask._passes.draws import subkey
from mskm_dask._search.choice import refuse_if_too_large
from mskm_dask._search.options import EFFORTS, METHODS, SearchOptions
from mskm_dask._types import Array
from mskm_dask._types.scaling import METRICS
from mskm_dask._types.source import Source

MAX_CHOICES = 200
_RANDOM_STARTS = 10
_MOST_LISTED = 2**20  # values of an `init` array that become lists, which take ten times the memory
_MOST_CLUSTERS_BEFORE = 100_000  # up to 0.3.0


def json_value(value: Any) -> Any:
    """Return a parameter as JSON can hold it. A large array stays one."""
    if callable(value):
        return "a function"
    if isinstance(value, np.ndarray) and value.size > _MOST_LISTED:
        return value.copy()
    if isinstance(value, np.generic) or np.ndim(value):
        return np.asarray(value).tolist()
    return value


def _for_identity(init: Any) -> Any:
    """An array is spelt out wherever 0.3.0 did so, since its checkpoints must keep their names."""
    if not isinstance(init, np.ndarray):
        return init
    if len(init) <= _MOST_CLUSTERS_BEFORE:
        return init.tolist()
    return hashlib.sha256(init.tobytes()).hexdigest()


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each parameter is declared here. Its check, its default and its config key follow from that."""

    ks: tuple[int, ...]
    seed: int
    parameters: dict[str, Any]  # the estimator's parameters, as JSON can hold them; but a large `init` stays an array
    init_names: tuple[str, ...] | None = None  # of the columns of `init`, if it came with any

    method: str = declare("lookahead", "search", words=(*METHODS, "none"))
    effort: str = declare("normal", "search", words=EFFORTS)
    swap_size: int | str = declare("auto", "search", words=("auto",), kind=int, low=1, high=check.MAX_SWAP_SIZE)
    n_steps: int | str = declare("auto", "search", words=("auto",), kind=int)
    sample_size: int | str | None = declare("auto", "search", words=("auto",), kind=int, low=1, optional=True)
    init: Any = declare("k-means++", "search", words=("k-means++", "random"), kind=np.ndarray)
    n_init: int = declare(1, "search", kind=int, low=1, high=10_000, synonyms={"auto": 1})
    max_iter: int = declare(300, "lloyd", kind=int)
    tol: float = declare(1e-4, "lloyd", kind=float)
    max_time: float | None = declare(None, "search", kind=float, optional=True)
    scaling: str = declare(None, "", words=("minmax", "standard", "none"), synonyms={None: "none"})
    metric: str = declare("euclidean", "", words=METRICS)
    assignment: str = declare("exact", "", words=ASSIGNMENTS)
    size_min: int | str | None = declare(None, "", kind=check.Size, optional=True)
    size_max: int | str | None = declare(None, "", kind=check.Size, low=1, optional=True)
    nan_policy: str = declare("raise", "data", words=("raise", "omit"))
    epsilon: float = declare(0.5, "search", kind=float)
    max_candidates: int = declare(2048, "search", kind=int, low=1, high=10**6)
    feature_dim: str | None = declare(None, "data", kind=str, optional=True)

    @classmethod
    def checked(cls, ks: list[Any], seed: int, **arguments: Any) -> Self:
        parameters = DEFAULTS | arguments
        if not 0 < len(ks) <= MAX_CHOICES:
            raise InputError(f"n_clusters must have from 1 to {MAX_CHOICES} values, not {len(ks)}.")
        ks = sorted({check.whole("n_clusters", k, 1, check.MAX_CLUSTERS) for k in ks})
        init = parameters["init"]
        init_names = None
        if names_a_file(init) or not (isinstance(init, str) or callable(init)):
            init, init_names = read_centers("init", init, parameters["feature_dim"])
            parameters["init"] = init
        values = {name: PARAMETERS[name].checked(name, value) for name, value in parameters.items()}
        unguided = callable(init) or (isinstance(init, str) and init == "random")
        if isinstance(parameters["n_init"], str) and unguided and values["method"] == "none":
            values["n_init"] = _RANDOM_STARTS  # as in scikit-learn; a search does more than restarts would
        for_json = {name: json_value(value) for name, value in parameters.items()}
        settings = cls(ks=tuple(ks), seed=seed, parameters=for_json, init_names=init_names, **values)
        refuse_if_too_large(settings.search, ks[-1])
        if isinstance(settings.sample_size, int):
            check.whole("sample_size", settings.sample_size, ks[-1])
        if settings.bounded and settings.approximate:
            raise InputError(f"`size_min` and `size_max` need {option('assignment', 'exact')}.")
        return settings

    def for_features(self, names: tuple[str, ...] | None) -> Self:
        """The settings with the columns of `init` in the data's order, if both have names."""
        if self.init_names is None:
            return self
        init = GivenCenters(self.init, self.init_names).for_features(names)
        return replace(self, init=init, init_names=None, parameters=self.parameters | {"init": json_value(init)})

    @cached_property
    def search(self) -> SearchOptions:
        return SearchOptions.checked(
            method=self.method,
            swap_size=self.swap_size,
            n_steps=self.n_steps,
            epsilon=self.epsilon,
            max_candidates=self.max_candidates,
        )

    @property
    def init_is_array(self) -> bool:
        return not (isinstance(self.init, str) or callable(self.init))

    @property
    def approximate(self) -> bool:
        return self.assignment == "approximate"

    @property
    def bounded(self) -> bool:
        return self.size_min is not None or self.size_max is not None

    def bounds(self, k: int, n_rows: int, weight: float) -> Bounds:
        """The bounds on k clusters of rows with this total weight. It is an error if they cannot be met."""
        return bounds_for(self.size_min, self.size_max, k, n_rows, weight)

    def check_bounds(self, source: Source) -> None:
        """Refuse bounds that cannot be met, if that is known without a pass."""
        if source.weights is None and not self.omit:
            for k in self.ks:
                self.bounds(k, source.n_rows, source.n_rows)

    @property
    def omit(self) -> bool:
        return self.nan_policy == "omit"

    @property
    def starts(self) -> list[tuple[int, int]]:
        """The k and the key of each."""
        n_init = 1 if self.init_is_array else self.n_init
        return [(k, subkey(self.seed, k, i)) for k in self.ks for i in range(n_init)]

    def start_centers(self, value: Any, n_features: int, k: int | None = None) -> Array:
        """Checked, for one k or for all."""
        centers = check.centers_from("init", value, None)
        wrong = f"init: The shape of the initial centers {centers.shape} does not match the number of"
        if centers.shape[1] != n_features:
            raise InputError(f"{wrong} features of the data, {n_features}.")
        others = {k or each for each in self.ks} - {len(centers)}
        if others:
            raise InputError(f"{wrong} clusters, n_clusters={max(others)}.")
        return centers

    def identity(self, *data: object) -> str:
        """Names a checkpoint. Defaults are left out, so that a parameter added later renames none."""
        parameters = self.parameters | {"init": _for_identity(self.parameters["init"])}
        changed = {name: value for name, value in parameters.items() if value != DEFAULTS[name]}
        return hashlib.sha256(json.dumps([self.ks, self.seed, changed, data], sort_keys=True).encode()).hexdigest()[:24]


PARAMETERS: dict[str, Parameter] = {f.name: f.metadata["parameter"] for f in fields(Settings) if f.metadata}
DEFAULTS: dict[str, Any] = {name: parameter.default for name, parameter in PARAMETERS.items()}
