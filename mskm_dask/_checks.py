"""Checks of arguments, with errors that name them."""

import math
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mskm_dask._errors import InputError, nearest_hint
from mskm_dask._types import Array
from mskm_dask._types.scaling import Scaling

MAX_CLUSTERS = 2**20
MAX_SWAP_SIZE = 10_000


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        wanted = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {wanted}, not {value!r}.")
    return int(value)


def whole_or_auto(name: str, value: Any, low: int, high: float = math.inf) -> int | None:
    """None stands for "auto"."""
    return None if isinstance(value, str) and value == "auto" else whole(name, value, low, high)


class Size:
    """The kind of a bound on a cluster's size: a whole number, or a multiple of the mean size such as "1.5x"."""

    MULTIPLE = r"([0-9]{1,18}\.?[0-9]{0,18}|\.[0-9]{1,18})[xX]"


def size(name: str, value: Any, low: int) -> int | str:
    if isinstance(value, str) and re.fullmatch(Size.MULTIPLE, value):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise InputError(
            f"{name} must be a whole number of at least {low}, or a multiple of the mean size such as '1.5x', "
            f"not {value!r}."
        )
    return int(value)


def not_negative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number of at least 0, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, valid: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in valid:
        raise InputError(
            f"{name} must be one of {', '.join(map(repr, valid))}, not {value!r}.{nearest_hint(value, valid)}"
        )
    return value


def seed_from(random_state: Any) -> int:
    """As in scikit-learn, None draws on NumPy's global state."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int((random_state or np.random).randint(2**31 - 1))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    return whole("random_state", random_state, 0)


def centers_from(name: str, value: Any, n_features: int | None) -> Array:
    """A copy, in float32 if it came so and else in float64."""
    try:
        centers = np.array(value, np.float32 if getattr(value, "dtype", None) == np.float32 else np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if n_features is None and (centers.ndim != 2 or not centers.size):
        raise InputError(f"{name} has the shape {centers.shape}: expected (clusters, features).")
    if n_features and (centers.ndim != 2 or not len(centers) or centers.shape[1] != n_features):
        raise InputError(
            f"{name} has the shape {centers.shape}, but the data has {n_features} features: expected (k, {n_features})."
        )
    if not np.isfinite(centers).all():
        row, column = np.argwhere(~np.isfinite(centers))[0]
        raise InputError(f"{name} has NaN or infinity at row {row}, column {column}.")
    return centers


def directions(name: str, centers: Array, scaling: Scaling) -> Array:
    """Centres in the data's own units, of which none may lack a direction if the metric is cosine."""
    if scaling.unit and (zero := (centers == scaling.offset).all(axis=1)).any():
        raise InputError(f'Row {zero.argmax()} of {name} is all zeros, so it has no direction for `metric="cosine"`.')
    return centers


def enough_rows(k: int, n_rows: int, name: str) -> None:
    if k > n_rows:
        raise InputError(f"{name} has too few rows: n_samples={n_rows} should be >= n_clusters={k}.")


def finite_cost(cost: float) -> float:
    if not math.isfinite(cost):
        raise InputError("The squared distances overflow float64. Scale the data down.")
    return cost
