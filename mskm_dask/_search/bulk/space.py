"""The float32 space that the search works in."""

import math
from collections.abc import Iterator

import numpy as np

from mskm_dask._kernels.tiles import padded
from mskm_dask._kernels.widen import SPARE, as_bits, mapped_rows
from mskm_dask._passes.tiles import Frame, zoom_for
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

_RANGE = 2.0**72  # from a usual row's distance to the largest that the space holds as it is
_LIMIT = 2.0**38  # in the space; larger values are compressed


def _compressed(values: Array) -> Array:
    """Keep values up to the limit, and let those beyond grow by the limit each time they double."""
    fractions, exponents = np.frexp(np.abs(values) / _LIMIT)
    return np.where(np.abs(values) > _LIMIT, np.sign(values) * _LIMIT * (exponents + 2 * fractions - 1), values)


def _expanded(values: Array) -> Array:
    """Undo `_compressed`."""
    steps = np.abs(values) / _LIMIT
    exponents = np.floor(steps)
    beyond = np.ldexp(_LIMIT * (steps - exponents + 1) / 2, exponents.astype(int))
    return np.where(steps > 1, np.sign(values) * beyond, values)


def _rows_at(rows: Array, starts: Array) -> Array:
    """Return, in float64, the rows that start so many elements after the first of `rows`."""
    d = rows.shape[1]
    lines = padded(np.array([np.zeros(d), np.ones(d), np.zeros(d)]))
    out = np.empty(len(starts) * d + SPARE)
    mapped_rows(as_bits(rows), starts, lines, False, 1.0, d, out)
    return out[:-SPARE].reshape(-1, d)


class Space:
    """Scaled rows, seen from their middle and zoomed so that their squares fit in float32.

    Where the data spans more than float32 can square, as with a fill value, the usual rows keep their precision and
    the extreme values are compressed.
    """

    def __init__(self, scaling: Scaling, some_rows: Array, low: Array, high: Array) -> None:
        """`some_rows` are a few usual ones, and `low` and `high` the extremes of the columns; all unscaled."""
        self.scaling = scaling
        self.spherical = scaling.geometry.unit_length
        self._compresses = False
        origin = np.zeros(len(low))
        zoom = 1.0
        if not self.spherical:
            usual = scaling.apply(some_rows)
            origin = np.median(usual, axis=0)
            extent = np.abs(scaling.apply(np.array([low, high])) - origin).max()
            spread = np.median(np.abs(usual - origin).max(axis=1))
            self._compresses = 0 < _RANGE * spread < extent
            zoom = zoom_for(_RANGE * spread if self._compresses else extent, len(origin))
        self._frame = Frame(scaling, origin, zoom)
        self.width = self._frame.width
        self.unit_cost = scaling.geometry.cost_per_square / zoom / zoom  # of a unit of squared distance here

    def of_rows(self, rows: Array, starts: Array) -> Array:
        """Map unscaled rows, which start so many elements after the first of `rows`, to padded float32 points."""
        points = self._frame.at(rows, starts)
        if self._compresses:
            extreme = np.flatnonzero(np.abs(points).max(axis=1) > _LIMIT)
            points[extreme] = self.of_centers(self.scaling.apply(_rows_at(rows, starts[extreme])))
        return points

    def of_centers(self, centers: Array) -> Array:
        """Map scaled centres, which may lie anywhere."""
        points = np.zeros((len(centers), self.width), np.float32)
        for at in self.spans(len(centers)):
            with np.errstate(over="ignore"):
                zoomed = np.nan_to_num((centers[at] - self._frame.origin) * self._frame.zoom)
            points[at, : centers.shape[1]] = _compressed(zoomed) if np.abs(zoomed).max() > _LIMIT else zoomed
        return points

    def centers_at(self, points: Array, k: int) -> Array:
        """Return k scaled centres. If there are fewer points, as there are with few distinct rows, some repeat."""
        origin = self._frame.origin
        centers = np.empty((k, len(origin)))
        for at in self.spans(k):
            zoomed = points[np.arange(at.start, at.stop) % len(points), : len(origin)].astype(np.float64)
            if np.abs(zoomed).max() > _LIMIT:
                zoomed = _expanded(zoomed)
            centers[at] = self.scaling.project(zoomed / self._frame.zoom + origin)
        return centers

    def spans(self, n: int) -> Iterator[slice]:
        """Yield parts of n centres whose float64 temporaries stay in the cache."""
        step = math.ceil(2**15 / self.width)
        for start in range(0, n, step):
            yield slice(start, min(start + step, n))
