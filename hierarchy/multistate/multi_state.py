"""What elements and their combinations have in common: `evaluate`."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hierarchy.base import checks
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.distributions.panels import Panels
from hierarchy.markov.errors import ModelError
from hierarchy.multistate.lz_transform import Evaluator, Terms
from hierarchy.output import results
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
        times, tolerance = results.axis("time", time, least=0), checked_tolerance(tolerance)
        terms = self._terms({})
        levels, by_product = terms.levels, terms.levels.shape[1] > 1
        demands = None if demand is None else _demands(demand, levels.shape[1])
        evaluator = Evaluator(terms, times, tolerance)
        chances = evaluator(times).T.clip(0, 1)
        totals = [_total(evaluator, column, times, tolerance) for column in levels.T]

        def each(dims: tuple[str, ...], values: Array) -> results.Entry:
            return ((*dims, "product"), values) if by_product else (dims, values[..., 0])

        variables = {
            "expected_rate": each(("time",), chances @ levels),
            "reward_mean": each(("time",), np.transpose(totals)),
            "level_probability": (("time", "level"), chances),
            "availability": ("time", (chances @ (levels > 0).any(axis=1)).clip(0, 1)),
        }
        axes: dict[str, Any] = {"time": times, "level": levels[:, 0]}
        if by_product:
            axes |= {"level": np.arange(len(levels)), "product": np.arange(levels.shape[1])}
            variables["performance"] = (("level", "product"), levels)
        if demands is not None:
            missing = demands - levels[:, None]
            missing[missing <= 1e-12 * np.abs(demands)] = 0
            met = chances @ ~missing.any(axis=2)
            variables["availability"] = (("time", "demand"), met.clip(0, 1))
            variables["expected_shortfall"] = each(
                ("time", "demand"), np.tensordot(chances, missing, 1)
            )
            axes["demand"] = np.arange(len(demands)) if by_product else demands[:, 0]
            if by_product:
                variables["required"] = (("demand", "product"), demands)
        return results.dataset(
            variables, axes, evaluator.accuracy, time_unit="h", amount_unit="parts"
        )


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
