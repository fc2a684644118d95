"""Multi-swap k-means++ for data larger than memory."""

import gc
import importlib
from typing import TYPE_CHECKING, Any

from mskm_dask._version import __version__

if TYPE_CHECKING:
    from mskm_dask._estimator import MultiSwapKMeans, load
    from mskm_dask._functions import Result, cost, d2_sample, kmeans_plusplus, lloyd, local_search, open_data
    from mskm_dask._sweep import Sweep, choose_k

__all__ = [
    "MultiSwapKMeans",
    "Result",
    "Sweep",
    "__version__",
    "choose_k",
    "cost",
    "d2_sample",
    "kmeans_plusplus",
    "lloyd",
    "load",
    "local_search",
    "open_data",
]
_HOMES = {"MultiSwapKMeans": "_estimator", "load": "_estimator", "choose_k": "_sweep", "Sweep": "_sweep"}


def __getattr__(name: str) -> Any:
    """Import on first use: workers and `--help` need no scikit-learn."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    collecting = gc.isenabled()
    gc.disable()  # imports make many objects and little garbage; looking for it takes a sixth of their time
    try:
        home = importlib.import_module(f"{__name__}.{_HOMES.get(name, '_functions')}")
        return globals().setdefault(name, getattr(home, name))
    finally:
        if collecting:
            if not gc.get_freeze_count():  # there and back makes them old, so that the next collections skip them
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def __dir__() -> list[str]:
    return __all__
