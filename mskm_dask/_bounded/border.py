"""The pass that brings a bounded number of rows to the driver: those that a change of prices is likeliest to move.

A row's *lead* is how much more its second-cheapest centre costs. Each cluster keeps the rows with the least lead times
a random number (priority sampling: Duffield, Lund and Thorup, 2007). So it keeps every row up to some lead, and
beyond that a share that falls as the lead grows. Rows whose lead is only a toll are sampled apart from the others,
which they would crowd out.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mskm_dask._bounded.choices import Choices, at_slots
from mskm_dask._bounded.priced import PricedIndex
from mskm_dask._kernels.tolls import draws
from mskm_dask._passes.index import Totals
from mskm_dask._passes.points import Points
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array

_ROW_BYTES = 120
_LEAST_LEAD = 2.0**-30  # in grains
_LEAST_PRIORITY = 1e-100  # only listed rows have less
_KEY = 2**40  # tolls use the centres' numbers


class Rows(NamedTuple):
    """Rows in order of position. `labels` are their cheapest centres, whether or not they are listed."""

    positions: Array
    weights: Array
    labels: Array
    least_costs: Array
    leads: Array
    groups: Array  # twice the label, plus one if the lead is only a toll
    priorities: Array
    centers: Array
    costs: Array

    def take(self, rows: Array) -> "Rows":
        """Return some of the rows."""
        return Rows(*(column.take(rows, axis=0) for column in self))

    @property
    def choices(self) -> Choices:
        return Choices(self.centers, self.costs)


@dataclass(frozen=True)
class Border:
    """The rows kept, and figures of all rows at their cheapest centres."""

    rows: Rows
    limits: Array  # by group: it has all rows of a priority below this, and no others
    sizes: Array
    cost: float  # in squared distances
    heaviest: float
    totals: Totals | None

    @property
    def complete(self) -> bool:
        """Whether it has every row that has weight."""
        return bool(np.isinf(self.limits).all())

    def estimated_weights(self) -> Array:
        """Return the weight that each row stands for: its own, over its chance of being kept."""
        rows = self.rows
        factors = np.maximum(np.round(rows.leads / self.limits[rows.groups]), 1)  # whole, or rows split into slivers
        return np.asarray(rows.weights * np.where(rows.priorities > 0, factors, 1))

    def thinned(self, most: int) -> "Border":
        """Keep the same number of each group's first rows, such that there are at most `most`, and all listed ones."""
        rows = self.rows
        if self.complete and len(rows.positions) <= most:
            return self
        kept = np.flatnonzero(rows.priorities < self.limits[rows.groups])
        drawn = kept[rows.priorities[kept] > 0]
        limits = self.limits
        if len(drawn) > most:
            limits = np.minimum(limits, _limits(rows.groups[drawn], rows.priorities[drawn], len(limits), most))
            kept = np.flatnonzero(rows.priorities < limits[rows.groups])
        return replace(self, rows=rows.take(kept), limits=limits)


def _limits(groups: Array, priorities: Array, n_groups: int, most: int) -> Array:
    """Return the priority of the first row that each group has to drop, or infinity."""
    counts = np.bincount(groups, minlength=n_groups)
    # The groups that have more than r rows, for each r, add up to the rows that a quota keeps.
    larger = n_groups - np.cumsum(np.bincount(counts))
    quota = max(1, int(np.searchsorted(np.cumsum(larger), most, side="right")))
    narrow = groups.astype(np.min_scalar_type(n_groups))  # NumPy sorts 16 bits by radix
    by_group = np.split(priorities[np.argsort(narrow, kind="stable")], np.cumsum(counts[:-1]))
    return np.array([np.partition(part, quota)[quota] if len(part) > quota else np.inf for part in by_group])


def _chunk_border(index: PricedIndex, ceiling: float, limits: Array, summed: bool, chunk: Chunk) -> Border:
    choices = index.choices(chunk)
    slots, labels, _, leads = choices.ranked(index.prices, index.width)
    weights = np.minimum(chunk.mass(), ceiling)
    positions = chunk.positions(np.arange(len(labels)))
    leads = np.maximum(leads / index.grain, _LEAST_LEAD)
    priorities = leads * draws(_KEY, positions)
    priorities[index.listed.within(chunk).positions] = 0
    rows = Rows(
        positions=positions,
        weights=weights,
        labels=labels,
        least_costs=at_slots(choices.costs, slots),
        leads=leads,
        groups=2 * labels + (leads < 1),
        priorities=priorities,
        centers=choices.centers,
        costs=choices.costs,
    )
    return Border(
        rows=rows if weights.all() else rows.take(np.flatnonzero(weights)),
        limits=limits,
        sizes=np.bincount(labels, weights, index.k),
        cost=float((weights * rows.least_costs).sum()),
        heaviest=float(weights.max(initial=0)),
        totals=index.totals_for(chunk, labels)[0] if summed else None,
    )


def _joined(most: int, parts: Sequence[Border]) -> Border:
    totals = [part.totals for part in parts if part.totals]
    border = Border(
        rows=Rows(*map(np.concatenate, zip(*(part.rows for part in parts), strict=True))),
        limits=functools.reduce(np.minimum, (part.limits for part in parts)),
        sizes=functools.reduce(np.add, (part.sizes for part in parts)),
        cost=sum(part.cost for part in parts),
        heaviest=max(part.heaviest for part in parts),
        totals=functools.reduce(Totals.plus, totals) if totals else None,
    )
    return border.thinned(most)


def find_border(
    points: Points, index: PricedIndex, ceiling: float, most: int, *, only: Array | None = None, summed: bool = False
) -> Border:
    """Make one pass, and keep up to `most` rows beside the listed ones. No row counts as heavier than `ceiling`.

    If there is a mask `only`, the rows are from those clusters. If `summed`, the border has the clusters' totals.
    """
    limits = np.full(2 * index.k, np.inf)
    if only is not None:
        limits[~np.repeat(only, 2)] = _LEAST_PRIORITY
    nbytes = _ROW_BYTES * min(most, points.n_rows) + index.nbytes
    if points.chunks and not summed:  # on the driver, where the border is small beside the rows
        nbytes = 0
    on_chunk = partial(_chunk_border, index, ceiling, limits, summed)
    border: Border = points.reduce("border", on_chunk, partial(_joined, most), nbytes)
    return border.thinned(most)  # a lone chunk was never joined
