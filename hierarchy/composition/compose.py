"""Hierarchical composition of a structure and its submodels into one Markov reward model.

The structure gives a continuous-time Markov chain (CTMC) of failures and repairs. Each state of the
chain belongs to a configuration, which says what is up, and the steady-state measures of that
configuration's submodel become the state's reward rates.
"""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from hierarchy.base.errors import ModelError
from hierarchy.composition.composed_model import ComposedModel, measures_if_working
from hierarchy.composition.resolver import (
    Configure,
    Measures,
    Resolver,
)
from hierarchy.model.up import MeasureFunction, Up
from hierarchy.structure.plant import Plant
from hierarchy.structure.protocol import Structure, StructureChain


def compose(
    structure: Structure,
    configure: Configure,
    *,
    n_jobs: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    initial: Any = None,
) -> ComposedModel:
    """Return the reward model that has a fast submodel in each configuration of a slow structure.

    Parameters
    ----------
    structure : Plant, PetriNet or Structure
        The slow layer: what fails and gets repaired.
    configure : Flow or callable
        A `Flow` without buffers is evaluated for all configurations at once. Any other
        ``configure(up)`` is called once for each distinct `up`, a mapping from each component's
        name to its number of working units. It returns None if the plant is down, a mapping of
        measures, a `Submodel`, or a `Flow` without buffers, which is evaluated for that `up`. A
        throughput of 0 also counts as down.
    n_jobs : int, optional
        The number of processes, as in joblib. Equal submodels are solved once, and workers are
        started only if there is enough work to repay their start.
    cache : str or path, optional
        A folder that keeps solutions between runs.
    progress : bool, optional
        Whether to show a progress bar. By default one appears on a terminal after a second.
    initial : mapping, optional
        The state at time 0, where it differs from the default. It maps a component to its number of
        failed units, an element to its state, a group to a list of such mappings for its copies, or
        a place of a Petri net to its tokens.

    Returns
    -------
    ComposedModel
        A `RewardModel` in which every measure is a reward.

    Raises
    ------
    ModelError
        If `configure` or a submodel fails. The message names the configuration.
    TooLargeError
        If the structure or a submodel exceeds one of the `limits`.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=1, count=2)])
    >>> model = hy.compose(plant, lambda up: {"throughput": 10 * up["press"]})
    >>> round(model.steady_state().steady_rate.item(), 3)
    18.0
    """
    if not isinstance(structure, Structure):
        raise ModelError(
            f"compose needs a Plant, a PetriNet or an object with unfold(), got {structure!r}. "
            "Wrap a list of components in hy.Plant(...)."
        )
    resolver = make_resolver(structure, configure, n_jobs=n_jobs, cache=cache, progress=progress)
    if resolver.binding is not None:  # `configure` is itself a `Flow`.
        resolver.binding.refuse_buffers()
        resolver.binding.warn_of_unused_components()
    return compose_from_resolver(partial(structure.unfold, initial), resolver)


def compose_from_resolver(
    unfold: Callable[[MeasureFunction], StructureChain], resolver: Resolver
) -> ComposedModel:
    """Compose a model from a resolver and a function that generates the structure's chain.

    A resolver is a memoising function from configurations to their measures. `unfold` asks for
    measures, through its argument, only if some failure rate depends on a utilisation.
    """
    depends_on_measures = False

    def measure(ups: Sequence[Up]) -> list[Measures | None]:
        nonlocal depends_on_measures
        depends_on_measures |= len(ups) > 0
        return measures_if_working(resolver, ups)

    model = ComposedModel(unfold(measure), resolver)
    metadata = model._metadata
    # To propagate the submodels' standard errors, the model is later composed again with perturbed
    # measures. If failure rates depend on those measures, the chain must then be regenerated too.
    if depends_on_measures and metadata.recomposition is not None:
        metadata.recomposition = metadata.recomposition._replace(unfold=unfold)
    return model


def make_resolver(structure: Structure, configure: Configure, **options: Any) -> Resolver:
    """Return a resolver for a structure's configurations, in the structure's time unit."""
    plant = structure if isinstance(structure, Plant) else None
    return Resolver(
        configure, time_unit=getattr(structure, "time_unit", None), plant=plant, **options
    )
