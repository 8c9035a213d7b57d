"""Evaluation of a net's measures, as long-run values and as rate and impulse rewards on its CTMC.

A measure is a function of long-run means: the throughputs X(), the expectations E() and the
probabilities P(). `Code` is an expression in postfix form, as a tuple of `Op`. The value of an `Op`
is the number of operands of an operation, the transition of an X(), or the code in an E() or a P().
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
import numpy as np

from hierarchy import ModelError
from hierarchy.base.arrays import Array
from hierarchy.markov.chains.reward import ConstantImpulses, Reward
from submodels.petri.expressions import fold, format_code
from submodels.petri.parser import Code, Op
from submodels.petri.stack_machine import evaluate_constant
from submodels.petri.tangible import TangibleChain

MEAN_KINDS = "X", "E", "P"
_ZERO = Op("number", 0.0)
# A subexpression's coefficient of one X(), and its code if it is a constant, or else None.
_LinearTerm = tuple[float, Code | None]


def reward_rate_code(op: Op) -> Code:
    """Return the code of the function of the marking whose mean is this E() or P()."""
    # P(c) is the mean of the indicator c != 0.
    return op.value if op.kind == "E" else (*op.value, _ZERO, Op("!=", 2))


def _finite_values(states: TangibleChain, code: Code) -> Array:
    """Return an expression's value in each tangible marking, all of which must be finite."""
    values = states.values(code)
    if (is_bad := ~np.isfinite(values)).any():
        raise ModelError(
            f"The expression {format_code(code)!r} is {values[is_bad][0]} in the marking "
            f"{states.marking(int(is_bad.argmax()))}. Guard it with If[condition, value, 0]."
        )
    return values


def long_run_value(
    code: Code, states: TangibleChain, probability: Array, throughputs: dict[str, float]
) -> float:
    """Return a measure's value from the stationary distribution and the throughputs by name."""

    def mean(op: Op) -> float:
        if op.kind == "X":
            return throughputs[op.value]
        return (probability @ _finite_values(states, reward_rate_code(op))).item()

    return evaluate_measure(code, mean)


def evaluate_measure(code: Code, mean: Callable[[Op], float]) -> float:
    """Return a measure's value, where `mean` gives the value of each X(), E() and P()."""
    numeric = (Op("number", float(mean(op))) if op.kind in MEAN_KINDS else op for op in code)
    return evaluate_constant(tuple(numeric))


def is_linear(code: Code) -> bool:
    """Return whether `code` adds constant multiples of X(), E(), P() and functions of a marking."""
    constant, of_marking, linear, nonlinear = range(4)  # the classes, by rising generality

    def classify_operand(op: Op) -> int:
        return {"number": constant, "tokens": of_marking}.get(op.kind, linear)

    def classify_operation(kind: str, operands: list[int]) -> int:
        is_scaling = (kind == "*" and constant in operands) or (
            kind == "/" and operands[1] == constant
        )
        keeps_class = max(operands) < linear or kind in ("+", "-", "neg") or is_scaling
        return max(operands) if keeps_class else nonlinear

    return fold(code, classify_operand, classify_operation) != nonlinear


@attrs.frozen(eq=False, slots=False)
class NetReward:
    """A linear expression as a reward, which is computed when this object is first called.

    Each X() becomes an impulse reward on the firings of its transition, and the rest a rate reward.
    """

    states: TangibleChain
    transitions: Sequence[str]  # the names of all the net's transitions, in order
    code: Code

    def __call__(self) -> Reward:
        return self._reward

    @cached_property
    def _reward(self) -> Reward:
        rate_code: list[Op] = []
        for op in self.code:
            if op.kind in ("E", "P"):
                rate_code += reward_rate_code(op)
            else:
                rate_code.append(_ZERO if op.kind == "X" else op)
        rate = _finite_values(self.states, tuple(rate_code))
        per_firing = np.array([self._coefficient(name) for name in self.transitions])
        return Reward(
            rate, ConstantImpulses(self.states.impulses(per_firing)) if per_firing.any() else None
        )

    def _coefficient(self, transition: str) -> float:
        """Return the coefficient of X(transition) in the expression."""
        throughput = Op("X", transition)
        if throughput not in self.code:
            return 0.0

        def operand_term(op: Op) -> _LinearTerm:
            return float(op == throughput), (op,) if op.kind == "number" else None

        coefficient, _ = fold(self.code, operand_term, _combine_terms)
        return coefficient


def _combine_terms(kind: str, operands: list[_LinearTerm]) -> _LinearTerm:
    """Apply one operation of a linear expression to the terms of its operands."""
    (left, left_constant), (right, right_constant) = operands[0], operands[-1]
    if all(code for _, code in operands):  # An operation on constants gives a constant.
        return 0.0, (*(op for _, code in operands for op in code or ()), Op(kind, len(operands)))
    if kind in ("*", "/") and (right_constant or (left_constant and kind == "*")):
        factor = evaluate_constant(right_constant or left_constant or ())
        # The constant operand's coefficient is 0, so the sum is the other operand's.
        return (left + right) * (factor if kind == "*" else 1 / factor), None
    # In a linear expression, the operands of any other operation contain no X().
    return {"+": left + right, "-": left - right, "neg": -left}.get(kind, 0.0), None
