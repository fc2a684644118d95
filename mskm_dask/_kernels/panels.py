"""Scoring a few rows against a *panel* of 16 centres: the inner loop of all work on wide rows.

A vector is *quantised* to 16-bit integers, with a scale of its own that gives it a length of about 2¹⁵. Then no
dot product leaves 32 bits, so it is exact, and the same on every processor. x86 multiplies such integers
at up to twice the rate of float32, and with VNNI adds them in the same instruction. NEON does both at float32's rate.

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
    call_llvm,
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
SHORTEST = 1e-12  # shorter vectors get this one's scale, so that a product of scales is a normal float32
_I16, _I32, _F32 = ir.IntType(16), ir.IntType(32), ir.FloatType()
_PAIR_PRODUCTS = (("avx512bw", 16, "avx512.pmaddw.d.512"), ("avx2", 8, "avx2.pmadd.wd"), ("sse2", 4, "sse2.pmadd.wd"))
_REGISTER, _INSTRUCTION = next(((n, name) for needs, n, name in _PAIR_PRODUCTS if needs in FEATURES), (8, None))
ROWS = 12 * _REGISTER // LANES  # scored at a time, into twelve registers, or 24 of NEON's 32


def _add_pair_products(builder: Any, pair: Any, centers: Any, sums: Any) -> Any:
    """Add to each lane the dot product of two int16 of a row, which `pair` points to, and two of a centre."""
    lanes = sums.type.count
    halves = ir.VectorType(_I16, 2 * lanes)
    centers = builder.bitcast(centers, halves)
    if _INSTRUCTION:
        row = builder.bitcast(splat(builder, builder.load(pair), lanes), halves)
        return builder.add(sums, call_llvm(builder, f"x86.{_INSTRUCTION}", sums.type, row, centers))
    # For NEON, LLVM parts the two features as it loads the centres (ld2), and multiplies and adds in one (smlal).
    features = ir.VectorType(_I16, 2)
    both = builder.load(builder.bitcast(pair, features.as_pointer()), align=4, typ=features)
    for feature in (0, 1):
        of_row = shuffle(builder, both, both, [feature] * lanes)
        of_centers = shuffle(builder, centers, centers, range(feature, 2 * lanes, 2))
        sums = builder.add(sums, builder.mul(builder.sext(of_centers, sums.type), builder.sext(of_row, sums.type)))
    return sums


def _add_squares(builder: Any, feature: Any, centers: Any, sums: Any) -> Any:
    """Add to each lane the squared difference of a row's float, which `feature` points to, and a centre's."""
    difference = builder.fsub(splat(builder, builder.load(feature), sums.type.count), centers)
    return call_llvm(builder, f"fmuladd.v{sums.type.count}f32", sums.type, difference, difference, sums)


def emit_row_loop(b: Any, rows: Any, length: Any, picks: Any, panel: Any, starts: list[Any], accumulate: Any) -> Any:
    """Accumulate over the elements of ROWS picked rows and of a panel, from a start for each register of a line.

    The sums of all ROWS × LANES pairs stay in registers while the elements go by. Returns them, row after row.
    """
    kind = ir.VectorType(rows.type.pointee, LANES // len(starts))
    parts = range(0, LANES, kind.count)
    index = length.type
    picked = [b.load(b.gep(picks, [index(r)])) for r in range(ROWS)]
    firsts = [b.gep(rows, [b.mul(b.sext(row, index), length)]) for row in picked]
    sums = [[cgutils.alloca_once_value(b, start) for start in starts] for _ in firsts]
    with cgutils.for_range(b, length) as loop:
        line = b.gep(panel, [b.mul(loop.index, index(LANES))])
        centers = [b.load(address(b, line, index(part), kind), align=4, typ=kind) for part in parts]
        for first, slots in zip(firsts, sums, strict=True):
            element = b.gep(first, [loop.index])
            for some_centers, slot in zip(centers, slots, strict=True):
                b.store(accumulate(b, element, some_centers, b.load(slot)), slot)
    return [b.load(slot) for slots in sums for slot in slots]


def emit_stores(b: Any, scores: list[Any], out: Any) -> None:
    """Store vectors one after another, as floats."""
    for number, vector in enumerate(scores):
        floats = ir.VectorType(_F32, vector.type.count)
        if vector.type != floats:
            vector = b.sitofp(vector, floats)
        b.store(vector, address(b, out, _I32(number * floats.count), floats), align=4)


def emit_scores(b: Any, rows: Any, length: Any, picks: Any, first: Any, panels: Any, panel: Any, out: Any) -> None:
    """The body of `score`."""
    accumulate = _add_pair_products if rows.type.pointee == _I32 else _add_squares
    zeros = [ir.VectorType(rows.type.pointee, _REGISTER)(None)] * (LANES // _REGISTER)
    panel = b.gep(panels, [b.mul(panel, b.mul(length, length.type(LANES)))])
    emit_stores(b, emit_row_loop(b, rows, length, b.gep(picks, [first]), panel, zeros, accumulate), out)


@operation
def score(rows: Any, length: Any, picks: Any, first: Any, panels: Any, panel: Any, out: Any) -> Any:
    """Score the ROWS rows named from `picks[first]` on, each of `length` elements, into ROWS × LANES floats."""
    return types.void, emit_scores


def _low_bits_store(bits: int) -> Any:
    """Return code that stores the low bits of each float of an octet. Beyond 2²³ those are the nearest integer."""

    def emit(b: Any, value: Any, data: Any, at: Any) -> None:
        value = b.trunc(b.bitcast(value, ir.VectorType(_I32, 8)), ir.VectorType(ir.IntType(bits), 8))
        b.store(value, address(b, data, at, value.type), align=4)

    return emit


@operation
def store_bytes(octet: Any, out: Any, offset: Any) -> Any:
    """Store the low 8 bits of each float."""
    return types.void, _low_bits_store(8)


@operation
def _store_shorts(octet: Any, out: Any, offset: Any) -> Any:
    """Store the low 16 bits of each float."""
    return types.void, _low_bits_store(16)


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
        scales[i] = max(math.sqrt(norms[i]), SHORTEST) / _LENGTH if norms[i] < 1e36 else np.nan
        for j in range(i * width, (i + 1) * width, 8):
            x = mul(load8(rows, j), like(even, 1 / scales[i]))
            _store_shorts(add(x, like(x, 1.5 * 2**23)), out, j // 2)


def dot_error(d: int) -> float:
    """How far the integer dot product can be from the true one over the two scales.

    Each vector is at most 2¹⁵ long, and off by at most half a unit a feature. A hundredth of a unit more covers
    the float32 roundings before, and the constant covers those after.
    """
    rounding = 0.51 * math.sqrt(d)
    return 2 * rounding * 2**15 + rounding * rounding + 2**10
