"""Predicting where a user's function of time may jump, by operator overloading.

No affordable grid of samples is sure to hit a piece of three minutes in each year. But a function
such as `lambda t: 1e3 if t % 8760 < 0.05 else 0` reveals that piece by what it does with its
argument. It is therefore called with a float that also carries its slope with respect to time. Each
comparison, remainder or rounding of such a float is a *decision*, and notes when its outcome will
next change. These are the zero-crossing functions of hybrid simulation. The function is then called
just after the earliest of those times, and so on up to the horizon.

Only values that are linear in time are followed. Any other operation, such as `math.sin` or
`float`, gives an ordinary number, whose decisions go unseen. The result only tells `jump_scan`
where to sample, so a wrong prediction does no harm.
"""

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from hierarchy.base.arrays import Array

# Each call is made this far after a decision changes, relative to the time, to be clear of
# rounding. The first call is made at this share of the horizon.
_STEP_PAST = 1e-12
_NUMBERS = (int, float, np.integer, np.floating)


class _Trace:
    """One call of the function. No decision in it changes before `wait` more time has passed."""

    def __init__(self) -> None:
        self.wait = math.inf

    def note_crossing(self, value: Any, slope: Any) -> None:
        """Note when a linear function of time reaches 0, or the first of an array of them does."""
        if isinstance(value, np.ndarray):
            waits = -value / slope
            self.wait = float(waits[waits >= 0].min(initial=self.wait))
        elif slope and 0 <= (wait := -value / slope) < self.wait:
            self.wait = float(wait)

    def note_multiple(self, value: Any, slope: Any, step: Any) -> None:
        """Note when a linear function of time next reaches a multiple of `step`."""
        remainder = value % abs(step)
        self.note_crossing(remainder, slope)
        self.note_crossing(remainder - abs(step), slope)


