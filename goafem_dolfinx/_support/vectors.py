"""Short vectors for kernels, which LLVM maps to the machine's SIMD registers.

Numba vectorises only long loops. A kernel whose innermost loop runs over a few quadrature points or
components stays scalar without these. Vectors of one width can be added and multiplied with ``+``
and ``*``, and a number may multiply a vector. A width is ``LANES``, or a ``jit.constant``.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_FUSED = ("contract",)  # A product and a sum may become one instruction.


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"goafem_vector{width}")
        self.doubles = ir.VectorType(ir.DoubleType(), width)


register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.doubles))


def _broadcast(builder: Any, number: Any, kind: _Vector) -> Any:
    first = builder.insert_element(kind.doubles(ir.Undefined), number, cgutils.int32_t(0))
    mask = ir.VectorType(cgutils.int32_t, kind.doubles.count)(None)
    return builder.shuffle_vector(first, first, mask)


def _define(function: Callable, instruction: str) -> None:
    def code(_: Any, builder: Any, signature: Any, pair: Any) -> Any:
        (first, second), (left, kind) = pair, signature.args
        first = first if left == kind else _broadcast(builder, first, kind)
        return getattr(builder, instruction)(first, second, flags=_FUSED)

    type_callable(function)(
        lambda _: lambda a, b: b if isinstance(b, _Vector) and a in (b, types.float64) else None
    )
    lower_builtin(function, _Vector, _Vector)(code)
    lower_builtin(function, types.float64, _Vector)(code)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: _Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    first = builder.gep(data, [builder.mul(row, row.type(kind.doubles.count))])
    return builder.bitcast(first, kind.doubles.as_pointer())


def _is_rows(array: Any) -> bool:
    return array.dtype == types.float64 and array.layout == "C"


def _loading(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.return_type
    address = _address(context, builder, signature, arguments, kind)
    return builder.load(address, typ=kind.doubles, align=8)


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous array, which is taken to have ``LANES`` columns."""
    return (_Vector(LANES)(array, row), _loading) if _is_rows(array) else None


@intrinsic
def load_of(_: Any, array: Any, row: Any, width: Any) -> Any:
    """A row of a contiguous array, which is taken to have ``width`` columns."""
    return (_Vector(len(width))(array, row, width), _loading) if _is_rows(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, vector: Any) -> Any:
    """Write a vector to a row of a contiguous array that has its width."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, vector)
        builder.store(arguments[2], address, align=8)
        return context.get_dummy_value()

    return (types.none(array, row, vector), code) if _is_rows(array) else None


@intrinsic
def add_to(_: Any, array: Any, row: Any, vector: Any) -> Any:
    """Add a vector to a row of a contiguous array that has its width."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, vector)
        old = builder.load(address, typ=vector.doubles, align=8)
        builder.store(builder.fadd(old, arguments[2], flags=_FUSED), address, align=8)
        return context.get_dummy_value()

    return (types.none(array, row, vector), code) if _is_rows(array) else None


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The vector with one number in all ``LANES``."""
    kind = _Vector(LANES)
    return kind(types.float64), lambda _, builder, __, given: _broadcast(builder, given[0], kind)


@intrinsic
def zeros(_: Any, width: Any) -> Any:
    """The zero vector of some width."""
    kind = _Vector(len(width))
    return kind(width), lambda *_: kind.doubles(None)


@intrinsic
def summed(_: Any, vector: Any) -> Any:
    """The sum of the ``LANES``."""

    def code(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        value, count = arguments[0], LANES
        while count := count // 2:
            mask = ir.VectorType(cgutils.int32_t, count)
            halves = (mask(list(range(start, start + count))) for start in (0, count))
            value = builder.fadd(*[builder.shuffle_vector(value, value, half) for half in halves])
        return builder.extract_element(value, cgutils.int32_t(0))

    return types.float64(_Vector(LANES)), code
