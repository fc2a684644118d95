"""Random numbers that belong to a row, so that a draw is the same for any chunking, scheduler or retry."""

from typing import Any

import numpy as np

from mskm_dask._kernels.elementary import log1p
from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._types import Array


@inline
def mix(z: Any) -> Any:
    """The SplitMix64 finaliser (Steele, Lea and Flood, 2014)."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def uniform(key: int, position: int) -> Any:
    bits = mix(np.uint64(key) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15))
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def arrivals_before(rates: Array, start: int, kept: Array, key: int, horizon: float, found: Array, times: Array) -> int:
    """Find the rows whose exponential clock rings before `horizon`; returns how many.

    Row i is at position `start + i` in the data, or `start + kept[i]` if `kept` is not empty.
    """
    count = 0
    for i in range(len(rates)):
        draw = uniform(key, start + (kept[i] if len(kept) else i))
        if draw < horizon * rates[i]:  # −log(1 − u) ≥ u, so most rows need no logarithm
            time = -log1p(-draw) / rates[i]
            if time < horizon:
                found[count], times[count] = i, time
                count += 1
    return count


@kernel
def uniforms(key: int, positions: Array, out: Array) -> None:
    """Give each position a number between 0 and 1."""
    for i, position in enumerate(positions):
        out[i] = uniform(key, position)
