"""Eight numbers at a time, for kernels whose rows are too short for the compiler to vectorise well.

Left to itself, it takes 32 numbers at a time and the rest one by one, which is all of a row of 20.
Here a row is covered by `range(0, width, LANES)`. Lanes past its end read as 0 and are not written.
`+`, `-`, `*` and `/` work lane by lane, also with one float. A processor with narrower registers
uses several.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8

_NUMBERS = ir.VectorType(ir.DoubleType(), LANES)
_PLACES = ir.VectorType(ir.IntType(64), LANES)
_INT = ir.IntType(32)
_FLAGS = ("reassoc", "contract", "nsz")


class _Lanes(types.Type):
    """What numba calls the type."""


_LANES = _Lanes("lanes")
register_model(_Lanes)(partial(models.PrimitiveModel, be_type=_NUMBERS))


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = builder.module.declare_intrinsic(f"llvm.{name}", fnty=kind)
    return builder.call(function, arguments, **options)


def _spread(builder: Any, value: Any) -> Any:
    """One number in every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    single = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INT(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INT, LANES)(None))


def _locate(context: Any, builder: Any, kind: Any, row: Any, start: Any) -> tuple[Any, Any, Any]:
    """The address of `row[start]`, whether all lanes from there are in the row, and which are."""
    view = context.make_array(kind)(context, builder, row)
    address = builder.bitcast(builder.gep(view.data, [start]), _NUMBERS.as_pointer())
    left = builder.sub(builder.extract_value(view.shape, 0), start)
    inside = builder.icmp_signed("<", _PLACES(list(range(LANES))), _spread(builder, left))
    return address, builder.icmp_signed(">=", left, left.type(LANES)), inside


# A mask costs much on a processor that has no instruction for it, so only a row's end gets one.
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, whole, inside = _locate(context, builder, signature.args[0], *arguments)
    result = cgutils.alloca_once(builder, _NUMBERS)  # type: ignore[no-untyped-call]
    with builder.if_else(whole, likely=True) as (plainly, masked):
        with plainly:
            builder.store(builder.load(address, align=8), result)
        with masked:
            operands = address, _INT(8), inside, _NUMBERS(None)
            builder.store(_call(builder, "masked.load.v8f64.p0", _NUMBERS, *operands), result)
    return builder.load(result)


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    row, start, values = arguments
    address, whole, inside = _locate(context, builder, signature.args[0], row, start)
    with builder.if_else(whole, likely=True) as (plainly, masked):
        with plainly:
            builder.store(values, address, align=8)
        with masked:
            _call(builder, "masked.store.v8f64.p0", ir.VoidType(), values, address, _INT(8), inside)


def _total(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    start = _NUMBERS.element(0)
    return _call(
        builder, "vector.reduce.fadd.v8f64", start.type, start, *arguments, fastmath=_FLAGS
    )


def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    array, cell = arguments
    data = context.make_array(signature.args[0])(context, builder, array).data
    read_into_l2 = _INT(0), _INT(2), _INT(1)
    _call(builder, "prefetch.p0", ir.VoidType(), builder.gep(data, [cell]), *read_into_l2)


def _positive(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    (values,), zeros = arguments, _NUMBERS(None)
    return builder.select(builder.fcmp_ordered("<", values, zeros), zeros, values)


zeros: Any = intrinsic(lambda _: (_LANES(), lambda *_: _NUMBERS(None)))
# load(row, start) is row[start : start + LANES], and store(row, start, values) assigns to that.
load: Any = intrinsic(lambda _, row, start: (_LANES(row, types.int64), _load))
store: Any = intrinsic(lambda _, row, start, v: (types.void(row, types.int64, v), _store))
# The sum of the lanes; and each lane, or 0 if it is negative.
total: Any = intrinsic(lambda _, values: (types.float64(values), _total))
positive: Any = intrinsic(lambda _, values: (_LANES(values), _positive))
# prefetch(row, cell) hints that a cell is wanted soon. It reads nothing, so it may be past the end.
prefetch: Any = intrinsic(lambda _, row, cell: (types.void(row, cell), _prefetch))


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    def lower(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        operands = (_spread(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    apply: Any = intrinsic(lambda _, a, b: (_LANES(a, b), lower))
    for each in operators:
        overload(each)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
