"""Panels of 8-bit integers: coarse scores at twice the rate of the 16-bit ones in `panels`.

Kernels take such vectors as uint32, four features an element. The first two features of all elements form one half of
a vector, and the last two the other. Each half is scaled to a length below √2¹⁵, so its dot product fits in 16 bits,
and sums that wrap around on the way still end exact. That is why scores are the same on every processor.

x86 multiplies unsigned bytes by signed ones. So rows are stored with 128 added, and a panel has one more line, which
takes that out again. A centre's features stay within ±64, so that no pair of products saturates. Other
processors multiply signed bytes, and ignore that line.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from llvmlite.binding import get_host_cpu_name
from numba import config, types

from mskm_dask._kernels import panels
from mskm_dask._kernels.jit import kernel
from mskm_dask._kernels.panels import LANES, SHORTEST, store_bytes
from mskm_dask._kernels.simd import (
    FEATURES,
    add,
    address,
    call_llvm,
    fma,
    least,
    like,
    load8,
    mul,
    operation,
    shuffle,
    splat,
    store,
)
from mskm_dask._kernels.tiles import minimum
from mskm_dask._types import Array

MOST_FEATURES = 4096  # beyond, rounding takes too much of the length
ROW_OFFSET = 128
LARGEST_IN_ROW = 127
LARGEST_IN_CENTER = 64
_HALF_LENGTH = 181
_I8 = ir.IntType(8)
_I16 = ir.IntType(16)
_I32 = ir.IntType(32)
_X86 = (("avx512bw", 16, "avx512.pmaddubs.w.512"), ("avx2", 8, "avx2.pmadd.ub.sw"))
_REGISTER, _INSTRUCTION = next(((n, name) for needs, n, name in _X86 if needs in FEATURES), (8, None))
# LLVM lists only a few of an Arm host's features, and takes the others from its name.
_CPUS_WITH_SDOT = ("apple-m", "neoverse-", "cortex-x", "cortex-a76", "cortex-a78", "ampere1")
_HAS_SDOT = "dotprod" in FEATURES or (config.CPU_NAME or get_host_cpu_name()).startswith(_CPUS_WITH_SDOT)


def _as_bytes(builder: Any, quad: Any, centers: Any) -> tuple[Any, Any]:
    """Return the four bytes of a row that `quad` points to, once for each centre, and the centres' bytes."""
    kind = ir.VectorType(_I8, 4 * centers.type.count)
    return builder.bitcast(splat(builder, builder.load(quad), centers.type.count), kind), builder.bitcast(centers, kind)


def _signed(builder: Any, row: Any) -> Any:
    return builder.xor(row, row.type([-ROW_OFFSET] * row.type.count))


def _add_to_halves(builder: Any, quad: Any, centers: Any, sums: Any) -> Any:
    """Add to each 16-bit lane the products of two bytes of a row and of a centre."""
    row, centers = _as_bytes(builder, quad, centers)
    if _INSTRUCTION:
        return builder.add(sums, call_llvm(builder, f"x86.{_INSTRUCTION}", sums.type, row, centers))
    row = _signed(builder, row)
    for feature in (0, 1):
        lanes = range(feature, row.type.count, 2)
        of_row = builder.sext(shuffle(builder, row, row, lanes), sums.type)
        of_centers = builder.sext(shuffle(builder, centers, centers, lanes), sums.type)
        sums = builder.add(sums, builder.mul(of_row, of_centers))
    return sums


def _add_dots(builder: Any, quad: Any, centers: Any, sums: Any) -> Any:
    """Add to each 32-bit lane the products of four bytes, in one instruction of NEON's."""
    row, centers = _as_bytes(builder, quad, centers)
    return call_llvm(builder, "aarch64.neon.sdot.v4i32.v16i8", sums.type, sums, _signed(builder, row), centers)


def _both_halves(builder: Any, sums: Any) -> Any:
    """Add neighbouring 16-bit lanes into 32 bits."""
    words = ir.VectorType(_I32, sums.type.count // 2)
    sixteen = words([16] * words.count)
    pairs = builder.bitcast(sums, words)
    return builder.add(builder.ashr(pairs, sixteen), builder.ashr(builder.shl(pairs, sixteen), sixteen))


def _emit_scores(b: Any, rows: Any, length: Any, picks: Any, first: Any, lines: Any, panel: Any, out: Any) -> None:
    """The body of `score` for bytes."""
    index = length.type
    panel = b.gep(lines, [b.mul(panel, b.mul(b.add(length, index(1)), index(LANES)))])
    features = b.gep(panel, [index(LANES)])
    picks = b.gep(picks, [first])
    if _HAS_SDOT:
        zeros = [ir.VectorType(_I32, 4)(None)] * (LANES // 4)
        panels.emit_stores(b, panels.emit_row_loop(b, rows, length, picks, features, zeros, _add_dots), out)
        return
    kind = ir.VectorType(_I16, 2 * _REGISTER)
    starts = [kind(None)] * (LANES // _REGISTER)
    if _INSTRUCTION:
        starts = [b.load(address(b, panel, index(at), kind), align=4, typ=kind) for at in range(0, LANES, _REGISTER)]
    sums = panels.emit_row_loop(b, rows, length, picks, features, starts, _add_to_halves)
    panels.emit_stores(b, [_both_halves(b, vector) for vector in sums], out)


@operation
def score(rows: Any, length: Any, picks: Any, first: Any, lines: Any, panel: Any, out: Any) -> Any:
    """As `panels.score`, and for rows of bytes too."""
    if rows.dtype == types.uint32:
        return types.void, _emit_scores
    return types.void, panels.emit_scores


@kernel
def quantise(rows: Array, largest: int, offset: int, out: Array, scales: Array, norms: Array) -> None:
    """Write padded float32 rows as `scales × (out − offset)`, with integers up to `largest`, and their `norms`."""
    width = rows.shape[1]
    half_length = _HALF_LENGTH - 0.51 * math.sqrt(width / 2)  # leaves room for the rounding
    lanes = np.empty(8, np.float32)
    for i in range(len(rows)):
        squares = like(load8(rows, 0), 0)
        negated_largest = squares
        for j in range(i * width, (i + 1) * width, 8):
            x = load8(rows, j)
            squares = fma(x, x, squares)
            negated_largest = minimum(mul(x, mul(x, like(x, -1))), negated_largest)
        store(lanes, 0, squares)
        first_half = (lanes[0] + lanes[1]) + (lanes[4] + lanes[5])
        second_half = (lanes[2] + lanes[3]) + (lanes[6] + lanes[7])
        norms[i] = first_half + second_half
        by_length = math.sqrt(max(first_half, second_half)) / half_length
        scales[i] = max(by_length, math.sqrt(-least(negated_largest)) / largest, SHORTEST / half_length)
        for j in range(i * width, (i + 1) * width, 8):
            x = mul(load8(rows, j), like(squares, 1 / scales[i]))
            store_bytes(add(x, like(x, 1.5 * 2**23 + offset)), out, j // 4)


@kernel
def offset_line(centers: Array, out: Array) -> None:
    """For each centre, as int8, write the two int16 that take the rows' offset out of its scores."""
    for c in range(len(centers)):
        first_half = 0
        second_half = 0
        for j in range(0, centers.shape[1], 4):
            first_half += centers[c, j] + centers[c, j + 1]
            second_half += centers[c, j + 2] + centers[c, j + 3]
        out[c, 0] = -ROW_OFFSET * first_half
        out[c, 1] = -ROW_OFFSET * second_half
