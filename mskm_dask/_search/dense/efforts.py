"""The work that each effort does on each size of sample."""

import math
from dataclasses import dataclass, replace

from mskm_dask._algorithms.lookahead import PROGRESS
from mskm_dask._search.driver_sample import SampleSize

MOMENTUM = 0.85  # Nesterov's, in every run of Lloyd
_LAST_WHOLE_FROM = 1 / 4  # a last stage on all rows saves drawing its sample, and iterations on all rows afterwards


@dataclass(frozen=True, kw_only=True)
class Level:
    """The work to do on one size of sample: annealing, then Lloyd, then steps of swaps.

    Between annealing and no steps, Lloyd takes a single iteration, unless far rows need more.
    """

    sample: SampleSize
    optional: bool = False  # whether it is left out unless its steps are cheap
    epochs: float = 0  # of annealing
    max_iter: int = 30
    min_gain: float = 3e-3  # Lloyd stops when it gains less than this share of one cluster's cost
    max_steps: int = 0
    sweeps: float = math.inf  # steps × sample rows may be this many times the data's rows, unless that is cheap
    swaps: tuple[float, ...] = (1, 0.4)  # the sizes of a step's swaps at first, as shares of k
    decay: float = 0.6  # of those, for each step without progress
    progress: float = PROGRESS  # a gain of this share of one cluster's cost counts as progress
    patience: int = 1  # steps in a row without progress that end the search
    tail_patience: int = 6  # the same with heavy tails, where steps gain by luck
    returns: int = 2  # swaps in a row that lead back to the same cost, which end it too


_LOW_SWAP = Level(sample=SampleSize(rows_per_cluster=48, share=1 / 16), max_iter=6, max_steps=1, swaps=(1,))
_LOW_ANNEALING = Level(sample=SampleSize(rows_per_cluster=2048, whole_from=_LAST_WHOLE_FROM), epochs=1.25, max_iter=8)

NORMAL_SWAPS = Level(
    sample=SampleSize(rows_per_cluster=192, share=1 / 10),
    max_iter=8,
    min_gain=1e-2,
    max_steps=16,
    sweeps=0.7,
    decay=0.75,
    progress=0.05,
    patience=2,
)
# Its stand-in if the rows are few, sparse or not on the driver, so that no annealing mends what it leaves.
NORMAL_SWAPS_ALONE = replace(NORMAL_SWAPS, max_iter=30, min_gain=1e-3, progress=PROGRESS, patience=3)
_NORMAL_CLOSE_SWAPS = Level(  # a larger sample tells close minima apart
    sample=SampleSize(rows_per_cluster=768, share=1 / 4),
    optional=True,
    min_gain=2e-3,
    max_steps=6,
    sweeps=0,
    swaps=(0.7, 0.3),
    patience=2,
    tail_patience=1,
)
_NORMAL_ANNEALING = Level(sample=SampleSize(rows_per_cluster=4096, whole_from=_LAST_WHOLE_FROM), epochs=3, max_iter=12)

EFFORTS = {
    "low": (_LOW_SWAP, _LOW_ANNEALING),
    "normal": (NORMAL_SWAPS, _NORMAL_CLOSE_SWAPS, _NORMAL_ANNEALING),
    "high": (
        Level(
            sample=SampleSize(rows_per_cluster=512, share=1 / 8),
            min_gain=1e-3,
            max_steps=20,
            sweeps=1.5,
            decay=0.9,
            patience=6,
            tail_patience=8,
            returns=4,
        ),
        Level(
            sample=SampleSize(rows_per_cluster=2048, share=1 / 3),
            epochs=6,
            max_iter=100,
            min_gain=3e-4,
            max_steps=40,
            sweeps=2,
            decay=0.92,
            patience=6,
            tail_patience=4,
            returns=8,
        ),
        Level(
            sample=SampleSize(rows_per_cluster=8192),
            epochs=6,
            max_iter=100,
            min_gain=1e-4,
            max_steps=10,
            sweeps=2,
            swaps=(0.7, 0.2),
            decay=0.92,
            patience=3,
            tail_patience=1,
            returns=8,
        ),
    ),
}
