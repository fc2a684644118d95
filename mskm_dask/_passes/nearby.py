"""An index of centres, for rows to find those nearby. `_kernels/nearby.py` explains its use."""

import math

import numpy as np

from mskm_dask._kernels import nearby as kernels
from mskm_dask._kernels.panels import LANES
from mskm_dask._passes.assignment import assign_each
from mskm_dask._passes.screen import Quantised, as_panels, quantised
from mskm_dask._passes.tiles import tile_spans
from mskm_dask._runtime.points import Points
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

_FEW = 256  # centres that make one group
_GROUPS = 1000  # about the most; beyond, groups grow instead, so that the guides stay few
_GROUP_STEPS = 3


def _grouped(centers: Array, key: int) -> tuple[Array, Array]:
    """The centres in an order that keeps neighbours together, and the sizes of the groups in that order."""
    k = len(centers)
    most = LANES * max(1, round(k / (LANES * _GROUPS)))
    points, rng = Points.of_rows(centers, np.ones(k), Scaling.identity(centers.shape[1])), np.random.default_rng(key)
    guides = centers[rng.choice(k, math.ceil(k / (1.2 * most)), replace=False)].astype(np.float64)
    for _ in range(_GROUP_STEPS):
        (found,) = assign_each(points, [guides], labelled=True)
        guides += found.residuals[:] / np.maximum(found.weights, 1)[:, None]
    assert found.labels is not None
    order, sizes, pending = (
        [],
        [],
        np.split(np.argsort(found.labels, kind="stable"), np.cumsum(found.weights[:-1], dtype=int)),
    )
    while pending:
        members = pending.pop()
        if len(members) > most:  # cut across its longest direction, as two rounds of the power method find it
            rows = centers[members] - centers[members].mean(axis=0, dtype=np.float64)
            along = np.einsum("ij,j->i", rows, rows[0])
            along = np.einsum("ij,j->i", rows, np.einsum("i,ij->j", np.sign(along), rows))
            pending += np.split(members[np.argsort(along, kind="stable")], [(len(members) // most + 1) // 2 * most])
        elif len(members):
            order.append(members)
            sizes.append(len(members))
    return np.concatenate(order), np.array(sizes)


class Nearby:
    """For padded float32 centres. If not `quantise`, distances come from differences, which is slower but finer."""

    def __init__(self, centers: Array, masses: Array, reach: float, key: int, *, quantise: bool, unit: bool) -> None:
        """A row meets `reach` times the square root of the number of groups."""
        self._quantise, self.curvature, self.lightness = quantise, 0.25 * unit, 1 / np.maximum(masses, 1e-30)
        order, sizes = (
            _grouped(centers, key) if len(centers) > _FEW else (np.arange(len(centers)), np.array([len(centers)]))
        )
        firsts, self._probes = np.cumsum(sizes) - sizes, math.ceil(min(reach * math.sqrt(len(sizes)), len(sizes)))
        self._starts = np.concatenate([[0], np.cumsum(-(-sizes // LANES))])
        places = np.repeat(LANES * self._starts[:-1] - firsts, sizes) + np.arange(len(order))
        ordered = centers[order]
        self._panels, self._terms = self._packed(ordered, places, LANES * self._starts[-1])
        self._terms[kernels.LIGHTNESS, places], self._terms[kernels.CENTER, places] = self.lightness[order], order
        guides = np.add.reduceat(ordered, firsts) / sizes[:, None].astype(np.float32)
        self._guides = self._packed(guides, np.arange(len(sizes)), -(-len(sizes) // LANES) * LANES)

    def _scored(self, rows: Array) -> Quantised:
        if self._quantise:
            return quantised(rows)
        return Quantised(rows, np.ones(len(rows), np.float32), np.zeros(len(rows), np.float32))

    def _packed(self, centers: Array, places: Array, size: int) -> tuple[Array, Array]:
        values, scales, norms = self._scored(centers)
        spread, terms = np.zeros((size, values.shape[1]), values.dtype), np.zeros((4, size), np.float32)
        spread[places], terms[kernels.NORM] = values, np.inf
        terms[kernels.SLOPE, places], terms[kernels.NORM, places] = -2 * scales if self._quantise else 1, norms
        return as_panels(spread), terms

    def rivals(self, rows: Array, weights: Array, own: Array, barred: Array | None = None) -> tuple[Array, Array]:
        """The cluster other than its own that each row would join most cheaply, or −1, and its cost by weight there."""
        rivals, prices = np.empty(len(rows), np.int32), np.empty(len(rows), np.float32)
        terms = self._terms
        if barred is not None:
            terms = terms.copy()
            terms[kernels.NORM, barred[terms[kernels.CENTER].astype(int)]] = np.inf
        index = (*self._guides, self._starts, self._panels, terms, self._probes, self.curvature)
        for at in tile_spans(*rows.shape):
            values, scales, norms = self._scored(rows[at])
            kernels.find_rivals(values, scales, norms, weights[at], own[at], *index, rivals[at], prices[at])
        return rivals, prices
