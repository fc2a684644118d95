"""How much work each stage gets."""

import dataclasses
from dataclasses import dataclass

from mskm_dask._algorithms.lookahead import EFFORTS, Level
from mskm_dask._fit.settings import Settings

# Fixed, and not a share of the memory limit, so that a laptop and a cluster draw the same sample.
_SAMPLE_BYTES = 64 * 2**20
_CHEAP_WORK = 5e8  # steps × rows × k × d that take a fraction of a second


@dataclass(frozen=True)
class Plan:
    """Which rows each stage works on. It depends on n, d and k alone."""

    settings: Settings
    n_rows: int
    n_features: int
    itemsize: int

    @property
    def levels(self) -> tuple[Level, ...]:
        """The search runs on the first; each later one is a stage that refines on more rows."""
        levels, settings = EFFORTS[self.settings.effort], self.settings
        if settings.search.method != "lookahead":
            return levels[1:2]
        if settings.search.n_steps is not None:
            return (levels[0], *(dataclasses.replace(level, max_steps=0) for level in levels[1:]))
        return levels

    @property
    def samples(self) -> bool:
        settings = self.settings
        if settings.sample_size == "auto":
            return settings.search.method == "lookahead" or len(settings.ks) > 1
        return settings.sample_size is not None

    @property
    def sample_row_bytes(self) -> int:
        return self.n_features * self.itemsize + 32  # with its time, rate, position and weight

    def wanted_rows(self, level: Level, k: int) -> int:
        """Telling two solutions apart takes many rows even if k is small."""
        return max(
            min(level.rows_per_cluster * max(k, 50), int(level.share * self.n_rows)),
            64 * k,
            16 * level.rows_per_cluster,
        )

    def rows(self, k: int) -> list[int]:
        """The rows for each level. A sample of more than half the data saves too little, and is all of it."""
        if not self.samples:
            return [self.n_rows] * len(self.levels)
        most = max(_SAMPLE_BYTES // self.sample_row_bytes, 8 * k)
        sizes = [min(self.wanted_rows(level, k), most) for level in self.levels]
        sizes = [size if 2 * size < self.n_rows else self.n_rows for size in sizes]
        if isinstance(first := self.settings.sample_size, int):
            return [min(max(first, size), self.n_rows) for size in (first, *sizes[1:])]
        return sizes

    def level(self, index: int, k: int) -> Level:
        """A level with its steps cut to what the data's size makes worthwhile."""
        level, rows = self.levels[index], self.rows(k)[index]
        affordable = (level.sweeps * self.n_rows + _CHEAP_WORK / (k * self.n_features)) / rows
        return dataclasses.replace(level, max_steps=int(min(level.max_steps, max(2, affordable))))

    @property
    def sample_sizes(self) -> list[int]:
        """All sizes that are less than the data, in order."""
        return sorted({size for k in self.settings.ks for size in self.rows(k) if size < self.n_rows})

    @property
    def gathers(self) -> bool:
        """Whether the data is so small that the driver takes it whole, in the place of the largest sample."""
        return self.samples and self.rows(self.settings.ks[-1])[-1] == self.n_rows

    @property
    def sample_suffices(self) -> bool:
        """Whether the largest sample leaves little for passes over all rows to gain."""
        k = self.settings.ks[-1]
        return self.wanted_rows(self.levels[-1], k) <= self.rows(k)[-1] < self.n_rows

    @property
    def stage_names(self) -> list[str]:
        searches = ["search", *(f"refine-{i}" for i in range(1, len(self.levels)))]
        return [
            "scale",
            *["sample"] * self.samples,
            "seed",
            *searches * (self.settings.search.method != "none"),
            "lloyd",
        ]
