"""What the centres and a few rows tell about the clusters. None of it takes a pass."""

import dataclasses
import re
from functools import cached_property, partial
from typing import Any

import numpy as np

from mskm_dask._passes.index import CenterIndex, Nearest, exact_index
from mskm_dask._passes.points import Points
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array
from mskm_dask._types.model import Model
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.sparse import SparseRows

MARKS = 8  # features that are ranked for a cluster
_BLOCK_VALUES = 2**21
_TABLE_SIDE = 1024  # up to so many centres, all their products are held at once
_WIDE, _WIDE_FOR_COSINE = 96, 32  # features, from which nameless ones are taken for an embedding
_FAINT = 0.2  # standard deviations


def _blocks(n: int, width: int) -> list[slice]:
    step = _BLOCK_VALUES // width + 1
    return [slice(at, min(at + step, n)) for at in range(0, n, step)]


def _chunk_nearest(index: CenterIndex, m: int, chunk: Chunk) -> Nearest:
    return index.cheapest(chunk, m)


def _nearest(rows: Array, centers: Array, m: int) -> Array:
    """Each row's m nearest centres. It takes a part of them at a time, since a pass copies them."""
    labels = np.empty((len(rows), 0), int)
    squares = np.empty((len(rows), 0))
    points = Points.of_rows(rows, np.empty(0), Scaling.identity(rows.shape[1]))
    for at in _blocks(*centers.shape):
        index = exact_index(centers[at])
        parts = points.collect("report", partial(_chunk_nearest, index, min(m, index.k)))
        labels = np.hstack([labels, np.concatenate([part.labels for part in parts]) + at.start])
        squares = np.hstack([squares, np.concatenate([part.squares for part in parts])])
        best = squares.argsort(axis=1, kind="stable")[:, :m]
        labels = np.take_along_axis(labels, best, axis=1)
        squares = np.take_along_axis(squares, best, axis=1)
    return labels


def _squares(centers: Array, some: Array, others: Array) -> Array:
    """From each centre that `some` names to the one that `others` does."""
    blocks = _blocks(len(some), centers.shape[1])
    gaps = (np.subtract(centers[some[at]], centers[others[at]], dtype=float) for at in blocks)
    return np.concatenate([np.einsum("ij,ij->i", gap, gap) for gap in gaps])


def _nearest_other(centers: Array, some: Array) -> Array:
    """For each centre that `some` names."""
    k, d = centers.shape
    if k > _TABLE_SIDE:
        rows = centers if len(some) == k else centers[some]
        first, second = _nearest(rows, centers, 2).T
        return np.asarray(np.where(first == some, second, first))
    products = np.zeros((k, k))
    for at in _blocks(d, k):
        part = np.subtract(centers[:, at], np.median(centers[:: k // 15 + 1, at], axis=0), dtype=float)
        products += part @ part.T
    scores = products.diagonal() - 2 * products
    np.fill_diagonal(scores, np.inf)
    return np.asarray(scores.argmin(axis=1)[some])


class Profile:
    """All in scaled units, unless it says otherwise. Of sparse rows, it has only the columns that are used."""

    def __init__(self, model: Model) -> None:
        self.model, self.centers, self.scaling = model, model.centers, model.scaling
        width, given = model.centers.shape[1], model.feature_names
        rows: Any = np.empty((0, width)) if model.preview is None else model.preview.rows
        rows = rows.matrix() if isinstance(rows, SparseRows) else rows
        columns: Any = range(width)
        if model.sparse and width > _BLOCK_VALUES // 16:
            columns = np.union1d([0, *rows.nonzero()[1]], np.flatnonzero(model.centers.any(axis=0)))
            offset, factor = model.scaling.offset[columns], model.scaling.factor[columns]
            self.scaling = dataclasses.replace(model.scaling, offset=offset, factor=factor)
            self.centers, rows = model.centers.take(columns, axis=1), rows[:, columns]
        self.k, self.d = self.centers.shape
        self.names = [given[j] if given else f"x{j}" for j in columns]
        weights = model.cluster_weights if model.stream_weights is None else model.stream_weights
        self.shares = weights / weights.sum()
        self.mean = sum(self.shares[at] @ self.centers[at] for at in _blocks(self.k, self.d))
        if hasattr(rows, "toarray"):
            rows = rows[: _BLOCK_VALUES // self.d].toarray()
        self.own_rows, self.rows = rows, self.scaling.apply(rows)
        self.labels = _nearest(self.rows, self.centers, 1)[:, 0] if len(rows) else np.empty(0, int)

    @cached_property
    def is_text(self) -> bool:
        """Sparse, or as good as: then what a cluster has says more than what it lacks."""
        rows = self.own_rows
        mostly_zero = rows.size > 0 and rows.min() == 0 and np.count_nonzero(rows) < 0.1 * rows.size
        return self.model.sparse or bool(self.d >= _WIDE and mostly_zero)

    @cached_property
    def is_embedding(self) -> bool:
        """Many features, whose names say nothing but their number."""
        wide = self.d >= (_WIDE_FOR_COSINE if self.model.scaling.unit else _WIDE)
        return wide and not self.is_text and len({re.sub(r"\d+", "", name) for name in self.names}) <= 1 + self.d // 32

    @cached_property
    def within(self) -> Array:
        """Each feature's variance inside the clusters, from the rows at hand. It is its part of the cost."""
        squares: Array = np.square(self.rows - self.centers[self.labels]).sum(axis=0) / max(1, len(self.rows))
        return squares

    @cached_property
    def variance(self) -> Array:
        blocks = _blocks(self.k, self.d)
        variance: Array = self.within + sum(self.shares[at] @ np.square(self.centers[at] - self.mean) for at in blocks)
        return variance

    @property
    def spreads(self) -> Array:
        """The root mean square of the distances; for cosine, their mean."""
        weights = self.model.cluster_weights
        means: Array = self.model.cluster_costs / np.where(weights > 0, weights, 1)
        return means if self.model.scaling.unit else np.sqrt(means)

    def neighbours(self, some: Array) -> tuple[Array, Array]:
        """For some centres in ascending order: the nearest other, and the distance to it."""
        others = _nearest_other(self.centers, some)
        return others, self.scaling.geometry.distances(_squares(self.centers, some, others))

    def marks(self, some: Array) -> list[list[tuple[int, float]]]:
        """For some clusters, the features that set it apart most, with their difference from the whole.

        That is in standard deviations. Terms go by their plain excess, or the rarest would always win.
        """
        found, count = list[list[tuple[int, float]]](), min(MARKS, self.d)
        unit, floor = np.ones(self.d), 0.0
        if not self.is_text:
            deviation = np.sqrt(self.variance)
            unit, floor = np.where(deviation > 1e-7 * np.abs(self.mean), deviation, np.inf), _FAINT
        for at in _blocks(len(some), self.d):
            gaps = (self.centers[some[at]] - self.mean) / unit
            ranks = -gaps if self.is_text else -np.abs(gaps)
            for line, rank, best in zip(gaps, ranks, ranks.argpartition(count - 1)[:, :count], strict=True):
                best = best[np.lexsort((best, rank[best]))]
                found.append([(int(j), float(line[j])) for j in best if -rank[j] > floor])
        return found
