"""Compiling kernels, and a cache for them that many processes can share."""

import contextlib
import functools
import hashlib
import logging
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

from mskm_dask._kernels import numba_private
from mskm_dask._version import __version__

F = TypeVar("F", bound=Callable[..., Any])

_IMPORT = re.compile(r"^(?:from|import) (mskm_dask\._kernels[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_LONGEST_NAME = 32  # of an entry, with its separator


def _is_usable(folder: Path) -> bool:
    if sys.platform == "win32" and len(os.path.abspath(folder)) + _LONGEST_NAME >= 260:  # Windows' longest path
        return False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not TemporaryFile: on Windows it tries for ever in a folder whose access list forbids writing.
        probe = folder / f"{os.urandom(8).hex()}.tmp"
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


@functools.cache
def _cache_folder() -> Path | None:
    """The first writable place for compiled code, or None."""
    roots = [numba.config.CACHE_DIR, Path(__file__).parent / "__pycache__", os.environ.get("MSKM_CACHE_DIR")]
    with contextlib.suppress(RuntimeError, KeyError):  # a user without a home
        roots.append(platformdirs.user_cache_path("mskm-dask"))
    folders = (Path(root, f"kernels-{__version__}").absolute() for root in roots if root)
    return next(filter(_is_usable, folders), None)


@functools.cache
def _source_digest(module: str) -> str:
    """A hash of a module's source, and of the kernel modules that it imports, at any depth.

    numba itself does not notice a change in a function that another file defines.
    """
    source = Path(str(sys.modules[module].__file__)).read_text(encoding="utf-8")
    imported = set()
    for package, names in _IMPORT.findall(source):
        imported.add(package)
        imported.update(f"{package}.{name}" for name in re.findall(r"\w+", names))
    others = [_source_digest(name) for name in sorted(imported) if name in sys.modules and name != module]
    return hashlib.sha256("".join([source, *others]).encode()).hexdigest()[:16]


def _identity(function: Any) -> str:
    """Tells a kernel from all others, among them those that one factory makes from different helpers."""
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    described = [_identity(value.py_func) if hasattr(value, "py_func") else repr(value) for value in enclosed]
    return repr((function.__module__, function.__qualname__, _source_digest(function.__module__), described))


@functools.cache
def say_compiling() -> None:
    logging.getLogger("mskm_dask").warning("Compiling kernels for this CPU. That happens once, and takes some seconds.")


def kernel(function: F) -> F:
    """Compile an entry point on first use. It releases the GIL, so Dask's threads run it in parallel."""
    compiled = functools.partial(numba.njit, function, nogil=True, error_model="numpy")
    dispatcher = compiled()
    folder = _cache_folder()
    if folder is None or numba.config.DISABLE_JIT:
        return cast(F, dispatcher)
    if numba_private.attach_cache(dispatcher, folder, _identity(function), say_compiling):
        return cast(F, dispatcher)
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = os.fspath(folder / _source_digest(function.__module__))
    try:
        return cast(F, compiled(cache=True))
    finally:
        numba.config.CACHE_DIR = configured


def inline(function: F) -> F:
    """Compile a helper into the kernels that call it. It cannot allocate, so it counts no references."""
    return cast(F, numba.njit(function, error_model="numpy", forceinline=True, **numba_private.helper_options()))


def cache_is_cold() -> bool:
    folder = _cache_folder()
    return folder is None or not any(folder.rglob(f"*{numba_private.SUFFIX}"))
