"""What elements and their combinations have in common: `evaluate` and `steady_state`."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.distributions.panels import Panels
from hierarchy.multistate.lz_transform import FOR_EVER, Evaluator, Terms
from hierarchy.rewards import results
from hierarchy.rewards.question import checked_tolerance
from hierarchy.rewards.refusals import naming_the_question

_PANELS = 200  # fitted at a time, which leaves them room to be split
_SMOOTHING = 10  # an integral is at least this much more accurate than the fit that it is taken of


class MultiState(ABC):
    """An element, or a system of independent ones.

    It is not built directly. An `Element` is one, and so is what `parallel`, `series` and
    `combine` return.

    Examples
    --------
    >>> import hierarchy as hy
    >>> mill = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])  # up 80% of the time
    >>> isinstance(mill, hy.MultiState), isinstance(hy.parallel(mill, mill), hy.MultiState)
    (True, True)
    """

    __slots__ = ()

    @abstractmethod
    def _terms(self, made: dict[Hashable, Terms]) -> Terms:
        """Its transform. Equal parts share theirs through `made`."""

    @naming_the_question
    def evaluate(
        self, time: ArrayLike, demand: ArrayLike | None = None, *, tolerance: float | None = None
    ) -> xr.Dataset:
        """Its output over time, and the chance of meeting a demand, by the Lz-transform.

        Parameters
        ----------
        time : float or array_like
            The times t, each at least 0.
        demand : float or array_like, optional
            The rates to be met. With performance by product, each is a list by product.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            - `expected_rate`, `reward_mean` (time): the expected output, and its total since 0.
            - `level_probability` (time, level): the probability of each level of output.
            - `availability` (time, demand): the chance of meeting each demand. Without `demand`,
              the chance of any output at all.
            - `expected_shortfall` (time, demand): with `demand`, what is missing on average.

            With performance by product, rates, totals and shortfalls gain a dimension `product`.
            `level` and `demand` then count from 0, with values in `performance` and `required`.

        Examples
        --------
        >>> import hierarchy as hy
        >>> mill = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])  # up 80% of the time
        >>> result = hy.parallel(mill, mill).evaluate(time=100, demand=[10, 20])
        >>> result.availability.values.round(3).tolist()
        [[0.96, 0.64]]
        """
        times, tolerance = results.time_axis("time", time, "h"), checked_tolerance(tolerance)
        evaluator = Evaluator(terms := self._terms({}), times, tolerance)
        levels = _Levels(terms.levels, demand)
        variables = levels.variables(evaluator(times).T.clip(0, 1), ("time",))
        totals = [_total(evaluator, column, times, tolerance) for column in terms.levels.T]
        variables["reward_mean"] = levels.by_product(("time",), np.transpose(totals))
        return _dataset(variables, {"time": times} | levels.axes, evaluator)

    @naming_the_question
    def steady_state(
        self, demand: ArrayLike | None = None, *, tolerance: float | None = None
    ) -> xr.Dataset:
        """Its output in the long run, and the share of time in which it meets a demand.

        Parameters
        ----------
        demand : float or array_like, optional
            The rates to be met. With performance by product, each is a list by product.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            - `steady_rate`: the mean output.
            - `level_probability` (level): the share of time at each level of output.
            - `steady_availability`, `steady_unavailability` (demand): the shares of time in which
              it meets each demand, and does not. Without `demand`, any output at all meets it.
            - `expected_shortfall` (demand): with `demand`, what is missing on average.

            Performance by product adds to these as it does in `evaluate`.

        Raises
        ------
        ModelError
            If an element's rates vary with time, so that there is no steady state.

        Examples
        --------
        >>> import hierarchy as hy
        >>> mill = hy.Element("mill", {(0, 1): 0.1, (1, 0): 0.4}, [10, 0])  # up 80% of the time
        >>> result = hy.parallel(mill, mill).steady_state(demand=20)
        >>> round(result.steady_rate.item(), 3), round(result.steady_availability.item(), 3)
        (16.0, 0.64)
        """
        evaluator = Evaluator(terms := self._terms({}), FOR_EVER, checked_tolerance(tolerance))
        levels, chances = _Levels(terms.levels, demand), evaluator(FOR_EVER)[:, 0].clip(0, 1)
        variables = levels.variables(chances, ())
        variables["steady_rate"] = variables.pop("expected_rate")
        dims, _ = variables["steady_availability"] = variables.pop("availability")
        variables["steady_unavailability"] = dims, (chances @ ~levels.meets).clip(0, 1)
        return _dataset(variables, levels.axes, evaluator)


def _dataset(
    variables: dict[str, results.Entry], axes: dict[str, Any], evaluator: Evaluator
) -> xr.Dataset:
    """The errors of independent parts add up."""
    accuracy = evaluator.accuracy | Accuracy("", evaluator.added_error)
    return results.dataset(variables, axes, accuracy, time_unit="h", amount_unit="parts")


class _Levels:
    """A system's levels, of shape (levels, products), set against the user's demands."""

    def __init__(self, levels: Array, demand: Any) -> None:
        self._levels, self._has_products = levels, levels.shape[1] > 1
        self._demands = None if demand is None else _demands(demand, levels.shape[1])
        self.axes: dict[str, Any] = {"level": self._labels(levels)}
        if self._has_products:
            self.axes["product"] = np.arange(levels.shape[1])
        self.meets = np.count_nonzero(levels > 0, axis=1) > 0
        if self._demands is not None:
            self._missing = self._demands - levels[:, None]
            self._missing[self._missing <= 1e-12 * np.abs(self._demands)] = 0
            self.meets = np.count_nonzero(self._missing, axis=2) == 0
            self.axes["demand"] = self._labels(self._demands)

    def _labels(self, values: Array) -> Array:
        return np.arange(len(values)) if self._has_products else values[:, 0]

    def by_product(self, dims: tuple[str, ...], values: Array) -> results.Entry:
        """A variable whose last axis is the product's."""
        return ((*dims, "product"), values) if self._has_products else (dims, values[..., 0])

    def variables(self, chances: Array, dims: tuple[str, ...]) -> dict[str, results.Entry]:
        """From the levels' probabilities, which have these dimensions first."""
        by_demand = dims if self._demands is None else (*dims, "demand")
        variables = {
            "expected_rate": self.by_product(dims, chances @ self._levels),
            "level_probability": ((*dims, "level"), chances),
            "availability": (by_demand, (chances @ self.meets).clip(0, 1)),
        }
        if self._has_products:
            variables["performance"] = (("level", "product"), self._levels)
        if self._demands is not None:
            shortfall = np.tensordot(chances, self._missing, 1)
            variables["expected_shortfall"] = self.by_product(by_demand, shortfall)
            if self._has_products:
                variables["required"] = (("demand", "product"), self._demands)
        return variables


