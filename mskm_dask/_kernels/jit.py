"""Compiling kernels, and a cache for them that many processes can share."""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _cache_folder() -> Path | None:
    """The first writable place for compiled code, or None.

    It is named after the source of all kernels, because numba does not notice a change in a function
    that another file defines.
    """
    here = Path(__file__).parent
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(here.glob("*.py"))))
    roots = [numba.config.CACHE_DIR, here / "__pycache__", os.environ.get("MSKM_CACHE_DIR")]
    with contextlib.suppress(RuntimeError, KeyError):  # a user without a home
        roots.append(platformdirs.user_cache_path("mskm-dask"))
    for root in roots:
        if root:
            folder = Path(root, f"kernels-{digest.hexdigest()[:12]}")
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return folder
    return None


@functools.cache
def say_compiling() -> None:
    logging.getLogger("mskm_dask").warning("Compiling kernels for this CPU. That happens once, and takes some seconds.")


class _FilesByKey(IndexDataCacheFile):  # type: ignore[misc]
    """Each entry is a file named after its key, and appears by a rename.

    numba numbers its entries in an index, which processes that compile at once can corrupt (numba issue 4807).
    Without the index they need no lock, which not every file system has.
    """

    def _name(self, key: Any) -> str:
        digest = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:24]
        return f"{self._index_name.removesuffix('.nbi')}.{digest}.nbc"

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk or quota costs only the next compilation
            self._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            return self._load_data(self._name(key))
        say_compiling()


class _QuickCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would first import its whole compiler, which takes longer than a small fit. Loading needs none."""
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


def kernel(function: F) -> F:
    """Compile an entry point on first use. It releases the GIL, so Dask's threads run it in parallel."""
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    folder = _cache_folder()
    if folder is None or numba.config.DISABLE_JIT:
        return cast(F, dispatcher)
    configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, os.fspath(folder)
    try:
        dispatcher._cache = _QuickCache(function)
    finally:
        numba.config.CACHE_DIR = configured
    dispatcher._cache._cache_file.__class__ = _FilesByKey
    dispatcher._compilation_chain_init_hook = lambda: None  # it looks for plug-ins, as compiling does anyway
    return cast(F, dispatcher)


def inline(function: F) -> F:
    """Compile a helper into the kernels that call it. It cannot allocate, so it counts no references."""
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(error_model="numpy", **options)(function))


def cache_is_cold() -> bool:
    folder = _cache_folder()
    return folder is None or not any(folder.rglob("*.nbc"))
