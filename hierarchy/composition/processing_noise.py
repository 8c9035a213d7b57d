"""Processing noise: the randomness of output within a configuration.

Replacing a submodel by its mean throughput drops this randomness. It is restored by a Brownian term
in the accumulated reward (a second-order Markov reward model), whose variance rate in each state is
the asymptotic variance rate of that state's submodel.

A configuration, of type `Up`, says which units work. The user's function `configure` maps it to a
submodel, or directly to measures such as the throughput.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.identifiers import identified_as
from hierarchy.composition.resolver import Measures, Resolver, is_working
from hierarchy.model.up import Up

VARIANCE_RATE = "variance_rate"  # the name of the measure, and of the method that computes it


def no_variance_rate_error() -> ModelError:
    """Return the error for a request for noise when no configuration has a variance rate."""
    return ModelError(
        "processing_noise=True needs submodels, but configure gives plain measures. "
        f"Add the measure {VARIANCE_RATE!r}: the limit of Var(output by t) / t."
    )


def has_unsolved_variance_rate(resolver: Resolver) -> bool:
    """Return whether some submodel can compute a variance rate that is not among its measures."""
    measures = resolver.snapshot().measures
    return any(
        callable(getattr(submodel, VARIANCE_RATE, None))
        and VARIANCE_RATE not in (measures[up] or ())
        for up, submodel in resolver.submodels.items()
    )


@identified_as("Variance")
@attrs.frozen
class VarianceRateSubmodel:
    """A submodel whose only measure is the variance rate of another submodel.

    A `Resolver` can therefore deduplicate, cache and dispatch variance rates as it does solutions.
    """

    submodel: Any

    def solve(self) -> dict[str, float]:
        """Return the wrapped submodel's variance rate, as a measure."""
        class_name = type(self.submodel).__name__
        if not callable(getattr(self.submodel, VARIANCE_RATE, None)):
            raise ModelError(
                f"its {class_name} has no variance rate. Give it a method {VARIANCE_RATE}(), "
                f"or a measure {VARIANCE_RATE!r}: the limit of Var(output by t) / t."
            )
        return {
            VARIANCE_RATE: checks.non_negative(
                class_name, f"{VARIANCE_RATE}()", self.submodel.variance_rate()
            )
        }


@identified_as("Noise")
@attrs.frozen(eq=False, slots=False)
class LazyVarianceRates:
    """A function that returns each state's variance rate, and solves for them on its first call."""

    ups: Sequence[Up]  # the configurations, to which the next two fields correspond
    measures: Sequence[Measures | None]
    submodels: Sequence[Any]  # An entry is None where `configure` returned no submodel.
    configuration: Array  # the index of each state's configuration
    options: dict[str, Any]  # the keyword arguments for a `Resolver`

    def __call__(self) -> Array:
        return self._by_configuration[self.configuration]

    @cached_property
    def _by_configuration(self) -> Array:
        sources: dict[Up, VarianceRateSubmodel | Measures | None] = {}
        for up, measures, submodel in zip(self.ups, self.measures, self.submodels, strict=True):
            if measures is None or not is_working(measures):
                sources[up] = None
            elif VARIANCE_RATE in measures:
                rate = checks.non_negative(
                    f"Configuration {up}", VARIANCE_RATE, measures[VARIANCE_RATE]
                )
                sources[up] = {VARIANCE_RATE: rate}
            else:
                sources[up] = None if submodel is None else VarianceRateSubmodel(submodel)
        if not any(sources.values()) and any(map(is_working, self.measures)):
            raise no_variance_rate_error()
        solutions = Resolver(sources.__getitem__, **self.options)(self.ups)
        return np.array([measures[VARIANCE_RATE] if measures else 0.0 for measures in solutions])
