"""Explicit LLVM vectors for numba.

Two shapes serve all kernels. A *wide* vector holds one feature of many rows and spans several
registers of the host. An *octet* holds eight features of one row. Its length is the same on every
host, so that sums along a row round alike everywhere.

Offsets count elements from the start of a C-contiguous array, whatever its rank.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from mskm_dask._kernels import numba_private

_TRIPLE, FEATURES = numba_private.target()  # of the processor compiled for
_ARM = _TRIPLE.startswith(("aarch64", "arm64"))  # all of them have NEON, whether or not LLVM lists it


def _wide_bytes() -> int:
    """As many registers as leave room for four wide accumulators: AVX-512 and NEON have 32, others 16."""
    if "avx512f" in FEATURES:
        return 4 * 64
    if "avx" in FEATURES:
        return 2 * 32
    return 4 * 16 if _ARM else 2 * 16


_WIDE_BYTES = _wide_bytes()
TILE32 = _WIDE_BYTES // 4  # rows in a float32 tile
TILE64 = max(8, _WIDE_BYTES // 8)  # rows in a float64 tile; tiles are filled eight rows at a time
_INT = ir.IntType(32)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"{dtype}x{lanes}")


def _llvm(vector: Vector) -> Any:
    if isinstance(vector.dtype, types.Integer):
        return ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.lanes)
    return ir.VectorType(ir.FloatType() if vector.dtype == types.float32 else ir.DoubleType(), vector.lanes)


register_model(Vector)(lambda manager, vector: models.PrimitiveModel(manager, vector, _llvm(vector)))


def _wide(dtype: Any) -> Vector:
    return Vector(dtype, TILE32 if dtype == types.float32 else TILE64)


def operation(typer: Callable[..., Any]) -> Any:
    """An intrinsic from a function of argument types that gives (result type, emit(builder, *values)).

    `emit` gets arrays as pointers to their data, and integers as 64 bits.
    """

    def define(typing_context: Any, *arguments: Any) -> Any:
        result, emit = typer(*arguments)

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = []
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, packed[0]), strict=True):
                if isinstance(kind, types.Array):
                    value = context.make_array(kind)(context, builder, value).data
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                values.append(value)
            made = emit(builder, *values)
            return context.get_dummy_value() if result == types.void else made

        return result(types.StarArgTuple.from_types(arguments)), generate

    define.__name__ = typer.__name__
    return intrinsic(define)


def address(builder: Any, data: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def shuffle(builder: Any, x: Any, y: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(x, y, ir.VectorType(_INT, len(lanes))(lanes))


def splat(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INT(0))
    return shuffle(builder, first, first, [0] * lanes)


def _convert(builder: Any, value: Any, target: Any) -> Any:
    if value.type == target:
        return value
    if isinstance(value.type, ir.IntType):
        return builder.sitofp(value, target)
    widen = isinstance(getattr(target, "element", target), ir.DoubleType)
    return builder.fpext(value, target) if widen else builder.fptrunc(value, target)


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Call one of LLVM's own functions, which returns the type `result`."""
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), values)


def _call(builder: Any, name: str, vector: Vector, *values: Any) -> Any:
    return call_llvm(builder, f"{name}.v{vector.lanes}f{vector.dtype.bitwidth}", _llvm(vector), *values)


def _load(vector: Vector) -> Any:
    kind, align = _llvm(vector), vector.dtype.bitwidth // 8
    return vector, lambda b, data, at: b.load(address(b, data, at, kind), align=min(4, align), typ=kind)


@operation
def load(array: Any, offset: Any) -> Any:
    """A wide vector."""
    return _load(_wide(array.dtype))


@operation
def load8(array: Any, offset: Any) -> Any:
    """An octet."""
    return _load(Vector(array.dtype, 8))


@operation
def load16(array: Any, offset: Any) -> Any:
    """A value for each centre of a panel."""
    return _load(Vector(array.dtype, 16))


@operation
def store(array: Any, offset: Any, vector: Any) -> Any:
    return types.void, lambda b, data, at, value: b.store(value, address(b, data, at, value.type), align=4)


