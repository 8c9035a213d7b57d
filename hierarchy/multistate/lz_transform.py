"""The Lz-transform: a system's levels of performance, each with its probability over time.

Independent parts combine term by term, and like terms merge, so the joint chain is never built.
The method is Lisnianski's, as section 2.1 of Zeng and others applies it to manufacturing.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.markov.accuracy import Accuracy

FOR_EVER = np.array([np.inf])  # as the times, it asks for the long run
REMEDY = (
    "Round the parts' performance to a common step so that terms merge, or cap it with series() "
    "or combine() at the most that can be used."
)


class Solution(NamedTuple):
    """An element's probabilities over time."""

    probabilities: Callable[[Array], Array]  # times -> (states, times)
    accuracy: Accuracy
    edges: Array = np.empty(0)  # of panels that hide no jump or quick change of its rates


@attrs.frozen(eq=False)
class Terms:
    """A transform's `levels`, of shape (levels, products), and how their probabilities arise.

    Each combination of the levels of `parts` adds to the level at that place in `index`. Without
    parts, the states of the chain known as `process` do, and `solve` gives their probabilities.
    """

    levels: Array
    index: Array
    parts: tuple["Terms", ...] = ()
    process: Hashable = None
    solve: Callable[[Array, float], Solution] | None = None


def merged(values: Array) -> tuple[Array, Array]:
    """The distinct rows in order, and each row's index. Differences of rounding do not count."""
    columns = []
    for column in values.T:
        distinct, index = np.unique(column, return_inverse=True)
        reach = 1e-12 * np.abs(distinct) + 1e-15 * np.abs(distinct).max()
        is_new = np.append(True, np.diff(distinct) > reach[1:])
        limits.check("reward_levels", is_new.sum(), "The combination", REMEDY)
        first = distinct[is_new]
        neat = np.array(
            [float(f"{x:.12g}") for x in first.tolist()]
        )  # 0.3, not 0.30000000000000004
        neat[np.abs(first) <= reach[is_new]] = 0
        first = np.where(np.abs(neat - first) <= reach[is_new] / 100, neat, first)
        columns.append((first, (np.cumsum(is_new) - 1)[index]))
    if len(columns) == 1:
        return columns[0][0][:, None], columns[0][1]
    codes, index = np.unique(
        np.transpose([code for _, code in columns]), axis=0, return_inverse=True
    )
    limits.check("reward_levels", len(codes), "The combination", REMEDY)
    return np.transpose([first[codes[:, k]] for k, (first, _) in enumerate(columns)]), index.ravel()


class Evaluator:
    """Gives a transform's probabilities at any times up to the last of `times`."""

    def __init__(self, root: Terms, times: Array, tolerance: float) -> None:
        self.accuracy = Accuracy("Lz-transform")
        self.edges: Array = np.empty(0)  # those of all the elements
        self._steps: dict[Terms, float] = {}  # parts before wholes, each once, with its error
        errors: dict[Hashable, float] = {}
        self._solutions: dict[Hashable, Callable[[Array], Array]] = {}
        stack = [root]
        while stack:
            if pending := [part for part in stack[-1].parts if part not in self._steps]:
                stack += pending
                continue
            terms = stack.pop()
            if terms.solve is not None and terms.process not in self._solutions:
                solution = terms.solve(times, tolerance)
                self._solutions[terms.process] = solution.probabilities
                self.accuracy |= solution.accuracy
                self.edges = np.union1d(self.edges, solution.edges)
                errors[terms.process] = solution.accuracy.error
            self._steps[terms] = sum(
                map(self._steps.__getitem__, terms.parts), errors.get(terms.process, 0.0)
            )
        self._root, self.added_error = root, self._steps[root]
        self._held = sum(len(terms.levels) for terms in self._steps)
        self._held += max(terms.index.size // terms.index.shape[-1] for terms in self._steps)

    def __call__(self, times: Array) -> Array:
        """The probabilities, of shape (levels, times)."""
        size = 8 * len(times) * len(self._root.levels)
        limits.check("memory", size, "The result", "Ask for fewer time points.")
        states = {process: solution(times) for process, solution in self._solutions.items()}
        length = max(16, 2**24 // self._held)
        spans = (slice(first, first + length) for first in range(0, len(times), length))
        return np.hstack(list(map(partial(self._within, states), spans)))

    def _within(self, states: dict[Hashable, Array], span: slice) -> Array:
        known: dict[Terms, Array] = {}
        for terms in self._steps:
            *others, last = [known[part] for part in terms.parts] or [
                states[terms.process][:, span]
            ]
            joint = np.ones((1, last.shape[1]))
            for other in others:
                joint = (joint[:, None] * other).reshape(-1, last.shape[1])
            known[terms] = np.zeros((len(terms.levels), last.shape[1]))
            index, last = terms.index.reshape(len(joint), -1), np.ascontiguousarray(last)
            rows = max(1, 2**28 // last.size)  # between two chances for an interrupt
            for first in range(0, len(joint), rows):
                _collect(
                    joint[first : first + rows], last, index[first : first + rows], known[terms]
                )
        return known[self._root]


@kernel
def _collect(first: Array, second: Array, index: Array, out: Array) -> None:
    """out[index[a, b]] += first[a] * second[b], at every time."""
    for a in range(np.uint64(len(first))):
        for b in range(np.uint64(len(second))):
            level = np.uint64(index[a, b])
            for time in range(np.uint64(out.shape[1])):
                out[level, time] += first[a, time] * second[b, time]
