"""What a fit leaves behind."""

from dataclasses import dataclass, field
from typing import Any

from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling


@dataclass
class Stage:
    """`passes` counts sweeps over all rows. If `on_sample`, the costs are estimates from a sample."""

    name: str
    cost: float | None = None
    seconds: float = 0.0
    passes: int = 0
    on_sample: bool = False
    history: list[float] = field(default_factory=list)


@dataclass
class Model:
    centers: Array  # scaled
    scaling: Scaling
    cost: float
    cluster_weights: Array
    cluster_costs: Array
    n_iter: int
    n_rows: int
    n_omitted: int
    feature_names: tuple[str, ...] | None
    stages: list[Stage]
    parameters: dict[str, Any]  # the estimator's, with the seed that was used
    resumed: bool = False
    preview: Array | None = None  # some scaled rows, for pictures
