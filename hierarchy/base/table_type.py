# mypy: allow-untyped-decorators
"""A compact Numba type for one-dimensional arrays, which the simulator's kernels use.

Numba describes an array by seven machine words, and copies all of them in every call. The simulator
passes dozens of arrays at once, so it describes each by two words: its address and its length. Such
a table supports `len` and indexing by an integer. The array must be contiguous, and an index must
not be negative. Neither is checked, which saves a test in every access.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from hierarchy.base.records import Table


class TableType(types.Type):  # type: ignore[misc]
    """The Numba type of a `Table` whose items have the Numba type `item`."""

    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Table({item})")

    @property
    def mangling_args(self) -> tuple[str, list[Any]]:
        """Name the type briefly in the symbols of the machine code."""
        return "Table", [self.item]


@extending.register_model(TableType)
class _TableLayout(extending.models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, table: TableType) -> None:
        members = [("data", types.CPointer(table.item)), ("length", types.intp)]
        super().__init__(manager, table, members)


def _make_table(context: Any, builder: Any, kind: TableType, data: Any, length: Any) -> Any:
    layout = context.get_value_type(kind)
    table = builder.insert_value(layout(ir.Undefined), builder.bitcast(data, layout.elements[0]), 0)
    return builder.insert_value(table, length, 1)


@extending.unbox(TableType)
def _from_array(kind: TableType, array: Any, call: Any) -> Any:
    """Read the address and the length from NumPy's `PyArrayObject`, whose layout is stable."""
    builder, length = call.builder, call.context.get_value_type(types.intp)
    header = ir.ArrayType(ir.IntType(8), object.__basicsize__)
    # The object header is followed by `data`, the number of dimensions, and `dimensions`.
    members = [header, ir.IntType(8).as_pointer(), ir.IntType(32), length.as_pointer()]
    fields = builder.load(builder.bitcast(array, ir.LiteralStructType(members).as_pointer()))
    data, dimensions = (builder.extract_value(fields, member) for member in (1, 3))
    return extending.NativeValue(
        _make_table(call.context, builder, kind, data, builder.load(dimensions))
    )


def _address_of_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.extract_value(arguments[0], 0), [index], inbounds=True)


@extending.type_callable(operator.getitem)
def _type_of_item(context: Any) -> Any:
    return lambda table, index: table.item if isinstance(table, TableType) else None


@extending.lower_builtin(operator.getitem, TableType, types.Integer)
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _address_of_item(context, builder, signature, arguments)
    return context.unpack_value(builder, signature.return_type, address)


@extending.type_callable(operator.setitem)
def _type_of_assignment(context: Any) -> Any:
    return lambda table, index, value: types.none if isinstance(table, TableType) else None


@extending.lower_builtin(operator.setitem, TableType, types.Integer, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    item = signature.args[0].item
    value = context.cast(builder, arguments[2], signature.args[2], item)
    address = _address_of_item(context, builder, signature, arguments)
    context.pack_value(builder, item, value, address)
    return context.get_dummy_value()


@extending.type_callable(len)
def _type_of_length(context: Any) -> Any:
    return lambda table: types.intp if isinstance(table, TableType) else None


@extending.lower_builtin(len, TableType)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


def _memory_of(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any]:
    """Return the address of a table or of a record, and its size in bytes."""
    if isinstance(kind, types.Record):
        return value, context.get_constant(types.intp, kind.size)
    item_size = context.get_abi_sizeof(context.get_data_type(kind.item))
    data, length = (builder.extract_value(value, member) for member in (0, 1))
    return data, builder.mul(length, length.type(item_size))


def clear(memory: object) -> None:
    """Set every field of a record, or of all the records in a table, to 0."""
    if isinstance(memory, np.void):
        for field in memory.dtype.names or ():
            memory[field] = 0
    else:
        np.asarray(memory)[:] = 0


@extending.type_callable(clear)
def _type_of_clear(context: Any) -> Any:
    return lambda memory: types.none


@extending.lower_builtin(clear, types.Any)
def _clear(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, size = _memory_of(context, builder, signature.args[0], arguments[0])
    byte = ir.IntType(8)
    address = builder.bitcast(address, byte.as_pointer())
    memset = builder.module.declare_intrinsic("llvm.memset", [address.type, size.type])
    not_volatile = ir.IntType(1)(0)
    builder.call(memset, [address, byte(0), size, not_volatile])
    return context.get_dummy_value()


def as_floats(table: Table[Any]) -> Table[float]:
    """Return a flat view of a table whose records have only floats as fields."""
    return np.asarray(table).view(float)


@extending.type_callable(as_floats)
def _type_of_floats(context: Any) -> Any:
    return lambda table: TableType(types.float64)


@extending.lower_builtin(as_floats, TableType)
def _as_floats(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, size = _memory_of(context, builder, signature.args[0], arguments[0])
    length = builder.udiv(size, size.type(np.dtype(float).itemsize))
    return _make_table(context, builder, signature.return_type, address, length)