@operation
def like(vector: Any, scalar: Any) -> Any:
    """The scalar in every lane of a vector of the same type."""
    element = _llvm(vector).element
    return vector, lambda b, _, value: splat(b, _convert(b, value, element), vector.lanes)


def _from_16_bits(builder: Any, value: Any, brain: bool) -> Any:
    """Finite bfloat16 or float16 as float32. LLVM's own conversion needs a library call on older x86."""
    words, singles = (ir.VectorType(element, value.type.count) for element in (_INT, ir.FloatType()))
    if brain:
        return builder.bitcast(builder.shl(builder.zext(value, words), words([16] * words.count)), singles)
    if _ARM or "f16c" in FEATURES:
        halves = ir.VectorType(ir.HalfType(), words.count)
        return builder.fpext(builder.bitcast(value, halves), singles)
    shifted = builder.shl(builder.sext(value, words), words([13] * words.count))
    bits = builder.and_(shifted, words([0x8FFFFFFF - 2**32] * words.count))
    return builder.fmul(builder.bitcast(bits, singles), singles([2.0**112] * words.count))


@operation
def widen(vector: Any) -> Any:
    """The same lanes in float64. uint16 stands for the bits of float16, and int16 for those of bfloat16."""
    result, dtype = Vector(types.float64, vector.lanes), vector.dtype

    def emit(builder: Any, value: Any) -> Any:
        if dtype.bitwidth == 8:
            return (builder.sitofp if dtype.signed else builder.uitofp)(value, _llvm(result))
        value = _from_16_bits(builder, value, dtype.signed) if dtype.bitwidth == 16 else value
        return _convert(builder, value, _llvm(result))

    return result, emit


@operation
def narrow_to(array: Any, vector: Any) -> Any:
    """The same lanes in the array's type of float."""
    result = Vector(array.dtype, vector.lanes)
    return result, lambda b, _, value: _convert(b, value, _llvm(result))


@operation
def add(x: Any, y: Any) -> Any:
    return x, lambda b, p, q: b.fadd(p, q)


@operation
def sub(x: Any, y: Any) -> Any:
    return x, lambda b, p, q: b.fsub(p, q)


@operation
def mul(x: Any, y: Any) -> Any:
    return x, lambda b, p, q: b.fmul(p, q)


@operation
def div(x: Any, y: Any) -> Any:
    return x, lambda b, p, q: b.fdiv(p, q)


@operation
def root(x: Any) -> Any:
    return x, lambda b, p: _call(b, "sqrt", x, p)


@operation
def fma(x: Any, y: Any, z: Any) -> Any:
    """x * y + z, rounded once. Only x86 from before AVX2 lacks the instruction, and rounds twice."""
    return x, lambda b, p, q, r: _call(b, "fmuladd", x, p, q, r)


