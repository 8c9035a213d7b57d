"""A compiled stack machine that evaluates expressions on markings, so no net compiles anything."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel, signed
from submodels.petri.parser import Code

_KINDS = ["number", "tokens", "If", "neg", "not", "Abs", "Floor", "Ceil", "Round", "Trunc", "Sqrt"]
_KINDS += ["Exp", "Log", "+", "-", "*", "/", "==", "!=", "<", "<=", ">", ">=", "&&", "||", "Min"]
_KINDS += ["Max", "Pow", "Mod", "Rem"]
(_NUMBER, _TOKENS, _IF, _NEG, _NOT, _ABS, _FLOOR, _CEIL, _ROUND, _TRUNC, _SQRT, _EXP) = range(12)
(_LOG, _ADD, _SUB, _MUL, _DIV, _EQ, _NE, _LT, _LE, _GT, _GE, _AND, _OR) = range(12, 25)
(_MIN, _MAX, _POW, _MOD) = range(25, 29)


class Programs(NamedTuple):
    """Several expressions, end to end."""

    starts: Array
    kinds: Array
    values: Array
    stack: Array


class Assembler:
    """Collects expressions over the places of one net."""

    def __init__(self, places: Mapping[str, int]) -> None:
        self._places = places
        self._starts = [0]
        self._steps: list[tuple[int, float]] = []

    def add(self, code: Code) -> int:
        """The number by which kernels call this code."""
        for kind, value in code:
            if kind in ("number", "tokens"):
                operand = value if kind == "number" else self._places[value]
                self._steps.append((_KINDS.index(kind), operand))
            else:
                repeats = value // 2 if kind == "If" else value - 1 if kind in ("Min", "Max") else 1
                self._steps += [(_KINDS.index(kind), 0.0)] * repeats
        self._starts.append(len(self._steps))
        return len(self._starts) - 2

    def programs(self) -> Programs:
        """The arrays for kernels."""
        return Programs(
            np.array(self._starts, np.int32),
            np.array([kind for kind, _ in self._steps], np.int32),
            np.array([value for _, value in self._steps], float),
            np.empty(len(self._steps) + 1),
        )


def evaluate(code: Code, places: Mapping[str, int], markings: Array) -> Array:
    """An expression's value in each row of `markings`."""
    assembler = Assembler(places)
    assembler.add(code)
    values = np.empty(len(markings))
    _evaluate(assembler.programs(), markings, values)
    return values


def constant(code: Code) -> float:
    """The value of an expression that mentions nothing."""
    if len(code) == 1:
        return float(code[0].value)
    return float(evaluate(code, {}, np.zeros((1, 1), np.int32))[0])


@kernel
def _evaluate(programs: Programs, markings: Array, values: Array) -> None:
    for row in range(len(values)):
        values[row] = run(programs, signed(0), markings, row)


@kernel
def run(programs: Programs, number: int, markings: Array, row: int) -> float:
    """The value of one expression in one marking. A truth value is 0 or 1."""
    stack, top = programs.stack, -1
    for step in range(programs.starts[number], programs.starts[number + 1]):
        kind, value = programs.kinds[step], programs.values[step]
        if kind <= _TOKENS:
            top += 1
            stack[top] = value if kind == _NUMBER else markings[row, int(value)]
        elif kind == _IF:
            top -= 2
            stack[top] = stack[top + 1] if stack[top] != 0 else stack[top + 2]
        elif kind < _ADD:
            stack[top] = _unary(kind, stack[top])
        else:
            top -= 1
            stack[top] = _binary(kind, stack[top], stack[top + 1])
    return stack[0]


@kernel
def _unary(kind: int, x: float) -> float:
    if kind == _NEG:
        return -x
    if kind == _NOT:
        return 1.0 if x == 0 else 0.0
    if kind == _ABS:
        return abs(x)
    if kind in (_FLOOR, _ROUND):
        return np.floor(x + 0.5 if kind == _ROUND else x)
    if kind in (_CEIL, _TRUNC):
        return np.ceil(x) if kind == _CEIL else np.trunc(x)
    if kind == _SQRT:
        return math.sqrt(x)
    return math.exp(x) if kind == _EXP else math.log(x)


@kernel
def _binary(kind: int, x: float, y: float) -> float:
    if kind <= _DIV:
        return (
            x + y if kind == _ADD else x - y if kind == _SUB else x * y if kind == _MUL else x / y
        )
    if kind <= _GE:
        below, equal = kind in (_NE, _LT, _LE), kind in (_EQ, _LE, _GE)
        return 1.0 if (below if x < y else equal if x == y else kind in (_NE, _GT, _GE)) else 0.0
    if kind == _AND:
        return 1.0 if x != 0 and y != 0 else 0.0
    if kind == _OR:
        return 1.0 if x != 0 or y != 0 else 0.0
    if kind <= _MAX:
        return x if (x < y) == (kind == _MIN) else y
    if kind == _POW:
        return x**y
    return x - y * (np.floor(x / y) if kind == _MOD else np.trunc(x / y))
