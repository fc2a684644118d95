"""The steps of the search's first part: which batches each visits, and how many centres it leaves."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mskm_dask._search.bulk.efforts import Effort
from mskm_dask._search.bulk.rows import SearchRows
from mskm_dask._search.bulk.visits import Visit

SURPLUS_STEP = 0.1  # of k: the centres that go each time the clusters have settled, while there are too many
_MOST_SURPLUS_STEPS = 4
_SETTLING_EPOCHS = 2.5  # that take about as long as settling once more
_SPARE_GAIN = 0.15  # of the effort's least gain, if there is time to settle again and again
_QUICK_SETTLING = 4  # cheap epochs, at least, for that; with more rows it triples the time for 0.2% of the cost
_STEP_ROWS = 16  # for each centre: enough to tell which are cheap to lose
_STEP_RANGE = (12, 48)
_CHEAP_EPOCHS = 8  # at most
ROW_WORK = 64  # what a visit takes beside the features, in features
_HEAD_START = 0.15  # of the search, as if it had gone before
_MEMORY = 32  # about the rows that a centre is the mean of, at the end,
_MEMORY_SHARE = 0.7  # but at most this share of its rows, or each would be held by its own last visit
_FORGETTING_RANGE = (3, 60)
_TALLY_FORGETTING = 7  # a row counts in the tallies with this power of the progress
_SHRUNK = 0.65  # the progress at which the number of centres has fallen
_SWAPS_END = 0.8


class Step(NamedTuple):
    """Some visits, and then swaps that leave `target` centres, if there is a target."""

    batches: range
    target: int | None


class Schedule:
    """The number of centres jumps to a peak and falls back, so that the weakest are judged among rivals.

    Small clusters and small problems leave time over. Then a surplus of centres stays until the clusters settle, where
    prices are exact.
    """

    def __init__(self, rows: SearchRows, k: int, effort: Effort, swap_size: int, n_steps: int | None) -> None:
        """`swap_size` limits the centres that are added, and `n_steps` is the number of steps with swaps."""
        self._rows = rows
        rows_per_center = rows.n_rows / k
        wanted = effort.visits_per_cluster / rows_per_center
        cheap = effort.cheap / (rows.n_rows * (rows.space.width + ROW_WORK))
        epochs = max(min(wanted, effort.most_epochs), effort.fewest_epochs, min(cheap / 2, _CHEAP_EPOCHS))
        spare_settlings = int((max(wanted, cheap, epochs) - epochs) / _SETTLING_EPOCHS)
        self.min_gain = effort.min_gain
        if spare_settlings > _MOST_SURPLUS_STEPS and cheap >= _QUICK_SETTLING:
            self.min_gain *= _SPARE_GAIN

        count = int(np.clip(round(epochs * rows_per_center / _STEP_ROWS), *_STEP_RANGE))
        if n_steps is None:
            n_steps = round(_SWAPS_END * count)
        count = max(count, math.ceil(n_steps / _SWAPS_END), math.ceil(epochs) + 1)
        self._n_batches = max(math.ceil(epochs * rows.n_batches), count)
        edges = [self._n_batches * i // count for i in range(count + 1)]

        peak = max(k, min(round(effort.peak * k), k + swap_size, rows.n_rows // 2))
        last = min(peak, k + int(SURPLUS_STEP * k) * min(spare_settlings, _MOST_SURPLUS_STEPS))
        falling = max(1, round(n_steps * _SHRUNK / _SWAPS_END))
        targets: list[int | None] = [last + (peak - last) * max(0, falling - i) // falling for i in range(n_steps)]
        targets += [None] * (count - n_steps)
        spans = itertools.starmap(range, itertools.pairwise(edges))
        self.steps = [Step(batches=span, target=target) for span, target in zip(spans, targets, strict=True)]

        memory = min(_MEMORY, _MEMORY_SHARE * rows_per_center)
        visits_per_center = self._n_batches / rows.n_batches * rows_per_center
        self._forgetting = int(np.clip(round(visits_per_center / memory), *_FORGETTING_RANGE))

    def visits(self, step: Step) -> list[Visit]:
        """Return the visits of a step. In the last epoch, rows remember what they find."""
        return [
            Visit(
                batch=self._rows.batch(number),
                rate=self.rate(number),
                tally_rate=math.prod([self._progress(number)] * _TALLY_FORGETTING),
                remembered=number >= self._n_batches - self._rows.n_batches,
            )
            for number in step.batches
        ]

    def rate(self, number: int) -> float:
        """Return how much a row of this batch counts in its centre: a power of the progress, and so 1 at the end."""
        return math.prod([self._progress(number)] * self._forgetting)

    def _progress(self, number: int) -> float:
        return (_HEAD_START + (number + 1) / self._n_batches) / (_HEAD_START + 1)
