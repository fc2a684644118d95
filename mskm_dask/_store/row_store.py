"""The zarr store that tables are converted to. docs/formats.md describes it."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from mskm_dask._errors import InputError, check_format_version
from mskm_dask._store import disk
from mskm_dask._store.csr import PARTS, StoredCsr
from mskm_dask._store.ids import TEXT_IDS, id_values
from mskm_dask._store.sliceable import CheckedZarr
from mskm_dask._types import Array
from mskm_dask._types.source import Source, common_dtype, is_bfloat16
from mskm_dask._types.sparse import SparseRows, is_sparse
from mskm_dask._types.stacked import Stacked

VERSION_KEY, FORMAT_VERSION = "mskm_store_version", 2
_DENSE_VERSION = 1  # dense rows are stored as they always were
_DIMENSIONS = {"indptr": ("boundary",), "indices": ("entry",), "data": ("entry",)}
_CHUNK_BYTES = 4 * 2**20


def storable_rows(rows: Any) -> Any:
    """zarr has neither masks nor bfloat16, and floats hold both exactly."""
    if isinstance(rows, SparseRows):
        return rows
    if is_bfloat16(rows.dtype) or np.ma.is_masked(rows):
        rows = np.ma.filled(rows.astype(common_dtype([rows.dtype, np.float32])), np.nan)
    return np.asarray(rows, rows.dtype.newbyteorder("="))


class _Appender:
    """Grows a zarr array by whole chunks, each written once."""

    def __init__(self, folder: Path, first: Array, rows: int) -> None:
        self.folder = folder
        self._start(np.empty((rows, *first.shape[1:]), first.dtype))

    def _start(self, buffer: Array) -> None:
        self.array = zarr.create_array(
            self.folder,
            shape=(0, *buffer.shape[1:]),
            chunks=buffer.shape,
            dtype=str if buffer.dtype.kind == "T" else buffer.dtype,
            fill_value=np.nan if buffer.dtype.kind == "f" else None,  # a lost chunk must not read as zeros
            compressors=[BloscCodec(cname="lz4", shuffle="noshuffle"), Crc32cCodec()],
            dimension_names=_DIMENSIONS.get(self.folder.name, ("row", "feature")[: buffer.ndim]),
            config={"write_empty_chunks": True},
        )
        self.buffer, self.filled = buffer, 0

    def _widen(self, dtype: np.dtype[Any]) -> None:
        """Write it all again, since integers have given way to values that they cannot hold."""
        self.flush()
        narrow = disk.patiently(lambda: self.folder.rename(self.folder.with_suffix(".narrow")))
        self._start(np.empty(self.buffer.shape, dtype))
        written = zarr.open_array(narrow, mode="r")
        for at in range(0, written.shape[0], len(self.buffer)):
            self.add(np.asarray(written[at : at + len(self.buffer)]).astype(dtype))
        disk.discard(narrow)

    def add(self, values: Array) -> None:
        if values.dtype != self.buffer.dtype:
            wider = TEXT_IDS if values.ndim == 1 else common_dtype([values.dtype, self.buffer.dtype])
            if wider != self.buffer.dtype:
                self._widen(wider)
        while len(values):
            count = min(len(values), len(self.buffer) - self.filled)
            self.buffer[self.filled : self.filled + count] = values[:count]
            self.filled, values = self.filled + count, values[count:]
            if self.filled == len(self.buffer):
                self.flush()

    def flush(self) -> None:
        if self.filled:
            self.array.append(self.buffer[: self.filled])
            self.filled = 0


def write_rows(folder: Path, parts: Iterable[dict[str, Any]]) -> None:
    """Write batches of `rows`, and maybe `weights` and `ids`, while the next batch is being parsed."""
    zarr.create_group(folder, overwrite=True)
    appenders: dict[str, _Appender] = {}
    entries = 0

    def write(part: dict[str, Any]) -> None:
        nonlocal entries
        if isinstance(block := part["rows"], SparseRows):
            arrays = {"indptr": block.indptr[bool(appenders) :] + entries, "indices": block.indices, "data": block.data}
            part, rows = arrays | {name: values for name, values in part.items() if name != "rows"}, 2**16
            entries += block.nnz
        else:
            rows = min(2**17, max(1, _CHUNK_BYTES // (block.shape[1] * block.itemsize)))
        for name, values in part.items():
            if name not in appenders:
                appenders[name] = _Appender(folder / name, values, 2**18 if name in ("indices", "data") else rows)
            appenders[name].add(values)

    with ThreadPoolExecutor(1) as writer:
        pending: Future[None] | None = None
        for part in parts:
            if pending:
                pending.result()
            pending = writer.submit(write, part)
        if pending:
            pending.result()
    for appender in appenders.values():
        appender.flush()


def copy_rows(source: Source, folder: Path) -> Source:
    """Write a source that is already an array."""
    step = max(1, 8 * _CHUNK_BYTES // source.row_bytes(source.rows.dtype))

    def slices(array: Any) -> Iterator[Any]:
        if isinstance(array, Stacked):
            return array.in_order(step)
        convert: Any = SparseRows.of if is_sparse(array) else np.asanyarray
        return (convert(array[at : at + step]) for at in range(0, source.n_rows, step))

    arrays = {"rows": source.rows, "weights": source.weights, "ids": source.ids}
    names = [name for name, array in arrays.items() if array is not None]
    convert: dict[str, Any] = {
        "rows": storable_rows,
        "weights": lambda w: np.ma.filled(w.astype(np.float64), np.nan),
        "ids": id_values,
    }
    parts = zip(*(map(convert[name], slices(arrays[name])) for name in names), strict=True)
    write_rows(folder, (dict(zip(names, part, strict=True)) for part in parts))
    describe_rows(folder, source)
    return source


def describe_rows(folder: Path, source: Source) -> None:
    """Complete a store with what is known about its columns."""
    sparse: dict[str, Any] = {VERSION_KEY: FORMAT_VERSION, "shape": list(source.rows.shape)}
    zarr.open_group(folder, mode="r+").attrs.update(
        {
            **(sparse if is_sparse(source.rows) else {VERSION_KEY: _DENSE_VERSION}),
            "feature_names": source.feature_names and list(source.feature_names),
            "id_name": source.id_name,
            "left_out": source.left_out,
            "warnings": list(source.warnings),
            "first_missing": source.first_missing,
        }
    )


def open_rows(group: zarr.Group, name: str) -> Source:
    attrs: dict[str, Any] = dict(group.attrs)
    check_format_version(attrs[VERSION_KEY], FORMAT_VERSION, name)
    needed = PARTS if "shape" in attrs else ("rows",)
    if gone := [key for key in needed if key not in group]:
        raise InputError(f"{name} is damaged: its array {gone[0]!r} is gone. Convert the data again.")
    *arrays, weights, ids = (
        CheckedZarr(group[key], complete=True) if key in group else None for key in (*needed, "weights", "ids")
    )
    rows = StoredCsr(arrays[0], arrays[1], arrays[2], attrs["shape"], name) if "shape" in attrs else arrays[0]
    return Source(
        rows,
        name,
        feature_names=attrs["feature_names"] and tuple(attrs["feature_names"]),
        weights=weights,
        ids=ids,
        id_name=attrs["id_name"],
        lazy=True,
        left_out=attrs["left_out"],
        warnings=tuple(attrs["warnings"]),
        first_missing=attrs["first_missing"],
    )
