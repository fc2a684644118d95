"""The work that each effort does on each size of sample."""

import math
from dataclasses import dataclass

MOMENTUM = 0.85  # Nesterov's, in every run of Lloyd


@dataclass(frozen=True)
class Level:
    """The work to do on one size of sample. With no steps, that is Lloyd alone."""

    rows_per_cluster: int
    share: float = 1  # of the data, at most
    max_steps: int = 0
    patience: int = 1  # steps in a row without progress that end the search
    returns: int = 2  # swaps in a row that lead back to the same cost, which end it too
    sweeps: float = math.inf  # steps × sample rows may be this many times the data's rows, unless that is cheap
    swaps: tuple[float, ...] = (1, 0.4)  # the sizes of a step's swaps at first, as shares of k
    decay: float = 0.6  # of those, for each step without progress
    max_iter: int = 30
    min_gain: float = 3e-3  # Lloyd stops when it gains less than this share of one cluster's cost


EFFORTS = {
    "low": (
        Level(rows_per_cluster=48, share=1 / 16, max_steps=1, swaps=(1,), max_iter=6),
        Level(rows_per_cluster=256, max_iter=8),
    ),
    "normal": (
        Level(rows_per_cluster=384, share=1 / 10, max_steps=16, patience=3, sweeps=0.7, decay=0.75, min_gain=1e-3),
        Level(rows_per_cluster=768, share=1 / 4, max_steps=6, sweeps=0.15, swaps=(0.7, 0.3), min_gain=1e-3),
        Level(rows_per_cluster=4096),
    ),
    "high": (
        Level(
            rows_per_cluster=512,
            share=1 / 8,
            max_steps=20,
            patience=6,
            returns=4,
            sweeps=1.5,
            decay=0.9,
            min_gain=1e-3,
        ),
        Level(
            rows_per_cluster=2048,
            share=1 / 3,
            max_steps=40,
            patience=8,
            returns=8,
            sweeps=2,
            decay=0.92,
            max_iter=100,
            min_gain=3e-4,
        ),
        Level(
            rows_per_cluster=8192,
            max_steps=10,
            patience=3,
            returns=8,
            sweeps=2,
            swaps=(0.7, 0.2),
            decay=0.92,
            max_iter=100,
            min_gain=1e-4,
        ),
    ),
}
