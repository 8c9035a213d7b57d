"""The Lz-transform, which extends the universal generating function (UGF) to Markov processes.

The transform of a multi-state system is the sum over its performance levels g of p_g(t) z^g, where
p_g(t) is the probability of that level at the time t. The transforms of independent parts combine
term by term, and like terms merge, so the joint Markov chain is never built. The method is
Lisnianski's, as section 2.1 of Zeng and others applies it to manufacturing.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.markov.accuracy import Accuracy

STEADY_STATE = np.array([np.inf])  # Passing this very array as the times asks for the long run.
TOO_MANY_LEVELS_REMEDY = (
    "Round the parts' performance to a common step so that terms merge, or cap it with series() "
    "or combine() at the most that can be used."
)
_CHUNK_VALUES = 2**24  # Times are taken in chunks whose intermediate results are about this large.
_MIN_CHUNK_TIMES = 16
# The kernel returns after this many multiplications, so that an interrupt can be handled.
_PRODUCTS_PER_CALL = 2**28


class ElementSolution(NamedTuple):
    """The state probabilities of one element, as a function of time."""

    probabilities: Callable[[Array], Array]  # It maps times to an array of shape (states, times).
    accuracy: Accuracy
    breakpoints: Array = np.empty(0)  # the times between which the rates change smoothly


@attrs.frozen(eq=False)
class LzTransform:
    """A node in the tree of a system's transforms: its levels, and how their probabilities arise.

    Attributes
    ----------
    levels
        The distinct performance levels, of shape (levels, products). A level has one output rate
        for each product that the system makes.
    index
        For a system, `index[i, j, ...]` is the level that results when the first part is at its
        level i, the second at its level j, and so on. For an element, it is each state's level.
    parts
        The transforms of a system's parts. An element has none.
    chain_key
        For an element, a key that is equal for all elements with the same chain and initial
        distribution, so that they are solved once.
    solve
        For an element, the function of the times and the tolerance that solves its chain.
    """

    levels: Array
    index: Array
    parts: tuple["LzTransform", ...] = ()
    chain_key: Hashable = None
    solve: Callable[[Array, float], ElementSolution] | None = None


def merge_like_terms(values: Array) -> tuple[Array, Array]:
    """Return the distinct rows of `values` in ascending order, and each row's index among them.

    `values` has the shape (terms, products). Values that differ only by rounding count as equal.
    """
    distinct, indices = zip(*map(_merge_close_values, values.T), strict=True)
    if len(distinct) == 1:
        return distinct[0][:, None], indices[0]
    combinations, index = np.unique(np.transpose(indices), axis=0, return_inverse=True)
    limits.check("reward_levels", len(combinations), "The combination", TOO_MANY_LEVELS_REMEDY)
    levels = [column[combinations[:, k]] for k, column in enumerate(distinct)]
    return np.transpose(levels), index.ravel()


def _merge_close_values(values: Array) -> tuple[Array, Array]:
    """Return the values that differ by more than rounding, and each value's index among them."""
    unique, index = np.unique(values, return_inverse=True)
    # The first term allows for a value's own rounding, and the second for cancellation near 0.
    tolerance = 1e-12 * np.abs(unique) + 1e-15 * np.abs(unique).max()
    is_new = np.append(True, np.diff(unique) > tolerance[1:])
    limits.check("reward_levels", is_new.sum(), "The combination", TOO_MANY_LEVELS_REMEDY)
    levels, tolerance = unique[is_new], tolerance[is_new]
    # The levels label the results, so 0.30000000000000004 is rounded to 0.3. A level is rounded
    # only if that moves it by much less than the tolerance, so that 1 / 3 keeps all its digits.
    rounded = np.array([float(f"{level:.12g}") for level in levels.tolist()])
    rounded[np.abs(levels) <= tolerance] = 0
    levels = np.where(np.abs(rounded - levels) <= tolerance / 100, rounded, levels)
    return levels, (np.cumsum(is_new) - 1)[index]


