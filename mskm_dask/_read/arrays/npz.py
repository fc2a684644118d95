"""NumPy's .npz archives."""

import functools
import struct
import zipfile
from collections.abc import Iterator

import numpy as np

from mskm_dask._read.arrays.npy import Header, read_header
from mskm_dask._read.arrays.raw import RawArray, choose_array, fill
from mskm_dask._read.errors import Empty
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.sparse import npz as sparse_npz
from mskm_dask._store.names import is_system_file
from mskm_dask._types import Array
from mskm_dask._types.source import Source
from mskm_dask._types.stacked import Part, SequentialPart

_BATCH_BYTES = 2**20
_MOST_FETCHED_TO_VERIFY = 2**26
_LOCAL_HEADER = struct.Struct("<26xHH")  # of a member: it ends with the lengths of its name and its extra field


class _Compressed(SequentialPart):
    def __init__(self, file: File, member: str, header: Header) -> None:
        self.file, self.member, self.header = file, member, header
        self.name, self.shape, self.dtype = file.name, header.shape, header.dtype

    def batches(self) -> Iterator[Array]:
        n, d = self.shape
        with self.file.blamed(), self.file.open_anywhere() as raw, zipfile.ZipFile(raw).open(self.member) as stream:
            stream.read(self.header.size)
            if self.header.by_column:  # no row is whole before the last column
                yield fill(stream, np.empty((d, n), self.dtype)).T
                return
            step = max(1, _BATCH_BYTES // (d * self.dtype.itemsize))
            for at in range(0, n, step):
                yield fill(stream, np.empty((min(step, n - at), d), self.dtype))


@functools.lru_cache(maxsize=4096)
def _verify(file: File, member: str, checksum: int) -> None:
    """Read a member that is used in place to its end, once, where zipfile compares the checksum."""
    with file.open_anywhere() as raw, zipfile.ZipFile(raw).open(member) as stream:
        while stream.read(_BATCH_BYTES):
            pass


def read(file: File, options: ReadOptions) -> Part | Source:
    with file.open_anywhere() as raw:
        archive = zipfile.ZipFile(raw)
        arrays = [info for info in archive.infolist() if info.filename.endswith(".npy")]
        members = {info.filename[:-4]: info for info in arrays if not is_system_file(info.filename)}
        if sparse_npz.holds_matrix(members):
            return sparse_npz.read(file, archive, options)
        headers = {key: read_header(archive.open(info)) for key, info in members.items()}
        key = choose_array(file.name, {key: header.shape for key, header in headers.items()}, options)
        info, header = members[key], headers[key].checked(file.name)
        if header.shape[:1] == (0,):
            raise Empty(f"{file.name} is empty: it has 0 rows.")
        if info.compress_type != zipfile.ZIP_STORED:
            return _Compressed(file, info.filename, header)
        raw.seek(info.header_offset)
        start = info.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack(raw.read(_LOCAL_HEADER.size)))
    array = RawArray(file, *header._replace(size=start + header.size))
    if array.end != start + info.file_size:
        raise EOFError(f"the size of {key!r} does not match its shape")
    if file.is_local or info.file_size <= _MOST_FETCHED_TO_VERIFY:
        _verify(file, info.filename, info.CRC)
    return array
