"""Error propagation: the standard errors of simulated submodels are carried into a result.

The method is finite-difference perturbation. The analysis is repeated with the measures moved by
one standard error, and the change in each variable is taken as its standard error.

Submodels share their seed, so their errors may be correlated, and all configurations are perturbed
together as if the correlation were perfect. A variance or a loss depends on the differences between
configurations, so the best configuration, from which losses are measured, is also perturbed alone.
The errors of variance rates and of utilisations count as independent, and add in quadrature.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Self

import attrs
import numpy as np
import xarray as xr

from hierarchy.base.arrays import Array, ratio
from hierarchy.base.frozen import FrozenMap
from hierarchy.base.measures import STDERR_PREFIX as STDERR_PREFIX
from hierarchy.composition import processing_noise
from hierarchy.composition.resolver import Measures
from hierarchy.markov.accuracy import Accuracy
from hierarchy.rewards import results

_UTILIZATION_PREFIX = "utilization."
_METHOD = "with the submodels' standard errors"

# These variables jump where the distribution of the accumulated reward has an atom.
_CDFS = {"reward_cdf", "service_level", "completion_cdf", "lead_time_probability"}
_PROBABILITIES = _CDFS | {
    "availability",
    "interval_availability",
    "reliability",
    "probability",
    "steady_availability",
    "steady_unavailability",
    "steady_probability",
    "completion_probability",
    "excess_probability",
}
# These variables move one way with the reward rate of every configuration, or not at all.
_MONOTONE = _PROBABILITIES | {"reward_quantile", "expected_rate"}
# For these variables the attribute `error` is absolute. For the others it is relative.
_WITH_ABSOLUTE_ERROR = _PROBABILITIES | {
    "cdf_lower",
    "cdf_upper",
    "cdf_normal",
    "time_share",
    "failure_criticality",
    "crew_utilization",
    "starved",
    "blocked",
    "down",
    "reward_skewness",
    "completion_skewness",
    "elasticity",
}
# An error is made relative by dividing it by the variable's largest absolute value. That largest
# value is found separately for each entry of these dimensions.
_SEPARATELY_SCALED_DIMS = "time", "lot", "order"

ArraysByName = dict[str, Array]


def measures_with_stderr(solutions: Iterable[Measures | None]) -> frozenset[str]:
    """Return the names of the measures that have a nonzero standard error in some solution."""
    distinct = {id(measures): measures or {} for measures in solutions}.values()
    nonzero = {name for measures in distinct for name, value in measures.items() if value}
    return frozenset(
        name.removeprefix(STDERR_PREFIX) for name in nonzero if name.startswith(STDERR_PREFIX)
    )


@attrs.frozen
class Perturbation:
    """A perturbation, which moves each of some measures by its standard error."""

    signs: FrozenMap[str, float]  # the direction in which each measure moves
    # If this is set, only the configurations that have this throughput are perturbed.
    only_at_throughput: float | None = None
    changes_failure_rates: bool = False  # whether the measures are utilisations

    def __call__(self, measures: Measures | None) -> Measures | None:
        """Return the perturbed measures of one configuration."""
        if measures is None or self.only_at_throughput not in (None, measures.get("throughput")):
            return measures
        perturbed = dict(measures)
        for name, sign in self.signs.items():
            if value := measures.get(name):
                step = sign * abs(measures.get(STDERR_PREFIX + name, 0))
                if name.startswith(_UTILIZATION_PREFIX) and value + step > 1:
                    step = -step  # A utilisation cannot exceed 1.
                # A positive measure stays positive, since a throughput of 0 would mean a stoppage.
                perturbed[name] = max(value + step, value / 100) if value > 0 else value + step
        return perturbed


class ErrorPropagation(NamedTuple):
    """The perturbations that propagate the submodels' errors to the analyses of one reward."""

    reward_perturbation: Perturbation | None  # of the measures that the reward is made of
    best_throughput: float  # the highest throughput of any configuration
    independent_perturbations: list[Perturbation]  # of the variance rates and of the utilisations
    has_atoms: bool  # whether the distribution of the accumulated reward can have atoms

    @classmethod
    def for_reward(
        cls,
        uncertain_measures: frozenset[str],
        weights: Mapping[str, float],
        best_throughput: float,
        *,
        is_noisy: bool,
        has_loads: bool,
    ) -> Self:
        """Choose the perturbations for the reward that is a sum of measures with these `weights`.

        `is_noisy` says whether the analysis includes processing noise, and `has_loads` whether any
        failure rate depends on a utilisation.
        """
        signs = FrozenMap(
            (name, np.sign(weight))
            for name, weight in weights.items()
            if weight and name in uncertain_measures
        )
        independent = []
        if is_noisy and processing_noise.VARIANCE_RATE in uncertain_measures:
            independent.append(Perturbation(FrozenMap({processing_noise.VARIANCE_RATE: 1})))
        loads = {name: 1.0 for name in uncertain_measures if name.startswith(_UTILIZATION_PREFIX)}
        if has_loads and loads:
            independent.append(Perturbation(FrozenMap(loads), changes_failure_rates=True))
        return cls(
            reward_perturbation=Perturbation(signs) if signs else None,
            best_throughput=best_throughput,
            independent_perturbations=independent,
            has_atoms=not is_noisy,
        )

    @property
    def is_empty(self) -> bool:
        """Whether no submodel's error can reach the result."""
        return self.reward_perturbation is None and not self.independent_perturbations

    def propagate(
        self,
        result: xr.Dataset,
        rerun: Callable[[Perturbation, bool], xr.Dataset],
        unperturbed: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Return `result` with the propagated standard errors.

        `rerun(perturbation, skip_distributions)` repeats the analysis, and may leave out the
        distributions if the flag is set. Its results are compared with `unperturbed`, which is
        `result` itself by default.
        """
        baseline = _computed_variables(result if unperturbed is None else unperturbed)

        def changes_under(
            perturbation: Perturbation, skip_distributions: bool = False
        ) -> ArraysByName:
            perturbed = _computed_variables(rerun(perturbation, skip_distributions))
            return _differences(baseline, perturbed)

        errors = {name: np.zeros(values.shape) for name, values in baseline.items()}
        if self.reward_perturbation is not None:
            errors |= self._errors_from_reward_rates(self.reward_perturbation, changes_under)
        for perturbation in self.independent_perturbations:
            for name, change in changes_under(perturbation).items():
                errors[name] = np.hypot(errors[name], change)
        return _with_standard_errors(result, errors)

    def _errors_from_reward_rates(
        self, perturbation: Perturbation, changes_under: Callable[..., ArraysByName]
    ) -> ArraysByName:
        """Return each variable's error as the largest of up to three estimates of its change."""
        together = changes_under(perturbation)
        errors = {name: np.abs(change) for name, change in together.items()}
        if not _MONOTONE.issuperset(together):
            # The effects of the best configuration and of the rest may cancel, so add their sizes.
            only_best = attrs.evolve(perturbation, only_at_throughput=self.best_throughput)
            best = changes_under(only_best, skip_distributions=True)
            for name in best.keys() & together.keys():
                with np.errstate(invalid="ignore"):
                    separately = np.abs(best[name]) + np.abs(together[name] - best[name])
                errors[name] = np.fmax(errors[name], separately)
        if self.has_atoms and not _CDFS.isdisjoint(together):
            # An atom may lie on either side of the point at which a CDF is evaluated, so try the
            # other direction too.
            signs = FrozenMap((name, -sign) for name, sign in perturbation.signs.items())
            opposite = changes_under(Perturbation(signs))
            for name in opposite.keys() & errors.keys():
                errors[name] = np.fmax(errors[name], np.abs(opposite[name]))
        return errors


def _computed_variables(result: xr.Dataset) -> ArraysByName:
    """Return the variables that get a standard error, leaving out inputs, samples and errors."""
    return {
        str(name): variable.values
        for name in result.data_vars
        if (variable := result.variables[name]).dtype.kind == "f"
        and not str(name).endswith("_stderr")
        and name not in ("mean_time", "moments_used")
        and variable.dims[:1] not in (("configuration",), ("run",))
    }


def _differences(before: ArraysByName, after: ArraysByName) -> ArraysByName:
    """Return `after - before` for the variables that both have. Equal infinities differ by 0."""
    return {
        name: np.subtract(new, before[name], out=np.zeros(new.shape), where=new != before[name])
        for name, new in after.items()
        if name in before and new.shape == before[name].shape
    }


def _with_standard_errors(result: xr.Dataset, errors: ArraysByName) -> xr.Dataset:
    """Add each error to its variable's attribute `error`, and state it as `<name>_stderr`.

    A standard error that the result already has from its own runs is added in quadrature.
    """
    variables: dict[str, xr.Variable] = {}
    overall = Accuracy(result.attrs["method"], result.attrs["error"])
    for name, error in errors.items():
        variable = result.variables[name].copy(deep=False)
        total = variable.attrs["error"] + _scalar_error(name, variable, error)
        accuracy = Accuracy(variable.attrs["method"], total)
        accuracy |= Accuracy(_METHOD if error.any() else "")
        variable.attrs |= {"method": accuracy.method, "error": accuracy.error}
        if (stderr_name := f"{name}_stderr") in result:
            error = np.hypot(error, result.variables[stderr_name].values)
        variables |= {name: variable, stderr_name: results.stderr_variable(variable, error)}
        overall |= accuracy
    return result.assign(variables).assign_attrs(method=overall.method, error=overall.error)


def _scalar_error(name: str, variable: xr.Variable, error: Array) -> float:
    """Return the largest error: absolute for `_WITH_ABSOLUTE_ERROR`, and otherwise relative."""
    if name in _WITH_ABSOLUTE_ERROR:
        return float(error.max(initial=0))
    shared = tuple(k for k, dim in enumerate(variable.dims) if dim not in _SEPARATELY_SCALED_DIMS)
    sizes = np.where(np.isfinite(variable.values), np.abs(variable.values), 0)
    scale = np.maximum(sizes.max(shared, keepdims=True, initial=0), error)
    return float(np.minimum(ratio(error, scale), 1).max(initial=0))
