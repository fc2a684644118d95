"""Scoring a few rows against a *panel* of 16 centres: the inner loop of all work on wide rows.

A vector is *quantised* to 16-bit integers, with a scale of its own that gives it a length of about 2¹⁵. Then no
dot product leaves 32 bits, so it is exact, and the same on every processor. x86 multiplies such integers
at up to twice the rate of float32, and with VNNI adds them in the same instruction.

Kernels take quantised vectors as int32, two features an element. A panel holds element 0 of its 16 centres, then
element 1, and so on. Panels of float32 give squared distances from differences instead: slower, but they do not cancel.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mskm_dask._kernels.jit import kernel
from mskm_dask._kernels.simd import (
    FEATURES,
    add,
    address,
    fma,
    like,
    load8,
    mul,
    operation,
    shuffle,
    splat,
    total,
)
from mskm_dask._types import Array

LANES = 16
_LENGTH = 32_000  # of a quantised vector; the rest up to 2¹⁵ is room for the rounding of its length
_SHORTEST = 1e-12  # shorter vectors get this one's scale, so that a product of scales is a normal float32
_I16, _I32, _F32 = ir.IntType(16), ir.IntType(32), ir.FloatType()
_PAIR_PRODUCTS = (("avx512bw", 16, "avx512.pmaddw.d.512"), ("avx2", 8, "avx2.pmadd.wd"), ("sse2", 4, "sse2.pmadd.wd"))
_REGISTER, _INSTRUCTION = next(((n, name) for needs, n, name in _PAIR_PRODUCTS if needs in FEATURES), (8, None))
ROWS = 12 * _REGISTER // LANES  # scored at a time, into twelve registers


def _pair_products(builder: Any, x: Any, y: Any) -> Any:
    """Lane by lane, the dot product of two pairs of int16."""
    kind = x.type
    x, y = (builder.bitcast(v, ir.VectorType(_I16, 2 * kind.count)) for v in (x, y))
    if _INSTRUCTION:
        signature = ir.FunctionType(kind, [x.type, y.type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.{_INSTRUCTION}"), [x, y]
        )
    both = builder.mul(*(builder.sext(v, ir.VectorType(_I32, 2 * kind.count)) for v in (x, y)))
    return builder.add(*(shuffle(builder, both, both, range(odd, 2 * kind.count, 2)) for odd in (0, 1)))


def _add_square(builder: Any, x: Any, y: Any, squares: Any) -> Any:
    difference, signature = builder.fsub(x, y), ir.FunctionType(x.type, [x.type] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{x.type.count}f32")
    return builder.call(function, [difference, difference, squares])


@operation
def score(rows: Any, length: Any, picks: Any, first: Any, panels: Any, panel: Any, out: Any) -> Any:
    """Score the ROWS rows named from `picks[first]` on, each of `length` elements, into ROWS × LANES floats."""
    quantised = rows.dtype == types.int32
    kind, parts = ir.VectorType(_I32 if quantised else _F32, _REGISTER), range(0, LANES, _REGISTER)

    def emit(b: Any, rows: Any, length: Any, picks: Any, first: Any, panels: Any, panel: Any, out: Any) -> None:
        index = length.type
        picked = [b.load(b.gep(picks, [b.add(first, index(r))])) for r in range(ROWS)]
        starts = [b.gep(rows, [b.mul(b.sext(row, index), length)]) for row in picked]
        panel = b.gep(panels, [b.mul(panel, b.mul(length, index(LANES)))])
        sums = [[cgutils.alloca_once_value(b, kind(None)) for _ in parts] for _ in starts]
        with cgutils.for_range(b, length) as loop:
            line = b.gep(panel, [b.mul(loop.index, index(LANES))])
            centers = [b.load(address(b, line, index(part), kind), align=4, typ=kind) for part in parts]
            for start, slots in zip(starts, sums, strict=True):
                x = splat(b, b.load(b.gep(start, [loop.index])), _REGISTER)
                for c, slot in zip(centers, slots, strict=True):
                    so_far = b.load(slot)
                    b.store(b.add(so_far, _pair_products(b, x, c)) if quantised else _add_square(b, x, c, so_far), slot)
        for r, slots in enumerate(sums):
            for part, slot in zip(parts, slots, strict=True):
                value = b.sitofp(b.load(slot), ir.VectorType(_F32, _REGISTER)) if quantised else b.load(slot)
                b.store(value, address(b, out, index(r * LANES + part), value.type), align=4)

    return types.void, emit


@operation
def _rounded_pairs(octet: Any, out: Any, offset: Any) -> Any:
    """Store the low 16 bits of each float. Beyond 2²³ those are the nearest integer."""

    def emit(b: Any, value: Any, data: Any, at: Any) -> None:
        value = b.trunc(b.bitcast(value, ir.VectorType(_I32, 8)), ir.VectorType(_I16, 8))
        b.store(value, address(b, data, at, value.type), align=4)

    return types.void, emit


@kernel
def quantise(rows: Array, out: Array, scales: Array, norms: Array) -> None:
    """Padded float32 rows as `scales × out`, and their squared lengths. One that overflows gets a NaN scale."""
    width = rows.shape[1]
    for i in range(len(rows)):
        even = odd = like(load8(rows, 0), 0)
        for j in range(i * width, (i + 1) * width - 8, 16):
            x, y = load8(rows, j), load8(rows, j + 8)
            even, odd = fma(x, x, even), fma(y, y, odd)
        if width % 16:
            x = load8(rows, (i + 1) * width - 8)
            even = fma(x, x, even)
        norms[i] = total(add(even, odd))
        scales[i] = max(math.sqrt(norms[i]), _SHORTEST) / _LENGTH if norms[i] < 1e36 else np.nan
        for j in range(i * width, (i + 1) * width, 8):
            x = mul(load8(rows, j), like(even, 1 / scales[i]))
            _rounded_pairs(add(x, like(x, 1.5 * 2**23)), out, j // 2)


def dot_error(d: int) -> float:
    """How far the integer dot product can be from the true one over the two scales.

    Each vector is at most 2¹⁵ long, and off by at most half a unit a feature. A hundredth of a unit more covers
    the float32 roundings before, and the constant covers those after.
    """
    rounding = 0.51 * math.sqrt(d)
    return 2 * rounding * 2**15 + rounding**2 + 2**10
