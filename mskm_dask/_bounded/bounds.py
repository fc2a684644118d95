"""The limits on a cluster's size."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mskm_dask._errors import InputError, option
from mskm_dask._types import Array

_ROUNDING = 1e-12  # of a sum of weights


class Bounds(NamedTuple):
    """The least and the most weight that a cluster may have."""

    low: float
    high: float

    def met_by(self, sizes: Array) -> bool:
        """Say whether all sizes are within the bounds."""
        return bool(self.low * (1 - _ROUNDING) <= sizes.min() and sizes.max() <= self.high * (1 + _ROUNDING))

    def excess(self, sizes: Array) -> float:
        """Return the share of the weight by which the sizes miss the bounds, in all."""
        return float(np.abs(sizes - np.clip(sizes, self.low, self.high)).sum() / sizes.sum())

    def times(self, factor: float) -> "Bounds":
        """Return the bounds for rows of so many times the weight, rounded outwards so that no row need be split."""
        return Bounds(float(np.floor(self.low * factor)), float(np.ceil(self.high * factor)))

    def around(self, sizes: Array) -> "Bounds":
        """Return finite bounds that clusters of this total size can meet, widened if need be."""
        total = float(sizes.sum())
        mean = total / len(sizes)
        return Bounds(min(self.low, mean), min(max(self.high, mean), total))

    def slackness(self, sizes: Array, prices: Array) -> float:
        """Return what is lost by clusters that have a price, yet are not at the bound that would explain it."""
        bound = np.where(prices > 0, self.high, self.low)
        return float((prices * (bound - sizes)).sum())


def _in_weight(size: int | str, mean: Fraction) -> Fraction:
    if isinstance(size, str):
        return Fraction(size[:-1]) * mean
    return Fraction(size)


def bounds_for(size_min: int | str | None, size_max: int | str | None, k: int, n_rows: int, weight: float) -> Bounds:
    """Return the bounds that checked settings give k clusters of some rows, or raise an error if none can meet them.

    A multiple of the mean size is rounded outwards, unless rows weigh less than 1 on average: weights that add up to
    1 would have no bounds left.
    """
    mean = Fraction(weight) / k
    low = _in_weight(size_min or 0, mean)
    high = min(_in_weight(size_max, mean), k * mean) if size_max else k * mean
    if weight >= n_rows:
        low = Fraction(math.floor(low)) if isinstance(size_min, str) else low
        high = Fraction(math.ceil(high)) if isinstance(size_max, str) else high
    if low > mean * Fraction(1 + _ROUNDING):
        raise _unmet("size_min", size_min, f"from 0 to {math.floor(mean)}, or up to '1x'", k, n_rows, weight)
    if high < mean * Fraction(1 - _ROUNDING):
        raise _unmet("size_max", size_max, f"{math.ceil(mean)} or more, or at least '1x'", k, n_rows, weight)
    return Bounds(float(low), float(high))


def _unmet(name: str, size: object, allowed: str, k: int, n_rows: int, weight: float) -> InputError:
    rows = f"{n_rows:,} rows" if weight == n_rows else f"rows that weigh {weight:,.10g} in all"
    return InputError(
        f"{option(name, size)} cannot be met: {k:,} clusters of {rows} have a mean size of {weight / k:,.10g}. "
        f"`{name}` can be {allowed}."
    )