@operation
def if_less(x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if x < y else otherwise`."""
    return then, lambda b, p, q, r, s: b.select(b.fcmp_ordered("<", p, q), r, s)


@operation
def if_equal(x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    return then, lambda b, p, q, r, s: b.select(b.fcmp_ordered("==", p, q), r, s)


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := value.type.count // 2) > 0:
        value = combine(*(shuffle(builder, value, value, range(at, at + half)) for at in (0, half)))
    return builder.extract_element(value, _INT(0))


@operation
def total(vector: Any) -> Any:
    """The sum of an octet's lanes, added in a fixed order."""
    if vector.lanes != 8:
        raise TypeError("The sum of a wide vector would round differently on each processor. Use `plus_lanes`.")
    return vector.dtype, lambda b, value: _fold(b, value, b.fadd)


@operation
def plus_lanes(start: Any, vector: Any) -> Any:
    """`start` plus the lanes of a wide vector, octet by octet, so that the vector's length does not change the sum."""

    def emit(builder: Any, running: Any, value: Any) -> Any:
        for first in range(0, vector.lanes, 8):
            octet = shuffle(builder, value, value, range(first, first + 8))
            running = builder.fadd(running, _fold(builder, octet, builder.fadd))
        return running

    return vector.dtype, emit


@operation
def least(vector: Any) -> Any:
    return vector.dtype, lambda b, value: _fold(b, value, lambda p, q: b.select(b.fcmp_ordered("<", p, q), p, q))


@operation
def lanes_up_to(vector: Any, scalar: Any) -> Any:
    """A bit for each lane that is at most the scalar."""

    def emit(builder: Any, value: Any, limit: Any) -> Any:
        limits = splat(builder, _convert(builder, limit, value.type.element), vector.lanes)
        bits = builder.bitcast(builder.fcmp_ordered("<=", value, limits), ir.IntType(vector.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64, emit


@operation
def count_bits(bits: Any) -> Any:
    return types.int64, lambda b, value: b.ctpop(value)


@operation
def lowest_bit(bits: Any) -> Any:
    return types.int64, lambda b, value: b.cttz(value, ir.IntType(1)(1))


@operation
def store_transposed(array: Any, offset: Any, stride: Any, octets: Any) -> Any:
    """Store a tuple of eight octets as columns: lane j of octet i goes to `offset + j * stride + i`."""
    target = _llvm(Vector(array.dtype, 8))

    def emit(builder: Any, data: Any, at: Any, step: Any, packed: Any) -> None:
        rows = [_convert(builder, value, target) for value in cgutils.unpack_tuple(builder, packed)]
        for bit in (1, 2, 4):  # exchange one bit of the row and the lane; only the last crosses a register's halves
            lanes = [8 + j - bit if j & bit else j for j in range(8)]
            rows = [
                shuffle(builder, rows[i & ~bit], rows[i | bit], [lane + (i & bit) for lane in lanes]) for i in range(8)
            ]
        for value in rows:
            builder.store(value, address(builder, data, at, target), align=4)
            at = builder.add(at, step)

    return types.void, emit


@operation
def load8_part(array: Any, offset: Any, count: Any) -> Any:
    """An octet of which only the first `count` lanes are read. The others are zero."""
    vector, load_whole = _load(Vector(array.dtype, 8))

    def load_masked(builder: Any, data: Any, at: Any, wanted: Any) -> Any:
        lanes = ir.VectorType(_INT, 8)(list(range(8)))
        mask = builder.icmp_signed("<", lanes, splat(builder, builder.trunc(wanted, _INT), 8))
        values = [address(builder, data, at, _llvm(vector)), _INT(1), mask, _llvm(vector)(None)]
        name = f"masked.load.v8{'i' if isinstance(array.dtype, types.Integer) else 'f'}{array.dtype.bitwidth}.p0"
        return call_llvm(builder, name, _llvm(vector), *values)

    def load_whole_if_possible(builder: Any, data: Any, at: Any, wanted: Any) -> Any:
        """NEON has no masked load, and LLVM makes up for it with a branch for each lane."""
        slot = cgutils.alloca_once(builder, _llvm(vector))
        with builder.if_else(builder.icmp_signed(">=", wanted, wanted.type(8)), likely=True) as (whole, part):
            with whole:
                builder.store(load_whole(builder, data, at), slot)
            with part:
                builder.store(load_masked(builder, data, at, wanted), slot)
        return builder.load(slot)

    return vector, load_whole_if_possible if _ARM else load_masked


@operation
def prefetch(array: Any, offset: Any) -> Any:
    """Start loading a cache line. An offset past the end is harmless."""

    def emit(builder: Any, data: Any, at: Any) -> None:
        values = [builder.bitcast(builder.gep(data, [at]), cgutils.voidptr_t), _INT(0), _INT(2), _INT(1)]
        call_llvm(builder, "prefetch.p0", ir.VoidType(), *values)

    return types.void, emit


@operation
def touch(array: Any, offset: Any) -> Any:
    """Load a cache line. Unlike a burst of prefetches, this is never dropped."""

    def emit(b: Any, data: Any, at: Any) -> None:
        b.load_atomic(b.bitcast(b.gep(data, [at]), cgutils.voidptr_t), "monotonic", 1, typ=ir.IntType(8))

    return types.void, emit


@operation
def opaque(index: Any) -> Any:
    """The same index, hidden from LLVM: the set-up of an unrolled loop costs more than a short loop saves."""
    kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
    return types.int64, lambda b, value: b.asm(kind, "", "=r,0", [value], side_effect=False)
