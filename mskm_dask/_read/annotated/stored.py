"""AnnData's encodings of matrices and frames, in HDF5 or zarr."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xxhash

from mskm_dask._read.annotated.nodes import StoredNames, Wrap, as_text, is_group, texts
from mskm_dask._read.errors import Empty
from mskm_dask._read.files import File
from mskm_dask._read.memory.frames import ids_of
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.sparse.triplets import BATCH, Unordered, compressed
from mskm_dask._store.csr import PARTS, StoredCsr
from mskm_dask._types.source import Source, check_table, common_dtype
from mskm_dask._types.sparse import damaged, scipy_dtype
from mskm_dask._types.stacked import Part, Stacked


def encoding(node: Any) -> str:
    """What a node says that it holds, such as anndata, dataframe, csr or csc."""
    attrs = node.attrs if is_group(node) else {}
    return as_text(attrs.get("encoding-type", attrs.get("h5sparse_format", ""))).removesuffix("_matrix")


@dataclass(frozen=True)
class _InStore:
    """Arrays that have no one file to tell whether they changed, and so are told by their values."""

    name: str
    arrays: tuple[Any, ...]
    shape: tuple[int, ...]
    size = None

    @property
    def url(self) -> str:
        return self.name

    def stamp(self, *, read_all: bool) -> list[str]:
        digest = xxhash.xxh3_128()
        for array in self.arrays:
            for at in range(0, array.shape[0], BATCH):
                digest.update(array[at : at + BATCH].tobytes())
        return [str(self.shape), *(str(array.dtype) for array in self.arrays), digest.hexdigest()]


@dataclass(frozen=True)
class Store:
    """An HDF5 file or a zarr store. `file` is None for zarr."""

    name: str
    wrap: Wrap
    file: File | None

    def matrix(self, node: Any, options: ReadOptions) -> Source:
        """A dense or a sparse matrix, without names."""
        rows = self._sparse(node, options) if is_group(node) else self._dense(node)
        return check_table(Source(rows, self.name, lazy=True))

    def _dense(self, node: Any) -> Any:
        if node.shape[:1] == (0,):
            raise Empty(f"{self.name} is empty: it has 0 rows.")
        rows = check_table(Source(self.wrap(node), self.name)).rows
        return Stacked([rows], common_dtype([rows.dtype])) if isinstance(rows, Part) else rows

    def _sparse(self, node: Any, options: ReadOptions) -> Any:
        where = f"{self.name}: {node.name.strip('/')}"
        shape = tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape", ()))))
        if len(shape) != 2 or encoding(node) not in ("csr", "csc") or not all(key in node for key in PARTS):
            raise damaged(where, f"it needs a layout, a shape of two numbers, and the arrays {', '.join(PARTS)}")
        if shape[0] == 0:
            raise Empty(f"{self.name} is empty: it has 0 rows.")
        indptr, indices, data = arrays = tuple(self.wrap(node[key]) for key in PARTS)
        if encoding(node) == "csr":
            return StoredCsr(indptr, indices, data, shape, where)
        matrix = Unordered(
            file=self.file or _InStore(self.name, arrays, shape),
            shape=shape,
            dtype=scipy_dtype(data.dtype),
            count=data.shape[0],
            triplets=partial(compressed, indptr, indices, data, shape, True, where),
            part=node.name,
        )
        return matrix.converted(options).rows

    def _values(self, node: Any) -> Any:
        """A whole column, in a type of pandas' that keeps integers exact where some are missing."""
        if not is_group(node):
            values = self.wrap(node)[:]
            return np.array(texts(values), object) if values.dtype.kind in "OSUT" else values
        if "codes" in node:
            return pd.Categorical.from_codes(self._values(node["codes"]), self._values(node["categories"]))
        values = pd.array(self._values(node["values"]))
        values[self._values(node["mask"])] = pd.NA
        return values

    def column(self, frame: Any, key: str) -> Any:
        """A column of a frame, as a series."""
        if not is_group(frame):  # before AnnData 0.7, a frame was an array of records
            return pd.Series(self.wrap(frame)[:][key])
        values = self._values(frame[key])
        if (categories := frame.get(f"__categories/{key}")) is not None:  # in 0.7
            values = pd.Categorical.from_codes(values, self._values(categories))
        return pd.Series(values)

    def frame(self, frame: Any) -> Any:
        return pd.DataFrame({key: self.column(frame, key) for key in column_names(frame)})

    def index(self, frame: Any) -> Any:
        """The labels of a frame's rows, as ids. Text stays in the store until it is needed."""
        key = index_name(frame)
        node = frame[key] if is_group(frame) else None
        if encoding(node) == "nullable-string-array":
            node = frame[key]["values"]
        if node is None or is_group(node):
            return ids_of(self.column(frame, key))
        return StoredNames(self.wrap(node))


def index_name(frame: Any) -> str:
    return as_text(frame.attrs.get("_index", "_index") if is_group(frame) else frame.dtype.names[0])


def column_names(frame: Any) -> list[str]:
    return texts(frame.attrs.get("column-order", ()) if is_group(frame) else frame.dtype.names[1:])


def is_frame(node: Any) -> bool:
    if is_group(node):
        return index_name(node) in node
    return node is not None and node.dtype.names is not None
