"""Entries in any order, to a sparse row store. They are sorted into runs of rows on disk, so memory stays bounded."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from mskm_dask._read import ingest
from mskm_dask._read.errors import Empty
from mskm_dask._read.options import ReadOptions
from mskm_dask._store import row_store
from mskm_dask._types import Array
from mskm_dask._types.source import Source, check_table
from mskm_dask._types.sparse import Blank, SparseRows, check_indices, check_pointers, damaged

BATCH = 2**20  # entries
Triplets = Iterator[tuple[Array, Array, Array]]  # rows, columns and values


def lines_of(indptr: Any, lines: int, count: int, name: str, step: int = BATCH) -> Iterator[tuple[slice, Array]]:
    """Spans of the `count` entries of a compressed matrix, with the line of each. It reads `indptr` once, in order."""
    if indptr.shape != (lines + 1,):
        raise damaged(name, f"its indptr has the shape {indptr.shape}, and must have {lines + 1:,} values")
    pointers = np.asarray(indptr[0:1])
    for first in range(0, lines, BATCH):
        stop = min(first + BATCH, lines)
        pointers = np.append(pointers[-1:], indptr[first + 1 : stop + 1])
        check_pointers(pointers, stop - first, count, name, first)
        for at in range(int(pointers[0]), int(pointers[-1]), step):
            span = slice(at, min(at + step, int(pointers[-1])))
            yield span, first - 1 + np.searchsorted(pointers.astype(np.int64), np.arange(at, span.stop), "right")
    if pointers[-1] != count:
        raise damaged(name, f"it has {count:,} values, but its indptr ends at {pointers[-1]}")


def compressed(indptr: Any, indices: Any, data: Any, shape: tuple[int, int], by_column: bool, name: str) -> Triplets:
    """Of CSR or CSC arrays, which are sliced in order."""
    if indices.shape != data.shape or len(data.shape) != 1:
        raise damaged(name, f"its values have the shape {data.shape}, and its indices {indices.shape}")
    for span, lines in lines_of(indptr, shape[by_column], data.shape[0], name):
        others, values = np.asarray(indices[span]), np.asarray(data[span])
        yield (others, lines, values) if by_column else (lines, others, values)


@dataclass(frozen=True)
class Unordered:
    """A matrix of about `count` entries in a file."""

    file: ingest.Convertible
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    count: int
    triplets: Callable[[], Triplets]
    part: str | None = None  # tells it from other matrices that the same file gives

    def _runs(self, folder: Path) -> Iterator[dict[str, Any]]:
        (n, d), name = self.shape, self.file.name
        height = max(1, min(BATCH, BATCH * n // max(self.count, 1)))
        record = np.dtype([("row", np.int32), ("column", np.int32), ("value", self.dtype)])
        for rows, columns, values in self.triplets():
            check_indices(rows, n, len(values), name, "row")
            check_indices(columns, d, len(values), name)
            records, (runs, within) = np.empty(len(values), record), np.divmod(rows.astype(np.int64), height)
            records["row"], records["column"], records["value"] = within, columns, values
            order = np.argsort(runs, kind="stable")
            for part in np.split(order, np.flatnonzero(np.diff(runs[order])) + 1) if len(order) else ():
                with (folder / str(runs[part[0]])).open("ab") as spill:
                    spill.write(records[part].data)
        for run, first in enumerate(range(0, n, height)):
            path = folder / str(run)
            records = np.fromfile(path, record) if path.exists() else np.empty(0, record)
            path.unlink(missing_ok=True)
            entries = (records["value"].copy(), (records["row"], records["column"]))
            yield {"rows": SparseRows.of(scipy.sparse.coo_array(entries, (min(height, n - first), d)))}

    def _write(self, folder: Path | None) -> Source:
        source = Source(Blank(self.shape, self.dtype, self.count), self.file.name)
        if folder is not None:
            with tempfile.TemporaryDirectory(dir=folder.parent, prefix=f"{folder.name}-") as spills:
                row_store.write_rows(folder, self._runs(Path(spills)))
            row_store.describe_rows(folder, source)
        return source

    def converted(self, options: ReadOptions) -> Source:
        """With all its columns, so that one store serves any choice of them."""
        if self.shape[:1] == (0,):
            raise Empty(f"{self.file.name} is empty: it has 0 rows.")
        if min(self.shape, default=0) < 0 or max(self.shape, default=0) > 1000 * self.count + 2**27:
            raise damaged(self.file.name, f"its shape is {self.shape}, with {self.count:,} values")
        check_table(Source(Blank(self.shape, self.dtype, self.count), self.file.name))
        plain = ReadOptions(variable=self.part, cache_dir=options.cache_dir, dry_run=options.dry_run)
        return ingest.cached(self._write, [self.file], self.file.name, plain)
