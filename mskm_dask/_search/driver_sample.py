"""What the searches for few centres share: samples on the driver, each a prefix of the next."""

from abc import abstractmethod
from typing import NamedTuple

from mskm_dask._algorithms.sample import draw_sample
from mskm_dask._passes.points import Points
from mskm_dask._search.strategy import Problem, ScannedRows, Strategy

# Fixed, and not a share of the memory limit, so that a laptop and a cluster draw the same sample.
SAMPLE_BYTES = 64 * 2**20
FEW_ROWS = 12_000  # of which a sample takes longer to draw than it saves
_SPARSE_PILOT_CENTERS = 16  # at most: they are dense, and so take long to meet


class SampleSize(NamedTuple):
    """The size of sample that a stage asks for."""

    rows_per_cluster: int
    share: float = 1  # of the data, at most
    whole_from: float = 1 / 2  # the share of the data from which all of it is taken, if it fits

    def rows(self, n_rows: int, k: int) -> int:
        """Telling two solutions apart takes many rows even if k is small."""
        wanted = min(self.rows_per_cluster * max(k, 50), int(self.share * n_rows))
        return max(wanted, 64 * k, 16 * self.rows_per_cluster)


def sample_row_bytes(problem: Problem) -> int:
    """The memory of a sampled row, with its time of arrival, rate, position and weight."""
    if problem.row_entries is None:
        return 32 + problem.n_features * problem.itemsize
    return 32 + 8 + problem.row_entries * (4 + problem.itemsize)


class DriverSampleStrategy(Strategy):
    fewest_rows_per_cluster = 8  # that a sample has, even if it then exceeds SAMPLE_BYTES

    @property
    @abstractmethod
    def sample_sizes(self) -> list[SampleSize]:
        """One for each stage."""

    @property
    def takes_sample(self) -> bool:
        return self.problem.sample_size is not None

    @property
    def pilot_centers(self) -> int:
        if not self.takes_sample:
            return 1
        if self.problem.sparse:
            return min(self.ks[-1], _SPARSE_PILOT_CENTERS)
        return self.ks[-1]

    def sample_rows(self, k: int) -> list[int]:
        """The rows for each stage. The user's `sample_size` is the first, and the least of the others."""
        n_rows = self.problem.n_rows
        if not self.takes_sample:
            return [n_rows] * len(self.sample_sizes)
        sizes = [self._affordable_rows(size, k) for size in self.sample_sizes]
        asked = self.problem.sample_size
        if isinstance(asked, int):
            return [min(max(asked, size), n_rows) for size in (asked, *sizes[1:])]
        return sizes

    def _affordable_rows(self, size: SampleSize, k: int) -> int:
        n_rows = self.problem.n_rows
        most = max(SAMPLE_BYTES // sample_row_bytes(self.problem), self.fewest_rows_per_cluster * k)
        if n_rows <= min(FEW_ROWS, most) and self.problem.effort != "low":
            return n_rows
        rows = min(size.rows(n_rows, k), most)
        if 2 * rows >= n_rows:  # a sample of half the data saves too little
            return n_rows
        if rows >= size.whole_from * n_rows and n_rows <= most:
            return n_rows
        return rows

    @property
    def gathers(self) -> bool:
        """Whether the data is so small that the driver takes it whole, in the place of the largest sample."""
        k = self.ks[-1]
        if k < self.problem.ks[-1]:  # the search for the largest k settles where the rows are kept
            return False
        return self.takes_sample and self.sample_rows(k)[-1] == self.problem.n_rows

    @property
    def sample_suffices(self) -> bool:
        """Whether the largest sample leaves little for passes over all rows to gain."""
        k = self.ks[-1]
        n_rows = self.problem.n_rows
        return self.sample_sizes[-1].rows(n_rows, k) <= self.sample_rows(k)[-1] < n_rows

    def draw_sample(self, data: ScannedRows, key: int) -> None:
        self.center_dtype = data.center_dtype
        self.all_rows = data.points
        if self.gathers:
            self.all_rows = data.points.gathered()
        sizes = [size for k in self.ks for size in self.sample_rows(k) if size < self.problem.n_rows]
        if sizes:
            self._sample = draw_sample(self.all_rows, data.pilot, self.pilot_centers, min(sizes), max(sizes), key)

    def drop_sample(self) -> None:
        if hasattr(self, "_sample"):  # small data has none
            del self._sample

    def on_sample(self, k: int, stage: int) -> bool:
        return self.sample_rows(k)[stage] < self.problem.n_rows

    def points(self, k: int, stage: int) -> Points:
        if not self.on_sample(k, stage):
            return self.all_rows
        size = self.sample_rows(k)[stage]
        return self._sample.prefix(size).points(self.all_rows.scaling)
