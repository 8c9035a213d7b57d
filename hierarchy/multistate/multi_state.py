"""`MultiState` is the base class of elements and of systems of them, and holds their analyses.

The Lz-transform, a universal generating function that depends on time, gives the probability of
each performance level. This module derives the expected performance, the availability for a demand
and the expected shortfall from those probabilities.
"""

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
from hierarchy.markov.distributions.piecewise_chebyshev import PiecewiseChebyshev
from hierarchy.multistate.lz_transform import STEADY_STATE, LzEvaluator, LzTransform
from hierarchy.rewards import results
from hierarchy.rewards.error_context import names_call_in_errors
from hierarchy.rewards.query import checked_tolerance

# A panel is an interval of time on which one polynomial is fitted. `PiecewiseChebyshev` splits
# panels up to a limit on their number, so it is given only this many at once.
_PANELS_PER_BATCH = 200
_INTEGRATION_GAIN = 10  # An integral is assumed to be this much more accurate than its integrand.
_ROUNDING = 1e-12  # A level that misses a demand by less than this share meets it.


class MultiState(ABC):
    """A multi-state element, or a system of independent elements.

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
    def _transform(self, memo: dict[Hashable, LzTransform]) -> LzTransform:
        """Return the Lz-transform. Equal parts share one transform through `memo`."""

    @names_call_in_errors
    def evaluate(
        self, time: ArrayLike, demand: ArrayLike | None = None, *, tolerance: float | None = None
    ) -> xr.Dataset:
        """Return the output over time and the probability of meeting a demand, by Lz-transform.

        Parameters
        ----------
        time : float, str or array_like
            The times t, each at least 0: numbers of hours, or durations such as "90 min".
        demand : float or array_like, optional
            The rates to be met. With performance by product, each is a list by product.
        tolerance : float, optional
            The error to aim for; by default 1e-10.

        Returns
        -------
        xarray.Dataset
            - `expected_rate`, `reward_mean` (time): the expected output, and its total since 0.
            - `level_probability` (time, level): the probability of each level of output.
            - `availability` (time, demand): the probability of meeting each demand. Without
              `demand`, it is the probability of any output at all.
            - `expected_shortfall` (time, demand): with `demand`, the expected unmet demand.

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
        transform = self._transform(memo={})
        evaluator = LzEvaluator(transform, times, tolerance)
        table = _LevelTable(transform.levels, demand)
        variables = table.variables(evaluator(times).T.clip(0, 1), dims=("time",))
        totals = [
            _expected_total(evaluator, product_levels, times, tolerance)
            for product_levels in transform.levels.T
        ]
        variables["reward_mean"] = table.by_product(("time",), np.transpose(totals))
        return _dataset(variables, {"time": times} | table.axes, evaluator)

    @names_call_in_errors
    def steady_state(
        self, demand: ArrayLike | None = None, *, tolerance: float | None = None
    ) -> xr.Dataset:
        """Return the long-run output, and the share of time in which it meets a demand.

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
            - `expected_shortfall` (demand): with `demand`, the expected unmet demand.

            Performance by product changes these variables as it does in `evaluate`.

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
        transform = self._transform(memo={})
        evaluator = LzEvaluator(transform, STEADY_STATE, checked_tolerance(tolerance))
        table = _LevelTable(transform.levels, demand)
        probabilities = evaluator(STEADY_STATE)[:, 0].clip(0, 1)
        variables = table.variables(probabilities, dims=())
        variables["steady_rate"] = variables.pop("expected_rate")
        variables["steady_availability"] = variables.pop("availability")
        dims, _ = variables["steady_availability"]
        variables["steady_unavailability"] = dims, (probabilities @ ~table.meets_demand).clip(0, 1)
        return _dataset(variables, table.axes, evaluator)


def _dataset(
    variables: dict[str, results.VariableData], axes: dict[str, Any], evaluator: LzEvaluator
) -> xr.Dataset:
    """Return the result, whose stated error is at least the sum of the elements' errors."""
    # `|` takes the larger error. The sum over the elements is already in `summed_error`.
    accuracy = evaluator.accuracy | Accuracy("", evaluator.summed_error)
    return results.dataset(variables, axes, accuracy, time_unit="h", amount_unit="parts")


