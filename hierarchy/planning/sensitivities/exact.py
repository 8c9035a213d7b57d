"""Every derivative from one forward and one backward solution of the chain."""

from collections.abc import Sequence

import numpy as np

from hierarchy.base.events import Event, Transitions
from hierarchy.base.lifetimes import Weibull
from hierarchy.composition.compose import ComposedModel
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ModelError
from hierarchy.markov.measures import adjoint
from hierarchy.markov.measures.long_run import LongRun, long_run
from hierarchy.output.results import ratio
from hierarchy.planning.engines import EXACT
from hierarchy.planning.sensitivities.response import PARAMETERS, Response
from hierarchy.rewards.question import Question

# A reward at each time, and its derivative with respect to the logarithm of each event's rates.
_ByEvent = tuple[Array, Array, Accuracy]


def response(
    model: ComposedModel,
    names: list[str],
    times: Array | None,
    reward: str,
    tolerance: float | None,
) -> Response:
    """For the components of these `names`."""
    process, edges = model._process, model._events()
    is_share = reward == "availability" and reward not in process.rewards
    question = Question(process, "uptime" if is_share else reward, tolerance)
    if question.reward.impulses is not None:
        raise ModelError(
            f"sensitivity takes a measure or 'availability', not the count {reward!r}."
        )
    if times is None:
        times = np.ones(1)  # a rate is the total of one unit of time
        baseline, by_event, accuracy = _in_the_long_run(question, edges)
    else:
        baseline, by_event, accuracy = _at_horizons(question, edges, times)
    # By the chain rule, the derivatives with respect to the logarithm of each mean time.
    changes = np.tensordot(by_event, _rate_exponents(edges.events, names), axes=1)
    if is_share:
        baseline = ratio(baseline, times)
        baseline[times == 0] = process.initial @ process.working
        changes = ratio(changes, times[:, None, None])
    errors = np.zeros(baseline.shape), np.zeros(changes.shape)
    accuracy = Accuracy("adjoint") | accuracy
    return Response(baseline, changes, *errors, is_share, accuracy, {"engine": EXACT})


def _in_the_long_run(question: Question, edges: Transitions) -> _ByEvent:
    process = question.process
    run = long_run(process.chain, process.initial, question.tolerance)
    assert isinstance(run, LongRun)
    rate, derivatives = adjoint.in_the_long_run(run, question.reward.rate, edges.gains)
    return np.array([rate]), np.array([derivatives]), run.accuracy


def _at_horizons(question: Question, edges: Transitions, times: Array) -> _ByEvent:
    initial, rate = question.process.initial, question.reward.rate
    totals = np.empty(len(times))
    derivatives = np.empty((len(times), len(edges.events)))
    accuracy = Accuracy()
    for k, horizon in enumerate(times):
        totals[k], derivatives[k], reached = adjoint.at_horizon(
            edges.chain, initial, rate, horizon, edges.gains, question.tolerance
        )
        accuracy |= reached
    return totals, derivatives, accuracy


def _rate_exponents(events: Sequence[Event], names: Sequence[str]) -> Array:
    """The power of each mean time to which an event's rates are proportional.

    A longer time slows its edges in proportion; a longer Weibull life, by the power of its shape.
    """
    exponents = np.zeros((len(events), len(names), len(PARAMETERS)))
    for label, event in enumerate(events):
        if event.parameter:
            power = event.hazard.shape if isinstance(event.hazard, Weibull) else 1
            component = names.index(event.component)
            exponents[label, component, PARAMETERS.index(event.parameter)] = -power
    return exponents
