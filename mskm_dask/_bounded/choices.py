"""The few centres among which each row chooses."""

from typing import NamedTuple

import numpy as np

from mskm_dask._kernels.newton import two_cheapest
from mskm_dask._types import Array


class Ranked(NamedTuple):
    """Each row's cheapest slot and its centre; the next cheapest centre; and how much more that costs."""

    slots: Array
    labels: Array
    rivals: Array
    leads: Array


class Choices(NamedTuple):
    """For each row, a few centres and its cost at each. A slot that is not in use costs infinity."""

    centers: Array
    costs: Array

    def take(self, rows: Array) -> "Choices":
        """Return the choices of some of the rows."""
        return Choices(self.centers.take(rows, axis=0), self.costs.take(rows, axis=0))

    def ranked(self, prices: Array, width: int | None = None) -> Ranked:
        """Rank each row's slots, or its first `width`, by cost plus price."""
        n = len(self.centers)
        ranked = Ranked(
            slots=np.empty(n, np.int32), labels=np.empty(n, np.int32), rivals=np.empty(n, np.int32), leads=np.empty(n)
        )
        two_cheapest(self.centers, self.costs, prices, width or self.centers.shape[1], tuple(ranked))
        return ranked


def at_slots(table: Array, slots: Array) -> Array:
    """Return one entry of each row of a table."""
    return table.reshape(-1).take(np.arange(0, table.size, table.shape[1]) + slots)