class _LevelTable:
    """A system's performance levels, of shape (levels, products), compared with the demands.

    `meets_demand` is a mask of shape (levels, demands). Without demands it has the shape (levels,),
    and marks the levels that have any positive output.
    """

    def __init__(self, levels: Array, demand: Any) -> None:
        self._levels, self._has_products = levels, levels.shape[1] > 1
        self._demands = None if demand is None else _checked_demands(demand, levels.shape[1])
        self.axes: dict[str, Any] = {"level": self._coordinates(levels)}
        if self._has_products:
            self.axes["product"] = np.arange(levels.shape[1])
        self.meets_demand = np.count_nonzero(levels > 0, axis=1) > 0
        if self._demands is not None:
            self._shortfall = self._demands - levels[:, None]  # (levels, demands, products)
            self._shortfall[self._shortfall <= _ROUNDING * np.abs(self._demands)] = 0
            self.meets_demand = np.count_nonzero(self._shortfall, axis=2) == 0
            self.axes["demand"] = self._coordinates(self._demands)

    def _coordinates(self, values: Array) -> Array:
        """Return the values as coordinates, or their positions if each is a vector by product."""
        return np.arange(len(values)) if self._has_products else values[:, 0]

    def by_product(self, dims: tuple[str, ...], values: Array) -> results.VariableData:
        """Return a variable from values by product. With one product, drop their last axis."""
        return ((*dims, "product"), values) if self._has_products else (dims, values[..., 0])

    def variables(
        self, probabilities: Array, dims: tuple[str, ...]
    ) -> dict[str, results.VariableData]:
        """Return the variables that follow from level probabilities along `dims` and `level`."""
        by_demand = dims if self._demands is None else (*dims, "demand")
        variables = {
            "expected_rate": self.by_product(dims, probabilities @ self._levels),
            "level_probability": ((*dims, "level"), probabilities),
            "availability": (by_demand, (probabilities @ self.meets_demand).clip(0, 1)),
        }
        if self._has_products:
            variables["performance"] = (("level", "product"), self._levels)
        if self._demands is not None:
            shortfall = np.tensordot(probabilities, self._shortfall, 1)
            variables["expected_shortfall"] = self.by_product(by_demand, shortfall)
            if self._has_products:
                variables["required"] = (("demand", "product"), self._demands)
        return variables


def _checked_demands(demand: Any, n_products: int) -> Array:
    """Validate the user's demands, and return them in an array of shape (demands, products)."""
    if n_products == 1:
        return results.axis("demand", demand)[:, None]
    demands = np.atleast_2d(checks.array("evaluate", "demand", demand))
    if demands.ndim != 2 or demands.shape[1] != n_products:
        raise ModelError(
            f"Performance here has {n_products} products, so each demand needs {n_products} "
            "numbers. For a demand on their total, evaluate combine(sum, system)."
        )
    return demands


def _expected_total(evaluator: LzEvaluator, levels: Array, times: Array, tolerance: float) -> Array:
    """Integrate one product's expected performance from 0 to each time, by adaptive quadrature.

    The error in `evaluator.accuracy` is raised to that of the quadrature, if that is larger.
    """
    totals, scale = np.zeros(len(times)), np.abs(levels).max()
    if not (times.any() and scale):
        return totals
    # The panels shrink geometrically towards 0, where the initial transient and any singularity of
    # a hazard lie. The ratio 3 and the number of panels only give a start for the adaptive splits.
    graded = times.max() * np.append(0, 3.0 ** np.arange(-12, 1))
    breakpoints = np.union1d(graded, evaluator.breakpoints)
    allowed_error = _INTEGRATION_GAIN * max(tolerance, evaluator.accuracy.error) * scale
    for start in range(0, len(breakpoints) - 1, _PANELS_PER_BATCH):
        batch = breakpoints[start : start + _PANELS_PER_BATCH + 1]
        panels = PiecewiseChebyshev(lambda at: levels @ evaluator(at), batch, lambda: allowed_error)
        totals += panels.integral(times.clip(batch[0], batch[-1])) * (times > batch[0])
        evaluator.accuracy |= Accuracy("", float(panels.error / scale / _INTEGRATION_GAIN))
    return totals
