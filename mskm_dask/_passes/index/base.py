"""The interface between a pass and its centres."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from mskm_dask._passes.tiles import Tile
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling


class Nearest(NamedTuple):
    """The centres of some rows, and the squared distances to them."""

    labels: Array
    squares: Array


class Totals(NamedTuple):
    """Weighted sums over the rows of each cluster. `sums` has a form of the index's own, which can be added."""

    sums: Any
    weights: Array
    squares: Array

    @classmethod
    def of(cls, sums: Any, chunk: Chunk, nearest: Nearest, k: int) -> Self:
        """Complete the sums of a chunk's rows with their weights and squared distances."""
        mass = chunk.mass()
        return cls(
            sums=sums,
            weights=np.bincount(nearest.labels, mass, k).astype(np.float64, copy=False),
            squares=np.bincount(nearest.labels, mass * nearest.squares, k).astype(np.float64, copy=False),
        )

    def plus(self, other: "Totals") -> "Totals":
        """Add the totals of other rows."""
        return Totals(self.sums + other.sums, self.weights + other.weights, self.squares + other.squares)


class CenterIndex(ABC):
    """Scaled centres, arranged so that rows find theirs. It is made once for a pass, and travels to the workers.

    Methods take a chunk in the data's own units, and answer for the rows that it has kept. Ties go to the centre with
    the lower number.
    """

    def __init__(self, k: int, scaling: Scaling) -> None:
        self.k = k
        self.scaling = scaling

    @abstractmethod
    def nearest(self, chunk: Chunk) -> Nearest:
        """Return each row's label and squared distance."""

    def labels(self, chunk: Chunk) -> Array:
        """Return each row's label, as int32."""
        return self.nearest(chunk).labels

    @abstractmethod
    def cheapest(self, chunk: Chunk, m: int, prices: Array | None = None) -> Nearest:
        """Return each row's m ≤ k nearest centres, nearest first, as n × m arrays.

        `prices` are added to the centres' squared distances to rank them. The squares returned leave them out.
        """

    @abstractmethod
    def squares(self, chunk: Chunk) -> Array:
        """Return the squared distances from each row to each centre."""

    def totals(self, chunk: Chunk, *, by_row: bool) -> tuple[Totals, Nearest | None]:
        """Sum the rows by cluster. Their labels and squared distances come too, at least if `by_row`."""
        return self.totals_for(chunk, self.labels(chunk))

    @abstractmethod
    def totals_for(self, chunk: Chunk, labels: Array) -> tuple[Totals, Nearest]:
        """Sum the rows by the labels given, and measure them from those centres."""

    @abstractmethod
    def squares_for(self, chunk: Chunk, labels: Array) -> Array:
        """Return each row's squared distance to the centre that `labels` names."""

    @abstractmethod
    def residuals(self, totals: Totals) -> Any:
        """Turn the totals of all rows into `Clusters.residuals`."""

    @abstractmethod
    def kernel_inputs(self, chunk: Chunk) -> Iterator[tuple[Tile, Array]]:
        """Yield tiles and centres for the kernels that take every distance, such as those that price swaps."""


class RelabellingIndex(CenterIndex):
    """An index whose labels need not be the nearest centres. A subclass says what they are.

    The exact index then measures them, so that distances and costs are the true ones of the labels given.
    """

    def __init__(self, exact: CenterIndex) -> None:
        super().__init__(exact.k, exact.scaling)
        self.exact = exact

    @abstractmethod
    def labels(self, chunk: Chunk) -> Array:
        """Return each row's label, as int32."""

    def nearest(self, chunk: Chunk) -> Nearest:
        labels = self.labels(chunk)
        return Nearest(labels, self.squares_for(chunk, labels))

    def cheapest(self, chunk: Chunk, m: int, prices: Array | None = None) -> Nearest:
        return self.exact.cheapest(chunk, m, prices)

    def squares(self, chunk: Chunk) -> Array:
        return self.exact.squares(chunk)

    def totals_for(self, chunk: Chunk, labels: Array) -> tuple[Totals, Nearest]:
        return self.exact.totals_for(chunk, labels)

    def squares_for(self, chunk: Chunk, labels: Array) -> Array:
        return self.exact.squares_for(chunk, labels)

    def residuals(self, totals: Totals) -> Any:
        return self.exact.residuals(totals)

    def kernel_inputs(self, chunk: Chunk) -> Iterator[tuple[Tile, Array]]:
        return self.exact.kernel_inputs(chunk)
