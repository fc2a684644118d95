"""What a fit leaves behind."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

NO_DISTANCES = (
    "It comes from a run of format version 1, which stored no distances or exemplars. "
    "`mskm predict RUN DATA --distances -o FILE` gives the distances to the same centres. "
    "For both, cluster the data again: `mskm cluster` with --overwrite, or `fit` and `save`."
)


@dataclass
class Stage:
    """`passes` counts sweeps over all rows. If `on_sample`, the costs are estimates from a sample."""

    name: str
    cost: float | None = None
    seconds: float = 0.0
    passes: int = 0
    on_sample: bool = False
    history: list[float] = field(default_factory=list)

    def stored(self) -> dict[str, Any]:
        """The stage under the keys that checkpoints, summaries and pickles have for it. They must stay."""
        return {
            "name": self.name,
            "cost": self.cost,
            "seconds": self.seconds,
            "passes": self.passes,
            "on_sample": self.on_sample,
            "history": self.history,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        return cls(
            name=stored["name"],
            cost=stored["cost"],
            seconds=stored["seconds"],
            passes=stored["passes"],
            on_sample=stored["on_sample"],
            history=stored["history"],
        )


class ByRow(NamedTuple):
    """Each row's centre and its distance from it, in NumPy or Dask. Runs of version 1 have no distances."""

    labels: Any
    distances: Any = None


class Preview(NamedTuple):
    """Some rows, drawn by weight and in the data's own units, for the report."""

    rows: Any
    positions: Array


class SizeBounds(NamedTuple):
    """The bounds of a fit's clusters, as weights, and the number of rows that are nearer to another centre."""

    size_min: float
    size_max: float
    n_displaced: int

    def describe(self) -> str:
        """A sentence for the user."""
        return (
            f"Sizes are bounded, from {self.size_min:,.12g} to {self.size_max:,.12g}. "
            f"Rows that are not with their nearest centre: {self.n_displaced:,}."
        )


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
    preview: Preview | None = None
    exemplars: Array | None = None  # the positions of each cluster's nearest rows, and -1 where there are no more
    stream_weights: Array | None = None  # of the clusters in all batches, if the other figures are the last one's
    sparse: bool = False  # whether the rows were
    feature_dim: str | None = None  # of the xarray object that they came from
    label_agreement: float = 1.0  # the share of a sample of rows whose label is the nearest centre
    index_width: float | None = None  # of the approximate index; 0 if it gains nothing, None if none was asked for
    bounds: SizeBounds | None = None
    prices: Array | None = None  # what each centre adds to a row's cost, if there are bounds
    index: Any = field(default=None, repr=False)  # the fit's approximate index, to save building it again; not stored
