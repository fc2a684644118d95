"""Rows as Parquet in the Hive layout, each cluster sorted by distance. It is a sample sort through the disk."""

import contextlib
import itertools
import re
import tempfile
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa

from mskm_dask._store import export, outputs
from mskm_dask._store.place import Place
from mskm_dask._types import Array
from mskm_dask._types.model import ByRow

_FILE = "by-distance.parquet"
_BUCKET_ROWS = 2**20  # about so many are sorted at a time
_PROBES = 64  # for each bucket


def is_own(folder: Place) -> bool:
    """Whether the folder holds such an export and nothing else."""
    content = set(outputs.content(folder))
    files = [name for name in folder.files() if name.partition("/")[0] in content]
    return bool(files) and all(re.fullmatch(rf"label=-?\d+/{re.escape(_FILE)}", name) for name in files)


def _keys(labels: Array, distances: Array) -> Array:
    """NumPy orders complex numbers by their real part, then by the other."""
    keys = np.empty(len(labels), np.complex128)
    keys.real, keys.imag = labels, np.where(labels < 0, 0, distances)
    return keys


def _probe(labels: Array, distances: Array, block_id: tuple[int, ...] = ()) -> Array:
    """At random, since rows at even steps could fall in with a rhythm of the data."""
    picks = np.random.default_rng(block_id).integers(len(labels), size=len(labels) * _PROBES // _BUCKET_ROWS)
    return _keys(labels[picks], distances[picks])


def _splitters(by_row: ByRow) -> Array:
    probes = da.map_blocks(_probe, *by_row, meta=np.empty(0, np.complex128)).compute()
    return np.unique(np.sort(probes)[_PROBES::_PROBES])


def _runs(values: Array) -> Iterator[tuple[int, Array]]:
    """Each whole number in order, with the places where it stands."""
    low = int(values.min())
    shifted = (values - low).astype(np.min_scalar_type(int(values.max()) - low))  # 16 bits are sorted by radix
    order, counts = shifted.argsort(kind="stable"), np.bincount(shifted)
    ends = counts.cumsum()
    for value in np.flatnonzero(counts):
        yield low + int(value), order[ends[value] - counts[value] : ends[value]]


def _spill(tables: Iterable[Any], splitters: Array, scratch: Path) -> None:
    """Even buckets lie between two splitters. Odd ones equal a splitter: they may be huge, but need no sorting."""
    padded = np.append(splitters, np.inf)
    for table in tables:
        keys = _keys(table["label"].to_numpy(), table["distance"].to_numpy())
        below = splitters.searchsorted(keys)
        for bucket, places in _runs(2 * below + (padded[below] == keys)):
            with pa.OSFile(str(scratch / str(bucket)), "ab") as file, pa.ipc.new_stream(file, table.schema) as stream:
                stream.write_table(table.take(places))


def _pieces(path: Path) -> Generator[Any, None, None]:
    with pa.OSFile(str(path)) as file:
        while file.tell() < file.size():
            yield pa.ipc.open_stream(file).read_all()
    path.unlink()


def _in_order(scratch: Path) -> Generator[tuple[int, Any], None, None]:
    """Parts of clusters, with their labels. Rows at one distance stay in the order of the input."""
    for bucket in sorted(map(int, Place.of(scratch).entries())):
        with contextlib.closing(_pieces(scratch / str(bucket))) as pieces:
            for table in pieces if bucket % 2 else [pa.concat_tables(pieces).combine_chunks()]:
                distances = table["distance"].to_numpy()
                rest = table.drop_columns("label")
                for label, places in _runs(table["label"].to_numpy()):
                    yield label, rest.take(places[distances[places].argsort(kind="stable")])


def write(folder: Path, tables: Iterable[Any], by_row: ByRow) -> None:
    """Fill an empty folder. The tables have the columns `label` and `distance`, with the values of `by_row`."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        _spill(tables, _splitters(by_row), Path(scratch))
        with contextlib.closing(_in_order(Path(scratch))) as ordered:  # Windows removes no file that is open
            for label, parts in itertools.groupby(ordered, lambda part: part[0]):
                inner = folder / f"label={label}"
                inner.mkdir()
                with (inner / _FILE).open("wb") as file:
                    export.write_parquet(file, (table for _, table in parts), use_dictionary=False)
