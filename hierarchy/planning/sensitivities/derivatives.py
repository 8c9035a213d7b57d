"""The derivatives of a reward, as both the exact solver and the simulator return them."""

from typing import Any, NamedTuple

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import Accuracy

PARAMETERS = ["mttf", "mttr"]  # the mean times, in the order of the last axis of `derivatives`


class RewardDerivatives(NamedTuple):
    """A reward, and its derivatives with respect to the logarithm of each mean time.

    For the long run there is a single time, and the reward is a rate.
    """

    baseline: Array  # the reward of the unchanged plant, of shape (times,)
    derivatives: Array  # of shape (times, components, parameters)
    baseline_errors: Array  # the standard errors of `baseline`
    derivative_errors: Array  # the standard errors of `derivatives`
    accuracy: Accuracy
    attributes: dict[str, Any]  # what the solver or the simulator adds to the result's attributes
