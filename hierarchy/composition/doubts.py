"""The standard errors of submodels, carried into a result.

The question is asked again of measures that are off by their errors, and what changes is the
result's error. Submodels share their seed, so their errors may well go together, and are added as
if they did. The best configuration's is also tried alone, since a spread or a loss depends on the
differences between configurations.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Self

import attrs
import numpy as np
import xarray as xr

from hierarchy.base.arrays import Array, ratio
from hierarchy.base.frozen import FrozenMap
from hierarchy.composition import noise
from hierarchy.composition.resolver import Measures
from hierarchy.markov.accuracy import Accuracy
from hierarchy.rewards import results

PREFIX = "stderr."
_LOAD = "utilization."
_METHOD = "with the submodels' standard errors"
_ABSOLUTE = re.compile("cdf|service_level|probability|ability|share|skewness|elasticity")
_WITH_ATOMS = re.compile("_cdf|service_level|lead_time_probability")
# These move one way with every configuration's rate, or not at all.
_MONOTONE = re.compile(f"{_WITH_ATOMS.pattern}|quantile|ability|expected_rate")
_OWN_SCALE = "time", "lot", "order"  # along other axes the largest value is the scale

Changes = dict[str, Array]


def sampled(solved: Iterable[Measures | None]) -> frozenset[str]:
    """The measures that have a standard error somewhere."""
    distinct = {id(measures): measures or {} for measures in solved}.values()
    stated = {name for each in distinct for name, value in each.items() if value}
    return frozenset(name.removeprefix(PREFIX) for name in stated if name.startswith(PREFIX))


@attrs.frozen
class Shift:
    """Moves some measures by one standard error each: everywhere, or `only` at one throughput."""

    signs: FrozenMap[str, float]
    only: float | None = None
    is_of_loads: bool = False

    def __call__(self, measures: Measures | None) -> Measures | None:
        if measures is None or self.only not in (None, measures.get("throughput")):
            return measures
        shifted = dict(measures)
        for name, sign in self.signs.items():
            if value := measures.get(name):
                step = sign * abs(measures.get(PREFIX + name, 0))
                step *= -1 if name.startswith(_LOAD) and value + step > 1 else 1
                # What is positive stays so, or a plant would be down.
                shifted[name] = max(value + step, value / 100) if value > 0 else value + step
        return shifted


class Plan(NamedTuple):
    """The shift of a reward's own measures, and others that are independent of it."""

    rates: Shift | None
    best: float
    others: list[Shift]
    has_atoms: bool

    @classmethod
    def of(
        cls,
        names: frozenset[str],
        terms: Mapping[str, float],
        best: float,
        *,
        is_noisy: bool,
        has_loads: bool,
    ) -> Self:
        """For a reward with these `terms`. `best` is the greatest throughput."""
        signs = FrozenMap((name, np.sign(x)) for name, x in terms.items() if x and name in names)
        others = []
        if is_noisy and noise.NAME in names:
            others.append(Shift(FrozenMap({noise.NAME: 1})))
        if has_loads and (loads := {name: 1.0 for name in names if name.startswith(_LOAD)}):
            others.append(Shift(FrozenMap(loads), is_of_loads=True))
        return cls(Shift(signs) if signs else None, best, others, not is_noisy)

    @property
    def is_empty(self) -> bool:
        """Whether no error can reach the result."""
        return self.rates is None and not self.others

    def applied(
        self,
        result: xr.Dataset,
        ask: Callable[[Shift, bool], xr.Dataset],
        unshifted: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """`ask` is told if it may leave out distributions. By default `result` is its baseline."""
        baseline = _figures(result if unshifted is None else unshifted)

        def changes(shift: Shift, is_brief: bool = False) -> Changes:
            return _changes(baseline, _figures(ask(shift, is_brief)))

        errors = {name: np.zeros(values.shape) for name, values in baseline.items()}
        if self.rates is not None:
            errors |= self._of_the_rates(self.rates, changes)
        for shift in self.others:
            errors |= {name: np.hypot(errors[name], x) for name, x in changes(shift).items()}
        return _stated(result, errors)

    def _of_the_rates(self, shift: Shift, changes: Callable[..., Changes]) -> Changes:
        together = changes(shift)
        errors = {name: np.abs(change) for name, change in together.items()}
        if not all(map(_MONOTONE.search, together)):
            best = changes(attrs.evolve(shift, only=self.best), is_brief=True)
            for name in best.keys() & together.keys():
                with np.errstate(invalid="ignore"):
                    apart = np.abs(best[name]) + np.abs(together[name] - best[name])
                errors[name] = np.fmax(errors[name], apart)
        if self.has_atoms and any(map(_WITH_ATOMS.search, together)):  # one may lie on either side
            lower = changes(Shift(FrozenMap((name, -x) for name, x in shift.signs.items())))
            errors |= {
                x: np.fmax(errors[x], np.abs(lower[x])) for x in lower.keys() & errors.keys()
            }
        return errors


def _figures(result: xr.Dataset) -> Changes:
    """The variables that were worked out."""
    return {
        str(name): variable.values
        for name in result.data_vars
        if (variable := result.variables[name]).dtype.kind == "f"
        and not str(name).endswith("_stderr")
        and name not in ("mean_time", "moments_used")
        and variable.dims[:1] not in (("configuration",), ("run",))
    }


def _changes(before: Changes, after: Changes) -> Changes:
    return {
        name: np.subtract(x, before[name], out=np.zeros(x.shape), where=x != before[name])
        for name, x in after.items()
        if name in before and x.shape == before[name].shape
    }


def _stated(result: xr.Dataset, errors: Changes) -> xr.Dataset:
    """As `<name>_stderr`, beside any that the runs left, and as part of each `error`."""
    variables: dict[str, xr.Variable] = {}
    worst = Accuracy(result.attrs["method"], result.attrs["error"])
    for name, error in errors.items():
        variable = result.variables[name].copy(deep=False)
        own = variable.attrs["error"] + _size(name, variable, error)
        accuracy = Accuracy(variable.attrs["method"], own) | Accuracy(_METHOD * bool(error.any()))
        variable.attrs |= {"method": accuracy.method, "error": accuracy.error}
        if (key := f"{name}_stderr") in result:
            error = np.hypot(error, result.variables[key].values)
        variables |= {name: variable, key: results.stderr_of(variable, error)}
        worst |= accuracy
    return result.assign(variables).assign_attrs(method=worst.method, error=worst.error)


def _size(name: str, variable: xr.Variable, error: Array) -> float:
    """As `error` has it: absolute for a probability, and otherwise relative to scale."""
    if _ABSOLUTE.search(name):
        return float(error.max(initial=0))
    across = tuple(k for k, dim in enumerate(variable.dims) if dim not in _OWN_SCALE)
    sizes = np.where(np.isfinite(variable.values), np.abs(variable.values), 0)
    scale = np.maximum(sizes.max(across, keepdims=True, initial=0), error)
    return float(np.minimum(ratio(error, scale), 1).max(initial=0))
