"""Opening the pickles of releases 0.2.0 and 0.3.0, which name private modules and classes.

Such a pickle names the estimator first, so this module is imported before any other name is looked up. 0.3.0's also
name classes that are still where they were; tests/released has pickles that fail if one moves.
"""

import dataclasses
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self

import numpy as np

from mskm_dask._model.pickling import Contents
from mskm_dask._model.stream_state import StreamState
from mskm_dask._passes import assignment, points
from mskm_dask._types.model import ByRow, Model, Stage
from mskm_dask._types.scaling import Scaling
from mskm_dask._types.source import Grid, RowNames

_FORMER_MODULES = ("mskm_dask._io", "mskm_dask._passes.blocks", "mskm_dask._passes.chunk", "mskm_dask._fit.stream")
_SUCCESSORS = {
    "Grid": Grid,
    "Model": Model,
    "RowNames": RowNames,
    "Scaling": Scaling,
    "Stage": Stage,
    "Stream": StreamState,
}


class _Gone:
    """Stands for any part of the graph of 0.2.0's lazy labels. The graph is dropped once it is unpickled."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return _look_up(name)


def _look_up(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return _SUCCESSORS.get(name, _Gone)


class _FormerModules(MetaPathFinder, Loader):
    """Answers for the modules that are gone. Python asks it last, so it hides none that exists."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in _FORMER_MODULES or name.startswith("mskm_dask._io."):
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _look_up


sys.meta_path.append(_FormerModules())
vars(assignment).setdefault("chunk_labels", _Gone)
vars(points).setdefault("_map_group", _Gone)


def take_contents(attributes: dict[str, Any]) -> Contents:
    """Remove the private attributes from the state of an old pickle, and give what they held."""
    model = attributes.pop("_fitted", None)
    by_row = attributes.pop("_by_row", None)
    names = attributes.pop("_row_names", RowNames())
    stream = attributes.pop("_stream", None)
    if "_labels" in attributes:  # 0.2.0
        del attributes["_n_features_out"]
        model = dataclasses.replace(model, preview=None)  # its rows were scaled, and had no positions
        by_row = ByRow(labels=attributes.pop("_labels"))
        if not isinstance(names.ids, np.ndarray):
            names = dataclasses.replace(names, ids=None, id_name=None)
        if not isinstance(by_row.labels, np.ndarray):
            del attributes["labels_"]
            by_row = None
            names = RowNames()
    return Contents(model=model, by_row=by_row, names=names, stream=stream)
