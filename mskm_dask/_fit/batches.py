"""Fitting batches that arrive over time: adding each to a stream's summary, and searching that."""

import dataclasses
from typing import NamedTuple

import numpy as np

from mskm_dask._algorithms.numbering import successors
from mskm_dask._algorithms.sample import Sample, draw_sample, pilot_size
from mskm_dask._algorithms.sensitivity import ROUGH_CENTERS
from mskm_dask._algorithms.summary import Weighted
from mskm_dask._errors import InputError
from mskm_dask._fit.progress import Observer
from mskm_dask._fit.settings import Settings
from mskm_dask._fit.stages import Fit
from mskm_dask._model.apply import check_width
from mskm_dask._model.labelled import Batch, reordered
from mskm_dask._model.stream_state import StreamState
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import Points, SourcePoints, itself
from mskm_dask._passes.scan import LARGEST, ColumnStats, Scan, column_stats, merge_columns, scan
from mskm_dask._runtime.cleaning import Cleaner
from mskm_dask._types import Array
from mskm_dask._types.model import Model
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import Source

_ROWS_PER_CLUSTER = {"low": 96, "normal": 256, "high": 1024}
_FEWEST_CLUSTERS = 64  # that the summary is sized for
_MOST_VALUES = 2**27  # the summary stops growing with k here,
_FEWEST_PER_CLUSTER = 50  # until this binds
_MORE_IF_SPARSE = 8  # such a row takes little memory, and tells little about its centre
_WHOLE = 4  # a batch of up to so many summaries is taken whole, and a larger one is sampled where it lies
_SPARSE_ROUGH_CENTERS = 16


class _Read(NamedTuple):
    """What reading a batch gives."""

    stream: StreamState  # with the scaling that follows from the batch
    parts: list[Weighted]  # to be added to the summary
    digests: list[int] | None  # of its chunks, if it can change


def new_stream(first: Source, settings: Settings) -> StreamState:
    """An empty stream for batches like the first."""
    identity = Scaling.identity(first.n_features, settings.metric)
    return StreamState(
        seed=settings.seed,
        scaling=dataclasses.replace(identity, kind=settings.scaling),
        feature_names=first.feature_names,
        feature_dim=first.feature_dim,
        settled=settings.scaling == "none",
    )


def add_batch(stream: StreamState, source: Source, settings: Settings) -> tuple[StreamState, Batch]:
    """The stream with these rows in its summary, and the batch as it must be kept to be labelled later."""
    _check_batch(stream, source, settings)
    source = _own_copy(source)
    size = _summary_size(settings, source)
    key = subkey(stream.seed, "batch", stream.n_batches)
    if source.n_rows <= _WHOLE * size:
        read = _read_whole(stream, source, settings)
    else:
        read = _read_sample(stream, source, settings, size, key)
    summary = stream.summary
    for i, part in enumerate(read.parts):
        new = Weighted(rows=part.rows.astype(source.result_dtype, copy=False), weights=part.weights)
        summary = summary.with_rows(new, size, settings.ks[-1], read.stream.scaling, subkey(key, i))
    stream = dataclasses.replace(
        read.stream, summary=summary, n_batches=stream.n_batches + 1, n_rows=stream.n_rows + source.n_rows
    )
    return stream, Batch(source=source, omit=settings.omit, digests=read.digests)


def search_stream(stream: StreamState, settings: Settings, observer: Observer, previous: Array | None) -> Model:
    """Run the usual search on the summary. The model's costs are estimates for the whole stream.

    The `previous` centres, in the data's own units, give the clusters their numbers and nothing else.
    """
    rows, weights = stream.summary.whole
    source = Source(
        rows=rows,
        name="The stream",
        feature_names=stream.feature_names,
        weights=weights,
        in_memory=True,
        feature_dim=stream.feature_dim,
    )
    nan_policy = "omit" if _directions_may_vanish(stream) else "raise"
    settings = dataclasses.replace(settings, nan_policy=nan_policy, sample_size="auto")
    (model,) = Fit(source, settings, observer, fingerprint=False, scaling=stream.scaling).run()
    if previous is not None:
        model = reordered(model, successors(stream.scaling.apply(previous), model.centers, sparse=source.sparse))
    stages = [dataclasses.replace(stage, on_sample=True, passes=0) for stage in model.stages]
    return dataclasses.replace(model, stages=stages, exemplars=None, stream_weights=model.cluster_weights)


def _check_batch(stream: StreamState, source: Source, settings: Settings) -> None:
    scaling = stream.scaling
    check_width(source.name, source.n_features, len(scaling.offset))
    if settings.scaling != scaling.kind or settings.metric != scaling.metric:
        raise InputError("scaling and metric cannot change between batches. Start again with a new estimator.")


