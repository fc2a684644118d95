"""An array that lies in a file as it would in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from mskm_dask._errors import InputError, nearest_hint, option
from mskm_dask._read.errors import Empty
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._types import Array
from mskm_dask._types.stacked import Part


def fill(stream: IO[bytes], out: Array) -> Array:
    """Read straight into a contiguous array: no copy, and no mapped pages that pile up in the process."""
    rest = out.reshape(-1).view(np.uint8).data
    while rest:
        if not (count := stream.readinto(rest)):  # type: ignore[attr-defined]
            raise EOFError("it ends inside its data")
        rest = rest[count:]
    return out


@dataclass
class RawArray(Part):
    file: File
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    by_column: bool = False

    def __post_init__(self) -> None:
        self.name = self.file.name
        if self.shape[:1] == (0,):
            raise Empty(f"{self.name} is empty: it has 0 rows.")
        if self.file.size is not None and self.end > self.file.size:
            raise InputError(f"{self.name} is cut short: it has {self.file.size:,} of its {self.end:,} bytes.")

    @property
    def row_bytes(self) -> int:
        return int(np.prod(self.shape[1:], dtype=object)) * self.dtype.itemsize

    @property
    def end(self) -> int:
        return self.offset + self.row_bytes * (self.shape[0] if self.shape else 1)

    def read(self, start: int, stop: int) -> Array:
        n, d = self.shape
        with self.file.blamed(), self.file.open_anywhere() as stream:
            if not self.by_column:
                stream.seek(self.offset + start * self.row_bytes)
                return self._rows(stream, start, stop)
            columns = np.empty((d, stop - start), self.dtype)
            for j, column in enumerate(columns):
                stream.seek(self.offset + (j * n + start) * self.dtype.itemsize)
                fill(stream, column)
            return columns.T

    def _rows(self, stream: IO[bytes], start: int, stop: int) -> Array:
        return fill(stream, np.empty((stop - start, self.shape[1]), self.dtype))


def choose_array(name: str, shapes: Mapping[str, tuple[int, ...]], options: ReadOptions) -> str:
    """The one that `variable` names, or else the only one that is a table."""
    if options.variable is not None:
        if options.variable not in shapes:
            raise InputError(f"variable: {name} has no {options.variable!r}.{nearest_hint(options.variable, shapes)}")
        return options.variable
    if len(tables := [key for key, shape in shapes.items() if len(shape) > 1] or list(shapes)) != 1:
        listed = ", ".join(f"{key!r} {shapes[key]}" for key in tables[:10]) or "none"
        advice = f" Choose the one to cluster, as in {option('variable', tables[0])}." if tables else ""
        raise InputError(f"{name} holds the arrays {listed}.{advice}")
    return tables[0]
