"""The three precisions in which rows are scored against panels of centres: each finer and slower than the last."""

import math
from abc import ABC, abstractmethod

import numpy as np

from mskm_dask._kernels import byte_panels
from mskm_dask._passes.screen import Quantised, quantised
from mskm_dask._types import Array

_MOST_BLURRED = 0.1  # of the centres, for a precision to be worth using


class Precision(ABC):
    """How padded float32 vectors are prepared for scoring."""

    blur: float
    """Scores misjudge a row by a few percent of its cost if its squared length is this many times that cost."""

    @abstractmethod
    def rows(self, rows: Array) -> Quantised:
        """Prepare rows."""

    def centers(self, centers: Array) -> Quantised:
        """Prepare centres. A distance is the sum of both norms and of both scales times the score."""
        values, scales, norms = self.rows(centers)
        return Quantised(values=values, scales=-2 * scales, norms=norms)


class _Bytes(Precision):
    blur = 16

    def rows(self, rows: Array) -> Quantised:
        return _as_bytes(rows, byte_panels.LARGEST_IN_ROW, byte_panels.ROW_OFFSET)

    def centers(self, centers: Array) -> Quantised:
        values, scales, norms = _as_bytes(centers, byte_panels.LARGEST_IN_CENTER, 0)
        offsets = np.empty((len(centers), 2), np.int16)
        byte_panels.offset_line(values.view(np.int8), offsets)
        return Quantised(values=np.hstack([offsets.view(np.uint32), values]), scales=-2 * scales, norms=norms)


class _Shorts(Precision):
    blur = 400

    def rows(self, rows: Array) -> Quantised:
        return quantised(rows)


class _Floats(Precision):
    """Scores are squared differences, which do not cancel."""

    blur = math.inf

    def rows(self, rows: Array) -> Quantised:
        return Quantised(values=rows, scales=np.ones(len(rows), np.float32), norms=np.zeros(len(rows), np.float32))

    def centers(self, centers: Array) -> Quantised:
        return self.rows(centers)


BYTES = _Bytes()
SHORTS = _Shorts()
FLOATS = _Floats()


def _as_bytes(vectors: Array, largest: int, offset: int) -> Quantised:
    n, width = vectors.shape
    values = np.empty((n, width // 4), np.uint32)
    result = Quantised(values=values, scales=np.empty(n, np.float32), norms=np.empty(n, np.float32))
    byte_panels.quantise(vectors, largest, offset, *result)
    return result


def coarsest_for(squared_lengths: Array, width: int, row_cost: float) -> Precision:
    """Return the quickest precision that serves most centres of these lengths, if a row costs about `row_cost`."""
    usual_length = np.quantile(squared_lengths, 1 - _MOST_BLURRED, method="lower")
    if usual_length <= BYTES.blur * row_cost and width <= byte_panels.MOST_FEATURES:
        return BYTES
    if usual_length <= SHORTS.blur * row_cost:
        return SHORTS
    return FLOATS
