"""Branch hints, which tell the compiler which way a test in a kernel usually goes.

Without them, LLVM takes both ways for equally frequent and any inner loop for hot. It then gives
the registers of the simulator's main loop to features that most events do not use. A hint never
changes a result.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types


def likely(condition: object) -> bool:
    """Return whether a condition is true, which it is for most events in most models."""
    return bool(condition)


def unlikely(condition: object) -> bool:
    """Return whether a condition is true, which it is for few events or in few models."""
    return bool(condition)


def _expect(usual: bool, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Generate the truth of the one argument, and declare its usual value to LLVM."""
    truth = context.is_true(builder, signature.args[0], arguments[0])
    kind = ir.FunctionType(truth.type, [truth.type, truth.type])
    expect = builder.module.declare_intrinsic("llvm.expect", [truth.type], kind)
    return builder.call(expect, [truth, truth.type(int(usual))])


for _hint, _usual in ((likely, True), (unlikely, False)):
    extending.type_callable(_hint)(lambda context: lambda condition: types.boolean)
    extending.lower_builtin(_hint, types.Any)(partial(_expect, _usual))
