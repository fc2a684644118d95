"""Parquet, by row group."""

import contextlib
import functools
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables.in_place import Grouped

_LOCAL_BUFFER, _REMOTE_BUFFER = 2**18, 2**23  # for each column
_LARGEST_FETCH = 2**25


@functools.lru_cache(maxsize=16)
def _footer(decoder: "_Decoder") -> Any:
    """Kept in each process, since it grows with the number of groups and every group needs it."""
    with decoder.open() as stream:
        return pq.read_metadata(stream)


@dataclass(frozen=True)
class _Decoder:
    file: File
    opening: str  # tells this opening of the file from earlier ones, whose footer may differ

    @property
    def name(self) -> str:
        return self.file.name

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        with self.file.blamed("Parquet"):
            if self.file.is_local:  # Arrow's own file needs no interpreter lock
                self.file.check_unchanged()
            with pa.OSFile(self.file.path) if self.file.is_local else self.file.open_anywhere() as stream:
                yield stream

    def batches(self, groups: range, names: list[str], rows: int) -> Iterator[Any]:
        with self.open() as stream:
            footer, remote = _footer(self), not self.file.is_local
            # A request is dear, so small groups are fetched whole, and large ones in large pieces.
            at_once = remote and sum(footer.row_group(i).total_byte_size for i in groups) <= _LARGEST_FETCH
            buffer = max(_LOCAL_BUFFER, _REMOTE_BUFFER // len(names)) if remote else _LOCAL_BUFFER
            parquet = pq.ParquetFile(
                stream, metadata=footer, buffer_size=buffer, pre_buffer=at_once, page_checksum_verification=True
            )
            yield from parquet.iter_batches(rows, list(groups), names, use_threads=False)


class Parquet(Grouped):
    def __init__(self, file: File, options: ReadOptions) -> None:
        self._decoder = _Decoder(file, uuid.uuid4().hex)
        footer = _footer(self._decoder)
        with self._decoder.open() as stream:
            schema = pq.ParquetFile(stream, metadata=footer).schema_arrow
        sizes = [footer.row_group(i).num_rows for i in range(footer.num_row_groups)]
        super().__init__(self._decoder, schema, sizes, options)

    def lacks_nulls(self, column: int) -> bool:
        footer = _footer(self._decoder)
        leaf = next(i for i in range(footer.num_columns) if footer.schema.column(i).path == self.names[column])
        counts = (footer.row_group(i).column(leaf).statistics for i in range(footer.num_row_groups))
        return all(found is not None and found.has_null_count and not found.null_count for found in counts)


read = Parquet
