"""Compiling kernels, and a cache for them that many processes can share."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba
import platformdirs

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _cache_folder() -> Path | None:
    """The first writable place for compiled code, or None.

    It is named after the source of all kernels, because numba does not notice a change in a function
    that another file defines.
    """
    here = Path(__file__).parent
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(here.glob("*.py"))))
    for root in (numba.config.CACHE_DIR, here / "__pycache__", platformdirs.user_cache_path("mskm-dask")):
        if root:
            folder = Path(root, f"kernels-{digest.hexdigest()[:12]}")
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return folder
    return None


def kernel(function: F) -> F:
    """Compile an entry point on first use. It releases the GIL, so Dask's threads run it in parallel."""
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    folder = _cache_folder()
    if folder is None or numba.config.DISABLE_JIT:
        return cast(F, dispatcher)
    configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, os.fspath(folder)
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = configured
    compile_now = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        # Processes that fill one cache entry at once can corrupt it (numba issue 4807).
        with filelock.FileLock(folder / f"{function.__name__}.lock"):
            return compile_now(signature)

    dispatcher.compile = compile_in_turn
    return cast(F, dispatcher)


def inline(function: F) -> F:
    """Compile a helper into the kernels that call it. It cannot allocate, so it counts no references."""
    options = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(error_model="numpy", **options)(function))


def cache_is_cold() -> bool:
    folder = _cache_folder()
    return folder is None or not any(folder.rglob("*.nbi"))
