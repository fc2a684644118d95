"""What a parameter of a fit may be, as data that both the library's checks and the config's schema read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mskm_dask import _checks as check


@dataclass(frozen=True)
class Parameter:
    default: Any
    section: str  # of a config; "" is its top level
    words: tuple[str, ...] = ()
    kind: type | None = None  # what it takes beside its words: int, float (from 0), str, Size or np.ndarray
    low: int = 0  # the range of an int
    high: float = math.inf
    optional: bool = False  # whether it takes None
    synonyms: Mapping[str | None, Any] = field(default_factory=dict)

    def plain(self, value: Any) -> Any:
        """The value, or what it is a synonym of."""
        if value is None or isinstance(value, str):
            return self.synonyms.get(value, value)
        return value

    def checked(self, name: str, value: Any) -> Any:
        """The value, once it is known to be allowed."""
        value = self.plain(value)
        if (value is None and self.optional) or (isinstance(value, str) and value in self.words):
            return value
        if self.kind is int:
            return check.whole(name, value, self.low, self.high)
        if self.kind is check.Size:
            return check.size(name, value, self.low)
        if self.kind is float:
            return check.not_negative(name, value)
        if self.kind is None:
            return check.one_of(name, value, self.words)
        if self.kind is np.ndarray and isinstance(value, str):
            return check.one_of(f"{name}, unless it is an array or a function,", value, self.words)
        return value  # names and arrays are checked against the data


def declare(default: Any, section: str, **allowed: Any) -> Any:
    """A field of `Settings`."""
    return field(metadata={"parameter": Parameter(default, section, **allowed)})