def _is_copied(source: Source) -> bool:
    return source.in_memory and not isinstance(source.rows, np.memmap)


def _own_copy(source: Source) -> Source:
    """Copy a batch that is in memory, since the caller may fill that memory with the next."""
    copies = {}
    if isinstance(source.weights, np.ndarray) and not isinstance(source.weights, np.memmap):
        copies["weights"] = source.weights.copy()
    if isinstance(source.ids, np.ndarray):
        copies["ids"] = source.ids.copy()
    if _is_copied(source):
        rows = source.rows if hasattr(source.rows, "copy") else np.asarray(source.rows)
        copies["rows"] = rows.copy()
    return dataclasses.replace(source, **copies)  # type: ignore[arg-type]


def _summary_size(settings: Settings, source: Source) -> int:
    k = settings.ks[-1]
    if isinstance(settings.sample_size, int):
        return max(settings.sample_size, 4 * k, 64)  # it is random, and must not fall below k
    clusters = k
    row_values = source.n_features
    if source.row_entries:
        clusters = k * _MORE_IF_SPARSE
        row_values = 2 * source.row_entries
    wanted = _ROWS_PER_CLUSTER[settings.effort] * max(clusters, _FEWEST_CLUSTERS)
    return min(wanted, max(_MOST_VALUES // row_values, _FEWEST_PER_CLUSTER * k))


def _directions_may_vanish(stream: StreamState) -> bool:
    """Whether a later scaling may take rows to zero, where they have no cosine."""
    return stream.scaling.undefined_row is not None and not stream.settled


def _reading_scaling(stream: StreamState) -> Scaling:
    """Until the scaling is settled, it is not known which rows lack a direction, and so none is left out for that."""
    if stream.settled:
        return stream.scaling
    return Scaling.identity(len(stream.scaling.offset))


def _batch_points(stream: StreamState, source: Source, settings: Settings) -> SourcePoints:
    points = SourcePoints(source, omit=settings.omit, scaling=_reading_scaling(stream))
    if not _is_copied(source):
        points.data.refuse_changes()
    return points


def _read_whole(stream: StreamState, source: Source, settings: Settings) -> _Read:
    scaling = _reading_scaling(stream)
    if _is_copied(source) and not hasattr(source.weights, "chunks"):  # quicker than setting up a pass
        clean = Cleaner(
            source.name, source.feature_names, source.dtype, settings.omit, scaling.undefined_row, source.sparse
        )
        chunks = [clean(source.rows, source.weights, 0)]
        parts = [Weighted(rows=chunk.rows, weights=chunk.mass()) for chunk in chunks]
        digests = None
    else:
        points = _batch_points(stream, source, settings)
        chunks = points.collect("gather", itself)
        parts = [Weighted(rows=chunk.rows.copy(), weights=chunk.mass().copy()) for chunk in chunks]
        digests = points.data.digests
    columns = column_stats(Points.on_driver(chunks, scaling))
    extent = np.maximum(-columns.low, columns.high)
    if extent.max() > LARGEST:
        raise InputError(f"{source.name}: column {extent.argmax()} reaches {extent.max():.3g}; its squares overflow.")
    return _Read(stream=_with_columns(stream, columns), parts=parts, digests=digests)


def _read_sample(stream: StreamState, source: Source, settings: Settings, size: int, key: int) -> _Read:
    k = min(settings.ks[-1], _SPARSE_ROUGH_CENTERS if source.sparse else ROUGH_CENTERS)
    pilot_rows = pilot_size(k, source.n_features)
    points = _batch_points(stream, source, settings)
    found = scan(points, key=subkey(key, "pilot"), sample_size=pilot_rows + 1)
    digests = points.data.digests
    stream = _with_columns(stream, found.weighted)
    if _directions_may_vanish(stream):
        points = SourcePoints(source, omit=True, scaling=stream.scaling)
        found = scan(points, key=subkey(key, "pilot"), sample_size=pilot_rows + 1)
    pilot = Sample.first(found.sample, pilot_rows)
    sample = draw_sample(points.rescale(stream.scaling), pilot, k, size, size, key)
    return _Read(stream=stream, parts=[Weighted(rows=sample.drawn.rows, weights=sample.weights)], digests=digests)


def _with_columns(stream: StreamState, new: ColumnStats) -> StreamState:
    """The stream with the statistics of further rows, and the scaling that follows from them."""
    if stream.settled or not new.weight:
        return stream
    columns = merge_columns(stream.columns, new) if stream.columns else new
    scaling = Scan._make([0, columns, columns, 0, None]).scaling(stream.scaling.kind, stream.scaling.metric)
    return dataclasses.replace(stream, columns=columns, scaling=scaling)
