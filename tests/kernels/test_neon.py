"""On Arm the scores stay in NEON's registers. LLVM compiles for Arm on any processor, so this runs everywhere."""

import collections
import re

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest
from llvmlite import ir

from mskm_dask._kernels import byte_panels, panels

TARGETS = [("arm64-apple-macosx", "apple-m1"), ("aarch64-unknown-linux-gnu", "neoverse-n1")]


@pytest.fixture(autouse=True)
def _as_on_arm(monkeypatch):
    monkeypatch.setattr(panels, "ROWS", 6)
    monkeypatch.setattr(panels, "_REGISTER", 8)
    monkeypatch.setattr(panels, "_INSTRUCTION", None)


def assembly(element, triple, cpu, emit=panels.emit_scores):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu, opt=3)
    except RuntimeError:
        pytest.skip("this build of LLVM cannot compile for Arm")
    module = ir.Module()
    module.triple = triple
    index, values = ir.IntType(64), element.as_pointer()
    arguments = [values, index, ir.IntType(32).as_pointer(), index, values, index, ir.FloatType().as_pointer()]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), "score")
    builder = ir.IRBuilder(function.append_basic_block())
    emit(builder, *function.args)
    builder.ret_void()
    parsed = llvm.parse_assembly(str(module))
    parsed.data_layout = str(machine.target_data)
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(parsed, passes)
    return machine.emit_assembly(parsed)


def inner_loop(text):
    """The lines from a label to the branch back to it."""
    loops = re.finditer(r"(?=^(\.?LBB\w+):[^\n]*\n(.*?)^\s+(?:b\.\w+|cbnz)\s[^\n]*\1$)", text, re.MULTILINE | re.DOTALL)
    return max((loop[2] for loop in loops), key=len).splitlines()


@pytest.mark.parametrize(("triple", "cpu"), TARGETS)
@pytest.mark.parametrize(
    ("element", "arithmetic"),
    [(ir.IntType(32), {"smlal": 24, "smlal2": 24}), (ir.FloatType(), {"fsub": 24, "fmla": 24})],
)
def test_the_inner_loop_is_nearly_all_arithmetic(element, arithmetic, triple, cpu):
    lines = inner_loop(assembly(element, triple, cpu))
    counts = collections.Counter(re.match(r"\s*(\w*)", line)[1] for line in lines)
    assert {name: counts[name] for name in arithmetic} == arithmetic, "\n".join(lines)
    assert len(lines) <= 48 + 24, "\n".join(lines)
    assert not any("[sp" in line for line in lines), "a register is spilled"


@pytest.mark.parametrize(("triple", "cpu"), TARGETS)
def test_four_bytes_are_multiplied_and_added_in_one(triple, cpu, monkeypatch):
    monkeypatch.setattr(byte_panels, "_HAS_SDOT", True)
    lines = inner_loop(assembly(ir.IntType(32), triple, cpu, byte_panels._emit_scores))
    assert sum("sdot" in line for line in lines) == 24, "\n".join(lines)
    assert len(lines) <= 24 + 24, "\n".join(lines)
    assert not any("[sp" in line for line in lines), "a register is spilled"


@pytest.mark.parametrize("family", byte_panels._CPUS_WITH_SDOT)
def test_the_processors_that_get_that_instruction_have_it(family, monkeypatch):
    oldest = {"apple-m": "apple-m1", "neoverse-": "neoverse-e1", "cortex-x": "cortex-x1"}
    monkeypatch.setattr(byte_panels, "_HAS_SDOT", True)
    assert "sdot" in assembly(ir.IntType(32), TARGETS[1][0], oldest.get(family, family), byte_panels._emit_scores)


def test_the_scores_of_that_loop_are_exact():
    rng = np.random.default_rng(0)
    rows = rng.integers(-7000, 7000, (6, 20), np.int16)
    centers = rng.integers(-7000, 7000, (16, 20), np.int16)
    picks, out = np.arange(6, dtype=np.int32), np.empty((6, 16), np.float32)
    scores = numba.njit(lambda rows, picks, panel, out: panels.score(rows, 10, picks, 0, panel, 0, out))
    scores(rows.view(np.int32), picks, centers.view(np.int32).T.copy(), out)
    np.testing.assert_array_equal(out, (rows.astype(int) @ centers.T).astype(np.float32))
