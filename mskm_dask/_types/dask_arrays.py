"""`dask.array`, imported on first use. A small fit in memory needs none of it, and is quicker than that import."""

import importlib
import sys
from typing import TYPE_CHECKING, Any, TypeGuard

__all__ = ["da", "is_dask"]


class _OnFirstUse:
    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("dask.array"), name)


if TYPE_CHECKING:
    import dask.array as da
else:
    da = _OnFirstUse()


def is_dask(value: Any) -> "TypeGuard[da.Array]":
    return isinstance(value, getattr(sys.modules.get("dask.array.core"), "Array", ()))
