"""The zarr store that tables are converted to. docs/formats.md describes it."""

from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from mskm_dask._errors import InputError, check_format_version
from mskm_dask._store.sliceable import CheckedZarr
from mskm_dask._types import Array
from mskm_dask._types.source import Source

VERSION_KEY, FORMAT_VERSION = "mskm_store_version", 1
_CHUNK_BYTES = 4 * 2**20


def id_values(ids: Any) -> Array:
    """Integer ids stay integers; all others become text."""
    if isinstance(ids, np.ndarray):
        ids = pa.array(ids.astype(object) if ids.dtype.kind == "T" else ids, from_pandas=True)
    if pa.types.is_integer(ids.type) and not ids.null_count:
        return np.asarray(ids).astype(np.uint64 if ids.type == pa.uint64() else np.int64)
    return np.asarray(ids.cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False), np.dtypes.StringDType())


class _Appender:
    """Grows a zarr array by whole chunks, each written once."""

    def __init__(self, group: zarr.Group, name: str, first: Array, rows: int) -> None:
        self.array = group.create_array(
            name,
            shape=(0, *first.shape[1:]),
            chunks=(rows, *first.shape[1:]),
            dtype=str if first.dtype.kind == "T" else first.dtype,
            fill_value=np.nan if first.dtype.kind == "f" else None,  # a lost chunk must not read as zeros
            compressors=[BloscCodec(cname="lz4", shuffle="noshuffle"), Crc32cCodec()],
            dimension_names=("row", "feature")[: first.ndim],
            config={"write_empty_chunks": True},
        )
        self.buffer, self.filled = np.empty((rows, *first.shape[1:]), first.dtype), 0

    def add(self, values: Array) -> None:
        if values.dtype != self.buffer.dtype and self.buffer.dtype.kind != "T":
            raise InputError("id_column: whole numbers give way to missing values or another type further on.")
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


def write_rows(folder: Path, parts: Iterable[dict[str, Array]]) -> None:
    """Write batches of `rows`, and maybe `weights` and `ids`, while the next batch is being parsed."""
    group = zarr.create_group(folder, overwrite=True)
    appenders: dict[str, _Appender] = {}

    def write(part: dict[str, Array]) -> None:
        rows = min(2**17, max(1, _CHUNK_BYTES // (part["rows"].shape[1] * part["rows"].itemsize)))
        for name, values in part.items():
            if name not in appenders:
                appenders[name] = _Appender(group, name, values, rows)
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
    step = max(1, 8 * _CHUNK_BYTES // (source.n_features * source.rows.dtype.itemsize))

    def part(rows: slice) -> dict[str, Array]:
        arrays = {"rows": source.rows, "weights": source.weights, "ids": source.ids}
        values = {name: np.asarray(array[rows]) for name, array in arrays.items() if array is not None}
        return {
            name: id_values(v) if name == "ids" else v.astype(v.dtype.newbyteorder("="), copy=False)
            for name, v in values.items()
        }

    write_rows(folder, (part(slice(at, at + step)) for at in range(0, source.n_rows, step)))
    describe_rows(folder, source)
    return source


def describe_rows(folder: Path, source: Source) -> None:
    """Complete a store with what is known about its columns."""
    zarr.open_group(folder, mode="r+").attrs.update(
        {
            VERSION_KEY: FORMAT_VERSION,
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
    rows, weights, ids = (
        CheckedZarr(group[key], complete=True) if key in group else None for key in ("rows", "weights", "ids")
    )
    if rows is None:
        raise InputError(f"{name} is damaged: its array 'rows' is gone. Convert the data again.")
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
