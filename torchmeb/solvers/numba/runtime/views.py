"""Kernels work on bare views of their arguments: pointers for arrays, and references for records.

A Numba array carries its shape, strides and owner through every call and slice, and checks each index for a negative
sign. For tiny sets that costs as much as the arithmetic, and it multiplies the time to compile. So `jit.kernel`
`borrow`s them. The views are indexed as arrays are, without negative indices, a length or a bounds check:

    vector[i]    vector[start:]    table[i]    table[i, j]    table[start:]    record.field = value

This file teaches Numba the three types, through `numba.extending`. Each operation has two halves. *Typing* gives the
type of its result, and *lowering* emits its LLVM instructions with a `builder`.
"""

import collections
import functools
import operator
from typing import Annotated, Any, TypeVar, cast, dataclass_transform

from llvmlite import ir
from numba import extending, types

try:
    from torchmeb.solvers.numba.runtime import internals
except (ImportError, AttributeError):  # this Numba has changed a private interface
    internals = None  # type: ignore[assignment]

Vector = Annotated[Any, float]
Indices = Annotated[Any, int]
Flags = Annotated[Any, bool]
"""Contiguous arrays of one dimension."""
Table = Any
"""A contiguous array of two dimensions."""

Class = TypeVar("Class")
_ITEMS = "the items of vectors and tables"
_TUPLES: Any = types.BaseTuple
_NAMED_TUPLES: Any = types.BaseNamedTuple
_intrinsic: Any = extending.intrinsic  # its annotations describe the typing half, and not the call


@dataclass_transform()
def record(cls: type[Class]) -> type[Class]:
    """A named tuple to Python. Once it is borrowed, a kernel may assign to its fields."""
    fields = list(cls.__annotations__)
    defaults = [getattr(cls, name) for name in fields if hasattr(cls, name)]
    made: Any = collections.namedtuple(cls.__name__, fields, defaults=defaults, module=cls.__module__)  # type: ignore[misc]
    made.__doc__ = cls.__doc__
    made.__annotations__ = cls.__annotations__
    if not internals:
        for name in fields:
            _overload_field(name)
    return cast(Any, made)


def with_fields(instance: Class, **changes: Any) -> Class:
    """In Python: a copy of a record, with these changes."""
    return instance._replace(**changes)  # type: ignore[attr-defined]


# The three types, and what each is in LLVM.


class VectorType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"vector({dtype})")


class TableType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"table({dtype})")


class _RecordType(types.Type):
    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        self.class_name = name
        self.fields = fields
        super().__init__(f"{name}({', '.join(map(str, fields.values()))})")

    @property
    def key(self) -> tuple:
        """What Numba compares types by. Two modules may each have a record of this name."""
        return self.name, *self.fields.items()


def record_name(kind: Any) -> str:
    """The name of the class whose borrowed records have this Numba type."""
    return kind.class_name


@extending.register_model(VectorType)
class _VectorModel(extending.models.PrimitiveModel):
    """A pointer to the first number."""

    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, manager.lookup(kind.dtype).get_data_type().as_pointer())


@extending.register_model(TableType)
class _TableModel(extending.models.StructModel):
    """A pointer to the first number, and the length of a row."""

    def __init__(self, manager: Any, kind: TableType) -> None:
        super().__init__(manager, kind, [("first_row", VectorType(kind.dtype)), ("stride", types.intp)])


@extending.register_model(_RecordType)
class _RecordModel(extending.models.PrimitiveModel):
    """A pointer to a struct on the kernel's stack."""

    def __init__(self, manager: Any, kind: _RecordType) -> None:
        fields = [manager.lookup(field).get_value_type() for field in kind.fields.values()]
        super().__init__(manager, kind, ir.LiteralStructType(fields).as_pointer())


# From arguments to views.


