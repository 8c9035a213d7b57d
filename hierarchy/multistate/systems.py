"""Systems of independent multi-state elements, built by `parallel`, `series` and `combine`.

Each applies a structure function to the performance levels of its parts, which is the composition
operator of the Lz-transform. A term of that transform is a level with its probability, and like
terms have the same level. An array of levels has the shape (levels, products).
"""

import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any

import attrs
import numpy as np

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.identifiers import identified_as
from hierarchy.multistate.lz_transform import TOO_MANY_LEVELS_REMEDY, LzTransform, merge_like_terms
from hierarchy.multistate.multi_state import MultiState

_BYTES_PER_TERM = 64  # an allowance for the arrays that sorting and merging the terms needs


@identified_as("_Fold")
@attrs.frozen
class _SeriesParallelSystem(MultiState):
    """Parts in series or in parallel. They are joined pairwise, merging like terms each time."""

    kind: str  # "series" or "parallel"
    parts: tuple[MultiState, ...]

    def __repr__(self) -> str:
        return f"{self.kind}({', '.join(map(_short_repr, self.parts))})"

    def _transform(self, memo: dict[Hashable, LzTransform]) -> LzTransform:
        joined, *others = (part._transform(memo) for part in self.parts)
        for other in others:
            if (key := (self.kind, joined, other)) not in memo:
                memo[key] = self._join(joined, other)
            joined = memo[key]
        return joined

    def _join(self, first: LzTransform, second: LzTransform) -> LzTransform:
        """Return the transform of the sum of two parts' levels, or in series of their minimum."""
        a, b = first.levels, second.levels
        # In series, a part with a single number as its performance caps every product.
        is_cap = self.kind == "series" and min(a.shape[1], b.shape[1]) == 1
        if a.shape[1] != b.shape[1] and not is_cap:
            raise ModelError(
                f"{self.kind}: one part has {a.shape[1]} products and another {b.shape[1]}. "
                "Give them the same number of products, or say how they join with combine()."
            )
        n_bytes = _BYTES_PER_TERM * len(a) * b.size
        limits.check("memory", n_bytes, "The combination", TOO_MANY_LEVELS_REMEDY)
        structure_function = np.add if self.kind == "parallel" else np.minimum
        values = structure_function(a[:, None], b)
        levels, index = merge_like_terms(values.reshape(len(a) * len(b), -1))
        return LzTransform(levels, index.reshape(len(a), len(b)), (first, second))


@identified_as("_Combination")
@attrs.frozen
class _GeneralSystem(MultiState):
    """Parts joined by the user's structure function, which sees every combination of levels."""

    function: Callable[..., Any]
    parts: tuple[MultiState, ...]

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "function")
        return f"combine({name}, {', '.join(map(_short_repr, self.parts))})"

    def _transform(self, memo: dict[Hashable, LzTransform]) -> LzTransform:
        parts = tuple(part._transform(memo) for part in self.parts)
        if (key := (id(self.function), parts)) not in memo:
            memo[key] = self._join(parts)
        return memo[key]

    def _join(self, parts: tuple[LzTransform, ...]) -> LzTransform:
        """Return the transform of the function of these parts' levels."""
        shape = [len(part.levels) for part in parts]
        n_combinations = min(math.prod(shape), 10**300)  # The cap keeps it within a float's range.
        remedy = "Join some parts with parallel() or series() first, so that like terms merge."
        limits.check("configurations", n_combinations, "combine", remedy)
        # The function gets a float from a part with one product, and otherwise an array.
        arguments = [
            part.levels[:, 0].tolist() if part.levels.shape[1] == 1 else part.levels
            for part in parts
        ]
        values = [self._apply_function(levels) for levels in itertools.product(*arguments)]
        if len({value.shape for value in values}) > 1:
            raise ModelError("combine: the function must always return equally many numbers.")
        levels, index = merge_like_terms(np.array(values))
        return LzTransform(levels, index.reshape(shape), parts)

    def _apply_function(self, levels: tuple[Any, ...]) -> Array:
        """Return the system's performance by product, for one level of each part."""
        try:
            # Arrays are copied, in case the user's function changes them.
            value = self.function(*(x if isinstance(x, float) else x.copy() for x in levels))
            return checks.array("invalid performance", "the result", value).ravel()
        except Exception as error:
            raise ModelError(
                f"combine: the function fails at the levels {levels}: {error}"
            ) from error


def _short_repr(part: MultiState) -> str:
    """Return the quoted name of an element, or the repr of a system."""
    return repr(getattr(part, "name", part))


def _checked_parts(owner: str, parts: tuple[Any, ...]) -> tuple[MultiState, ...]:
    """Return the parts, after checking that there is at least one and that each is multi-state."""
    for part in parts or (None,):  # With no parts, None stands in and is refused.
        if not isinstance(part, MultiState):
            raise ModelError(
                f"{owner} takes elements or systems of them as separate arguments, got {part!r}. "
                f"Write {owner}(*parts) for a list."
            )
    return parts


def parallel(*parts: MultiState) -> MultiState:
    """Return the system of independent parts whose performances add up.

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
    return _SeriesParallelSystem("parallel", _checked_parts("parallel", parts))


def series(*parts: MultiState) -> MultiState:
    """Return the system of independent parts whose performance is their minimum, by product.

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
    return _SeriesParallelSystem("series", _checked_parts("series", parts))


def combine(function: Callable[..., Any], *parts: MultiState) -> MultiState:
    """Return the system of independent parts whose performance is a `function` of theirs.

    Parameters
    ----------
    function : callable
        The structure function. It takes one level for each part, as a number or an array by
        product, and returns a number or one for each product. It is called for every combination
        of the parts' levels.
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
    return _GeneralSystem(function, _checked_parts("combine", parts))
