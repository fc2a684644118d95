"""All that the search knows of its clusters and of its rows. A checkpoint holds just this."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mskm_dask._types import Array

_TALLIES = 4
_NUMBERS = ("row_cost", "probes", "grouped_k", "group_age")
_ARRAYS = (
    "centers",
    "masses",
    "axes",
    "tallies",
    "dearest",
    "seen",
    "groups",
    "labels",
    "shortlists",
    "squares",
    "rival_prices",
)


def random_axes(shape: tuple[int, ...], key: int) -> Array:
    return np.random.default_rng(key).random(shape, np.float32) - np.float32(0.5)


@dataclass(kw_only=True)
class Clusters:
    """The names of the fields are keys in checkpoints."""

    # By cluster
    centers: Array
    masses: Array  # how hard each centre is to move
    axes: Array  # from the centre to the mean of one half of its rows
    tallies: Array  # since its last swap; `_kernels/moves.py` names the columns
    dearest: Array  # the row that cost most
    seen: Array  # the rows that were visited since its last swap, counted as in the tallies
    groups: Array  # in the index of centres

    # By row
    labels: Array  # −1 for a row that must be visited again before the clusters settle
    shortlists: Array
    squares: Array  # the distance to its centre
    rival_prices: Array  # what the cheapest other cluster would charge

    row_cost: float  # a usual row's squared distance to its centre
    probes: int = 1  # groups that a row meets
    grouped_k: int = 0  # the number of centres when they were last grouped,
    group_age: int = 0  # and the steps since

    @classmethod
    def around(cls, centers: Array, *, mass: float, row_cost: float, n_rows: int, length: int, key: int) -> Self:
        """Return clusters that have centres, and no rows yet."""
        k = len(centers)
        return cls(
            centers=centers,
            masses=np.full(k, float(mass)),
            axes=random_axes(centers.shape, key),
            tallies=np.zeros((k, _TALLIES)),
            dearest=np.zeros(k, np.int64),
            seen=np.zeros(k),
            groups=np.zeros(k, np.int32),
            labels=np.full(n_rows, -1, np.int32),
            shortlists=np.full((n_rows, length), -1, np.int32),
            squares=np.zeros(n_rows, np.float32),
            rival_prices=np.zeros(n_rows, np.float32),
            row_cost=row_cost,
        )

    @property
    def k(self) -> int:
        return len(self.masses)

    def saved(self) -> dict[str, Array]:
        """Return the arrays for a checkpoint. They are not copies."""
        return {name: getattr(self, name) for name in _ARRAYS} | {
            name: np.array(getattr(self, name)) for name in _NUMBERS
        }

    @classmethod
    def restored(cls, saved: dict[str, Array]) -> Self:
        fields: dict[str, Any] = {name: np.array(saved[name]) for name in _ARRAYS}
        fields |= {name: saved[name].item() for name in _NUMBERS}
        return cls(**fields)
