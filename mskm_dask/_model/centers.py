"""Centres that the user gives, in any form that data may have."""

import os
from typing import Any, NamedTuple

import numpy as np

from mskm_dask import _checks as check
from mskm_dask._errors import InputError
from mskm_dask._read.opening import open_source
from mskm_dask._read.options import ReadOptions
from mskm_dask._runtime.scheduler import blocking_allowed
from mskm_dask._types.dask_arrays import is_dask


class GivenCenters(NamedTuple):
    values: Any  # an array or nested lists, still to be checked
    feature_names: tuple[str, ...] | None = None

    def for_features(self, names: tuple[str, ...] | None) -> Any:
        """The values with these columns, if they have them all by name; else as they are."""
        own = self.feature_names
        if not own or not names or own == names or not set(names) <= set(own):
            return self.values
        positions = {name: position for position, name in enumerate(own)}
        return self.values[:, [positions[name] for name in names]]


def read_centers(name: str, value: Any, feature_dim: str | None = None) -> GivenCenters:
    """Bring the argument `name` into memory, dense."""
    if _is_plain(value):
        return GivenCenters(value)
    try:
        with blocking_allowed():
            source = open_source(value, ReadOptions(fitted_dim=feature_dim))
            check.whole("The number of its rows", source.n_rows, 1, check.MAX_CLUSTERS)
            rows = source.rows[0 : source.n_rows]
            if is_dask(rows):
                rows = rows.compute()
    except (InputError, TypeError) as error:
        raise InputError(f"{name} cannot be read as centres. {error}") from None
    if hasattr(rows, "toarray"):
        rows = rows.toarray()
    elif hasattr(rows, "todense"):
        rows = rows.todense()
    rows = np.asarray(rows)
    if rows.dtype.kind == "V":  # bfloat16
        rows = rows.astype(np.float32)
    return GivenCenters(rows, source.feature_names)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not (value and isinstance(value[0], str | os.PathLike))
    return value is None or (type(value) is np.ndarray and value.dtype.kind in "biuf")


def names_a_file(value: Any) -> bool:
    """Whether it is a path, a glob or a URL, and no word such as "random", mistyped or not."""
    if isinstance(value, str):
        return any(sign in value for sign in "./\\*")
    return isinstance(value, os.PathLike)
