"""The derivatives of a reward, in the form in which both engines return them."""

from typing import Any, NamedTuple

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import Accuracy

PARAMETERS = ["mttf", "mttr"]


class RewardDerivatives(NamedTuple):
    """A reward, and its derivatives with respect to the logarithm of each mean time.

    For the long run there is a single time, and the reward is a rate.
    """

    baseline: Array  # the reward of the unchanged plant, of shape (times,)
    derivatives: Array  # of shape (times, components, parameters)
    baseline_errors: Array  # the standard errors of `baseline`
    derivative_errors: Array  # the standard errors of `derivatives`
    accuracy: Accuracy
    attributes: dict[str, Any]  # the engine's own attributes of the result
