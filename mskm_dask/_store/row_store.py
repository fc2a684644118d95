"""The zarr store that tables are converted to. docs/formats.md describes it."""

import shutil
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from mskm_dask._errors import InputError, check_format_version
from mskm_dask._store.ids import TEXT_IDS, id_values
from mskm_dask._store.sliceable import CheckedZarr
from mskm_dask._types import Array
from mskm_dask._types.source import BFLOAT16, Source, common_dtype
from mskm_dask._types.stacked import Stacked

VERSION_KEY, FORMAT_VERSION = "mskm_store_version", 1
_CHUNK_BYTES = 4 * 2**20


def storable_rows(rows: Array) -> Array:
    """zarr has neither masks nor bfloat16, and floats hold both exactly."""
    if rows.dtype == BFLOAT16 or np.ma.is_masked(rows):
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
            dimension_names=("row", "feature")[: buffer.ndim],
            config={"write_empty_chunks": True},
        )
        self.buffer, self.filled = buffer, 0

    def _widen(self, dtype: np.dtype[Any]) -> None:
        """Write it all again, since integers have given way to values that they cannot hold."""
        self.flush()
        narrow = self.folder.rename(self.folder.with_suffix(".narrow"))
        self._start(np.empty(self.buffer.shape, dtype))
        written = zarr.open_array(narrow, mode="r")
        for at in range(0, written.shape[0], len(self.buffer)):
            self.add(np.asarray(written[at : at + len(self.buffer)]).astype(dtype))
        shutil.rmtree(narrow)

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


def write_rows(folder: Path, parts: Iterable[dict[str, Array]]) -> None:
    """Write batches of `rows`, and maybe `weights` and `ids`, while the next batch is being parsed."""
    zarr.create_group(folder, overwrite=True)
    appenders: dict[str, _Appender] = {}

    def write(part: dict[str, Array]) -> None:
        rows = min(2**17, max(1, _CHUNK_BYTES // (part["rows"].shape[1] * part["rows"].itemsize)))
        for name, values in part.items():
            if name not in appenders:
                appenders[name] = _Appender(folder / name, values, rows)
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

    def slices(array: Any) -> Iterator[Any]:
        if isinstance(array, Stacked):
            return array.in_order(step)
        return (np.asanyarray(array[at : at + step]) for at in range(0, source.n_rows, step))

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
