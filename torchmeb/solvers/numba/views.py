"""Kernels work on bare views of their arguments: pointers for arrays, and references for records.

A Numba array carries its shape, strides and owner through every call and slice, and checks each index for a negative
sign. For tiny sets that costs as much as the arithmetic, and it multiplies the time to compile. So a kernel first
calls `borrow`. The views are indexed as arrays are, without negative indices or a length:

    vector[i]    vector[start:]    table[i]    table[i, j]    table[start:]    record.field = value
"""

import collections
import operator
from typing import Any, TypeVar, cast, dataclass_transform

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, imputils
from numba.core.typing import templates

Vector = Any
"""A contiguous array of one dimension."""
Table = Any
"""A contiguous array of two dimensions."""

Class = TypeVar("Class")
_TUPLES: Any = types.BaseTuple
_NAMED_TUPLES: Any = types.BaseNamedTuple


@dataclass_transform()
def record(cls: type[Class]) -> type[Class]:
    """A named tuple to Python. Once it is borrowed, a kernel may assign to its fields."""
    fields = list(cls.__annotations__)
    defaults = [getattr(cls, name) for name in fields if hasattr(cls, name)]
    made: Any = collections.namedtuple(cls.__name__, fields, defaults=defaults, module=cls.__module__)  # type: ignore[misc]
    made.__doc__ = cls.__doc__
    return cast(Any, made)


class _VectorType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"vector({dtype})")


class _TableType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"table({dtype})")


class _RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        self.fields = fields
        super().__init__(f"{name}({', '.join(map(str, fields.values()))})")


@extending.register_model(_VectorType)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, manager.lookup(kind.dtype).get_data_type().as_pointer())


@extending.register_model(_TableType)
class _TableModel(extending.models.StructModel):
    def __init__(self, manager: Any, kind: _TableType) -> None:
        super().__init__(manager, kind, [("first_row", _VectorType(kind.dtype)), ("stride", types.intp)])


@extending.register_model(_RecordType)
class _RecordModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _RecordType) -> None:
        fields = [manager.lookup(field).get_value_type() for field in kind.fields.values()]
        super().__init__(manager, kind, ir.LiteralStructType(fields).as_pointer())


def _view_type(kind: Any) -> types.Type:
    if isinstance(kind, types.Array):
        assert kind.layout == "C"
        return {1: _VectorType, 2: _TableType}[kind.ndim](kind.dtype)
    if isinstance(kind, _NAMED_TUPLES):
        fields = {name: _view_type(field) for name, field in zip(kind.fields, kind.types, strict=True)}
        return _RecordType(kind.instance_class.__name__, fields)
    if isinstance(kind, _TUPLES):
        return types.BaseTuple.from_types([_view_type(item) for item in kind])
    return kind


def _view(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        if kind.ndim == 1:
            return array.data
        return cgutils.make_anonymous_struct(builder, [array.data, builder.extract_value(array.shape, 1)])
    if not isinstance(kind, _TUPLES):
        return value
    items = [_view(context, builder, item, builder.extract_value(value, i)) for i, item in enumerate(kind)]
    if not isinstance(kind, _NAMED_TUPLES):
        return context.make_tuple(builder, _view_type(kind), items)
    copy = cgutils.alloca_once(builder, context.get_value_type(_view_type(kind)).pointee)
    for i, item in enumerate(items):
        builder.store(item, cgutils.gep_inbounds(builder, copy, 0, i))
    return copy


@extending.intrinsic
def _borrow(typing_context: Any, kind: types.Type) -> Any:
    return _view_type(kind)(kind), lambda context, builder, _, values: _view(context, builder, kind, *values)


borrow: Any = _borrow
"""The views of a tuple of arguments, valid until the kernel returns. That of a record is of a copy."""


@extending.intrinsic
def _bits(typing_context: Any, kind: _VectorType) -> Any:
    integers = _VectorType(types.int64)
    return integers(kind), lambda context, builder, _, values: builder.bitcast(
        *values, context.get_value_type(integers)
    )


bits: Any = _bits
"""A float64 vector as int64."""


@extending.intrinsic
def _fetch_add(typing_context: Any, vector: _VectorType, amount: types.Type) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", *values, "monotonic")

    return types.int64(vector, types.int64), generate


fetch_add: Any = _fetch_add
"""Atomically add to the first entry of an int64 vector. Gives the value before."""


def _item_type(container: types.Type, index: types.Type) -> types.Type | None:
    if not isinstance(container, _VectorType | _TableType):
        return None
    if isinstance(index, types.SliceType):
        return container
    is_row = isinstance(container, _TableType) and isinstance(index, types.Integer)
    return _VectorType(container.dtype) if is_row else container.dtype


def _index_type(index: types.Type) -> types.Type:
    if isinstance(index, types.BaseTuple):
        return types.UniTuple(types.intp, 2)
    return types.intp if isinstance(index, types.Integer) else index


@templates.infer_global(operator.getitem)
class _GetItem(templates.AbstractTemplate):
    def generic(self, arguments: Any, named: Any) -> Any:
        container, index = arguments
        item = _item_type(container, index)
        return None if item is None else item(container, _index_type(index))


@templates.infer_global(operator.setitem)
class _SetItem(templates.AbstractTemplate):
    def generic(self, arguments: Any, named: Any) -> Any:
        container, index, _ = arguments
        item = _item_type(container, index)
        return None if item is None else types.none(container, _index_type(index), item)


def _address(context: Any, builder: Any, signature: Any, container: Any, index: Any) -> Any:
    """Of the first number that the index selects."""
    container_type, index_type, *_ = signature.args
    if isinstance(index_type, types.SliceType):
        index = context.make_helper(builder, index_type, index).start
    if isinstance(container_type, _VectorType):
        return builder.gep(container, [index], inbounds=True)
    first_row, stride = cgutils.unpack_tuple(builder, container, 2)
    row, *column = cgutils.unpack_tuple(builder, index, 2) if isinstance(index_type, types.BaseTuple) else [index]
    address = builder.gep(first_row, [builder.mul(row, stride)], inbounds=True)
    return builder.gep(address, column, inbounds=True) if column else address


@extending.lower_builtin(operator.getitem, _VectorType, types.Any)
@extending.lower_builtin(operator.getitem, _TableType, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    container, index = values
    address = _address(context, builder, signature, container, index)
    if isinstance(signature.return_type, _TableType):
        return builder.insert_value(container, address, 0)
    if isinstance(signature.return_type, _VectorType):
        return address
    return context.unpack_value(builder, signature.return_type, address)


@extending.lower_builtin(operator.setitem, _VectorType, types.Any, types.Any)
@extending.lower_builtin(operator.setitem, _TableType, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    container, index, item = values
    context.pack_value(builder, signature.args[-1], item, _address(context, builder, signature, container, index))
    return context.get_dummy_value()


@extending.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, kind: _RecordType, name: str) -> types.Type | None:  # type: ignore[override]
        return kind.fields.get(name)


def _field(builder: Any, kind: _RecordType, reference: Any, name: str) -> Any:
    return cgutils.gep_inbounds(builder, reference, 0, list(kind.fields).index(name))


@imputils.lower_getattr_generic(_RecordType)
def _get_field(context: Any, builder: Any, kind: _RecordType, reference: Any, name: str) -> Any:
    return builder.load(_field(builder, kind, reference, name))


@imputils.lower_setattr_generic(_RecordType)
def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, given = signature.args
    reference, value = values
    builder.store(context.cast(builder, value, given, kind.fields[name]), _field(builder, kind, reference, name))
