"""All that we use of numba beyond its documented interface. Each use has a public fallback, which is only slower."""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

SUFFIX = ".nbc"  # as numba's own entries have


def target() -> tuple[str, set[str]]:
    """The LLVM triple and the features of the processor that numba compiles for."""
    try:
        from numba.core.registry import cpu_target

        triple, _, flags = cpu_target.target_context.codegen().magic_tuple()
    except (ImportError, AttributeError, TypeError, ValueError):
        triple = llvm.get_process_triple()
        flags = _configured_features()
    return triple, {flag[1:] for flag in flags.split(",") if flag.startswith("+")}


def _configured_features() -> str:
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES)
    if numba.config.ENABLE_AVX:
        with contextlib.suppress(RuntimeError):  # LLVM cannot ask every system
            return str(llvm.get_host_cpu_features().flatten())
    return ""


def helper_options() -> dict[str, bool]:
    """The options, as far as numba has them, that spare a helper its wrappers and its counting of references."""
    wanted = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}


class _Cache:
    """A kernel's compiled code. Each entry is a file named after its key, and appears by a rename.

    numba's own cache numbers its entries in an index, which processes that compile at once can corrupt (numba issue
    4807). It also imports the whole compiler before it loads anything, which takes longer than a small fit.
    """

    def __init__(self, folder: Path, identity: str, on_miss: Callable[[], None]) -> None:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys
        from numba.core.serialize import dumps

        self.cache_path = folder
        self._identity = identity
        self._on_miss = on_miss
        self._start_runtime = rtsys.initialize
        self._reduce = CompileResult._reduce
        self._rebuild = CompileResult._rebuild
        self._dumps = dumps

    def _file(self, signature: Any, codegen: Any) -> Path:
        versions = (numba.__version__, sys.implementation.cache_tag, getattr(sys, "abiflags", ""))
        key = repr((self._identity, versions, signature, codegen.magic_tuple()))
        return self.cache_path / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}{SUFFIX}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            stored = pickle.loads(self._file(signature, context.codegen()).read_bytes())
            self._start_runtime(context)
            return self._rebuild(context, *stored)
        except Exception:  # absent, damaged, or numba has changed: it can always be compiled
            self._on_miss()
            context.refresh()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        partial = self.cache_path / f"{uuid.uuid4().hex[:24]}.tmp"
        with contextlib.suppress(Exception):  # a full disk, or a change in numba, costs only the next compilation
            try:
                if not compiled.library.has_dynamic_globals:
                    partial.write_bytes(self._dumps(self._reduce(compiled)))
                    os.replace(partial, self._file(signature, compiled.codegen))
            finally:
                partial.unlink(missing_ok=True)

    def flush(self) -> None:
        """Entries never go stale: other source has another identity."""


def attach_cache(dispatcher: Any, folder: Path, identity: str, on_miss: Callable[[], None]) -> bool:
    """Give a compiled function our cache. Returns False, and changes nothing, if this numba has no place for it."""
    try:
        cache = _Cache(folder, identity, on_miss)
        expected = {name for name in vars(type(dispatcher._cache)) if not name.startswith("_")}
    except (ImportError, AttributeError):
        return False
    if expected - {"enable", "disable"} != {"cache_path", "load_overload", "save_overload", "flush"}:
        return False
    dispatcher._cache = cache
    dispatcher._compilation_chain_init_hook = lambda: None  # it looks for plug-ins, as compiling does anyway
    return True
