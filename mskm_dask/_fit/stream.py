"""Batches that arrive over time: all that `partial_fit` remembers of them, and the model that follows from it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy.sparse

from mskm_dask import _checks as check
from mskm_dask._algorithms.sample import ROUGH_CENTERS, Sample, draw_sample, pilot_size
from mskm_dask._algorithms.summary import Gate, Summary, Weighted
from mskm_dask._errors import InputError
from mskm_dask._fit.progress import Observer
from mskm_dask._fit.settings import Settings
from mskm_dask._fit.stages import Fit
from mskm_dask._passes import assignment
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Points, SourcePoints, itself
from mskm_dask._passes.scan import LARGEST, ColumnStats, Scan, column_stats, merge_columns, scan
from mskm_dask._runtime.chunk import Cleaner
from mskm_dask._types import Array
from mskm_dask._types.model import ByRow, Model
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import Source
from mskm_dask._types.sparse import SparseRows

_ROWS_PER_CLUSTER = {"low": 96, "normal": 256, "high": 1024}
_FEWEST_CLUSTERS = 64  # that the summary is sized for
_MOST_VALUES, _FEWEST_PER_CLUSTER = 2**27, 50  # it stops growing with k at the first, until the second binds
_MORE_IF_SPARSE = 8  # such a row takes little room, and tells little about its centre
_WHOLE = 4  # a batch of up to so many summaries is taken whole, and a larger one is sampled where it lies
_STATISTICS = ("weight", "low", "high", "mean", "scatter")


def own_copy(batch: Source) -> Source:
    """The caller may fill the same memory with the next batch."""
    if not batch.in_memory or isinstance(batch.rows, np.memmap):
        return batch
    rows = batch.rows if hasattr(batch.rows, "copy") else np.asarray(batch.rows)
    weights, ids = (v.copy() if isinstance(v, np.ndarray) else v for v in (batch.weights, batch.ids))
    return dataclasses.replace(batch, rows=rows.copy(), weights=weights, ids=ids)


def _size(settings: Settings, batch: Source) -> int:
    k = settings.ks[-1]
    if isinstance(settings.sample_size, int):
        return max(settings.sample_size, 4 * k, 64)  # it is random, and must not fall below k
    wanted = _ROWS_PER_CLUSTER[settings.effort] * max(k * (_MORE_IF_SPARSE if batch.sparse else 1), _FEWEST_CLUSTERS)
    values = 2 * batch.row_entries if batch.row_entries else batch.n_features
    return min(wanted, max(_MOST_VALUES // values, _FEWEST_PER_CLUSTER * k))


@dataclass(frozen=True)
class Stream:
    """It never changes, so a batch that is refused leaves no trace."""

    seed: int
    scaling: Scaling
    feature_names: tuple[str, ...] | None
    feature_dim: str | None
    settled: bool = False  # whether the scaling stays as it is, and does not follow `columns`
    columns: ColumnStats | None = None  # of all rows so far
    summary: Summary = field(default_factory=Summary)
    n_batches: int = 0
    n_rows: int = 0

    @classmethod
    def beginning_with(cls, batch: Source, settings: Settings) -> Self:
        scaling = dataclasses.replace(Scaling.identity(batch.n_features, settings.metric), kind=settings.scaling)
        return cls(settings.seed, scaling, batch.feature_names, batch.feature_dim, settings.scaling == "none")

    @classmethod
    def after(cls, model: Model, seed: int) -> Self:
        """A model keeps no rows, so its centres stand for them. For cosine, a weight is the length of their sum."""
        weights = model.cluster_weights - model.cluster_costs * model.scaling.unit
        if len(weights) != len(model.centers):
            weights = np.ones(len(model.centers))
        rows = Weighted(model.scaling.undo(model.centers), np.maximum(weights, 1e-9 * weights.max()))
        summary = Summary((rows,), len(weights))
        return cls(seed, model.scaling, model.feature_names, model.feature_dim, True, None, summary, 0, model.n_rows)

    def with_batch(self, batch: Source, settings: Settings) -> "Stream":
        """The batch must be an `own_copy`."""
        scaling, size = self.scaling, _size(settings, batch)
        if batch.n_features != len(scaling.offset):
            raise InputError(
                f"{batch.name} has {batch.n_features} features, but MultiSwapKMeans is expecting "
                f"{len(scaling.offset)} features as input."
            )
        if (settings.scaling, settings.metric) != (scaling.kind, scaling.metric):
            raise InputError("scaling and metric cannot change between batches. Start again with a new estimator.")
        key = subkey(self.seed, "batch", self.n_batches)
        stream, parts = (self._whole if batch.n_rows <= _WHOLE * size else self._sampled)(batch, settings, size, key)
        summary = self.summary
        for i, (rows, weights) in enumerate(parts):
            new = Weighted(rows.astype(batch.result_dtype, copy=False), weights)
            summary = summary.with_rows(new, size, settings.ks[-1], stream.scaling, subkey(key, i))
        counts = {"n_batches": self.n_batches + 1, "n_rows": self.n_rows + batch.n_rows}
        return dataclasses.replace(stream, summary=summary, **counts)  # type: ignore[arg-type]

    @property
    def _reading(self) -> Scaling:
        """Until the scaling is known, so is not which rows lack a direction."""
        return self.scaling if self.settled else Scaling.identity(len(self.scaling.offset))

    def _whole(self, batch: Source, settings: Settings, size: int, key: int) -> tuple["Stream", list[Weighted]]:
        scaling = self._reading
        if batch.in_memory and not isinstance(batch.rows, np.memmap) and not hasattr(batch.weights, "chunks"):
            origin = scaling.offset if scaling.unit else None
            clean = Cleaner(batch.name, batch.feature_names, batch.dtype, settings.omit, origin, batch.sparse)
            chunks = [clean(batch.rows, batch.weights, 0)]
            parts = [Weighted(chunks[0].rows, chunks[0].mass())]
        else:
            chunks = SourcePoints(batch, omit=settings.omit, scaling=scaling).collect("gather", itself)
            parts = [Weighted(chunk.rows.copy(), chunk.mass().copy()) for chunk in chunks]
        columns = column_stats(Points.on_driver(chunks, scaling))
        if (extent := np.maximum(-columns.low, columns.high)).max() > LARGEST:
            raise InputError(
                f"{batch.name}: column {extent.argmax()} reaches {extent.max():.3g}; its squares overflow."
            )
        return self._with_columns(columns), parts

    def _sampled(self, batch: Source, settings: Settings, size: int, key: int) -> tuple["Stream", list[Weighted]]:
        k = min(settings.ks[-1], 16 if batch.sparse else ROUGH_CENTERS)
        points, pilot = SourcePoints(batch, omit=settings.omit, scaling=self._reading), pilot_size(k, batch.n_features)
        found = scan(points, key=subkey(key, "pilot"), sample_size=pilot + 1)
        stream = self._with_columns(found.weighted)
        if stream.scaling.unit and not self.settled:
            points = SourcePoints(batch, omit=True, scaling=stream.scaling)
            found = scan(points, key=subkey(key, "pilot"), sample_size=pilot + 1)
        sample = draw_sample(points.rescale(stream.scaling), Sample.first(found.sample, pilot), k, size, size, key)
        return stream, [Weighted(sample.drawn.rows, sample.weights)]

    def _with_columns(self, new: ColumnStats) -> "Stream":
        if self.settled or not new.weight:
            return self
        columns: Any = merge_columns(self.columns, new) if self.columns else new
        scaling = Scan._make([0, columns, columns, 0, None]).scaling(self.scaling.kind, self.scaling.metric)
        return dataclasses.replace(self, columns=columns, scaling=scaling)

    def model(self, settings: Settings, observer: Observer) -> Model:
        """The usual search, on the summary. The costs are estimates for the whole stream."""
        rows, weights = self.summary.whole
        source = Source(rows, "The stream", self.feature_names, weights, in_memory=True, feature_dim=self.feature_dim)
        omits = self.scaling.unit and not self.settled  # rows that the last scaling leaves without a direction
        settings = dataclasses.replace(settings, nan_policy="omit" if omits else "raise", sample_size="auto")
        (model,) = Fit(source, settings, observer, fingerprint=False, scaling=self.scaling).run()
        stages = [dataclasses.replace(stage, on_sample=True, passes=0) for stage in model.stages]
        return dataclasses.replace(model, stages=stages, exemplars=None, stream_weights=model.cluster_weights)

    def arrays(self) -> dict[str, Any]:
        """All that the model does not tell. docs/formats.md describes them."""
        rows, weights = self.summary.whole
        arrays = {"n_batches": self.n_batches, "n_rows": self.n_rows, "weights": weights}
        if isinstance(rows, SparseRows):
            arrays |= {f"rows_{name}": getattr(rows, name) for name in ("data", "indices", "indptr")}
        else:
            arrays["rows"] = rows
        if self.columns:
            arrays |= {f"columns_{name}": getattr(self.columns, name) for name in _STATISTICS}
        if gate := self.summary.gate:
            arrays |= {"gate_offset": gate.scaling.offset, "gate_factor": gate.scaling.factor}
            arrays |= {f"gate_{name}": getattr(gate, name) for name in Gate._fields[1:]}
        return arrays

    @classmethod
    def restored(cls, model: Model, arrays: dict[str, Array]) -> Self:
        def group(prefix: str, *names: str) -> list[Any]:
            return [arrays[f"{prefix}_{name}"][()] for name in names]

        weights, gate, columns = arrays["weights"], None, None
        rows: Any = arrays.get("rows")
        if rows is None:
            parts = tuple(group("rows", "data", "indices", "indptr"))
            rows = SparseRows.of(scipy.sparse.csr_array(parts, (len(weights), model.centers.shape[1])))
        if "gate_centers" in arrays:
            offset, factor, *rest = group("gate", "offset", "factor", *Gate._fields[1:])
            gate = Gate(dataclasses.replace(model.scaling, offset=offset, factor=factor), *rest)
        if "columns_weight" in arrays:
            columns = ColumnStats(*group("columns", *_STATISTICS))
        summary = Summary((Weighted(rows, weights),), len(weights), gate)
        features = (model.scaling, model.feature_names, model.feature_dim, columns is None, columns)
        return cls(model.parameters["random_state"], *features, summary, *map(int, group("n", "batches", "rows")))


def measured(model: Model, points: SourcePoints) -> tuple[Model, ByRow]:
    """The model with the exact figures of these rows."""
    source = points.source
    clusters = assignment.assign_each(points, [model.centers])[0]
    if source.lazy:
        by_row, exemplars = assignment.lazily_placed(points, [model.centers], at_once=False)[0], clusters.exemplars
        omitted = int((by_row.labels < 0).sum()) if points.omit else 0
    else:
        by_row, exemplars = assignment.placed(points, model.centers, source.result_dtype)
        omitted = int(np.count_nonzero(by_row.labels < 0))
    return dataclasses.replace(
        model,
        cost=check.finite_cost(clusters.cost),
        cluster_weights=clusters.weights.copy(),
        cluster_costs=clusters.costs.copy(),
        n_rows=source.n_rows,
        n_omitted=omitted,
        exemplars=exemplars,
    ), by_row
