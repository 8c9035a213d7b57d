"""A compiled stack machine that evaluates expressions on markings.

Expressions are data for this one interpreter, so no net needs a compilation of its own.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel, signed
from submodels.petri.parser import Code

# An opcode is an index into this list. The interpreter relies on the order: operands, `If`, unary
# operations, and then binary ones, of which arithmetic and comparisons come first.
_KINDS = ["number", "tokens", "If", "neg", "not", "Abs", "Floor", "Ceil", "Round", "Trunc", "Sqrt"]
_KINDS += ["Exp", "Log", "+", "-", "*", "/", "==", "!=", "<", "<=", ">", ">=", "&&", "||", "Min"]
_KINDS += ["Max", "Pow", "Mod", "Rem"]
(_NUMBER, _TOKENS, _IF, _NEG, _NOT, _ABS, _FLOOR, _CEIL, _ROUND, _TRUNC, _SQRT, _EXP) = range(12)
(_LOG, _ADD, _SUB, _MUL, _DIV, _EQ, _NE, _LT, _LE, _GT, _GE, _AND, _OR) = range(12, 25)
(_MIN, _MAX, _POW, _MOD) = range(25, 29)  # "Rem" needs no name, as it is the case that remains.


class StackPrograms(NamedTuple):
    """The instructions of several expressions, concatenated."""

    starts: Array  # Program k consists of the instructions from starts[k] up to starts[k + 1].
    opcodes: Array
    operands: Array  # the value of a "number", or the index of the place of a "tokens"
    stack: Array  # scratch space, which threads must not share


class ProgramAssembler:
    """A builder of `StackPrograms` for one net. `places` maps names to indices in a marking."""

    def __init__(self, places: Mapping[str, int]) -> None:
        self._places = places
        self._starts = [0]
        self._instructions: list[tuple[int, float]] = []

    def add(self, code: Code) -> int:
        """Append a program for `code`, and return its number."""
        for kind, value in code:
            opcode = _KINDS.index(kind)
            if kind in ("number", "tokens"):
                self._instructions.append(
                    (opcode, value if kind == "number" else self._places[value])
                )
            elif kind == "If":  # Its `value` = 2 n + 1 operands take n ternary instructions.
                self._instructions += [(opcode, 0.0)] * (value // 2)
            elif kind in ("Min", "Max"):  # n arguments take n - 1 binary instructions.
                self._instructions += [(opcode, 0.0)] * (value - 1)
            else:
                self._instructions.append((opcode, 0.0))
        self._starts.append(len(self._instructions))
        return len(self._starts) - 2

    def programs(self) -> StackPrograms:
        """Return the programs that have been added, as arrays for kernels."""
        return StackPrograms(
            np.array(self._starts, np.int32),
            np.array([opcode for opcode, _ in self._instructions], np.int32),
            np.array([operand for _, operand in self._instructions], float),
            np.empty(len(self._instructions) + 1),
        )


def evaluate(code: Code, places: Mapping[str, int], markings: Array) -> Array:
    """Return an expression's value in each row of `markings`."""
    assembler = ProgramAssembler(places)
    assembler.add(code)
    values = np.empty(len(markings))
    _evaluate_rows(assembler.programs(), markings, values)
    return values


def evaluate_constant(code: Code) -> float:
    """Return the value of an expression that contains only numbers and operations."""
    if len(code) == 1:
        return float(code[0].value)
    return float(evaluate(code, places={}, markings=np.zeros((1, 1), np.int32))[0])


@kernel
def _evaluate_rows(programs: StackPrograms, markings: Array, values: Array) -> None:
    for row in range(len(values)):
        values[row] = run_program(programs, signed(0), markings, row)


@kernel
def run_program(programs: StackPrograms, number: int, markings: Array, row: int) -> float:
    """Return the value of program `number` in `markings[row]`. A truth value is 0 or 1."""
    stack, top = programs.stack, -1
    for step in range(programs.starts[number], programs.starts[number + 1]):
        opcode, operand = programs.opcodes[step], programs.operands[step]
        if opcode <= _TOKENS:
            top += 1
            stack[top] = operand if opcode == _NUMBER else markings[row, int(operand)]
        elif opcode == _IF:
            top -= 2
            stack[top] = stack[top + 1] if stack[top] != 0 else stack[top + 2]
        elif opcode < _ADD:
            stack[top] = _unary(opcode, stack[top])
        else:
            top -= 1
            stack[top] = _binary(opcode, stack[top], stack[top + 1])
    return stack[0]


@kernel
def _unary(opcode: int, x: float) -> float:
    if opcode == _NEG:
        return -x
    if opcode == _NOT:
        return 1.0 if x == 0 else 0.0
    if opcode == _ABS:
        return abs(x)
    if opcode in (_FLOOR, _ROUND):
        return np.floor(x + 0.5 if opcode == _ROUND else x)
    if opcode in (_CEIL, _TRUNC):
        return np.ceil(x) if opcode == _CEIL else np.trunc(x)
    if opcode == _SQRT:
        return math.sqrt(x)
    return math.exp(x) if opcode == _EXP else math.log(x)


@kernel
def _binary(opcode: int, x: float, y: float) -> float:
    if opcode <= _DIV:
        return (
            x + y
            if opcode == _ADD
            else x - y
            if opcode == _SUB
            else x * y
            if opcode == _MUL
            else x / y
        )
    if opcode <= _GE:
        if x < y:
            return 1.0 if opcode in (_NE, _LT, _LE) else 0.0
        if x == y:
            return 1.0 if opcode in (_EQ, _LE, _GE) else 0.0
        if x > y:
            return 1.0 if opcode in (_NE, _GT, _GE) else 0.0
        return 1.0 if opcode == _NE else 0.0  # NaN is unordered, as in IEEE 754.
    if opcode == _AND:
        return 1.0 if x != 0 and y != 0 else 0.0
    if opcode == _OR:
        return 1.0 if x != 0 or y != 0 else 0.0
    if opcode <= _MAX:
        return x if (x < y) == (opcode == _MIN) else y
    if opcode == _POW:
        return x**y
    return x - y * (np.floor(x / y) if opcode == _MOD else np.trunc(x / y))