class LzEvaluator:
    """A function that gives a transform's level probabilities at any times up to `max(times)`.

    Each distinct element is solved once, when the evaluator is built.

    Attributes
    ----------
    accuracy
        The methods that were used, with the largest error of any element.
    summed_error
        The sum of the elements' errors, with each counted as often as the system contains it.
    breakpoints
        The breakpoints of all the elements.
    """

    def __init__(self, root: LzTransform, times: Array, tolerance: float) -> None:
        self._root, self._nodes = root, _postorder(root)
        self.accuracy = Accuracy("Lz-transform")
        self.breakpoints: Array = np.empty(0)
        self._solutions: dict[Hashable, ElementSolution] = {}
        errors: dict[LzTransform, float] = {}
        for node in self._nodes:
            if node.solve is None:
                errors[node] = sum(errors[part] for part in node.parts)
                continue
            if node.chain_key not in self._solutions:
                solution = self._solutions[node.chain_key] = node.solve(times, tolerance)
                self.accuracy |= solution.accuracy
                self.breakpoints = np.union1d(self.breakpoints, solution.breakpoints)
            errors[node] = self._solutions[node.chain_key].accuracy.error
        self.summed_error = errors[root]
        # Each time needs every node's level probabilities, and the largest `joint` array of
        # `_level_probabilities`.
        largest_joint = max(node.index.size // node.index.shape[-1] for node in self._nodes)
        self._values_per_time = sum(len(node.levels) for node in self._nodes) + largest_joint

    def __call__(self, times: Array) -> Array:
        """Return the probability of each level, in an array of shape (levels, times)."""
        n_bytes = 8 * len(times) * len(self._root.levels)  # of float64
        limits.check("memory", n_bytes, "The result", "Ask for fewer time points.")
        by_chain = {key: solution.probabilities(times) for key, solution in self._solutions.items()}
        length = max(_MIN_CHUNK_TIMES, _CHUNK_VALUES // self._values_per_time)
        chunks = (slice(start, start + length) for start in range(0, len(times), length))
        return np.hstack([self._evaluate_chunk(by_chain, chunk) for chunk in chunks])

    def _evaluate_chunk(self, by_chain: dict[Hashable, Array], chunk: slice) -> Array:
        """Return the root's level probabilities at some times, from the state probabilities."""
        by_node: dict[LzTransform, Array] = {}
        for node in self._nodes:
            if node.parts:
                factors = [by_node[part] for part in node.parts]
            else:
                factors = [by_chain[node.chain_key][:, chunk]]
            by_node[node] = _level_probabilities(node, factors)
        return by_node[self._root]


def _postorder(root: LzTransform) -> list[LzTransform]:
    """Return each distinct node once, after its parts. A long series is too deep for recursion."""
    visited: dict[LzTransform, None] = {}  # an ordered set
    stack = [root]
    while stack:
        if pending := [part for part in stack[-1].parts if part not in visited]:
            stack += pending
        else:
            visited[stack.pop()] = None
    return list(visited)


def _level_probabilities(node: LzTransform, factors: list[Array]) -> Array:
    """Multiply the probabilities of independent parts, and add the products up by level.

    Each factor has the shape (the part's levels, times).
    """
    *others, last = factors
    n_times = last.shape[1]
    joint = np.ones((1, n_times))  # of each combination of the levels of all parts but the last
    for other in others:
        joint = (joint[:, None] * other).reshape(-1, n_times)
    probabilities = np.zeros((len(node.levels), n_times))
    index, last = node.index.reshape(len(joint), -1), np.ascontiguousarray(last)
    n_rows = max(1, _PRODUCTS_PER_CALL // last.size)
    for start in range(0, len(joint), n_rows):
        rows = slice(start, start + n_rows)
        _add_products(joint[rows], last, index[rows], probabilities)
    return probabilities


@kernel
def _add_products(first: Array, second: Array, index: Array, out: Array) -> None:
    """Apply the composition operator of the UGF to two independent parts, at every time.

    For each pair of their levels a and b, `out[index[a, b]] += first[a] * second[b]`.
    """
    for a in range(np.uint64(len(first))):
        for b in range(np.uint64(len(second))):
            level = np.uint64(index[a, b])
            for time in range(np.uint64(out.shape[1])):
                out[level, time] += first[a, time] * second[b, time]
