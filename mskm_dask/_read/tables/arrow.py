"""Arrow's own files, which Feather is, by record batch; and Arrow streams, which are one group."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from mskm_dask._errors import InputError
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables.in_place import Grouped

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


@dataclass(frozen=True)
class _Decoder:
    file: File
    is_stream: bool

    @property
    def name(self) -> str:
        return self.file.name

    @contextlib.contextmanager
    def open(self, names: list[str] | None = None) -> Iterator[Any]:
        """A reader that decodes only the columns named. A local file is mapped, so the others are not even read."""
        opener = pa.ipc.open_stream if self.is_stream else pa.ipc.open_file
        with (
            self.file.blamed("Arrow"),
            self.file.open_anywhere() as raw,
            pa.memory_map(self.file.path) if self.file.is_local else raw as stream,
        ):
            reader = opener(stream)
            if names is not None:
                fields = sorted(map(reader.schema.names.index, names))
                stream.seek(0)
                reader = opener(stream, options=pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False))
            yield reader

    def whole_batches(self, reader: Any, groups: range) -> Iterator[Any]:
        return iter(reader) if self.is_stream else map(reader.get_batch, groups)

    def batches(self, groups: range, names: list[str], rows: int) -> Iterator[Any]:
        with self.open(names) as reader:
            for batch in self.whole_batches(reader, groups):
                batch.validate(full=True)  # the format has no checksums, and a damaged offset would lead anywhere
                yield from (batch.slice(at, rows) for at in range(0, len(batch), rows))


class Arrow(Grouped):
    def __init__(self, file: File, options: ReadOptions) -> None:
        decoder = _Decoder(file, is_stream=file.start(6) != b"ARROW1")
        if decoder.is_stream:
            with file.open_anywhere() as raw:
                raw.seek(max(0, raw.seek(0, 2) - len(_END_OF_STREAM)))
                if raw.read() != _END_OF_STREAM:
                    raise InputError(f"{file.name} is an Arrow stream without its end mark: cut short, or still open.")
        with decoder.open() as reader:
            schema = reader.schema
        cheapest = sorted(
            schema.names, key=lambda name: not pa.types.is_primitive(schema.types[schema.names.index(name)])
        )
        with decoder.open(cheapest[:1]) as reader:  # only the batches themselves say how long they are
            groups = range(1 if decoder.is_stream else reader.num_record_batches)
            sizes = list(map(len, decoder.whole_batches(reader, groups)))
        super().__init__(decoder, schema, [sum(sizes)] if decoder.is_stream else sizes, options)

    def lacks_nulls(self, column: int) -> bool:
        return False


read = Arrow