class _Traced(float):
    """A float that changes with time at the rate `slope`, and reports decisions to `owner`."""

    __slots__ = ("owner", "slope")
    slope: float
    owner: _Trace

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _call_ufunc(self.owner, ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        # These two functions compare the time with each entry of a table.
        if function is np.interp and args[0] is self and len(args) > 1:
            self.owner.note_crossing(float(self) - np.asarray(args[1]), self.slope)
        elif function is np.searchsorted and len(args) > 1 and args[1] is self:
            self.owner.note_crossing(float(self) - np.asarray(args[0]), self.slope)
        return function._implementation(*args, **options)


class _TracedArray(np.ndarray):
    """An array of values that all change at the same `slope`, such as `t - starts`.

    A slice or a copy of it has the slope 0, and so is no longer followed.
    """

    slope: float = 0.0
    owner: _Trace = _Trace()

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _call_ufunc(self.owner, ufunc, method, inputs, options)


def _traced(value: Any, slope: float, trace: _Trace) -> Any:
    """Return a number or an array with its slope attached, or as it is if it is constant."""
    if not slope:
        return value
    result = value.view(_TracedArray) if isinstance(value, np.ndarray) else _Traced(value)
    result.slope, result.owner = slope, trace
    return result


def _split(operand: Any) -> tuple[Any, float]:
    """Return the plain value of an operand, and its slope."""
    if isinstance(operand, _Traced):
        return float(operand), operand.slope
    if isinstance(operand, _TracedArray):
        return operand.view(np.ndarray), operand.slope
    return operand, 0.0


def _binary(name: str, function: Any, left: Any, right: Any, trace: _Trace) -> Any:
    """Return `function(left, right)` for the operator of this name, noting any decision."""
    (a, a_slope), (b, b_slope) = _split(left), _split(right)
    result, slope = function(a, b), 0.0
    if name in ("add", "sub"):
        slope = a_slope + b_slope if name == "add" else a_slope - b_slope
    elif name in ("lt", "le", "gt", "ge"):
        if a_slope != b_slope:
            trace.note_crossing(a - b, a_slope - b_slope)
    elif name == "mul" and not a_slope and isinstance(a, _NUMBERS):
        slope = float(a) * b_slope
    elif b_slope:  # The result is not linear in time.
        pass
    elif name in ("mul", "truediv") and isinstance(b, _NUMBERS):
        slope = function(a_slope, b)
    elif name in ("mod", "floordiv") and a_slope:
        trace.note_multiple(a, a_slope, b)
        slope = a_slope if name == "mod" else 0.0
    return _traced(result, slope, trace)


def _unary(name: str, function: Any, operand: Any, trace: _Trace) -> Any:
    """Return `function(operand)` for the operator of this name, noting any decision."""
    value, slope = _split(operand)
    if name == "neg":
        return _traced(-value, -slope, trace)
    if name == "abs":
        trace.note_crossing(value, slope)
        is_number = isinstance(value, float)
        return _traced(abs(value), slope * math.copysign(1, value) if is_number else 0.0, trace)
    trace.note_multiple(value, slope, 1)  # The other operators round to a whole number.
    return function(value)


# Each operator that is followed has its name in Python and its equivalents in NumPy.
_BINARY: dict[str, list[Any]] = {
    "add": [np.add],
    "sub": [np.subtract],
    "mul": [np.multiply],
    "truediv": [np.divide],
    "mod": [np.mod, np.fmod],
    "floordiv": [np.floor_divide],
    "lt": [np.less],
    "le": [np.less_equal],
    "gt": [np.greater],
    "ge": [np.greater_equal],
}
_UNARY = {"neg": np.negative, "abs": np.absolute, "floor": np.floor, "ceil": np.ceil}
_UFUNC_NAMES: dict[Any, str] = {ufunc: name for name in _BINARY for ufunc in _BINARY[name]}
_UFUNC_NAMES |= {ufunc: name for name, ufunc in _UNARY.items()}


def _call_ufunc(trace: _Trace, ufunc: Any, method: str, inputs: Any, options: Any) -> Any:
    """Return the result of a NumPy ufunc, which is followed if it equals a followed operator."""
    if ufunc in _UFUNC_NAMES and method == "__call__" and not options:
        trace = next((each.owner for each in inputs if _split(each)[1]), trace)
        if len(inputs) == 1:
            return _unary(_UFUNC_NAMES[ufunc], ufunc, inputs[0], trace)
        return _binary(_UFUNC_NAMES[ufunc], ufunc, inputs[0], inputs[1], trace)
    if "out" in options:
        options["out"] = tuple(_split(each)[0] for each in options["out"])
    return getattr(ufunc, method)(*(_split(each)[0] for each in inputs), **options)


def _binary_method(name: str, *, reflected: bool) -> Callable[[_Traced, Any], Any]:
    function = getattr(operator, name)

    def method(self: _Traced, other: Any) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented  # An array then calls `__array_ufunc__`.
        left, right = (other, self) if reflected else (self, other)
        return _binary(name, function, left, right, self.owner)

    return method


def _unary_method(name: str, function: Any) -> Callable[[_Traced], Any]:
    return lambda self: _unary(name, function, self, self.owner)


def _round(self: _Traced, digits: int | None = None) -> Any:
    step = 10.0 ** -(digits or 0)
    self.owner.note_multiple(float(self) + step / 2, self.slope, step)
    return round(float(self), digits)


def _overload_operators() -> None:
    """Give `_Traced` a method for each operator that is followed."""
    methods: dict[str, Any] = {"round": _round, "divmod": lambda a, b: (a // b, a % b)}
    for name in _BINARY:
        methods[name] = _binary_method(name, reflected=False)
        if hasattr(float, f"__r{name}__"):  # A comparison has no reflected method of its own.
            methods[f"r{name}"] = _binary_method(name, reflected=True)
    for function in (operator.neg, abs, int, math.floor, math.ceil, math.trunc):
        methods[function.__name__] = _unary_method(function.__name__, function)
    for name, method in methods.items():
        setattr(_Traced, f"__{name}__", method)


_overload_operators()


def decision_times(
    function: Callable[[float], object], start: float, horizon: float, most_calls: int
) -> Array:
    """Return `start`, and then the times at which a decision of `function` changes.

    The last time is the horizon, unless `most_calls` did not reach it.
    """
    times = [start]
    with np.errstate(all="ignore"):
        while len(times) <= most_calls and times[-1] < horizon:
            time, trace = (times[-1] or _STEP_PAST * horizon) * (1 + _STEP_PAST), _Trace()
            if time < horizon:
                # If the function raises, the decisions that it made first still count. The error is
                # left for the scan's own samples to report.
                with suppress(Exception):
                    function(_traced(time, 1.0, trace))
            times.append(min(time + trace.wait, horizon))
    return np.array(times)
