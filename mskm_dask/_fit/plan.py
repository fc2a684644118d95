"""How much work each stage gets."""

import dataclasses
from dataclasses import dataclass

from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._algorithms.sample import ROUGH_CENTERS, pilot_size
from mskm_dask._fit.settings import Settings
from mskm_dask._search.bulk import bulk
from mskm_dask._search.dense.lookahead import EFFORTS, MOMENTUM, Level
from mskm_dask._search.sparse import sparse_search
from mskm_dask._types.source import Source

# Fixed, and not a share of the memory limit, so that a laptop and a cluster draw the same sample.
_SAMPLE_BYTES = 64 * 2**20
_CHEAP_WORK = {"low": 0, "normal": 7e7, "high": 1e9}  # steps × rows × k × d that take a fraction of a second
_FEW_ROWS = 12_000  # of which a sample takes longer to draw than it saves
_CHEAP_PASSES = 3e10  # the same, for screened passes
_MANY, _MUCH_WORK = 128, 8192  # centres, and those times the work for each, from which the search goes in bulk
_HELD_ROWS, _FEWEST_PER_CLUSTER = 2**21, 50  # a held sample stops growing with k at the first, until the second binds
_ROUGH_SPARSE = 16  # centres that rate sparse rows for the sample; they are dense, and so dear
_SPARSE_ITERATIONS = {"low": 1, "normal": 2, "high": 6}  # on all rows, after a sample that suffices
_CENTER_COPIES = 20  # in float32, at the peak of a search in bulk
_PEAK_VALUES = 1.5e6  # centres × features, beyond which a search in bulk adds fewer centres
_LAST_ITERATIONS = {"low": 1, "normal": 3, "high": 6}  # on all rows, after a sample that suffices
_GAIN_OVER_PROMISE = 3  # about, for a Lloyd step with momentum


