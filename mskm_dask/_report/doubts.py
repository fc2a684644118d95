"""Plain words for what looks wrong in a run."""

import re

import numpy as np

from mskm_dask._report.profile import Profile
from mskm_dask._types import Array

_NEARLY_ALL = 0.9
_DROWNS = 5  # times a usual feature's whole variance, that is left of one feature's inside the clusters
_FEWEST_ROWS, _ENOUGH_ROWS = 20, 100  # to tell that values never repeat, and that they are evenly spread
_ID_NAME = re.compile(r"(?i:(^|[^a-z])(id|index|key|uid|row)$|^unnamed)|[a-z](Id|ID)$")
_MOST_IDS = 5


def _quoted(name: str) -> str:
    return f"“{name[:80]}{'…' * (len(name) > 80)}”"


def _one_feature(profile: Profile) -> list[str]:
    """A feature along which the clusters merely lie apart has much of the variance too, but not of the cost."""
    if profile.model.scaling.kind != "none" or profile.d < 2 or not len(profile.rows):
        return []
    variance, j = profile.variance, int(profile.variance.argmax())
    others = np.delete(variance, j)
    if not others.any() or variance[j] < _NEARLY_ALL * variance.sum():
        return []
    if profile.within[j] < _DROWNS * np.median(others[others > 0]):
        return []
    return [
        f"One feature, {_quoted(profile.names[j])}, decides nearly all the cost. The data is not scaled, and it has "
        f"{variance[j] / variance.sum():.1%} of the variance, so the others hardly count. "
        "Unless that is meant, set scaling to standard or minmax."
    ]


def _is_id(values: Array, name: str, in_order: Array, n_rows: int) -> bool:
    """Of whole numbers that never repeat."""
    ranked, steps = np.sort(values), np.diff(values[in_order])
    span = ranked[-1] - ranked[0]
    lag = np.abs((ranked - ranked[0]) / span - np.linspace(0, 1, len(values))).max()
    even = len(values) >= _ENOUGH_ROWS and lag < 1.7 / np.sqrt(len(values))  # Kolmogorov's test
    return bool(even or span + 1 == n_rows or (steps > 0).all() or (steps < 0).all() or _ID_NAME.search(name))


def _ids(profile: Profile) -> list[str]:
    rows, model = profile.own_rows, profile.model
    if model.preview is None or len(rows) < _FEWEST_ROWS:
        return []
    in_order, whole = model.preview.positions[: len(rows)].argsort(), np.flatnonzero((rows == rows.round()).all(axis=0))
    distinct = whole[np.diff(np.sort(rows[:, whole], axis=0), axis=0).all(axis=0)]
    found = [j for j in distinct if _is_id(rows[:, j].astype(float), profile.names[j], in_order, model.n_rows)]
    return [
        f"The feature {_quoted(profile.names[j])} looks like an id: it holds whole numbers, and none repeats in "
        f"{len(rows):,} sampled rows. If it is one, name it as the id column, or drop it."
        for j in found[:_MOST_IDS]
    ]


def _one_cluster(sizes: Array) -> list[str]:
    if len(sizes) < 2 or sizes.max() <= _NEARLY_ALL * sizes.sum():
        return []
    return [
        f"One cluster, number {sizes.argmax()}, holds nearly everything: {sizes.max() / sizes.sum():.1%} of the rows. "
        "The others may have gone to outliers, or to a marker for missing values. Look at their exemplars."
    ]


def doubts(profile: Profile, sizes: Array) -> list[str]:
    sizes = sizes if profile.model.stream_weights is None else profile.shares
    return [*_ids(profile), *_one_feature(profile), *_one_cluster(sizes)]
