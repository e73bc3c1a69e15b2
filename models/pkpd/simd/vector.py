"""A SIMD `Vector` is sixteen floats, its lanes, that compiled code treats as one number.

The lanes hold one patient under sixteen sets of parameters, such as sixteen Markov chains. Arithmetic on them becomes
the processor's vector instructions, whatever their width, so the solver and the likelihood read like scalar formulas.
No lane ever affects another. This file is only the plumbing that teaches Numba the type; it holds no statistics.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16

# For annotations: these values exist only inside compiled code.
Vector = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# Numba supplies an intrinsic's first argument, which a type checker cannot know.
_intrinsic: Callable[..., Callable[..., Any]] = intrinsic


class _VectorType(types.Type):
    pass


_lanes = _VectorType("Vector")
_mask = _VectorType("LaneMask")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, _DOUBLES if numba_type == _lanes else _FLAGS)


def _constant(vector_type: ir.VectorType, value: float) -> ir.Constant:
    return ir.Constant(vector_type, [value] * WIDTH)


def _emit(result: Any, arguments: tuple[Any, ...], instructions: Callable[..., Any]) -> tuple[Any, Callable[..., Any]]:
    """An intrinsic's signature and code. Plain numbers among its arguments are first copied to every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def widened(value: Any, numba_type: Any) -> Any:
            if isinstance(numba_type, _VectorType):
                return value
            number = context.cast(builder, value, numba_type, types.float64)
            first = builder.insert_element(_constant(_DOUBLES, 0.0), number, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, _constant(ir.VectorType(ir.IntType(32), WIDTH), 0))

        return instructions(builder, *map(widened, values, signature.args))

    return result(*arguments), generate


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values, **options)


def _define(operation: Any, result: Any, instructions: Callable[..., Any]) -> None:
    @_intrinsic
    def apply(_context: Any, a: Any, b: Any) -> Any:
        return _emit(result, (a, b), instructions)

    @overload(operation, jit_options={"forceinline": True})
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba wants the two signatures identical
        return (lambda a, b: apply(a, b)) if _lanes in (a, b) else None


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-add, and nothing else of fast-math.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _lanes, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), _lanes, _arithmetic(_instruction))
_define(operator.lt, _mask, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define(operator.gt, _mask, lambda builder, a, b: builder.fcmp_ordered(">", a, b))


@overload(operator.neg, jit_options={"forceinline": True})
def _negate(a):  # type: ignore[no-untyped-def]
    return (lambda a: -1.0 * a) if a == _lanes else None


@_intrinsic
def full(_context: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _emit(_lanes, (value,), lambda _builder, value: value)


@_intrinsic
def where(_context: Any, mask: Any, a: Any, b: Any) -> Any:
    return _emit(_lanes, (mask, a, b), lambda builder, mask, a, b: builder.select(mask, a, b))


@_intrinsic
def minimum(_context: Any, a: Any, b: Any) -> Any:
    """The smaller of the two, or `b` where either is NaN."""
    return _emit(_lanes, (a, b), lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@_intrinsic
def maximum(_context: Any, a: Any, b: Any) -> Any:
    """The larger of the two, or `b` where either is NaN."""
    return _emit(_lanes, (a, b), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@_intrinsic
def sqrt(_context: Any, x: Any) -> Any:
    return _emit(_lanes, (x,), lambda builder, x: _call(builder, f"llvm.sqrt.v{WIDTH}f64", _DOUBLES, x))


@_intrinsic
def absolute(_context: Any, x: Any) -> Any:
    return _emit(_lanes, (x,), lambda builder, x: _call(builder, f"llvm.fabs.v{WIDTH}f64", _DOUBLES, x))


@_intrinsic
def any_lane(_context: Any, mask: Any) -> Any:
    bits = ir.IntType(WIDTH)
    return _emit(types.boolean, (mask,), lambda b, mask: b.icmp_unsigned("!=", b.bitcast(mask, bits), bits(0)))


@_intrinsic
def total(_context: Any, x: Any) -> Any:
    """The sum over the lanes, as a plain number."""
    name, double = f"llvm.vector.reduce.fadd.v{WIDTH}f64", ir.DoubleType()
    return _emit(types.float64, (x,), lambda b, x: _call(b, name, double, double(0), x, fastmath=("reassoc",)))


# Adding this to a small float rounds it to a whole number, which then stands in the sum's lowest bits.
ROUNDER = 1.5 * 2.0**_MANTISSA_BITS


@_intrinsic
def times_power_of_two(_context: Any, x: Any, rounded: Any) -> Any:
    """x·2ⁿ, given `rounded` = n + ROUNDER. The result must be a normal float."""

    def instructions(builder: Any, x: Any, rounded: Any) -> Any:
        exponent = builder.shl(builder.bitcast(rounded, _INTEGERS), _constant(_INTEGERS, _MANTISSA_BITS))
        return builder.bitcast(builder.add(builder.bitcast(x, _INTEGERS), exponent), _DOUBLES)

    return _emit(_lanes, (x, rounded), instructions)


@_intrinsic
def binary_exponent(_context: Any, x: Any) -> Any:
    """floor(log2(x)), for a positive normal float."""

    def instructions(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _constant(_INTEGERS, _MANTISSA_BITS))
        return builder.sitofp(builder.sub(biased, _constant(_INTEGERS, _EXPONENT_BIAS)), _DOUBLES)

    return _emit(_lanes, (x,), instructions)


def _row_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    if isinstance(index_type, types.Tuple | types.UniTuple):
        indices = zip(cgutils.unpack_tuple(builder, values[1]), index_type.types, strict=True)
    else:
        indices = zip([values[1]], [index_type], strict=True)
    place = [context.cast(builder, index, kind, types.intp) for index, kind in indices]
    first = cgutils.get_item_pointer(context, builder, array_type, array, [*place, cgutils.intp_t(0)])
    return builder.bitcast(first, _DOUBLES.as_pointer())


def _holds_lanes(array: Any, index: Any) -> bool:
    indices = len(index) if isinstance(index, types.BaseTuple) else 1
    return array.dtype == types.float64 and array.layout == "C" and array.ndim == indices + 1


@_intrinsic
def load(_context: Any, array: Any, index: Any) -> Any:
    """`array[index]`, of a C-ordered array whose last axis is the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, values), align=8, typ=_DOUBLES)

    return (_lanes(array, index), generate) if _holds_lanes(array, index) else None


@_intrinsic
def store(_context: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] = value`, for a C-ordered array whose last axis is the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if _holds_lanes(array, index) and value == _lanes else None


@_intrinsic
def call(_context: Any, address: Any, array: Any) -> Any:
    """Run the machine code at `address`, which takes a pointer to an array's first number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, values[1]).data
        builder.call(builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), [data.type]).as_pointer()), [data])
        return context.get_dummy_value()

    return types.none(address, array), generate
