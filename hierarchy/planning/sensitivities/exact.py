"""Every derivative from one forward and one backward solution of the chain, or by `differences`."""

from collections.abc import Sequence

import numpy as np

from hierarchy.base.arrays import Array, ratio
from hierarchy.base.errors import ModelError
from hierarchy.composition.compose import ComposedModel
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.measures import adjoint
from hierarchy.markov.measures.long_run import LongRun, long_run
from hierarchy.model.distributions import Weibull
from hierarchy.planning.engines import EXACT
from hierarchy.planning.sensitivities import differences
from hierarchy.planning.sensitivities.response import PARAMETERS, Response
from hierarchy.rewards.query import RewardQuery
from hierarchy.rewards.transitions import TransitionLabel, Transitions

# A reward at each time, and its derivative with respect to the logarithm of each event's rates.
_ByEvent = tuple[Array, Array, Accuracy]


def response(
    model: ComposedModel,
    names: list[str],
    times: Array | None,
    reward: str,
    tolerance: float | None,
    *,
    is_share: bool,
) -> Response:
    """For the components of these `names`. A share is that of the time spent working."""
    process, edges = model._process, model._labelled_transitions()
    question = RewardQuery(process, "uptime" if is_share else reward, tolerance)
    if question.reward.impulses is not None or question.scheduled_rewards:
        raise ModelError(
            f"sensitivity takes a measure or 'availability', not the count {reward!r}."
        )
    exponents, timing = _rate_exponents(edges.events, names), process.timing
    if isinstance(process.chain, TimetabledChain):
        baseline, changes, accuracy = differences.response(question, edges.labels, exponents, times)
    else:
        baseline, by_event, accuracy = (
            _in_the_long_run(question, edges)
            if times is None
            else _at_horizons(question, edges, question.chain_times(times))
        )
        # By the chain rule, the derivatives with respect to the logarithm of each mean time.
        changes, accuracy = (
            np.tensordot(by_event, exponents, axes=1),
            Accuracy("adjoint") | accuracy,
        )
    if times is None:
        baseline, changes = timing.mean_clock_rate * baseline, timing.mean_clock_rate * changes
    if is_share:
        hours = (
            np.array([timing.share_on_shift]) if times is None else timing.calendar.scheduled(times)
        )
        baseline = np.where(hours > 0, ratio(baseline, hours), process.initial @ process.working)
        changes = ratio(changes, hours[:, None, None])
    errors = np.zeros(baseline.shape), np.zeros(changes.shape)
    return Response(baseline, changes, *errors, is_share, accuracy, {"engine": EXACT})


def _in_the_long_run(question: RewardQuery, edges: Transitions) -> _ByEvent:
    process = question.process
    assert not isinstance(process.chain, TimetabledChain)
    run = long_run(process.chain, process.initial, question.tolerance)
    assert isinstance(run, LongRun)
    rate, derivatives = adjoint.long_run_derivatives(run, question.reward.rate, edges.adjoint_terms)
    return np.array([rate]), np.array([derivatives]), run.accuracy


def _at_horizons(question: RewardQuery, edges: Transitions, times: Array) -> _ByEvent:
    chain, initial, rate = edges.chain, question.process.initial, question.reward.rate
    assert not isinstance(chain, TimetabledChain)
    totals = np.empty(len(times))
    derivatives = np.empty((len(times), len(edges.events)))
    accuracy = Accuracy()
    for k, horizon in enumerate(times):
        totals[k], derivatives[k], reached = adjoint.finite_horizon_derivatives(
            chain, initial, rate, horizon, edges.adjoint_terms, question.tolerance
        )
        accuracy |= reached
    return totals, derivatives, accuracy


def _rate_exponents(events: Sequence[TransitionLabel], names: Sequence[str]) -> Array:
    """The power of each mean time to which an event's rates are proportional.

    A longer time slows its edges in proportion; a longer Weibull life, by the power of its shape.
    """
    exponents = np.zeros((len(events), len(names), len(PARAMETERS)))
    for label, event in enumerate(events):
        if event.parameter and event.component in names:
            power = event.hazard.shape if isinstance(event.hazard, Weibull) else 1
            component = names.index(event.component)
            exponents[label, component, PARAMETERS.index(event.parameter)] = -power
    return exponents
