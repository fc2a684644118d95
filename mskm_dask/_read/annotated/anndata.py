"""AnnData, as an object or in HDF5 or zarr: one of its matrices, with the names of its cells and genes."""

import contextlib
import dataclasses
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import pandas as pd

from mskm_dask._errors import InputError, nearest_hint, option
from mskm_dask._read.annotated import stored
from mskm_dask._read.annotated.naming import with_cells, with_genes
from mskm_dask._read.annotated.nodes import InHdf5, Wrap, is_group, texts
from mskm_dask._read.files import File
from mskm_dask._read.finding import find_files
from mskm_dask._read.memory.arrays import choose_columns, from_array
from mskm_dask._read.memory.frames import from_frame, ids_of, place_in_frame, values_of
from mskm_dask._read.options import ReadOptions
from mskm_dask._store.sliceable import CheckedZarr
from mskm_dask._types.source import Source, check_table

_SLOTS = ("layers", "obsm", "obsp")  # of matrices with a row for each cell
_CELLS = "obs_names"


class _AnnData(ABC):
    """What is asked of an AnnData, wherever it is. A matrix goes by its path, such as X or obsm/X_pca."""

    name: str

    @abstractmethod
    def paths(self) -> list[str]:
        """Those of all matrices with a row for each cell."""

    @abstractmethod
    def matrix(self, path: str, options: ReadOptions) -> Any:
        """A source without names, or a pandas frame."""

    @abstractmethod
    def cells(self) -> tuple[Any, str] | None:
        """Their names as ids, and what those are called."""

    @abstractmethod
    def genes(self, *, raw: bool) -> list[str] | None: ...

    @abstractmethod
    def obs(self, key: str) -> Any:
        """A column of `obs` as a series; None if there is no such column."""

    def find(self, variable: str | None) -> str | None:
        """The path of the matrix that `variable` names."""
        wanted = (variable or "X").strip("/")
        paths = self.paths()
        candidates = [wanted, f"{wanted}/X", *(f"{slot}/{wanted}" for slot in _SLOTS)]
        return next((path for path in candidates if path in paths), None)

    def lacks(self, variable: str | None) -> InputError:
        paths = self.paths()
        if variable is None:
            advice = f" Choose one, as in {option('variable', paths[0])}." if paths else ""
            return InputError(f"{self.name} has no matrix X, but {paths}.{advice}")
        short = [path.partition("/")[2] for path in paths if path.startswith(_SLOTS)]
        hint = nearest_hint(variable, [*paths, *short])
        return InputError(f"variable: {self.name} has no {variable!r}, but {paths}.{hint}")

    def source(self, path: str, options: ReadOptions) -> Source:
        """The matrix at a path. `id_column` and `weight_column` may name columns of `obs`."""
        ids = self._asked_column(options.id_column)
        weights = None if options.match else self._asked_column(options.weight_column)
        rest = dataclasses.replace(
            options,
            id_column=options.id_column if ids is None else None,
            weight_column=options.weight_column if weights is None else None,
        )
        source = self._named(path, rest)
        if ids is not None:
            source = with_cells(source, ids_of(ids), str(options.id_column))
        if weights is not None:
            values = values_of(weights, None, str(options.weight_column), place_in_frame, options)
            source = dataclasses.replace(source, weights=values)
        return source

    def _asked_column(self, key: str | int | None) -> Any:
        return self.obs(key) if isinstance(key, str) else None

    def _named(self, path: str, options: ReadOptions) -> Source:
        matrix = self.matrix(path, options)
        cells = self.cells()
        if cells and options.id_column == cells[1]:
            options = dataclasses.replace(options, id_column=None)
        if isinstance(matrix, Source):
            if not path.startswith("obs") and (genes := self.genes(raw=path == "raw/X")):
                matrix = with_genes(matrix, genes, options)
            source = choose_columns(matrix, options)
        else:
            source = dataclasses.replace(from_frame(matrix, options, any_order=True), name=self.name)
        return with_cells(source, *cells) if cells and source.ids is None else source


