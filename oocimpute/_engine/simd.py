"""Explicit vectors of 16 floats for the kernels.

Numba's own vectoriser pays a prologue and a scalar tail on every short loop over the rank.
LLVM splits these vectors into whatever registers the processor has, so they are portable.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # Callers leave out its first argument, which confuses mypy.

LANES = 16
_ALIGNMENT = 64


def padded(width: int) -> int:
    """The width of a factor as the kernels want it: whole vectors, at least one."""
    return max(1, -(-width // LANES)) * LANES


def aligned_zeros(
    rows: int, width: int, dtype: np.dtype[Any], allocate: Any = np.zeros
) -> np.ndarray:
    """A padded matrix whose rows start on cache lines; a load that straddles two costs double."""
    size = rows * padded(width) * dtype.itemsize
    raw = allocate(size + _ALIGNMENT, np.uint8)
    start = -raw.__array_interface__["data"][0] % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(rows, padded(width))


def aligned(matrix: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    out = aligned_zeros(len(matrix), matrix.shape[1], dtype)
    out[:, : matrix.shape[1]] = matrix
    return out


def realigned(value: Any) -> Any:
    """`value`, or a writable and aligned copy if it is an array that came over the network."""
    if not isinstance(value, np.ndarray):
        return value
    is_factor = value.ndim == 2 and value.shape[1] == padded(value.shape[1])
    if is_factor and (
        value.__array_interface__["data"][0] % _ALIGNMENT or not value.flags.writeable
    ):
        return aligned(value, value.dtype)
    return value if value.flags.writeable else value.copy()


def product(factor: np.ndarray, small: np.ndarray) -> np.ndarray:
    """`factor @ small` as a factor; `small` is already padded."""
    out = aligned_zeros(len(factor), small.shape[1], factor.dtype, np.empty)
    return np.matmul(factor, small.astype(factor.dtype, copy=False), out=out)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _shuffle(builder: Any, left: Any, right: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(lanes))
    return builder.shuffle_vector(left, right, mask)


def _vector_address(builder: Any, start: Any, offset: Any, vector_type: Any) -> Any:
    return builder.bitcast(builder.gep(start, [offset]), vector_type.as_pointer())


@intrinsic
def pointer(_: Any, array: Any, offset: Any) -> Any:
    """The address `offset` elements into a contiguous array; it has no reference count to pay."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_array = isinstance(array, types.Array)
        start = context.make_array(array)(context, builder, args[0]).data if is_array else args[0]
        return builder.gep(start, [args[1]])

    return types.CPointer(array.dtype)(array, types.intp), emit


def optional(array: Any, offset: Any) -> Any:
    """In a kernel: `pointer`, or None if the array is None."""
    raise TypeError("this exists only in compiled code")


@extending.overload(optional)
def _optional(array, offset):  # type: ignore[no-untyped-def]  # Numba compares the signatures.
    if array == types.none:
        return lambda array, offset: None
    return lambda array, offset: pointer(array, offset)


@intrinsic
def load(_: Any, start: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector_type = context.get_value_type(signature.return_type)
        return builder.load(_vector_address(builder, args[0], args[1], vector_type), align=1)

    return Vector(start.dtype)(start, types.intp), emit


@intrinsic
def store(_: Any, start: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _vector_address(builder, args[0], args[1], args[2].type), align=1)

    return types.none(start, types.intp, vector), emit


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of the pointer or vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), None)
        first = builder.insert_element(empty, args[1], cgutils.int32_t(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return Vector(like.dtype)(like, like.dtype), emit


@intrinsic
def rounded(_: Any, like: Any, value: Any) -> Any:
    """`value` in the precision of the pointer `like`."""
    return like.dtype(like, like.dtype), lambda context, builder, signature, args: args[1]


def _define(symbol: Any, instruction: str) -> None:
    """Give vectors an operator. A product that feeds a sum becomes one fused instruction."""

    @extending.type_callable(symbol)
    def typer(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) and left == right else None

    @extending.lower_builtin(symbol, Vector, Vector)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def prefetch(_: Any, start: Any, offset: Any) -> Any:
    """Ask for a cache line that will be needed soon."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        word = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        builder.call(function, [address, word(0), word(3), word(1)])  # read, keep, data

    return types.none(start, types.intp), emit


def _fold(builder: Any, vector: Any, distances: list[int]) -> Any:
    for distance in distances:
        partner = _shuffle(builder, vector, vector, (lane ^ distance for lane in range(LANES)))
        vector = builder.fadd(vector, partner)
    return vector


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_fold(builder, args[0], [8, 4, 2, 1]), cgutils.int32_t(0))

    return vector.dtype(vector), emit


@intrinsic
def four_totals(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The total of the n-th vector in every lane whose number is n modulo 4."""

    def merge(builder: Any, left: Any, right: Any, distance: int) -> Any:
        own = [lane + LANES * bool(lane & distance) for lane in range(LANES)]
        partner = [lane ^ distance for lane in own]
        return builder.fadd(*(_shuffle(builder, left, right, lanes) for lanes in (own, partner)))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = merge(builder, args[0], args[1], 1), merge(builder, args[2], args[3], 1)
        return _fold(builder, merge(builder, *pairs, 2), [4, 8])

    return first(first, second, third, fourth), emit


@intrinsic
def load_four(_: Any, start: Any, offset: Any) -> Any:
    """Four consecutive values, laid out as `four_totals` lays its own."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        quad = ir.VectorType(context.get_value_type(start.dtype), 4)
        values = builder.load(_vector_address(builder, args[0], args[1], quad), align=4)
        return _shuffle(builder, values, values, (lane % 4 for lane in range(LANES)))

    return Vector(start.dtype)(start, types.intp), emit


@intrinsic
def spread_four(_: Any, vector: Any) -> Any:
    """Undo the layout of `four_totals`: four vectors, each with one value in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [
            _shuffle(builder, args[0], args[0], (lane & ~3 | n for lane in range(LANES)))
            for n in range(4)
        ]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 4)(vector), emit
