"""The first stage: checking the rows, and learning their scaling, a checksum and a pilot sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask import _checks as check
from mskm_dask._algorithms.sample import Sample
from mskm_dask._fit.init import given_centers
from mskm_dask._fit.narrowing import Narrowing
from mskm_dask._fit.plan import Plan
from mskm_dask._fit.progress import Progress
from mskm_dask._fit.settings import Settings
from mskm_dask._passes.draws import subkey
from mskm_dask._passes.points import SourcePoints
from mskm_dask._passes.scan import scan
from mskm_dask._search.strategy import ScannedRows
from mskm_dask._types import Array
from mskm_dask._types.model import Preview, Stage
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import Source

_PREVIEW_ROWS = 2000
_PREVIEW_VALUES = 2**20


@dataclass(frozen=True, kw_only=True)
class Scanned:
    rows: ScannedRows  # scaled, and without the columns that no sparse row uses
    narrowing: Narrowing
    given_centers: dict[int, Array]  # by the key of their start
    preview: Preview
    stage: Stage


def center_dtype(source: Source, settings: Settings) -> np.dtype[Any]:
    """The type of the fitted centres."""
    if settings.scaling == "none":
        return source.result_dtype
    return np.dtype(np.float64)


def scan_stage(
    source: Source, settings: Settings, progress: Progress, *, fingerprint: bool, scaling: Scaling | None
) -> Scanned:
    """One pass, or two for a cosine after scaling. A `scaling` takes the place of the one that it would find."""
    plan = Plan.of(settings, source)
    first_points = SourcePoints(source, omit=settings.omit, scaling=scaling or _unscaled(source, settings))
    with progress.stage("scale", first_points) as stage:
        points = first_points
        if points.scaling.metric != settings.metric:  # only the scaling tells which rows have no direction
            learnt = scan(points).scaling(settings.scaling, settings.metric)
            points = SourcePoints(source, omit=settings.omit, scaling=learnt)
        points.reserved = plan.center_bytes + plan.bounds_bytes
        points.keep_if_it_fits()
        points.reserved = plan.center_bytes  # the search's sample is gone before the bounds need their room
        key = subkey(settings.seed, "pilot")
        found = scan(points, fingerprint=fingerprint, key=key, sample_size=plan.pilot_rows + 1, brief=True)
        check.enough_rows(settings.ks[-1], found.n_rows, source.name)
        first_centers = given_centers(points, settings)
        narrowing = Narrowing(points, found, first_centers.values())
        if points is not first_points:
            stage.passes += points.passes
    if scaling is None and not points.scaling.unit:
        narrowing.points.rescale(narrowing.scan.scaling(settings.scaling))
    rows = ScannedRows(
        points=narrowing.points,
        columns=narrowing.scan.weighted,
        pilot=Sample.first(narrowing.scan.sample, plan.pilot_rows),
        center_dtype=center_dtype(source, settings),
    )
    n_shown = min(plan.pilot_rows, _PREVIEW_ROWS, _PREVIEW_VALUES // (source.row_entries or source.n_features))
    shown = found.sample.take(slice(n_shown))
    preview = Preview(rows=shown.rows, positions=shown.positions)
    return Scanned(rows=rows, narrowing=narrowing, given_centers=first_centers, preview=preview, stage=stage)


def _unscaled(source: Source, settings: Settings) -> Scaling:
    """How rows are read until their scaling is known."""
    if settings.scaling == "none":
        return Scaling.identity(source.n_features, settings.metric)
    return Scaling.identity(source.n_features)
