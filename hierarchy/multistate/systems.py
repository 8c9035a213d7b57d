"""Systems of independent elements: `parallel`, `series` and `combine`."""

import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import attrs
import numpy as np

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.multistate.lz_transform import REMEDY, Terms, merged
from hierarchy.multistate.multi_state import MultiState


@attrs.frozen
class _Fold(MultiState):
    """Parts joined two at a time, with like terms merged after each."""

    kind: str
    parts: tuple[MultiState, ...]

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(map(_brief, self.parts))})"

    def _terms(self, made: dict[Hashable, Terms]) -> Terms:
        first, *others = (part._terms(made) for part in self.parts)
        for other in others:
            if (key := (self.kind, first, other)) not in made:
                made[key] = self._joined(first, other)
            first = made[key]
        return first

    def _joined(self, first: Terms, second: Terms) -> Terms:
        a, b = first.levels, second.levels
        if a.shape[1] != b.shape[1] and (
            self.kind == "parallel" or min(a.shape[1], b.shape[1]) > 1
        ):
            raise ModelError(
                f"{self.kind}: one part has {a.shape[1]} products and another {b.shape[1]}. "
                "Give them the same, or say how they join with combine()."
            )
        limits.check("memory", 64 * len(a) * b.size, "The combination", REMEDY)
        values = (np.add if self.kind == "parallel" else np.minimum)(a[:, None], b)
        levels, index = merged(values.reshape(len(a) * len(b), -1))
        return Terms(levels, index.reshape(len(a), len(b)), (first, second))


@attrs.frozen
class _Combination(MultiState):
    function: Callable[..., Any]
    parts: tuple[MultiState, ...]

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "function")
        return f"combine({name}, {', '.join(map(_brief, self.parts))})"

    def _terms(self, made: dict[Hashable, Terms]) -> Terms:
        parts = tuple(part._terms(made) for part in self.parts)
        if (key := (id(self.function), parts)) not in made:
            shape = [len(part.levels) for part in parts]
            remedy = "Join some parts with parallel() or series() first, so that like terms merge."
            limits.check("configurations", min(math.prod(shape), 10**300), "combine", remedy)
            choices = [
                x[:, 0].tolist() if x.shape[1] == 1 else x for x in (p.levels for p in parts)
            ]
            values = [self._value(levels) for levels in itertools.product(*choices)]
            if len({value.shape for value in values}) > 1:
                raise ModelError("combine: the function must always give as many numbers.")
            levels, index = merged(np.array(values))
            made[key] = Terms(levels, index.reshape(shape), parts)
        return made[key]

    def _value(self, levels: tuple[Any, ...]) -> Array:
        try:
            value = self.function(*(x if isinstance(x, float) else x.copy() for x in levels))
            return checks.array("it", "the result", value).ravel()
        except Exception as error:
            raise ModelError(
                f"combine: the function fails at the levels {levels}: {error}"
            ) from error


def _brief(part: MultiState) -> str:
    return repr(getattr(part, "name", part))


def _parts(owner: str, parts: tuple[Any, ...]) -> tuple[MultiState, ...]:
    for part in parts or (None,):
        if not isinstance(part, MultiState):
            raise ModelError(
                f"{owner} takes elements or systems of them as separate arguments, got {part!r}. "
                f"Write {owner}(*parts) for a list."
            )
    return parts


def parallel(*parts: MultiState) -> MultiState:
    """Independent parts whose performances add.

    Parameters
    ----------
    *parts : MultiState
        Elements or systems, with the same number of products. A part given twice is two
        independent copies.

    Returns
    -------
    MultiState
        The system, to `evaluate` or to use as a part of another.

    Examples
    --------
    >>> import hierarchy as hy
    >>> mill = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])  # up 80% of the time
    >>> round(hy.parallel(mill, mill, mill).evaluate(100).expected_rate.item(), 3)
    24.0
    """
    return _Fold("parallel", _parts("parallel", parts))


def series(*parts: MultiState) -> MultiState:
    """Independent parts of which the least performance counts, product by product.

    Parameters
    ----------
    *parts : MultiState
        Elements or systems. One whose performance is a single number caps each product. A part
        given twice is two independent copies.

    Returns
    -------
    MultiState
        The system, to `evaluate` or to use as a part of another.

    Examples
    --------
    >>> import hierarchy as hy
    >>> mill = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])  # up 80% of the time
    >>> round(hy.series(mill, mill).evaluate(100).expected_rate.item(), 3)
    6.4
    """
    return _Fold("series", _parts("series", parts))


def combine(function: Callable[..., Any], *parts: MultiState) -> MultiState:
    """Independent parts whose performance is `function` of theirs.

    Parameters
    ----------
    function : callable
        Takes one level for each part: a number, or an array by product. It returns a number, or
        one for each product, and is called for every combination of the parts' levels.
    *parts : MultiState
        Elements or systems. A part given twice is two independent copies.

    Returns
    -------
    MultiState
        The system, to `evaluate` or to use as a part of another.

    Examples
    --------
    >>> import hierarchy as hy
    >>> mill = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])  # up 80% of the time
    >>> round(hy.combine(max, mill, mill).evaluate(100).expected_rate.item(), 3)
    9.6
    """
    if not callable(function):
        raise ModelError(f"combine takes a function first and then the parts, got {function!r}.")
    return _Combination(function, _parts("combine", parts))
