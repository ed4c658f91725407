"""Eight float64 numbers that move as one, so that a stage can work on eight small matrices in step.

`Lanes` add, subtract, multiply and divide with each other and with floats. LLVM maps them onto the machine's vector
registers, whatever their width. Left to itself, it does not vectorise a loop that has other loops inside it.
As in `views`, each operation has a typing half and a lowering half.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types

from torchmeb.solvers.numba.runtime import memory
from torchmeb.solvers.numba.runtime.views import Table, TableType, VectorType

LANES = 8
Lanes = Any

_intrinsic: Any = extending.intrinsic
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _LanesType()


@extending.register_model(_LanesType)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _DOUBLES)


def lanes_table(rows: int, columns: int) -> Table:
    """Memory for `as_lanes`."""
    return memory.table(rows, columns * LANES)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """With each number repeated in all lanes."""

    def repeated(value: Any, kind: types.Type) -> Any:
        first = builder.insert_element(_DOUBLES(None), context.cast(builder, value, kind, types.float64), _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))

    pairs = zip(values, signature.args, strict=True)
    return [value if kind == _LANES else repeated(value, kind) for value, kind in pairs]


def _overload(function: Callable[..., Any], instruction: str) -> None:
    @extending.type_callable(function)
    def type_call(typing_context: Any) -> Any:
        return lambda first, second: _LANES if _LANES in (first, second) else None

    @extending.lower_builtin(function, _LanesType, _LanesType)
    @extending.lower_builtin(function, _LanesType, types.Number)
    @extending.lower_builtin(function, types.Number, _LanesType)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_operands(context, builder, signature, values), flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _overload(getattr(operator, _name), _instruction)
    _overload(getattr(operator, f"i{_name}"), _instruction)


@_intrinsic
def repeat(typing_context: Any, number: types.Number) -> Any:
    return _LANES(number), lambda *call: _operands(*call)[0]


@_intrinsic
def root(typing_context: Any, value: _LanesType) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(builder.module.declare_intrinsic(f"llvm.sqrt.v{LANES}f64", fnty=kind), values)

    return _LANES(value), lower


@_intrinsic
def if_above(typing_context: Any, value: Any, limit: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen if value > limit else otherwise`, lane by lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, limit, chosen, otherwise = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", value, limit), chosen, otherwise)

    return _LANES(value, limit, chosen, otherwise), lower


@_intrinsic
def any_above(typing_context: Any, value: Any, limit: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", *_operands(context, builder, signature, values))
        return builder.icmp_unsigned("!=", builder.bitcast(above, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(value, limit), lower


@_intrinsic
def lane_of(typing_context: Any, value: _LanesType, lane: types.Integer) -> Any:
    return types.float64(value, types.intp), lambda context, builder, _, values: builder.extract_element(*values)


@_intrinsic
def load(typing_context: Any, vector: VectorType) -> Any:
    """The first eight numbers of a float64 vector."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.bitcast(values[0], _DOUBLES.as_pointer()), align=8)

    return _LANES(vector), lower


@_intrinsic
def as_lanes(typing_context: Any, table: TableType) -> Any:
    """A `lanes_table`, with lanes for entries."""
    result = TableType(_LANES)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first_row = builder.bitcast(builder.extract_value(values[0], 0), _DOUBLES.as_pointer())
        stride = builder.extract_value(values[0], 1)
        return context.make_tuple(builder, result, [first_row, builder.udiv(stride, stride.type(LANES))])

    return result(table), lower


@_intrinsic
def as_floats(typing_context: Any, vector: VectorType) -> Any:
    """A vector of lanes, in which lane l of entry j is number `LANES * j + l`."""
    result = VectorType(types.float64)
    return result(vector), lambda context, builder, _, values: builder.bitcast(*values, context.get_value_type(result))
