"""The pass that gives the exact figures of labels within bounds."""

import functools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mskm_dask._bounded.priced import PricedIndex
from mskm_dask._passes.assignment import Clusters
from mskm_dask._passes.exemplars import Exemplars
from mskm_dask._passes.index import Nearest, Totals
from mskm_dask._passes.points import Points
from mskm_dask._runtime.chunk import Chunk

_TIE = 1 + 1e-12  # two kernels may round one distance differently


class _Part(NamedTuple):
    totals: Totals  # without sums
    exemplars: Exemplars
    n_displaced: int
    by_row: list[Nearest]

    def then(self, later: "_Part") -> "_Part":
        """Add the chunks that follow."""
        return _Part(
            totals=self.totals.plus(later.totals),
            exemplars=self.exemplars.then(later.exemplars),
            n_displaced=self.n_displaced + later.n_displaced,
            by_row=self.by_row + later.by_row,
        )


def _measured(index: PricedIndex, labelled: bool, chunk: Chunk) -> _Part:
    found = index.nearest(chunk)
    nearest = index.exact.nearest(chunk)
    by_row = []
    if labelled:
        by_row.append(Nearest(chunk.spread(found.labels, -1), chunk.spread(found.squares, np.nan)))
    return _Part(
        totals=Totals.of(0, chunk, found, index.k),
        exemplars=Exemplars.of(chunk, index.k, *found),
        n_displaced=int(np.count_nonzero((found.labels != nearest.labels) & (found.squares > _TIE * nearest.squares))),
        by_row=by_row,
    )


def _joined(parts: Sequence[_Part]) -> _Part:
    return functools.reduce(_Part.then, parts)


def measure(points: Points, index: PricedIndex, *, labelled: bool) -> tuple[Clusters, int]:
    """Return the clusters, without residuals, and the number of rows that are not with their nearest centre."""
    whole = points.reduce("measure", partial(_measured, index, labelled), _joined, index.nbytes)
    costs = whole.totals.squares * index.scaling.cost_per_square
    clusters = Clusters(
        residuals=None,
        weights=whole.totals.weights,
        costs=costs,
        cost=float(costs.sum()),
        exemplars=whole.exemplars.positions,
    )
    if labelled:
        clusters = clusters._replace(
            labels=np.concatenate([part.labels for part in whole.by_row]),
            squares=np.concatenate([part.squares for part in whole.by_row]),
        )
    return clusters, whole.n_displaced
