"""The cache of compiled kernels, with numba's private parts and without them."""

import importlib
import os
import sys
from pathlib import Path

import numba
import pytest

from mskm_dask import _kernels
from mskm_dask._kernels import jit, numba_private

HELPER = "from mskm_dask._kernels.jit import inline\n@inline\ndef step(x): return x + {}\n"
ENTRY = """
from mskm_dask._kernels import (
    trial_helper,
)
from mskm_dask._kernels.jit import kernel
@kernel
def entry(x): return trial_helper.step(x)
"""


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Gives a kernel as a new process would have it, with a helper in another file that adds some number."""
    monkeypatch.setattr(_kernels, "__path__", [*_kernels.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(jit, "_cache_folder", lambda: tmp_path / "kernels")
    monkeypatch.setattr(jit, "_source_digest", jit._source_digest.__wrapped__)
    (tmp_path / "kernels").mkdir()
    (tmp_path / "trial_entry.py").write_text(ENTRY)  # once, since older releases of numba go by its time

    def load(number):
        Path("trial_helper.py").write_text(HELPER.format(number))
        importlib.invalidate_caches()
        entry = importlib.import_module("mskm_dask._kernels.trial_entry").entry
        result = entry(10)
        for name in ("trial_helper", "trial_entry"):
            del sys.modules[f"mskm_dask._kernels.{name}"]
            delattr(_kernels, name)
        return result, bool(entry.stats.cache_hits)

    return load


@pytest.mark.parametrize("private", [True, False])
def test_a_kernel_is_compiled_again_only_when_its_helper_changes(imported, monkeypatch, private):
    if not private:
        monkeypatch.setitem(sys.modules, "numba.core.serialize", None)
        monkeypatch.setattr(numba_private, "helper_options", dict)
    assert [imported(1), imported(1), imported(2)] == [(11, False), (11, True), (12, False)]
    assert any(Path("kernels").rglob("*.nbi")) != private  # the index of numba's own cache


def test_entries_have_short_names_and_may_be_damaged(imported):
    imported(1)
    (entry,) = Path("kernels").iterdir()
    assert len(entry.name) < jit._LONGEST_NAME
    entry.write_bytes(entry.read_bytes()[:100])
    assert [imported(1), imported(1)] == [(11, False), (11, True)]


def test_kernels_run_when_numba_stores_its_code_in_another_way(imported, monkeypatch):
    imported(1)
    monkeypatch.setattr("numba.core.compiler.CompileResult._rebuild", lambda: None)
    monkeypatch.setattr("numba.core.compiler.CompileResult._reduce", lambda: None)
    assert [imported(1), imported(2)] == [(11, False), (12, False)]


def test_the_processor_is_known_without_numbas_private_parts(monkeypatch):
    triple, features = numba_private.target()
    assert numba_private.helper_options()
    for module in ("registry", "cpu"):
        monkeypatch.setitem(sys.modules, f"numba.core.{module}", None)
    public_triple, public_features = numba_private.target()
    assert (public_triple.partition("-")[0], public_features) == (triple.partition("-")[0], features)
    assert numba_private.helper_options() == {}


def test_a_folder_too_deep_for_windows_is_passed_over(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", os.path.abspath("x" * 200))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        folder = jit._cache_folder.__wrapped__()
    assert len(str(folder)) + jit._LONGEST_NAME < 260
