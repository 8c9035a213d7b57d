"""A call of one of a model's analyses, which can be put to another model too."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

import xarray as xr

from hierarchy.rewards.refusals import naming_the_question

P = ParamSpec("P")
_COSTLY = "time", "amount", "probability"  # where they are optional, they ask for distributions


class Call(NamedTuple):
    """The user's `arguments`, by name."""

    method: Callable[..., xr.Dataset]
    arguments: Mapping[str, Any]

    @property
    def name(self) -> str:
        """Of the analysis."""
        return self.method.__name__

    def on(self, model: Any, is_brief: bool = False) -> xr.Dataset:
        """If `is_brief`, without the distributions that it can do without."""
        parameters = inspect.signature(self.method).parameters if is_brief else {}
        dropped = {x: None for x in _COSTLY if x in parameters and parameters[x].default is None}
        return self.method(model, **{**self.arguments, **dropped})


def _kept(value: Any) -> Any:
    """A generator can be read only once."""
    is_lazy = isinstance(value, Iterable) and not hasattr(value, "__getitem__")
    return list(value) if is_lazy else value


def analysis(method: Callable[P, xr.Dataset]) -> Callable[P, xr.Dataset]:
    """A model's method whose calls go through its `_answer`, and head its refusals."""
    signature = inspect.signature(method)

    @wraps(method)
    def answer(*arguments: P.args, **options: P.kwargs) -> xr.Dataset:
        bound = signature.bind(*arguments, **options)
        bound.apply_defaults()
        model = bound.arguments.pop("self")
        return model._answer(Call(method, {k: _kept(x) for k, x in bound.arguments.items()}))

    return naming_the_question(answer)
