"""The randomness of processing itself, which replacing a submodel by its mean rate drops."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.composition.resolver import Measures, Resolver, is_working
from hierarchy.model.up import Up

NAME = "variance_rate"
_REMEDY = f"Give it a method {NAME}(), or a measure {NAME!r}: the limit of Var(output by t) / t."


def without_submodels() -> ModelError:
    """The refusal of noise where nothing has a variance rate."""
    return ModelError(
        "processing_noise=True needs submodels, but configure gives plain measures. "
        f"Add the measure {NAME!r}: the limit of Var(output by t) / t."
    )


def is_unsolved(resolver: Resolver) -> bool:
    """Whether some submodel has a variance rate that is not among its measures."""
    solved = resolver.solved().measures
    return any(
        callable(getattr(submodel, NAME, None)) and NAME not in (solved[up] or ())
        for up, submodel in resolver.submodels.items()
    )


@attrs.frozen
class Variance:
    """A submodel whose one measure is another's variance rate, so that it is dispatched alike."""

    submodel: Any

    def solve(self) -> dict[str, float]:
        kind = type(self.submodel).__name__
        if not callable(getattr(self.submodel, NAME, None)):
            raise ModelError(f"its {kind} has no variance rate. {_REMEDY}")
        return {NAME: checks.non_negative(kind, f"{NAME}()", self.submodel.variance_rate())}


@attrs.frozen(eq=False, slots=False)
class Noise:
    """Gives each state's variance rate, worked out when it is first asked for."""

    ups: Sequence[Up]
    measures: Sequence[Measures | None]
    submodels: Sequence[Any]  # None where `configure` gave the measures itself
    configuration: Array
    options: dict[str, Any]  # for the `Resolver`

    def __call__(self) -> Array:
        return self._rates[self.configuration]

    @cached_property
    def _rates(self) -> Array:
        answers: dict[Up, Any] = {}
        for up, measures, submodel in zip(self.ups, self.measures, self.submodels, strict=True):
            if measures is None or not is_working(measures):
                answers[up] = None
            elif NAME in measures:
                answers[up] = {
                    NAME: checks.non_negative(f"Configuration {up}", NAME, measures[NAME])
                }
            else:
                answers[up] = None if submodel is None else Variance(submodel)
        if not any(answers.values()) and any(map(is_working, self.measures)):
            raise without_submodels()
        solved = Resolver(answers.__getitem__, **self.options)(self.ups)
        return np.array([each[NAME] if each else 0.0 for each in solved])
