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
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model


def _wide_bytes() -> int:
    """As many registers as leave room for four wide accumulators: AVX-512 and NEON have 32, others 16."""
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    if "+avx512f" in features.split(","):
        return 4 * 64
    if "+avx" in features.split(","):
        return 2 * 32
    return 4 * 16 if triple.startswith(("aarch64", "arm64")) else 2 * 16


_WIDE_BYTES = _wide_bytes()
TILE32 = _WIDE_BYTES // 4  # rows in a float32 tile
TILE64 = max(8, _WIDE_BYTES // 8)  # rows in a float64 tile; tiles are filled eight rows at a time
_INT = ir.IntType(32)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"{dtype}x{lanes}")


def _llvm(vector: Vector) -> Any:
    return ir.VectorType(ir.FloatType() if vector.dtype == types.float32 else ir.DoubleType(), vector.lanes)


register_model(Vector)(lambda manager, vector: models.PrimitiveModel(manager, vector, _llvm(vector)))


def _wide(dtype: Any) -> Vector:
    return Vector(dtype, TILE32 if dtype == types.float32 else TILE64)


def _operation(typer: Callable[..., Any]) -> Any:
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


def _address(builder: Any, data: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _shuffle(builder: Any, x: Any, y: Any, lanes: Any) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(x, y, ir.VectorType(_INT, len(lanes))(lanes))


def _splat(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INT(0))
    return _shuffle(builder, first, first, [0] * lanes)


def _convert(builder: Any, value: Any, target: Any) -> Any:
    if value.type == target:
        return value
    if isinstance(value.type, ir.IntType):
        return builder.sitofp(value, target)
    widen = isinstance(getattr(target, "element", target), ir.DoubleType)
    return builder.fpext(value, target) if widen else builder.fptrunc(value, target)


def _call(builder: Any, name: str, vector: Vector, *values: Any) -> Any:
    kind = ir.FunctionType(_llvm(vector), [value.type for value in values])
    name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _load(vector: Vector) -> Any:
    return vector, lambda b, data, at: b.load(_address(b, data, at, _llvm(vector)), align=4, typ=_llvm(vector))


@_operation
def load(array: Any, offset: Any) -> Any:
    """A wide vector."""
    return _load(_wide(array.dtype))


@_operation
def load8(array: Any, offset: Any) -> Any:
    """An octet."""
    return _load(Vector(array.dtype, 8))


@_operation
def store(array: Any, offset: Any, vector: Any) -> Any:
    return types.void, lambda b, data, at, value: b.store(value, _address(b, data, at, value.type), align=4)


@_operation
def like(vector: Any, scalar: Any) -> Any:
    """The scalar in every lane of a vector of the same type."""
    element = _llvm(vector).element
    return vector, lambda b, _, value: _splat(b, _convert(b, value, element), vector.lanes)


@_operation
def widen(vector: Any) -> Any:
    """The same lanes in float64."""
    result = Vector(types.float64, vector.lanes)
    return result, lambda b, value: _convert(b, value, _llvm(result))


@_operation
def add(x: Any, y: Any) -> Any:
    return x, lambda b, p, q: b.fadd(p, q)


@_operation
def sub(x: Any, y: Any) -> Any:
    return x, lambda b, p, q: b.fsub(p, q)


@_operation
def mul(x: Any, y: Any) -> Any:
    return x, lambda b, p, q: b.fmul(p, q)


@_operation
def fma(x: Any, y: Any, z: Any) -> Any:
    """x * y + z."""
    return x, lambda b, p, q, r: _call(b, "fmuladd", x, p, q, r)


@_operation
def if_less(x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if x < y else otherwise`."""
    return then, lambda b, p, q, r, s: b.select(b.fcmp_ordered("<", p, q), r, s)


@_operation
def total(vector: Any) -> Any:
    """The sum of the lanes, added in a fixed order."""

    def emit(builder: Any, value: Any) -> Any:
        while (half := value.type.count // 2) > 0:
            low, high = (_shuffle(builder, value, value, range(at, at + half)) for at in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INT(0))

    return vector.dtype, emit


@_operation
def store_transposed(array: Any, offset: Any, stride: Any, octets: Any) -> Any:
    """Store a tuple of eight octets as columns: lane j of octet i goes to `offset + j * stride + i`."""
    target = _llvm(Vector(array.dtype, 8))

    def emit(builder: Any, data: Any, at: Any, step: Any, packed: Any) -> None:
        rows = [_convert(builder, value, target) for value in cgutils.unpack_tuple(builder, packed)]
        for _ in range(3):  # three perfect shuffles transpose 8 × 8
            rows = [
                _shuffle(builder, rows[i], rows[i + 4], [half + j // 2 + 8 * (j % 2) for j in range(8)])
                for i in range(4)
                for half in (0, 4)
            ]
        for value in rows:
            builder.store(value, _address(builder, data, at, target), align=4)
            at = builder.add(at, step)

    return types.void, emit


@_operation
def load8_part(array: Any, offset: Any, count: Any) -> Any:
    """An octet of which only the first `count` lanes are read. The others are zero."""
    vector = Vector(array.dtype, 8)

    def emit(builder: Any, data: Any, at: Any, wanted: Any) -> Any:
        lanes = ir.VectorType(_INT, 8)(list(range(8)))
        mask = builder.icmp_signed("<", lanes, _splat(builder, builder.trunc(wanted, _INT), 8))
        values = [_address(builder, data, at, _llvm(vector)), _INT(4), mask, _llvm(vector)(None)]
        kind = ir.FunctionType(_llvm(vector), [value.type for value in values])
        name = f"llvm.masked.load.v8f{array.dtype.bitwidth}.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return vector, emit


@_operation
def prefetch(array: Any, offset: Any) -> Any:
    """Start loading a cache line. An offset past the end is harmless."""

    def emit(builder: Any, data: Any, at: Any) -> None:
        values = [builder.bitcast(builder.gep(data, [at]), cgutils.voidptr_t), _INT(0), _INT(2), _INT(1)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), values)

    return types.void, emit


@_operation
def opaque(index: Any) -> Any:
    """The same index, hidden from LLVM: the set-up of an unrolled loop costs more than a short loop saves."""
    kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])
    return types.int64, lambda b, value: b.asm(kind, "", "=r,0", [value], side_effect=False)
