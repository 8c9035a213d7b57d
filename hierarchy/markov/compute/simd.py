"""SIMD operations on vectors of eight doubles, for kernels that multiply many columns at once.

When LLVM vectorises a loop over columns by itself, it keeps the sums in memory. With these Numba
intrinsics, a row's sums stay in registers. They can be called only from compiled code, and without
their first parameter, which is Numba's typing context. An index counts from the start of a
C-contiguous array, whatever its shape.

Each intrinsic returns its type signature, and a function that emits its LLVM instructions. Its
docstring describes the compiled operation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from hierarchy.base.arrays import Array
from hierarchy.base.numba_internals import declare_llvm_function

WIDTH = 8  # the number of doubles, or lanes, in a vector
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
# This is Numba's type for a vector. Pickle must be able to find the class by its name, or else a
# kernel that is loaded from disk would bring its own copy of it.
Lanes: Any = type("Lanes", (types.Type,), {"__module__": __name__})
_LANES = Lanes("lanes")
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def aligned_zeros(rows: int, columns: int) -> Array:
    """Return complex zeros whose rows start on cache lines, so that no load spans two lines.

    The array has at least this many `columns`, rounded up to a whole number of vectors.
    """
    # A complex number is two doubles of 8 bytes, and a vector of doubles is one cache line.
    width = -(-2 * columns // WIDTH) * WIDTH
    buffer = np.zeros(rows * width + WIDTH)
    first = -buffer.ctypes.data // 8 % WIDTH  # the first entry that begins a cache line
    return buffer[first : first + rows * width].reshape(rows, width).view(complex)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of array[index], where these are the intrinsic's first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())


def _broadcast(builder: Any, scalar: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


def _multiply_add(builder: Any, left: Any, right: Any, total: Any) -> Any:
    function_type = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = declare_llvm_function(builder.module, function_type, f"llvm.fmuladd.v{WIDTH}f64")
    return builder.call(function, [left, right, total])


@_intrinsic
def zeros(typing: Any) -> Any:
    """Return a vector of zeros."""
    return _LANES(), lambda *_: ir.Constant(_VECTOR, [0.0] * WIDTH)


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the eight entries of `array` from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, index), generate


@_intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Overwrite the eight entries of `array` from `index` on with the vector `value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


@_intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to fetch array[index] into the processor's cache. The array may be of any type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), ir.IntType(8).as_pointer()
        )
        flags = [ir.IntType(32)(flag) for flag in (0, 3, 1)]  # a read, high locality, data cache
        function_type = ir.FunctionType(ir.VoidType(), [x.type for x in (address, *flags)])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], function_type)
        builder.call(function, [address, *flags])
        return context.get_dummy_value()

    return types.none(array, index), generate


@_intrinsic
def add_scaled(typing: Any, total: Any, factor: Any, value: Any) -> Any:
    """Return total + factor * value, for a scalar factor."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _multiply_add(builder, _broadcast(builder, arguments[1]), arguments[2], arguments[0])

    return _LANES(total, types.float64, value), generate


@_intrinsic
def broadcast(typing: Any, value: Any) -> Any:
    """Return a vector of eight copies of a scalar."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[0])

    return _LANES(types.float64), generate


@_intrinsic
def add_product(typing: Any, total: Any, left: Any, right: Any) -> Any:
    """Return total + left * right, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _multiply_add(builder, arguments[1], arguments[2], arguments[0])

    return _LANES(total, left, right), generate


@_intrinsic
def swap_parts(typing: Any, value: Any) -> Any:
    """Return a vector of four complex numbers with their real and imaginary parts exchanged."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [k ^ 1 for k in range(WIDTH)])
        return builder.shuffle_vector(arguments[0], arguments[0], lanes)

    return _LANES(value), generate


@_intrinsic
def negate(typing: Any, value: Any) -> Any:
    """Return -value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fneg(arguments[0])

    return _LANES(value), generate


@_intrinsic
def divide(typing: Any, numerator: Any, denominator: Any) -> Any:
    """Return numerator / denominator, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(*arguments)

    return _LANES(numerator, denominator), generate
