"""The .npz files of `scipy.sparse.save_npz`, in any layout, and those of pydata sparse."""

import math
import zipfile
from collections.abc import Collection
from functools import partial

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._read.arrays.npy import read_header
from mskm_dask._read.arrays.raw import fill
from mskm_dask._read.files import File
from mskm_dask._read.memory.arrays import choose_columns
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.sparse.triplets import BATCH, Triplets, Unordered, compressed, lines_of
from mskm_dask._types import Array
from mskm_dask._types.source import Source
from mskm_dask._types.sparse import check_indices, damaged, scipy_dtype


def holds_matrix(keys: Collection[str]) -> bool:
    marks = ({"format", "shape"}, {"indptr", "indices"}, {"coords", "fill_value"})
    return "data" in keys and any(mark <= set(keys) for mark in marks)


class _Member:
    """An array in the archive, as flat values. It is quick only if it is sliced in order."""

    def __init__(self, archive: zipfile.ZipFile, name: str, key: str) -> None:
        if f"{key}.npy" not in archive.namelist():
            raise damaged(name, f"it lacks the array {key!r}")
        self._stream = archive.open(f"{key}.npy")
        self._start, self.shape, self.dtype, by_column = read_header(self._stream).checked(name)
        self.order, self.size = "F" if by_column else "C", math.prod(self.shape)
        if self._start + self.size * self.dtype.itemsize != archive.getinfo(f"{key}.npy").file_size:
            raise damaged(name, f"the size of {key!r} does not match its shape")

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(self.size)
        self._stream.seek(self._start + start * self.dtype.itemsize)
        return fill(self._stream, np.empty(stop - start, self.dtype))


def _coordinates(member: partial[_Member], data: _Member, paired: bool, name: str) -> Triplets:
    rows, columns = (member("coords"), member("coords")) if paired else (member("row"), member("col"))
    if not rows.shape == columns.shape == ((2, data.size) if paired else (data.size,)):
        raise damaged(name, f"it has {data.size:,} values, but indices of the shapes {rows.shape} and {columns.shape}")
    for at in range(0, data.size, BATCH):
        stop, skip = min(at + BATCH, data.size), paired * data.size
        if paired and rows.order == "F":
            pairs = rows[2 * at : 2 * stop]
            yield pairs[::2], pairs[1::2], data[at:stop]
        else:
            yield rows[at:stop], columns[skip + at : skip + stop], data[at:stop]


def _blocks(member: partial[_Member], data: _Member, shape: tuple[int, int], name: str) -> Triplets:
    (count, height, width), indices = data.shape, member("indices")
    size = height * width
    whole = data[:].reshape(data.shape, order="F") if data.order == "F" else None
    for span, lines in lines_of(member("indptr"), shape[0] // height, count, name, max(1, BATCH // size)):
        check_indices(places := indices[span], shape[1] // width, len(lines), name)
        values = data[span.start * size : span.stop * size].reshape(-1, height, width) if whole is None else whole[span]
        block, row, column = np.nonzero(values)
        yield lines[block] * height + row, places[block].astype(np.int64) * width + column, values[block, row, column]


def _diagonals(member: partial[_Member], data: _Member, shape: tuple[int, int]) -> Triplets:
    offsets = member("offsets")[:].reshape(data.shape[0])
    for at in range(0, data.size, BATCH):
        values = data[at : at + BATCH]
        diagonal, columns = np.unravel_index(at + np.arange(len(values)), data.shape, "F" if data.order == "F" else "C")
        rows = columns - offsets[diagonal]
        inside = (rows >= 0) & (rows < shape[0]) & (columns < shape[1])
        yield rows[inside], columns[inside], values[inside]


def _triplets(file: File, layout: str, shape: tuple[int, int]) -> Triplets:
    with file.open_anywhere() as raw, zipfile.ZipFile(raw) as archive:
        member = partial(_Member, archive, file.name)
        data = member("data")
        if layout == "coo":
            yield from _coordinates(member, data, "coords.npy" in archive.namelist(), file.name)
        elif layout == "bsr":
            yield from _blocks(member, data, shape, file.name)
        elif layout == "dia":
            yield from _diagonals(member, data, shape)
        else:
            yield from compressed(member("indptr"), member("indices"), data, shape, layout == "csc", file.name)


def read(file: File, archive: zipfile.ZipFile, options: ReadOptions) -> Source:
    member, keys = partial(_Member, archive, file.name), {key[:-4] for key in archive.namelist()}
    shape, data = tuple(map(int, member("shape")[:32])), member("data")
    if "format" in keys:
        layout = str(member("format")[:1].astype(str)[0])
    elif "coords" in keys:
        layout = "coo"
    else:
        layout = "csc" if "compressed_axes" in keys and member("compressed_axes")[:1] == 1 else "csr"
    if layout not in ("csr", "csc", "coo", "bsr", "dia"):
        raise damaged(file.name, f"its format is {layout[:20]!r}")
    if "fill_value" in keys and (filler := member("fill_value")[:1][0]) != 0:
        raise InputError(f"{file.name} has the fill value {filler}, and not 0. Load it with sparse.load_npz.")
    matrix = Unordered(file, shape, scipy_dtype(data.dtype), data.size, partial(_triplets, file, layout, shape[:2]))  # type: ignore[arg-type]
    return choose_columns(matrix.converted(options), options)
