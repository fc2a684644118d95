"""Centres in groups, so that a row meets only those nearby. `_kernels/nearby.py` explains their use.

The search for many centres and the index for approximate labels, `index/nearby.py`, are both built on them.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mskm_dask._kernels import nearby as kernels
from mskm_dask._kernels import portable, probe
from mskm_dask._kernels.moves import add_to_halves
from mskm_dask._kernels.panels import LANES
from mskm_dask._passes.precisions import FLOATS, Precision, coarsest_for
from mskm_dask._passes.screen import Quantised, as_panels
from mskm_dask._runtime.scheduler import Scheduler
from mskm_dask._runtime.threads import side_by_side
from mskm_dask._types import Array

_ONE_GROUP = 256  # up to so many centres are not divided
_LENGTH_SAMPLE = 256  # centres whose lengths choose the precision
_GROUPS = 1000  # about the most; beyond, groups grow instead, so that the guides stay few
_FAR = 8.0  # times a usual row's cost
_GROUP_STEPS = 2
_THREAD_CENTERS = 4096  # that a thread finds the guides of at a time


class Shortlists(NamedTuple):
    """A line for each row: near centres, nearest first or −1, and their approximate squared distances."""

    centers: Array
    squares: Array

    def put(self, rows: Array, other: "Shortlists") -> None:
        """Replace the shortlists of some rows."""
        self.centers[rows] = other.centers
        self.squares[rows] = other.squares


class Groups(NamedTuple):
    """The centres in an order that keeps neighbours together, and the size and the mean of each group."""

    order: Array
    sizes: Array
    guides: Array

    @classmethod
    def of(cls, centers: Array, numbers: Array | None) -> "Groups":
        """Return the groups that have these numbers by centre, or with none, one group of all."""
        if numbers is None:
            return cls(order=np.arange(len(centers)), sizes=np.array([len(centers)]), guides=centers[:1])
        _, firsts, labels, sizes = np.unique(numbers, return_index=True, return_inverse=True, return_counts=True)
        guides = _means(centers, labels.astype(np.int32), centers[firsts])
        return cls(order=np.argsort(labels, kind="stable"), sizes=sizes, guides=guides)


def _packed(centers: Quantised, order: Array, places: Array, size: int) -> tuple[Array, Array]:
    """Return panels and terms in which centre `order[i]` has `places[i]`."""
    spread = np.zeros((size, centers.values.shape[1]), centers.values.dtype)
    spread[places] = centers.values[order]
    terms = np.zeros((3, size), np.float32)
    terms[kernels.NORM] = np.inf
    terms[kernels.CENTER] = -1
    terms[kernels.SLOPE, places] = centers.scales[order]
    terms[kernels.NORM, places] = centers.norms[order]
    terms[kernels.CENTER, places] = order
    return as_panels(spread), terms


class Panels:
    """Grouped centres in one precision: all that a worker needs for shortlists."""

    def __init__(self, centers: Array, groups: Groups, precision: Precision) -> None:
        n_groups = len(groups.sizes)
        self._starts = np.concatenate([[0], np.cumsum(-(-groups.sizes // LANES))])
        firsts = np.cumsum(groups.sizes) - groups.sizes
        places = np.repeat(LANES * self._starts[:-1] - firsts, groups.sizes) + np.arange(len(centers))
        self._centers = _packed(precision.centers(centers), groups.order, places, LANES * self._starts[-1])
        each = np.arange(n_groups)
        self._guides = _packed(precision.centers(groups.guides), each, each, -(-n_groups // LANES) * LANES)

    def shortlists(self, rows: Quantised, probes: int, length: int) -> Shortlists:
        """Return `length` centres for each row, from its `probes` nearest groups."""
        shape = (len(rows.values), length)
        found = Shortlists(centers=np.empty(shape, np.int32), squares=np.empty(shape, np.float32))
        kernels.shortlist(*rows, *self._guides, self._starts, *self._centers, probes, *found)
        return found

    def probed(self, rows: Quantised, width: float, length: int, ignored: int) -> tuple[Shortlists, int]:
        """Return `length` centres for each row, from as many groups as `_kernels/probe.py` says, and the panels scored.

        The squares lack the rows' norms, which would round away the differences of a far row's.
        """
        shape = (len(rows.values), length)
        found = Shortlists(centers=np.empty(shape, np.int32), squares=np.empty(shape, np.float32))
        scored = probe.probe(*rows, *self._guides, self._starts, *self._centers, width, ignored, *found)
        return found, scored


class Nearby:
    """An index of padded float32 centres, which must not change. A row meets `probes` groups: at first, all."""

    def __init__(self, centers: Array, row_cost: float, groups: Array | None = None) -> None:
        """`row_cost` is a usual row's squared distance to its centre. `groups` has a number for each centre."""
        self._centers = centers
        self._row_cost = row_cost
        self._groups = Groups.of(centers, groups)
        some_lengths = portable.row_squares(centers[:: 1 + len(centers) // _LENGTH_SAMPLE])
        self.precision = coarsest_for(some_lengths, centers.shape[1], row_cost)
        self.panels = Panels(centers, self._groups, self.precision)
        self.n_groups = len(self._groups.sizes)
        self.probes = self.n_groups

    @property
    def centers_met(self) -> float:
        """About how many centres and guides a row is scored against."""
        return self.n_groups + len(self._centers) * self.probes / self.n_groups

    def shortlists(self, rows: Array, length: int) -> Shortlists:
        """Return `length` near centres for each padded float32 row. They do not depend on the other rows."""
        prepared = self.precision.rows(rows)
        return self.sharpened(rows, prepared.norms, self.panels.shortlists(prepared, self.probes, length))

    def sharpened(self, rows: Array, norms: Array, found: Shortlists) -> Shortlists:
        """Redo the shortlists that are most in doubt, in place.

        A row that seems far from every centre has much to lose, and meets them all. One that lies too far from the
        origin for the precision is scored from differences.
        """
        length = found.centers.shape[1]
        least = found.squares[:, 0]
        blurred = norms / self.precision.blur > np.maximum(least, self._row_cost)
        if blurred.any():
            found.put(blurred, self._fine_panels.shortlists(FLOATS.rows(rows[blurred]), self.probes, length))
        far = least > _FAR * self._row_cost
        if self.probes < self.n_groups and (far & blurred).any():
            prepared = FLOATS.rows(rows[far & blurred])
            found.put(far & blurred, self._fine_panels.shortlists(prepared, self.n_groups, length))
        if self.probes < self.n_groups and (far & ~blurred).any():
            prepared = self.precision.rows(rows[far & ~blurred])
            found.put(far & ~blurred, self.panels.shortlists(prepared, self.n_groups, length))
        return found

    @cached_property
    def _fine_panels(self) -> Panels:
        return Panels(self._centers, self._groups, FLOATS)

    def narrow(self, rows: Array, recall: float, most_probes: int) -> None:
        """Set `probes` to about the fewest with which this share of the rows finds what it finds in all groups."""
        prepared = self.precision.rows(rows)
        least = self.panels.shortlists(prepared, self.n_groups, 1).squares[:, 0]
        probes = 2
        lost = np.arange(len(rows))
        while probes < min(most_probes, self.n_groups):
            some = Quantised(*(column[lost] for column in prepared))
            lost = lost[self.panels.shortlists(some, probes, 1).squares[:, 0] > least[lost]]
            if len(lost) <= (1 - recall) * len(rows):
                break
            probes += 1 + probes // 3
        self.probes = min(probes, most_probes, self.n_groups)


def _means(centers: Array, labels: Array, guides: Array) -> Array:
    """Return the mean of the centres with each label, or its guide if there are none."""
    sums = np.zeros(guides.shape)
    counts = np.zeros(len(guides))
    add_to_halves(centers, np.ones(len(centers)), labels, guides, guides[:0], sums, counts)
    return np.asarray(guides + sums / np.maximum(counts, 1)[:, None], np.float32)


def _cut(centers: Array, members: Array, mean: Array, largest: int) -> list[Array]:
    """Cut a group across a long direction, into parts of at most `largest` centres of which all but one are full."""
    if len(members) <= largest:
        return [members]
    offsets = centers[members] - mean
    signs = np.sign(portable.row_dots(offsets, offsets[0])).astype(np.float32)
    along = portable.row_dots(offsets, (offsets * signs[:, None]).sum(axis=0))
    parts = np.split(members[np.argsort(along, kind="stable")], [(len(members) // largest + 1) // 2 * largest])
    if len(members) <= 2 * largest:
        return parts
    return [piece for part in parts for piece in _cut(centers, part, centers[part].mean(axis=0), largest)]


def _nearest_guides(centers: Array, guides: Nearby) -> Array:
    """Return the number of each centre's nearest guide."""
    parts = np.array_split(centers, math.ceil(len(centers) / _THREAD_CENTERS))
    threads = Scheduler(local=True).threads()
    found = side_by_side(lambda part: guides.shortlists(part, 1).centers[:, 0], parts, threads)
    return np.concatenate(found).clip(0)


def grouped(centers: Array, row_cost: float, key: int) -> Array:
    """Return a group's number for each centre, from a short k-means. Few centres are one group."""
    k = len(centers)
    if k <= _ONE_GROUP:
        return np.zeros(k, np.int32)
    largest = LANES * max(1, round(k / (LANES * _GROUPS)))
    guides = centers[np.random.default_rng(key).choice(k, math.ceil(k / (1.2 * largest)), replace=False)]
    for _ in range(_GROUP_STEPS):
        labels = _nearest_guides(centers, Nearby(guides, row_cost))
        guides = _means(centers, labels, guides)
    edges = np.cumsum(np.bincount(labels, minlength=len(guides)))
    groups = []
    for members, guide in zip(np.split(np.argsort(labels, kind="stable"), edges[:-1]), guides, strict=True):
        if len(members):
            groups += _cut(centers, members, guide, largest)
    for number, members in enumerate(groups):
        labels[members] = number
    return labels
