"""The pass that brings a bounded number of rows to the driver: those that a change of prices is likeliest to move.

A row's *lead* is how much more its second-cheapest centre costs. Each cluster keeps the rows with the least lead times
a random number (priority sampling: Duffield, Lund and Thorup, 2007). So it keeps every row up to some lead, and
beyond that a share that falls as the lead grows. Rows whose lead is only a toll are sampled apart from the others,
which they would crowd out. A cluster that is too large keeps more rows than the others, since it has to part with some.
"""

import functools
import math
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
from mskm_dask._runtime.memory import release_free_memory
from mskm_dask._types import Array

_ROW_BYTES = 120
_LEAST_LEAD = 2.0**-30  # in grains
_LEAST_PRIORITY = 1e-100  # only listed rows have less
_SPARE_ROWS = 4  # that a cluster keeps for each row that it has too many,
_SPARE_SHARE = 0.6  # as far as this share of the border allows
_HEADROOM = 2  # a part of the data keeps this many times its share of the border, since several are held at once,
_LEAST_SHARE = 0.25  # but at least this share of it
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
    n_seen: int  # rows, with those omitted

    @property
    def complete(self) -> bool:
        """Whether it has every row that has weight."""
        return bool(np.isinf(self.limits).all())

    def without_rows(self) -> "Border":
        """Return the figures alone."""
        return replace(self, rows=self.rows.take(np.empty(0, np.intp)))

    def estimated_weights(self) -> Array:
        """Return the weight that each row stands for: its own, over its chance of being kept."""
        rows = self.rows
        factors = np.maximum(np.round(rows.leads / self.limits[rows.groups]), 1)  # whole, or rows split into slivers
        return np.asarray(rows.weights * np.where(rows.priorities > 0, factors, 1))

    def surplus(self, ceiling: float, n_rows: int) -> Array:
        """Estimate how many rows each cluster will have too many, once all `n_rows` are seen."""
        shares = self.sizes / self.sizes.sum()
        most_rows = ceiling * (self.n_seen / self.sizes.sum())
        return np.asarray(np.maximum(shares * n_rows - most_rows, 0))

    def thinned(self, most: int, ceiling: float, n_rows: int) -> "Border":
        """Keep each group's first rows, such that there are at most `most`, and all listed ones."""
        rows = self.rows
        if self.complete and len(rows.positions) <= most:
            return self
        kept = np.flatnonzero(rows.priorities < self.limits[rows.groups])
        drawn = kept[rows.priorities[kept] > 0]
        limits = self.limits
        if len(drawn) > most:
            spare = np.repeat(_SPARE_ROWS * self.surplus(ceiling, n_rows), 2)
            limits = np.minimum(limits, _limits(rows.groups[drawn], rows.priorities[drawn], spare, most))
            kept = np.flatnonzero(rows.priorities < limits[rows.groups])
        return replace(self, rows=rows.take(kept), limits=limits)


def _quotas(counts: Array, spare: Array, most: int) -> Array:
    """Share out `most` rows among groups of these sizes: first the `spare` ones, and then as many for each group."""
    spare = np.minimum(spare, counts)
    spare = (spare * min(1.0, _SPARE_SHARE * most / max(spare.sum(), 1))).astype(np.int64)
    # The groups that have more than r rows left, for each r, add up to the rows that a quota keeps.
    larger = len(counts) - np.cumsum(np.bincount(counts - spare))
    common = int(np.searchsorted(np.cumsum(larger), most - spare.sum(), side="right"))
    return spare + max(1, common)


def _limits(groups: Array, priorities: Array, spare: Array, most: int) -> Array:
    """Return the priority of the first row that each group has to drop, or infinity."""
    n_groups = len(spare)
    counts = np.bincount(groups, minlength=n_groups)
    narrow = groups.astype(np.min_scalar_type(n_groups))  # NumPy sorts 16 bits by radix
    by_group = np.split(priorities[np.argsort(narrow, kind="stable")], np.cumsum(counts[:-1]))
    limits = np.full(n_groups, np.inf)
    quotas = _quotas(counts, spare, most)
    for group in np.flatnonzero(counts > quotas):
        limits[group] = np.partition(by_group[group], quotas[group])[quotas[group]]
    return limits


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
        n_seen=chunk.size,
    )


def _joined(most: int, ceiling: float, n_rows: int, parts: Sequence[Border]) -> Border:
    totals = [part.totals for part in parts if part.totals]
    border = Border(
        rows=Rows(*map(np.concatenate, zip(*(part.rows for part in parts), strict=True))),
        limits=functools.reduce(np.minimum, (part.limits for part in parts)),
        sizes=functools.reduce(np.add, (part.sizes for part in parts)),
        cost=sum(part.cost for part in parts),
        heaviest=max(part.heaviest for part in parts),
        totals=functools.reduce(Totals.plus, totals) if totals else None,
        n_seen=sum(part.n_seen for part in parts),
    )
    share = np.clip(_HEADROOM * border.n_seen / n_rows, _LEAST_SHARE, 1)
    return border.thinned(math.ceil(share * most), ceiling, n_rows)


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
    if not points.chunks:  # beside the blocks in flight, what the last border left could break a small limit
        release_free_memory()
    if points.chunks and not summed:  # on the driver, where the border is small beside the rows
        nbytes = 0
    on_chunk = partial(_chunk_border, index, ceiling, limits, summed)
    border: Border = points.reduce("border", on_chunk, partial(_joined, most, ceiling, points.n_rows), nbytes)
    return border.thinned(most, ceiling, points.n_rows)  # a lone chunk was never joined
