"""Measures of a net: as long-run numbers, and as rewards over time."""

from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
import numpy as np

from hierarchy import ModelError
from hierarchy.base.arrays import Array
from hierarchy.markov.chains.reward import Always, Reward
from submodels.petri.expressions import fold, text
from submodels.petri.parser import Code, Op
from submodels.petri.stack_machine import constant
from submodels.petri.tangible import Tangible

MEANS = "X", "E", "P"
_ZERO = Op("number", 0.0)


def inside(op: Op) -> Code:
    """The per-marking code of E() or P()."""
    return op.value if op.kind == "E" else (*op.value, _ZERO, Op("!=", 2))


def _finite(states: Tangible, code: Code) -> Array:
    values = states.values(code)
    if (bad := ~np.isfinite(values)).any():
        raise ModelError(
            f"The expression {text(code)!r} is {values[bad][0]} in the marking "
            f"{states.marking(int(bad.argmax()))}. Guard it with If[condition, value, 0]."
        )
    return values


def long_run(code: Code, states: Tangible, probability: Array, rates: dict[str, float]) -> float:
    """A measure's value, given the stationary distribution and the transitions' throughputs."""

    def mean(op: Op) -> float:
        return (
            rates[op.value]
            if op.kind == "X"
            else (probability @ _finite(states, inside(op))).item()
        )

    return value_of(code, mean)


def value_of(code: Code, mean: Callable[[Op], float]) -> float:
    """A measure's value, given that of each X(), E() and P()."""
    return constant(tuple(Op("number", float(mean(op))) if op.kind in MEANS else op for op in code))


def is_linear(code: Code) -> bool:
    """Whether it is a sum of constant multiples of X(), E(), P() and functions of the marking."""
    fixed, marking, mean, other = range(4)

    def leaf(op: Op) -> int:
        return {"number": fixed, "tokens": marking}.get(op.kind, mean)

    def apply(kind: str, operands: list[int]) -> int:
        scaled = (kind == "*" and fixed in operands) or (kind == "/" and operands[1] == fixed)
        keeps = max(operands) < mean or kind in ("+", "-", "neg") or scaled
        return max(operands) if keeps else other

    return fold(code, leaf, apply) != other


@attrs.frozen(eq=False, slots=False)
class NetReward:
    """A linear expression as a reward: X() counts firings, and the rest accrues with time."""

    states: Tangible
    transitions: Sequence[str]
    code: Code

    def __call__(self) -> Reward:
        return self._reward

    @cached_property
    def _reward(self) -> Reward:
        accruing: list[Op] = []
        for op in self.code:
            accruing += inside(op) if op.kind in ("E", "P") else [_ZERO if op.kind == "X" else op]
        rate = _finite(self.states, tuple(accruing))
        worth = np.array([self._coefficient(name) for name in self.transitions])
        return Reward(rate, Always(self.states.impulses(worth)) if worth.any() else None)

    def _coefficient(self, transition: str) -> float:
        if Op("X", transition) not in self.code:
            return 0.0

        # Each value is (the coefficient, the code of a part that is constant or None).
        def leaf(op: Op) -> tuple[float, Code | None]:
            return float(op == Op("X", transition)), (op,) if op.kind == "number" else None

        def apply(kind: str, parts: list[tuple[float, Code | None]]) -> tuple[float, Code | None]:
            (a, left), (b, right) = parts[0], parts[-1]
            if all(code for _, code in parts):
                return 0.0, (*(op for _, code in parts for op in code or ()), Op(kind, len(parts)))
            if kind in ("*", "/") and (right or (left and kind == "*")):
                factor = constant(right or left or ())
                return (a + b) * (factor if kind == "*" else 1 / factor), None
            return {"+": a + b, "-": a - b, "neg": -a}.get(kind, 0.0), None

        return fold(self.code, leaf, apply)[0]