@_intrinsic
def borrow(typing_context: Any, kind: types.Type) -> Any:
    """The views of a tuple of arguments, valid until the kernel returns. That of a record is of a copy."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _view(context, builder, kind, values[0])

    return _view_type(kind)(kind), lower


def _view_type(kind: Any) -> types.Type:
    if isinstance(kind, types.Array):
        assert kind.layout == "C"
        return {1: VectorType, 2: TableType}[kind.ndim](kind.dtype)
    if isinstance(kind, _NAMED_TUPLES):
        fields = {name: _view_type(field) for name, field in zip(kind.fields, kind.types, strict=True)}
        return _RecordType(kind.instance_class.__name__, fields)
    if isinstance(kind, _TUPLES):
        return types.BaseTuple.from_types([_view_type(item) for item in kind])
    return kind


def _view(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    view_type: Any = _view_type(kind)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        if kind.ndim == 1:
            return array.data
        return context.make_tuple(builder, view_type, [array.data, builder.extract_value(array.shape, 1)])
    if not isinstance(kind, _TUPLES):
        return value
    items = [_view(context, builder, item, builder.extract_value(value, i)) for i, item in enumerate(kind)]
    if not isinstance(kind, _NAMED_TUPLES):
        return context.make_tuple(builder, view_type, items)
    with builder.goto_entry_block():  # anywhere else, a loop would grow the stack
        copy = builder.alloca(context.get_value_type(view_type).pointee)
    for name, item in zip(kind.fields, items, strict=True):
        builder.store(item, _field_address(builder, view_type, copy, name))
    return copy


# Indexing vectors and tables.


@extending.type_callable(operator.getitem)
def _type_get_item(typing_context: Any) -> Any:
    def signature(container: types.Type, index: types.Type) -> Any:
        item = _item_type(container, index)
        return None if item is None else item(container, _index_type(index))

    return signature


@extending.type_callable(operator.setitem)
def _type_set_item(typing_context: Any) -> Any:
    def signature(container: types.Type, index: types.Type, value: types.Type) -> Any:
        item = _item_type(container, index)
        return None if item is None else types.none(container, _index_type(index), item)

    return signature


def _item_type(container: types.Type, index: types.Type) -> types.Type | None:
    """None leaves any other container to Numba."""
    if not isinstance(container, VectorType | TableType):
        return None
    if isinstance(index, types.SliceType):
        return container
    is_row = isinstance(container, TableType) and isinstance(index, types.Integer)
    return VectorType(container.dtype) if is_row else container.dtype


def _index_type(index: types.Type) -> types.Type:
    """Numba casts the index to this."""
    if isinstance(index, _TUPLES):
        return types.UniTuple(types.intp, 2)
    return types.intp if isinstance(index, types.Integer) else index


@extending.lower_builtin(operator.getitem, VectorType, types.Any)
@extending.lower_builtin(operator.getitem, TableType, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    container, index = values
    address = _item_address(context, builder, signature, container, index)
    if isinstance(signature.return_type, TableType):
        return builder.insert_value(container, address, 0)
    if isinstance(signature.return_type, VectorType):
        return address
    return context.get_data_as_value(builder, signature.return_type, _tagged(builder.load(address), _ITEMS))


@extending.lower_builtin(operator.setitem, VectorType, types.Any, types.Any)
@extending.lower_builtin(operator.setitem, TableType, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    container, index, item = values
    address = _item_address(context, builder, signature, container, index)
    _tagged(builder.store(context.get_value_as_data(builder, signature.args[-1], item), address), _ITEMS)
    return context.get_dummy_value()


def _item_address(context: Any, builder: Any, signature: Any, container: Any, index: Any) -> Any:
    """Of the first number that the index selects. `gep` is LLVM's addition to a pointer."""
    container_type, index_type, *_ = signature.args
    if isinstance(index_type, types.SliceType):
        index = context.make_helper(builder, index_type, index).start
    if isinstance(container_type, VectorType):
        return builder.gep(container, [index], inbounds=True)
    has_column = isinstance(index_type, _TUPLES)
    first_row = builder.extract_value(container, 0)
    stride = builder.extract_value(container, 1)
    row = builder.extract_value(index, 0) if has_column else index
    address = builder.gep(first_row, [builder.mul(row, stride)], inbounds=True)
    return builder.gep(address, [builder.extract_value(index, 1)], inbounds=True) if has_column else address


# The fields of records.

if internals:
    internals.type_attributes(_RecordType, lambda kind, name: kind.fields.get(name))


@functools.cache
def _overload_field(name: str) -> None:
    """The public way to type a field, which compiles a function for each."""

    @_intrinsic
    def read(typing_context: Any, kind: _RecordType) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _get_field(context, builder, kind, values[0], name)

        return kind.fields[name](kind), lower

    @extending.overload_attribute(_RecordType, name)
    def implementation(kind: _RecordType) -> Any:
        def get(kind: _RecordType) -> Any:
            return read(kind)

        return get if name in kind.fields else None


@extending.lower_getattr_generic(_RecordType)
def _get_field(context: Any, builder: Any, kind: _RecordType, reference: Any, name: str) -> Any:
    return _tagged(builder.load(_field_address(builder, kind, reference, name)), name)


@extending.lower_setattr_generic(_RecordType)
def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, given_type = signature.args
    reference, value = values
    converted = context.cast(builder, value, given_type, kind.fields[name])
    _tagged(builder.store(converted, _field_address(builder, kind, reference, name)), name)


def _field_address(builder: Any, kind: _RecordType, reference: Any, name: str) -> Any:
    int32 = ir.IntType(32)
    return builder.gep(reference, [int32(0), int32(list(kind.fields).index(name))], inbounds=True)


def _tagged(access: Any, region: str) -> Any:
    """Tell LLVM that loads and stores in different regions never overlap. Each field's name is a region.

    Otherwise a loop that writes to a vector must read each record's fields again at every turn, and cannot vectorise.
    """
    module = access.module
    zero = ir.IntType(64)(0)
    kind = module.add_metadata([region, module.add_metadata(["torchmeb"]), zero])
    access.set_metadata("tbaa", module.add_metadata([kind, kind, zero]))
    return access


# Two instructions that Python has no word for.


@_intrinsic
def bits(typing_context: Any, vector: VectorType) -> Any:
    """A float64 vector as int64."""
    integers = VectorType(types.int64)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(integers))

    return integers(vector), lower


@_intrinsic
def fetch_add(typing_context: Any, vector: VectorType, amount: types.Type) -> Any:
    """Atomically add to the first entry of an int64 vector. Gives the value before."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", *values, "monotonic")

    return types.int64(vector, types.int64), lower