@dataclass(frozen=True)
class Plan:
    """Which rows each stage works on. It depends on n, d and k alone."""

    settings: Settings
    n_rows: int
    n_features: int
    itemsize: int
    row_entries: int | None = None  # of sparse rows

    @classmethod
    def of(cls, settings: Settings, source: Source, n_rows: int | None = None) -> "Plan":
        return cls(settings, n_rows or source.n_rows, source.n_features, source.dtype.itemsize, source.row_entries)

    @property
    def by_labels(self) -> bool:
        """Whether the search is that for sparse rows. They must fit on the driver, and stay sparse at unit length."""
        settings = self.settings
        if self.row_entries is None or settings.method != "lookahead":
            return False
        too_many = settings.sample_size is None and self.n_rows * self.sample_row_bytes > 4 * _SAMPLE_BYTES
        return not too_many and (settings.metric != "cosine" or settings.scaling == "none")

    @property
    def levels(self) -> tuple[Level, ...]:
        """The search runs on the first; each later one is a stage that refines on more rows."""
        levels, settings = EFFORTS[self.settings.effort], self.settings
        if settings.search.method != "lookahead":
            return levels[1:2]
        if self.by_labels:
            return (Level(sparse_search.EFFORTS[settings.effort].rows_per_cluster),)
        if settings.search.n_steps is not None:
            return (levels[0], *(dataclasses.replace(level, max_steps=0) for level in levels[1:]))
        return levels

    @property
    def samples(self) -> bool:
        settings = self.settings
        if self.in_bulk(settings.ks[-1]):
            return True
        if settings.sample_size == "auto":
            return settings.search.method == "lookahead" or len(settings.ks) > 1
        return settings.sample_size is not None

    @property
    def sample_row_bytes(self) -> int:
        entries = self.row_entries
        size = self.n_features * self.itemsize if entries is None else 8 + entries * (4 + self.itemsize)
        return size + 32  # with its time, rate, position and weight

    @property
    def sample_bytes(self) -> int:
        return max(self.rows(self.settings.ks[-1])) * self.sample_row_bytes * self.samples

    @property
    def center_bytes(self) -> int:
        """What a search in bulk takes beside the rows."""
        k = self.settings.ks[-1]
        return _CENTER_COPIES * 4 * k * self.n_features * self.in_bulk(k)

    def wanted_rows(self, level: Level, k: int) -> int:
        """Telling two solutions apart takes many rows even if k is small."""
        return max(
            min(level.rows_per_cluster * max(k, 50), int(level.share * self.n_rows)),
            64 * k,
            16 * level.rows_per_cluster,
        )

    def in_bulk(self, k: int) -> bool:
        """Whether there are so many centres that rows should meet only those nearby."""
        many = k >= _MANY and k * (self.n_features + 16) >= _MUCH_WORK
        return many and self.settings.method == "lookahead" and self.row_entries is None

    @property
    def driver_ks(self) -> list[int]:
        """Those whose sample is on the driver."""
        return [k for k in self.settings.ks if not self.in_bulk(k)]

    @property
    def rough_centers(self) -> int:
        """For the sample on the driver."""
        k = max(self.driver_ks, default=1)
        return k if self.row_entries is None else min(k, _ROUGH_SPARSE)

    @property
    def pilot_rows(self) -> int:
        k = self.rough_centers if self.samples else 1
        return pilot_size(
            max(k, 8 * ROUGH_CENTERS * self.in_bulk(self.settings.ks[-1])), self.row_entries or self.n_features
        )

    def _held_rows(self, k: int) -> int:
        settings = self.settings
        if settings.sample_size != "auto":
            return min(settings.sample_size if isinstance(settings.sample_size, int) else self.n_rows, self.n_rows)
        size = min(bulk.EFFORTS[settings.effort].rows_per_cluster * k, max(_HELD_ROWS, _FEWEST_PER_CLUSTER * k))
        if settings.effort == "low":
            return size if size < 0.75 * self.n_rows else self.n_rows
        # No fewer than the driver would take.
        size = max(size, min(self.wanted_rows(self.levels[-1], k), _SAMPLE_BYTES // self.sample_row_bytes))
        return size if 2 * size < self.n_rows else self.n_rows

    def effort(self, k: int) -> bulk.Effort:
        """For a search in bulk. It takes more steps if they are cheap, and adds fewer centres if they are large."""
        effort, steps = bulk.EFFORTS[self.settings.effort], self.settings.search.n_steps
        more = int(min(8 * effort.cheap / (self._held_rows(k) * bulk.row_work(self.n_features)), 8))
        return dataclasses.replace(
            effort,
            peak=min(effort.peak, max(1.2, effort.peak * _PEAK_VALUES / (k * self.n_features))),
            merge_steps=effort.merge_steps + more if steps is None else steps,
            last_steps=effort.last_steps + more,
        )

    def lloyd_rule(self, k: int, mean_variance: float) -> Rule:
        """For the last stage, on all rows."""
        settings, effort = self.settings, self.settings.effort
        rule, brief = Rule(settings.max_iter, min_shift=settings.tol * mean_variance), settings.tol >= 1e-4
        if settings.method != "lookahead":
            return rule
        if brief and self.in_bulk(k):
            rule = dataclasses.replace(rule, enough=self._steps_after_bulk(k))
        elif brief and self.by_labels and (self._sample_suffices or effort == "low"):
            rule = dataclasses.replace(rule, enough=_SPARSE_ITERATIONS[effort])
        elif brief and self._sample_suffices:
            rule = dataclasses.replace(rule, max_iter=min(settings.max_iter, _LAST_ITERATIONS[effort]))
        # Look-ahead has left little to gain, and a pass may be a read of all the data.
        rule = dataclasses.replace(rule, min_gain=settings.tol)
        min_promise = 0 if effort == "high" else settings.tol / _GAIN_OVER_PROMISE
        if self.gathers and not self.by_labels:  # the last level was Lloyd on these very rows
            return dataclasses.replace(rule, settled=max(rule.settled, min_promise))
        if self.by_labels:  # momentum would take two more copies of the centres
            return dataclasses.replace(rule, min_promise=min_promise, in_place=len(settings.starts) == 1)
        return dataclasses.replace(rule, min_promise=min_promise, momentum=MOMENTUM)

    def _steps_after_bulk(self, k: int) -> int:
        """If the search had all rows, its last sweeps did what Lloyd would."""
        effort = self.settings.effort
        affordable = _CHEAP_PASSES / (self.n_rows * k * bulk.row_work(self.n_features))
        cheap = min(int(affordable), 1 if effort == "low" else 20)
        return max(cheap, bulk.EFFORTS[effort].lloyd_steps * (effort == "high" or self._held_rows(k) < self.n_rows))

    def rows(self, k: int) -> list[int]:
        """The rows for each level. A sample of more than half the data saves too little, and is all of it."""
        if self.in_bulk(k):
            return [self._held_rows(k)]
        if not self.samples:
            return [self.n_rows] * len(self.levels)
        most = max(_SAMPLE_BYTES // self.sample_row_bytes, (32 if self.by_labels else 8) * k)
        sizes = [min(self.wanted_rows(level, k), most) for level in self.levels]
        whole = self.n_rows <= min(_FEW_ROWS, most) and self.settings.effort != "low"
        sizes = [size if 2 * size < self.n_rows and not whole else self.n_rows for size in sizes]
        if isinstance(first := self.settings.sample_size, int):
            return [min(max(first, size), self.n_rows) for size in (first, *sizes[1:])]
        return sizes

    def level(self, index: int, k: int) -> Level:
        """A level with its steps cut to what the data's size makes worthwhile. More centres have more to gain."""
        level, rows, effort = self.levels[index], self.rows(k)[index], self.settings.effort
        affordable = (level.sweeps * self.n_rows + _CHEAP_WORK[effort] / (k * (self.n_features + 4))) / rows
        patience = level.patience + min(k // 64, 2) - 2 * (self.n_rows <= _FEW_ROWS and k < 32)
        steps = int(min(level.max_steps, max(1, affordable)))
        return dataclasses.replace(level, max_steps=steps, patience=max(1, patience))

    def repeats(self, index: int, k: int) -> bool:
        """Whether a level would only go over the rows of the one before it."""
        return index > 0 and self.settings.effort == "normal" and len(set(self.rows(k)[index - 1 : index + 1])) == 1

    @property
    def sample_sizes(self) -> list[int]:
        """All sizes on the driver that are less than the data, in order."""
        return sorted({size for k in self.driver_ks for size in self.rows(k) if size < self.n_rows})

    @property
    def gathers(self) -> bool:
        """Whether the data is so small that the driver takes it whole, in the place of the largest sample."""
        k = self.settings.ks[-1]
        return self.samples and not self.in_bulk(k) and self.rows(k)[-1] == self.n_rows

    @property
    def _sample_suffices(self) -> bool:
        """Whether the largest sample leaves little for passes over all rows to gain."""
        k = self.driver_ks[-1]
        return self.wanted_rows(self.levels[-1], k) <= self.rows(k)[-1] < self.n_rows

    def searches(self, k: int) -> list[str]:
        """The stages between the sample and Lloyd."""
        refining = [f"refine-{i}" for i in range(1, len(self.levels)) if not self.in_bulk(k)]
        return ["seed"] if self.settings.method == "none" else ["seed", "search", *refining]

    @property
    def stage_names(self) -> list[str]:
        return ["scale", *["sample"] * self.samples, *self.searches(self.settings.ks[0]), "lloyd"]