class _Stored(_AnnData):
    def __init__(self, root: Any, store: stored.Store) -> None:
        self.root = root
        self.store = store
        self.name = store.name

    def paths(self) -> list[str]:
        found = [path for path in ("X", "raw/X") if self.root.get(path) is not None]
        for slot in _SLOTS:
            group = self.root.get(slot)
            with contextlib.suppress(FileNotFoundError):  # a web server may list nothing
                found += [f"{slot}/{key}" for key in sorted(group.keys())] if is_group(group) else []
        return found

    def find(self, variable: str | None) -> str | None:
        if path := super().find(variable):
            return path
        unlisted = (path for slot in _SLOTS for path in (variable, f"{slot}/{variable}") if path and f"{slot}/" in path)
        return next((path for path in unlisted if self.root.get(path) is not None), None)

    def matrix(self, path: str, options: ReadOptions) -> Any:
        node = self.root[path]
        return self.store.frame(node) if stored.encoding(node) == "dataframe" else self.store.matrix(node, options)

    def _frame(self, path: str) -> Any:
        """None if there is none. One without its index has lost it."""
        node = self.root.get(path)
        if stored.is_frame(node):
            return node
        if stored.encoding(node) == "dataframe":
            raise InputError(f"{self.name} is damaged: the names in its {path} are gone.")
        return None

    def cells(self) -> tuple[Any, str] | None:
        if (frame := self._frame("obs")) is None:
            return None
        key = stored.index_name(frame)
        return self.store.index(frame), _CELLS if key in ("_index", "index") else key

    def genes(self, *, raw: bool) -> list[str] | None:
        frame = self._frame("raw/var" if raw else "var")
        return None if frame is None else texts(self.store.index(frame)[:])

    def obs(self, key: str) -> Any:
        frame = self._frame("obs")
        return self.store.column(frame, key) if frame is not None and key in stored.column_names(frame) else None


class _Object(_AnnData):
    """An `AnnData`, a view of one, or its `raw`, which has only X."""

    name = "X"

    def __init__(self, data: Any) -> None:
        self.data = data

    def paths(self) -> list[str]:
        found = ["X"] if self.data.X is not None else []
        found += ["raw/X"] if getattr(self.data, "raw", None) is not None else []
        return found + [f"{slot}/{key}" for slot in _SLOTS for key in getattr(self.data, slot, ()) if key is not None]

    def _at(self, path: str) -> Any:
        slot, _, key = path.partition("/")
        if slot in _SLOTS:
            return getattr(self.data, slot)[key]
        return self.data.raw.X if slot == "raw" else self.data.X

    def matrix(self, path: str, options: ReadOptions) -> Any:
        matrix = self._at(path)
        if isinstance(matrix, pd.DataFrame):
            return matrix
        node = getattr(matrix, "group", matrix)  # that of a sparse matrix which stays on disk
        if type(node).__module__.startswith("h5py"):
            node.file.flush()
            (file,) = find_files([node.file.filename], ReadOptions())
            source = stored.Store(self.name, partial(InHdf5, file), file).matrix(node, options)
        elif node is not matrix:
            source = stored.Store(str(node.store_path), CheckedZarr, None).matrix(node, options)
        else:
            return check_table(from_array(matrix, self.name))
        return dataclasses.replace(source, lazy=False)  # labels are to go into `obs`

    def cells(self) -> tuple[Any, str]:
        names = self.data.obs_names
        return ids_of(pd.Series(names)), str(names.name or _CELLS)

    def genes(self, *, raw: bool) -> list[str]:
        return texts((self.data.raw if raw else self.data).var_names)

    def obs(self, key: str) -> Any:
        frame = getattr(self.data, "obs", None)
        return pd.Series(frame[key]) if frame is not None and key in frame.columns else None


def from_object(data: Any, options: ReadOptions) -> Source:
    annotated = _Object(data)
    if (path := annotated.find(options.variable)) is None:
        raise annotated.lacks(options.variable)
    return annotated.source(path, options)


def _is_anndata(node: Any) -> bool:
    """Before 0.8 it does not say so."""
    if not is_group(node):
        return False
    return stored.encoding(node) == "anndata" or ("X" in node and stored.is_frame(node.get("obs")))


def from_group(root: Any, name: str, options: ReadOptions, wrap: Wrap, file: File | None) -> Source | None:
    """An AnnData's matrix, or a sparse matrix in its encoding. None if `variable` names neither."""
    store = stored.Store(name, wrap, file)
    steps = (options.variable or "").strip("/").split("/")
    for depth in range(len(steps) + 1):  # MuData keeps an AnnData in mod/rna
        outer = "/".join(steps[:depth])
        group = root.get(outer) if outer else root
        if _is_anndata(group):
            annotated = _Stored(group, store)
            variable = "/".join(steps[depth:]) or None
            if path := annotated.find(variable):
                return annotated.source(path, options)
            if variable is None or group.get(variable) is None:
                raise annotated.lacks(variable)
    wanted = "/".join(steps) or "X"
    for node in map(root.get, (wanted, f"{wanted}/X")):
        if stored.encoding(node) in ("csr", "csc"):
            return choose_columns(store.matrix(node, options), options)
    return None
