"""Approximate labels: a row meets only some groups of the centres. `_kernels/probe.py` explains which."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._kernels import probe as kernels
from mskm_dask._kernels.panels import LANES, dot_error
from mskm_dask._passes.index.base import Nearest, RelabellingIndex, Totals
from mskm_dask._passes.index.dense import DenseIndex, unfilled
from mskm_dask._passes.screen import Quantised, as_panels, quantised, view_of
from mskm_dask._passes.sparse import row_spans
from mskm_dask._passes.tiles import Frame, tile_spans
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array

_SPARE_PLACES = 2  # in a row's list, for centres that 16 bits may have put in the wrong order
_NARROW = 16  # features, up to which rows are scored in float32: so many centres lie too close there for 16 bits
_BATCH_ROWS = 4096  # that share one reading of a group's centres


class _Packed(NamedTuple):
    """What the kernel takes."""

    frame: Frame
    guides: tuple[Array, Array]
    members: tuple[Array, Array, Array, Array]
    largest_scale: float


def _scored(rows: Array) -> Quantised:
    """Return padded float32 rows in the form that is scored. For narrow ones a score is the squared distance itself."""
    if rows.shape[1] > _NARROW:
        return quantised(rows)
    return Quantised(values=rows, scales=np.ones(len(rows), np.float32), norms=np.zeros(len(rows), np.float32))


def _pack(vectors: Array, numbers: Array, frame: Frame) -> tuple[Array, Array]:
    """Return the panels and the terms of scaled vectors. `numbers` names the one in each lane, or is −1."""
    parts = [_scored(frame.of_scaled(vectors[numbers[at]])) for at in tile_spans(len(numbers), frame.width)]
    values, scales, norms = map(np.concatenate, zip(*parts, strict=True))
    del parts
    slopes = -2 * scales if frame.width > _NARROW else scales
    norms[numbers < 0] = np.nan
    return as_panels(values), np.array([slopes, norms])


def _lanes(sizes: Array) -> tuple[Array, Array]:
    """Lay out groups of these sizes in whole panels. Return each one's first panel, and the lanes that they fill."""
    starts = np.concatenate([[0], np.cumsum(-(-sizes // LANES))])
    firsts = np.cumsum(sizes) - sizes
    return starts, np.repeat(LANES * starts[:-1] - firsts, sizes) + np.arange(sizes.sum())


class Groups:
    """The centres of an exact index, each in the group of its nearest guide."""

    def __init__(self, exact: DenseIndex, guides: Array, group_of: Array) -> None:
        """No group is empty."""
        self.exact = exact
        self.guides = guides
        self.group_of = group_of

    def __reduce__(self) -> tuple[Any, ...]:
        """The panels do not travel."""
        return Groups, (self.exact, self.guides, self.group_of)

    @cached_property
    def packed(self) -> _Packed:
        """The guides and the centres, quantised."""
        centers = self.exact.centers
        frame = Frame(self.exact.scaling, *view_of(self.guides))
        count = len(self.guides)
        guide_numbers = np.append(np.arange(count), np.full(-count % LANES, -1))
        starts, lanes = _lanes(np.bincount(self.group_of))
        numbers = np.full(LANES * starts[-1], -1, np.int32)
        numbers[lanes] = np.argsort(self.group_of, kind="stable")
        panels, terms = _pack(centers, numbers, frame)
        return _Packed(
            frame=frame,
            guides=_pack(self.guides, guide_numbers, frame),
            members=(starts, panels, terms, numbers),
            largest_scale=float(-terms[kernels.SLOPE].min() / 2),
        )


@dataclass(frozen=True)
class _SomeSums:
    """The sums of the clusters that have rows. Of very many centres a chunk has few, and all sums would be large."""

    clusters: Array  # ascending
    table: Array

    def __add__(self, other: "_SomeSums") -> "_SomeSums":
        clusters = np.union1d(self.clusters, other.clusters)
        table = self.spread_over(clusters)
        places = clusters.searchsorted(other.clusters)
        for at in row_spans(*other.table.shape):
            table[places[at]] += other.table[at]
        return _SomeSums(clusters, table)

    def spread_over(self, clusters: Array) -> Array:
        """Return a table with a line for each of some clusters, among which are these."""
        table = np.zeros((len(clusters), self.table.shape[1]), self.table.dtype)
        table[clusters.searchsorted(self.clusters)] = self.table
        return table


class ProbedIndex(RelabellingIndex):
    """A row gets the nearest centre that it meets. With a greater `width` it meets more."""

    def __init__(self, groups: Groups, width: float) -> None:
        super().__init__(groups.exact)
        self.groups = groups
        self.width = width

    def labels(self, chunk: Chunk) -> Array:
        return self.nearest(chunk).labels

    def nearest(self, chunk: Chunk) -> Nearest:
        labels, squares = self.cheapest(chunk, 1)
        return Nearest(labels[:, 0], squares[:, 0])

    def cheapest(self, chunk: Chunk, m: int, prices: Array | None = None) -> Nearest:
        """A row meets the same groups whatever m is, so its first centre is its label."""
        if prices is not None:  # the groups know nothing of prices
            return self.exact.cheapest(chunk, m, prices)
        return self._measured(chunk, self._probe(chunk, m)[0], m)

    def neighbours(self, centers: Chunk) -> Nearest:
        """Return the two nearest centres of rows that are centres themselves, and look as far as if they were not."""
        return self._measured(centers, self._probe(centers, 2, ignored=1)[0], 2)

    def _measured(self, chunk: Chunk, listed: Array, m: int) -> Nearest:
        """Return the m nearest of each row's listed centres."""
        found = unfilled((len(listed), m))
        for tile, centers in self.kernel_inputs(chunk):
            at = tile.at
            kernels.measure_listed(tile.rows, tile.affine, centers, listed[at], found.labels[at], found.squares[at])
        short = np.flatnonzero(listed[:, m - 1] == kernels.NONE)  # they met too few, or are too far for float32
        if len(short):
            found.labels[short], found.squares[short] = self.exact.cheapest(Chunk(chunk.rows[short]), m)
        return found

    def totals_for(self, chunk: Chunk, labels: Array) -> tuple[Totals, Nearest]:
        exact = self.groups.exact
        clusters, places = np.unique(labels, return_inverse=True)
        some, measured = DenseIndex(exact.centers[clusters], self.scaling).totals_for(chunk, places)
        sums = _SomeSums(clusters, some.sums.astype(exact.sums_dtype(chunk), copy=False))
        found = Nearest(labels, measured.squares)
        return Totals.of(sums, chunk, found, self.k), found

    def residuals(self, totals: Totals) -> Any:
        return self.exact.residuals(totals._replace(sums=totals.sums.spread_over(np.arange(self.k))))

    def work(self, chunk: Chunk) -> float:
        """Return how many centres and guides a row scores, on average."""
        return LANES * self._probe(chunk, 1)[1] / len(chunk.rows)

    def _probe(self, chunk: Chunk, m: int, ignored: int = 0) -> tuple[Array, int]:
        """Return for each row the centres that may be its m nearest, and the number of panels that were scored."""
        n = len(chunk.rows)
        listed = np.full((n, m + _SPARE_PLACES), kernels.NONE, np.int32)
        scored = 0
        n_batches = -(-n // _BATCH_ROWS)
        for batch in range(n_batches):
            at = slice(n * batch // n_batches, n * (batch + 1) // n_batches)
            scored += self._probe_batch(chunk.rows[at], listed[at], ignored)
        return listed, scored

    def _probe_batch(self, batch: Array, listed: Array, ignored: int) -> int:
        """Fill the lists of some rows. A row's `ignored` nearest centres have no say in how far it looks."""
        n, d = batch.shape
        packed = self.groups.packed
        rows = _scored(packed.frame(batch))
        n_panels = len(packed.guides[0])
        table = np.empty((n, n_panels * LANES), np.float32)
        chosen = np.empty((n_panels, n), np.uint16)
        nearest, limits = np.empty((2, n), np.float32)
        scores = np.full(listed.shape, np.inf, np.float32)
        kernels.score_guides(tuple(rows), *packed.guides, table)
        kernels.choose_first(table, chosen, nearest, limits)
        scored = chosen.size + kernels.meet_groups(tuple(rows), chosen, packed.members, listed, scores)
        kernels.choose_more(table, nearest, limits, scores[:, ignored].copy(), self.width, chosen)
        scored += kernels.meet_groups(tuple(rows), chosen, packed.members, listed, scores)
        if d > _NARROW:  # spare measuring the centres that are surely too far
            doubt = 4 * dot_error(d) * packed.largest_scale * rows.scales
            listed[scores > (scores[:, -1 - _SPARE_PLACES] + doubt)[:, None]] = kernels.NONE
        return scored
