"""The sparse matrices of AnnData, in HDF5 or zarr, with the names of its cells and genes."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mskm_dask._errors import InputError, nearest_hint
from mskm_dask._read.errors import Empty
from mskm_dask._read.files import File
from mskm_dask._read.memory.arrays import choose_columns
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.sparse.triplets import Unordered, compressed
from mskm_dask._store.csr import PARTS, StoredCsr
from mskm_dask._store.ids import id_values
from mskm_dask._types import Array
from mskm_dask._types.names import distinct
from mskm_dask._types.source import Source, check_table
from mskm_dask._types.sparse import damaged, scipy_dtype


class InHdf5:
    """An array that opens its file for each read, so that it can travel."""

    def __init__(self, file: File, node: Any) -> None:
        self.file, self.path, self.shape, self.dtype = file, node.name, node.shape, node.dtype

    def __getitem__(self, span: slice) -> Array:
        import h5py

        with self.file.blamed("HDF5"), self.file.open_anywhere() as raw, h5py.File(raw, "r") as root:
            return np.asarray(root[self.path][span])


class _Names:
    ndim = 1

    def __init__(self, array: Any) -> None:
        self._array, self.shape = array, array.shape
        self.dtype = self[:1].dtype

    def __getitem__(self, span: Any) -> Array:
        return id_values(self._array[span[0] if isinstance(span, tuple) else span])


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _is_group(node: Any) -> bool:
    return node is not None and not hasattr(node, "dtype")


def _layout(node: Any) -> str | None:
    attrs = node.attrs if _is_group(node) else {}
    kind = _text(attrs.get("encoding-type", attrs.get("h5sparse_format", ""))).removesuffix("_matrix")
    return kind if kind in ("csr", "csc") else None


def _index(frame: Any, count: int, wrap: Callable[[Any], Any], name: str) -> tuple[_Names | None, str | None]:
    """The labels of a frame's rows, and what they are called."""
    if not _is_group(frame) or (node := frame.get(key := _text(frame.attrs.get("_index", "_index")))) is None:
        return None, None
    if (node := node.get("values") if _is_group(node) else node) is None:
        return None, None
    if node.shape != (count,):
        raise InputError(f"{name} is damaged: {node.name} has the shape {node.shape}, and must have {count:,} names.")
    return _Names(wrap(node)), None if key == "_index" else key


def _locate(root: Any, variable: str | None, name: str) -> str | None:
    """The path of the matrix that is asked for, if that is a sparse one."""
    wanted = (variable or "X").strip("/")
    places = [wanted, f"{wanted}/X", f"layers/{wanted}", f"obsm/{wanted}"]
    if path := next((path for path in places if _layout(root.get(path))), None):
        return None if path != wanted and hasattr(root.get(wanted), "dtype") else path
    if _text(root.attrs.get("encoding-type", "")) == "anndata" and all(root.get(path) is None for path in places):
        known = ["X"] * ("X" in root) + (sorted(root["layers"].keys()) if "layers" in root else [])
        if not variable or "/" not in wanted:
            raise InputError(f"variable: {name} has no {wanted!r}, but {known}.{nearest_hint(wanted, known)}")
    return None


def from_group(
    root: Any, name: str, options: ReadOptions, wrap: Callable[[Any], Any], file: File | None
) -> Source | None:
    """None if there is no sparse matrix to read. `wrap` makes an array fit to travel."""
    if (path := _locate(root, options.variable, name)) is None:
        return None
    node, where = root[path], f"{name}: {path}"
    shape = tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape", ()))))
    if len(shape) != 2 or not all(key in node for key in PARTS):
        raise damaged(where, f"it needs a shape of two numbers, and the arrays {', '.join(PARTS)}")
    if shape[0] == 0:
        raise Empty(f"{name} is empty: it has 0 rows.")
    indptr, indices, data = (wrap(node[key]) for key in PARTS)
    if _layout(node) == "csr":
        rows = StoredCsr(indptr, indices, data, shape, where)
    elif file is None:
        raise InputError(f"{where} is stored by column (CSC). Write it with .tocsr(), or as .h5ad, which is converted.")
    else:
        triplets = partial(compressed, indptr, indices, data, shape, True, where)
        rows = Unordered(file, shape, scipy_dtype(data.dtype), data.shape[0], triplets).converted(options).rows
    source, top = check_table(Source(rows, name, lazy=True)), path.partition("/")[0]
    if top in ("X", "layers", "raw", "obsm", "obsp"):
        cells, called = _index(root.get("obs"), shape[0], wrap, name)
        source = dataclasses.replace(source, ids=cells, id_name=(called or "obs_names") if cells else None)
    if top in ("X", "layers", "raw"):
        genes = _index(root.get("raw/var" if top == "raw" else "var"), shape[1], wrap, name)[0]
        names = tuple(distinct(list(map(str, genes[:])))) if genes else None
        source = dataclasses.replace(source, feature_names=names)
    return choose_columns(source, options)
