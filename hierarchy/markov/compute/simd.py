"""Eight doubles in vector registers, for kernels that carry many columns through one matrix.

LLVM vectorises a loop over columns only through memory. With these few operations a row's sum
stays in registers. They exist in compiled code alone; indices count from the start of a
C-contiguous array, whatever its shape.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from hierarchy.base.arrays import Array
from hierarchy.base.numba_internals import declare_llvm_function

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
# Under its own name, or else a kernel that is loaded from disk would bring a copy of the class.
Lanes: Any = type("Lanes", (types.Type,), {"__module__": __name__})
_LANES = Lanes("lanes")
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
_operation: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def aligned(rows: int, columns: int) -> Array:
    """Complex zeros, with more columns if need be, so that no load spans two lines of the cache."""
    width = -(-2 * columns // WIDTH) * WIDTH
    spare = np.zeros(rows * width + WIDTH)
    first = -spare.ctypes.data // 8 % WIDTH
    return spare[first : first + rows * width].reshape(rows, width).view(complex)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())


def _spread(builder: Any, scalar: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


def _fused(builder: Any, left: Any, right: Any, total: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fused = declare_llvm_function(builder.module, kind, f"llvm.fmuladd.v{WIDTH}f64")
    return builder.call(fused, [left, right, total])


@_operation
def zeros(typing: Any) -> Any:
    """`zeros()`: eight zeros."""
    return _LANES(), lambda *_: ir.Constant(_VECTOR, [0.0] * WIDTH)


@_operation
def load(typing: Any, array: Any, index: Any) -> Any:
    """`load(array, index)`: the eight entries from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, index), generate


@_operation
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """`store(array, index, value)`: overwrite the eight entries from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


@_operation
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """`prefetch(array, index)`: start to bring an entry of any type into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), ir.IntType(8).as_pointer()
        )
        flags = [ir.IntType(32)(flag) for flag in (0, 3, 1)]  # to read, and keep, data
        kind = ir.FunctionType(ir.VoidType(), [x.type for x in (address, *flags)])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, *flags])
        return context.get_dummy_value()

    return types.none(array, index), generate


@_operation
def add_scaled(typing: Any, total: Any, factor: Any, value: Any) -> Any:
    """`add_scaled(total, factor, value)`: total + factor * value, for a scalar factor."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fused(builder, _spread(builder, arguments[1]), arguments[2], arguments[0])

    return _LANES(total, types.float64, value), generate


@_operation
def spread(typing: Any, value: Any) -> Any:
    """`spread(value)`: eight copies of a scalar."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0])

    return _LANES(types.float64), generate


@_operation
def add_product(typing: Any, total: Any, left: Any, right: Any) -> Any:
    """`add_product(total, left, right)`: total + left * right, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fused(builder, arguments[1], arguments[2], arguments[0])

    return _LANES(total, left, right), generate


@_operation
def swapped(typing: Any, value: Any) -> Any:
    """`swapped(value)`: of four complex numbers, each with its two parts exchanged."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [k ^ 1 for k in range(WIDTH)])
        return builder.shuffle_vector(arguments[0], arguments[0], lanes)

    return _LANES(value), generate


@_operation
def negated(typing: Any, value: Any) -> Any:
    """`negated(value)`: -value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fneg(arguments[0])

    return _LANES(value), generate


@_operation
def divided(typing: Any, above: Any, below: Any) -> Any:
    """`divided(above, below)`: above / below, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(*arguments)

    return _LANES(above, below), generate
