"""A fitted estimator's run folder: finding results that belong to its centres, and writing and reading them."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._model import edits
from mskm_dask._model.fitted import NO_LABELS, Fitted
from mskm_dask._model.labelled import Labelled, without_rows
from mskm_dask._model.publish import Output, write_runs
from mskm_dask._model.stream_state import StreamState
from mskm_dask._store import outputs, run_folder
from mskm_dask._store.place import Place
from mskm_dask._types.dask_arrays import da, is_dask
from mskm_dask._types.model import ByRow


class Loaded(NamedTuple):
    parameters: dict[str, Any]  # the estimator's, when it was saved
    labelled: Labelled
    stream: StreamState | None


def save(estimator: Fitted, parameters: dict[str, Any], place: Place, *, overwrite: bool, report: bool) -> None:
    """Write the estimator's run, with these parameters."""
    stream = estimator._stream
    with outputs.exclusive(place):
        run_folder.check_replaceable(place, overwrite=overwrite)
        model, by_row, names = _stream_results(estimator) if stream else _results(estimator)
        details = {"lazy_labels": is_dask(by_row.labels), "seed": model.parameters["random_state"]}
        model = dataclasses.replace(model, parameters=parameters, feature_names=_feature_names(estimator))
        prices = estimator._edited_prices(estimator._fitted)
        if prices is not None:
            model = dataclasses.replace(model, prices=prices)
        arrays = None
        if stream:
            details |= {"seed": stream.seed, "n_batches": stream.n_batches, "n_rows_seen": stream.n_rows}
            arrays = stream.arrays()
        with outputs.new_folder(place) as folder:
            output = Output(folder=folder, model=model, details=details, stream=arrays)
            write_runs([output], [by_row], names, report=report)
            run_folder.check_replaceable(place, overwrite=overwrite)  # the labels may have taken hours


def load(place: Place) -> Loaded:
    """Read a run. Its labels stay on the disk, unless they were in memory when it was saved."""
    model, by_row, names, summary = run_folder.read_run(place)
    if not summary.get("lazy_labels", True):
        by_row = ByRow(*da.compute(*by_row, scheduler="threads"))  # workers may not see the folder
    parameters = model.parameters
    model = dataclasses.replace(model, parameters=parameters | {"random_state": summary["seed"]})
    stream = None
    arrays = run_folder.read_stream(place, summary)
    if arrays:
        stream = StreamState.restored(
            arrays,
            seed=summary["seed"],
            scaling=model.scaling,
            feature_names=model.feature_names,
            feature_dim=model.feature_dim,
        )
    return Loaded(parameters=parameters, labelled=Labelled(model=model, by_row=by_row, names=names), stream=stream)


def _feature_names(estimator: Fitted) -> tuple[str, ...] | None:
    """The user may have set them, to name the terms of sparse rows."""
    names = getattr(estimator, "feature_names_in_", None)
    if names is None:
        return estimator._fitted.feature_names
    n_features = estimator._fitted.centers.shape[1]
    if len(names) != n_features:
        raise InputError(f"feature_names_in_ has {len(names):,} names for {n_features:,} features.")
    return tuple(map(str, names))


def _results(estimator: Fitted) -> Labelled:
    """The results of the rows that were labelled last, for `cluster_centers_` as they are now."""
    by_row = estimator._by_row  # first, since it labels a stream's last batch
    fitted = estimator._fitted
    if by_row is None:
        raise InputError(f"{NO_LABELS} A run folder needs them, so call save before pickling.")
    labelled = Labelled(model=fitted, by_row=by_row, names=estimator._row_names)
    centers = estimator._edited_centers(fitted)
    if centers is None:
        return labelled
    order = edits.order_of(fitted, np.asarray(estimator.cluster_centers_))
    if order is not None:
        return edits.renumbered(labelled, order)
    return edits.relabelled(fitted, centers, estimator._rows)


def _stream_results(estimator: Fitted) -> Labelled:
    """The results of the last batch if it can still be had, and else of no rows: the summary must not be lost."""
    model = estimator._with_totals(estimator._fitted)
    labelled_earlier = estimator._batch is None
    try:
        labelled = _results(estimator)
        if labelled_earlier and is_dask(labelled.by_row.labels):
            labelled.by_row.labels.sum().compute()  # fails if the batch has gone since
    except Exception as error:  # a Dask input can raise anything
        warnings.warn(f"The run has the centres and the stream, but no labels of the last batch. {error}", stacklevel=4)
        return without_rows(model)
    return labelled
