"""Choosing the method for a distribution."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hierarchy.markov import limits
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE, Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.distributions.enumeration import Enumeration
from hierarchy.markov.distributions.inversion import Inversion
from hierarchy.markov.distributions.law import Law
from hierarchy.markov.distributions.sericola import Sericola
from hierarchy.markov.errors import ConvergenceError, ModelError, TooLargeError

T = TypeVar("T")
METHODS = ("auto", "exact", "inversion")
_QUICK = 5e9  # multiplications; up to here the exact method is used without comparing


class Laws:
    """Runs a question about the distribution on the method that suits its horizon."""

    def __init__(
        self, chain: AnyChain, initial: Array, reward: Reward, method: str, tolerance: float | None
    ) -> None:
        self._method = method
        self._exact: Enumeration | Sericola | None = None
        if reward.impulses is None and reward.noise is None:
            if isinstance(chain, SlotChain):
                self._exact = Enumeration(chain, initial, reward.rate)
            elif isinstance(chain, Chain):
                reached = chain.reachable(initial > 0)
                arguments = chain.within(reached), initial[reached], reward.rate[reached]
                self._exact = Sericola(*arguments, tolerance or DEFAULT_TOLERANCE)
        if method == "exact" and self._exact is None:
            raise ModelError(
                "There is no exact method for ageing, impulses or processing noise. "
                "Leave method= out, or use 'inversion'."
            )
        self._inversion = Inversion(chain, initial, reward, tolerance)
        self.accuracy = Accuracy()
        self.latest = 0.0  # the error of the last answer alone

    def ask(self, horizon: float, question: Callable[[Law], T], weight: float = 0.0) -> T:
        """`question(law)`, for times up to `horizon`. If one method fails, the other is tried.

        A `weight` marks points that serve an integral over time. An inversion without a stated
        tolerance then goes by their mean error, and works that many times as hard to lower it.
        """
        self._inversion.weight = weight
        laws: list[Law] = [self._inversion]
        if self._exact is not None and self._method != "inversion":
            cost = self._exact.cost(horizon)
            if self._method == "exact":
                laws = [self._exact]
            elif cost <= _QUICK or cost <= self._inversion.cost(horizon):
                laws = [self._exact, self._inversion]
            elif cost <= limits.current().work:
                laws = [self._inversion, self._exact]
        for law in laws:
            try:
                answer = question(law)
            except (TooLargeError, ConvergenceError):
                if law is laws[-1]:
                    raise
            else:
                self.accuracy |= law.accuracy
                self.latest = (
                    self._inversion.latest if law is self._inversion else law.accuracy.error
                )
                break
        return answer

    def grid(self, times: Array, amounts: Array, *, strict: bool) -> Array:
        """P(Y < amount) or P(Y <= amount), of shape (times, amounts), and monotone."""
        limits.check("memory", 64 * len(times) * len(amounts), "The grid", "Ask for fewer points.")
        order = np.argsort(amounts)
        points = np.repeat(times, len(amounts)), np.tile(amounts[order], len(times))
        values = self.ask(times.max(), lambda law: law.cdf(*points, strict=strict))
        # The true values rise, so a running maximum removes ripples without adding error.
        rising = np.maximum.accumulate(values.reshape(len(times), -1), axis=1)
        return rising[:, np.argsort(order)]
