"""A sweep: each row of a held sample meets the centres nearby, may move, and adds to a half of its cluster."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mskm_dask._kernels import moves as kernels
from mskm_dask._passes.draws import Arrivals, merge_earliest, thinned_rows
from mskm_dask._passes.nearby import Nearby
from mskm_dask._passes.tiles import Frame, tile_spans
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._runtime.held import Held
from mskm_dask._types import Array

_FAR_ROWS = 256
_HEADROOM = 2.0**10  # of the grids over the cost expected


class Swept(NamedTuple):
    """`sums` has a line for each half. `far` has the dearest rows, with their halves in the place of rates."""

    sums: Array
    labels: dict[int, Array]  # by the start of their chunk
    far: Arrivals


@dataclass(frozen=True)
class Sweep:
    """Weights are taken as shares of `total_weight`. Only a fixed, random `share` of the rows takes part."""

    frame: Frame
    total_weight: float
    share: float
    rows_key: int
    key: int
    nearby: Nearby
    centers: Array
    axes: Array
    cuts: Array
    far_cost: float  # a row that costs more is far

    def _over(self, bound: float, chunks: Iterable[tuple[Chunk, Array]]) -> Swept:
        """The sums are exact if the weights add up to about one, and the cost to at most `bound`."""
        width, nearby, empty = self.frame.width, self.nearby, np.empty(0)
        sums, halves = np.zeros((2 * len(self.centers), width + 8)), {}
        far = Arrivals(empty, empty, empty.astype(np.int64), empty, np.empty((0, width), np.float32))
        shifts = 3 * np.array([math.sqrt(bound) * _HEADROOM**0.5, _HEADROOM, bound])
        clusters = (self.centers, self.axes, self.cuts, nearby.lightness, nearby.curvature, shifts)
        for chunk, labels in chunks:
            mass = chunk.mass() / (self.total_weight * self.share)
            taken = thinned_rows(chunk, (mass > 0) * self._rate, self.rows_key)
            halves[chunk.start] = np.full(len(labels), -1, np.int32)
            for at in tile_spans(len(taken), width):
                picks, positions = taken[at], chunk.positions(taken[at])
                rows, weights, own = self.frame(chunk.rows, picks), mass[picks], labels[picks]
                distances = np.empty(len(rows))
                rivals, prices = nearby.rivals(rows, weights, own)
                kernels.move_rows(rows, weights, positions, self.key, rivals, prices, *clusters, own, distances, sums)
                halves[chunk.start][picks] = own
                if len(dear := np.flatnonzero(weights * distances > self.far_cost)):
                    found = (-(weights * distances)[dear], own[dear], positions[dear], weights[dear])
                    far = merge_earliest(_FAR_ROWS, [far, Arrivals(*found, rows[dear])])
        return Swept(sums, halves, far)

    @property
    def _rate(self) -> float:
        return -math.log1p(-self.share) if self.share < 1 else 1e9

    def run(self, held: Held, labels: Array, expected_cost: float) -> tuple[Array, Array, Arrivals]:
        """The sums by half, each row's half, and the far rows. A cost far from that expected takes another try."""
        while True:
            bound = 4.0 ** math.ceil(math.log(max(expected_cost, 1e-30) * _HEADROOM, 4))
            swept = held.reduce("sweep", partial(self._over, bound), labels, _join, 4 * self.centers.nbytes)
            cost = float(swept.sums[:, kernels.COST].sum())
            if cost < bound and (cost > bound / _HEADROOM**2.5 or expected_cost <= 1e-30):
                break
            expected_cost = max(cost, bound * 2.0**-52)
        halves = np.concatenate([swept.labels[start] for start in sorted(swept.labels)])
        return swept.sums, halves, swept.far.first(_FAR_ROWS)


def _join(a: Swept, b: Swept, in_place: bool = False) -> Swept:
    sums = np.add(a.sums, b.sums, out=a.sums if in_place and a.sums.flags.writeable else None)
    return Swept(sums, a.labels | b.labels, merge_earliest(_FAR_ROWS, [a.far, b.far]))
