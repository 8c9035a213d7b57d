"""Recorded calls of a model's analyses.

A composed model propagates the standard errors of its submodels by repeating the user's call on
perturbed copies of itself. The decorator `analysis` records the call for that purpose.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

import xarray as xr

from hierarchy.rewards.error_context import names_call_in_errors
from hierarchy.rewards.results import materialised

P = ParamSpec("P")
# Where one of these arguments is optional, giving it asks for a distribution, which is costly.
_DISTRIBUTION_ARGUMENTS = "time", "amount", "probability"


class AnalysisCall(NamedTuple):
    """An unbound analysis method, and the arguments that the user gave it, by name."""

    method: Callable[..., xr.Dataset]
    arguments: Mapping[str, Any]

    @property
    def name(self) -> str:
        """The name of the analysis."""
        return self.method.__name__

    def run(self, model: Any, skip_distributions: bool = False) -> xr.Dataset:
        """Run the analysis on `model`, optionally without the distributions that it can omit."""
        arguments = dict(self.arguments)
        if skip_distributions:
            for name, parameter in inspect.signature(self.method).parameters.items():
                if name in _DISTRIBUTION_ARGUMENTS and parameter.default is None:
                    arguments[name] = None
        return self.method(model, **arguments)


def analysis(method: Callable[P, xr.Dataset]) -> Callable[P, xr.Dataset]:
    """Decorate a model's method so that each call goes through the model's `_run_analysis`.

    The message of a `TooLargeError` or a `ConvergenceError` from the method is prefixed with the
    method's name and arguments, such as "transient(time=100, ...) is out of reach."
    """
    signature = inspect.signature(method)

    @wraps(method)
    def answer(*arguments: P.args, **options: P.kwargs) -> xr.Dataset:
        bound = signature.bind(*arguments, **options)
        bound.apply_defaults()
        model = bound.arguments.pop("self")
        # The call may run several times, but an iterator can be read only once.
        reusable = {name: materialised(value) for name, value in bound.arguments.items()}
        return model._run_analysis(AnalysisCall(method, reusable))

    return names_call_in_errors(answer)