def _demands(demand: Any, products: int) -> Array:
    if products == 1:
        return results.axis("demand", demand)[:, None]
    demands = np.atleast_2d(checks.array("evaluate", "demand", demand))
    if demands.ndim != 2 or demands.shape[1] != products:
        raise ModelError(
            f"Performance here has {products} products, so each demand needs {products} numbers. "
            "For a demand on their total, evaluate combine(sum, system)."
        )
    return demands


def _total(evaluator: Evaluator, levels: Array, times: Array, tolerance: float) -> Array:
    """The integral of the expected level. Its error joins the evaluator's."""
    totals, scale = np.zeros(len(times)), np.abs(levels).max()
    if not (times.any() and scale):
        return totals
    # Panels shrink towards 0, where the start's transient and any singular hazard are.
    edges = np.union1d(times.max() * np.append(0, 3.0 ** np.arange(-12, 1)), evaluator.edges)
    allowed = _SMOOTHING * max(tolerance, evaluator.accuracy.error) * scale
    for first in range(0, len(edges) - 1, _PANELS):
        own = edges[first : first + _PANELS + 1]
        panels = Panels(lambda at: levels @ evaluator(at), own, lambda: allowed)
        totals += panels.integral(times.clip(own[0], own[-1])) * (times > own[0])
        evaluator.accuracy |= Accuracy("", float(panels.error / scale / _SMOOTHING))
    return totals
