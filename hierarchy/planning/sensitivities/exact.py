"""Exact derivatives of a reward, by the adjoint method.

One forward and one backward solution of the CTMC give the derivatives with respect to the rates of
all its events, and the chain rule turns them into those with respect to the mean times. A chain on
a timetable is left to `central_differences`.
"""

from collections.abc import Sequence

import numpy as np

from hierarchy.base.arrays import Array, ratio
from hierarchy.base.errors import ModelError
from hierarchy.composition.composed_model import ComposedModel
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.measures import adjoint
from hierarchy.markov.measures.long_run import LongRun, long_run
from hierarchy.model.distributions import Weibull
from hierarchy.planning.engines import EXACT
from hierarchy.planning.sensitivities.central_differences import central_differences
from hierarchy.planning.sensitivities.derivatives import PARAMETERS, RewardDerivatives
from hierarchy.rewards.query import RewardQuery
from hierarchy.rewards.transitions import TransitionLabel, Transitions

# These are the reward at each time, its derivatives with respect to the logarithm of each event's
# rates in the shape (times, events), and their accuracy.
_EventDerivatives = tuple[Array, Array, Accuracy]


def exact_derivatives(
    model: ComposedModel,
    names: list[str],
    times: Array | None,
    query: RewardQuery,
    *,
    is_availability: bool,
) -> RewardDerivatives:
    """Return the derivatives for the named components, by these times or else in the long run.

    They are taken with respect to the logarithm of each component's mean times, the `PARAMETERS`.
    With `is_availability`, the reward is the uptime, and is divided by the hours on shift.
    """
    process, transitions = model._process, model._labelled_transitions()
    if query.reward.impulses is not None or query.scheduled_rewards:
        raise ModelError(
            f"sensitivity takes a measure or 'availability', not the count {query.reward_name!r}."
        )
    exponents, timing = _rate_exponents(transitions.events, names), process.timing
    if process.chain.is_timetabled:
        baseline, derivatives, accuracy = central_differences(
            query, transitions.labels, exponents, times
        )
    else:
        baseline, by_event, accuracy = (
            _long_run_derivatives(query, transitions)
            if times is None
            else _finite_horizon_derivatives(query, transitions, query.chain_times(times))
        )
        derivatives = np.tensordot(by_event, exponents, axes=1)
        accuracy = Accuracy("adjoint") | accuracy
    if times is None:
        # The chain's clock may stop off shift, so its rates are converted to calendar time.
        clock_rate = timing.mean_clock_rate
        baseline, derivatives = clock_rate * baseline, clock_rate * derivatives
    if is_availability:
        hours = (
            np.array([timing.share_on_shift]) if times is None else timing.calendar.scheduled(times)
        )
        # Before any time on shift, the availability is the probability of working at the start.
        baseline = np.where(hours > 0, ratio(baseline, hours), process.initial @ process.working)
        derivatives = ratio(derivatives, hours[:, None, None])
    no_stderrs = np.zeros(baseline.shape), np.zeros(derivatives.shape)
    return RewardDerivatives(baseline, derivatives, *no_stderrs, accuracy, {"engine": EXACT})


def _long_run_derivatives(query: RewardQuery, transitions: Transitions) -> _EventDerivatives:
    chain = query.process.chain
    assert not chain.is_timetabled
    solution = long_run(chain, query.process.initial, query.tolerance)
    assert isinstance(solution, LongRun)  # A plant's chain is never discrete.
    rate, derivatives = adjoint.long_run_derivatives(
        solution, query.reward.rate, transitions.adjoint_terms
    )
    return np.array([rate]), np.array([derivatives]), solution.accuracy


def _finite_horizon_derivatives(
    query: RewardQuery, transitions: Transitions, times: Array
) -> _EventDerivatives:
    chain, initial, rate = transitions.chain, query.process.initial, query.reward.rate
    assert not chain.is_timetabled
    totals = np.empty(len(times))
    derivatives = np.empty((len(times), len(transitions.events)))
    accuracy = Accuracy()
    for k, horizon in enumerate(times):
        totals[k], derivatives[k], reached = adjoint.finite_horizon_derivatives(
            chain, initial, rate, horizon, transitions.adjoint_terms, query.tolerance
        )
        accuracy |= reached
    return totals, derivatives, accuracy


def _rate_exponents(events: Sequence[TransitionLabel], names: Sequence[str]) -> Array:
    """Return the power of each mean time in each event's rates: (events, components, parameters).

    A rate is inversely proportional to its mean time. A Weibull hazard rate is inversely
    proportional to the mean life raised to the power of the shape.
    """
    exponents = np.zeros((len(events), len(names), len(PARAMETERS)))
    for label, event in enumerate(events):
        if event.parameter and event.component in names:
            power = event.hazard.shape if isinstance(event.hazard, Weibull) else 1
            component = names.index(event.component)
            exponents[label, component, PARAMETERS.index(event.parameter)] = -power
    return exponents
