"""The last stage of a fit, which works on all rows. It gives the final centres, the exact cost and the labels."""

import dataclasses
from abc import ABC, abstractmethod

from mskm_dask._algorithms.lloyd import Rule, lloyd_together
from mskm_dask._algorithms.track import Track
from mskm_dask._fit.narrowing import Narrowing
from mskm_dask._passes.assignment import Clusters, as_distances, lazily_placed, placed
from mskm_dask._passes.points import Centers, Points
from mskm_dask._types import Array
from mskm_dask._types.dask_arrays import da
from mskm_dask._types.model import ByRow, Model


class LastStage(ABC):
    """A fit calls `run` once, then `finish` for the cheapest start of each k, and then asks for labels."""

    @abstractmethod
    def run(self, tracks: list[Track], rules: list[Rule], first_labelled_pass: float) -> list[Clusters]:
        """Take each start's track to its end, and give the clusters of its last centres."""

    @abstractmethod
    def finish(self, model: Model, clusters: Clusters) -> Model:
        """Add what only this stage knows to the model of these clusters, such as its exemplars."""

    @abstractmethod
    def by_row(self, model: Model) -> ByRow:
        """The labels and distances in the input's own kind: NumPy, or lazy Dask arrays."""

    @abstractmethod
    def pending(self, models: list[Model]) -> list[ByRow]:
        """The labels and distances of each model as Dask arrays, to be computed at once and together."""


class Lloyd(LastStage):
    """Every row goes to its nearest centre."""

    def __init__(self, narrowing: Narrowing, all_rows: Points) -> None:
        """`all_rows` are the narrowing's points, or a copy of them on the driver."""
        self._narrowing = narrowing
        self._data = narrowing.points
        self._all_rows = all_rows
        self._kept: dict[int, ByRow] = {}  # by k, where a pass has brought them

    def run(self, tracks: list[Track], rules: list[Rule], first_labelled_pass: float) -> list[Clusters]:
        if self._data.sparse and self._data.source.in_memory:  # labels add little to such a pass
            first_labelled_pass = 0
        return lloyd_together(self._all_rows, tracks, rules, first_labelled_pass)

    def finish(self, model: Model, clusters: Clusters) -> Model:
        k = len(model.centers)
        dtype = self._data.source.result_dtype
        exemplars = clusters.exemplars
        if clusters.squares is not None:
            distances = as_distances(clusters.squares, self._data.scaling, dtype)
            self._kept[k] = ByRow(labels=clusters.labels, distances=distances)
        elif exemplars is None:  # the rows are in memory
            self._kept[k], exemplars = placed(self._all_rows, self._labelling(model), dtype)
        return dataclasses.replace(model, exemplars=exemplars)

    def by_row(self, model: Model) -> ByRow:
        kept = self._kept.get(len(model.centers))
        if kept is None:
            return lazily_placed(self._data, [self._labelling(model)], at_once=False)[0]
        if self._data.source.lazy:
            return self._in_chunks(kept, self._data.source.row_chunks)
        return kept

    def pending(self, models: list[Model]) -> list[ByRow]:
        if all(len(model.centers) in self._kept for model in models):
            return [self._in_chunks(self._kept[len(model.centers)]) for model in models]
        return lazily_placed(self._data, [self._labelling(model) for model in models], at_once=True)

    def _labelling(self, model: Model) -> Centers:
        """What labels the rows: the centres, or an index of them."""
        return self._centers(model)

    def _centers(self, model: Model) -> Array:
        """With the columns that the points have."""
        return self._narrowing.cut(model.centers)

    def _in_chunks(self, kept: ByRow, lengths: tuple[int, ...] | None = None) -> ByRow:
        """As Dask arrays, by default with a chunk for each block of the data."""
        if not lengths:
            lengths = tuple(stop - start for start, stop in self._data.blocks.spans)
        return ByRow(*(da.from_array(values, (lengths,), name=False) for values in kept))
