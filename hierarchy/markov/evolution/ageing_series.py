"""A Taylor series method for x' = (A0 + f1(t) A1 + ...) x, where each f is a Weibull factor.

It crosses one piece of a `chains.timetabled` chain, where Ai is the part of the equations that
comes from the edges with label i. A Weibull factor is a power of an age, so it has a binomial
series. As in uniformisation, the method expands y = exp(q t) x, where q bounds the exit rates at
the start of the step. Let y[k] be the coefficient of (t / h)^k in a step of length h. Then

    (k + 1) y[k+1] = h ((A0 + q) y[k] + sum over i of Ai (fi * y)[k]),

where * is the Cauchy product. An adaptive solver would spend a hundred times as long on each short
piece of a timetable.

A *jump* here is a transition of the uniformised chain, so a step has about q h of them.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.cost_model import SERIES_TERM_OVERHEAD

Operator = Callable[[Array], Array]
# A linear function of the Taylor terms of y, and of a list with those of each fi times y. Each has
# the shape (terms, states, columns), and the result has the terms as its first axis too.
ObserveTerms = Callable[[Array, list[Array]], Array]

STEP_ERROR = 5e-14  # the error that is reported for each step
_MOST_JUMPS_PER_STEP = 30.0  # the greatest q h
_MOST_RADIANS_PER_STEP = 4.0  # the greatest h times the `frequency` of a transform
_MOST_SHARE_OF_AGE = 0.4  # the greatest h / age; a factor's series converges only below 1
_MOST_TERMS = 200  # of the Taylor series in one step
_NEGLIGIBLE = 1e-16  # a relative error that is lost in rounding
_MOST_JUMPS_PER_PIECE = 3000  # Beyond this, an implicit solver is quicker.


class _AgeingTerm(NamedTuple):
    """An operator Ai, with its factor fi = shape * (age / scale)^(shape - 1)."""

    apply: Operator
    label: int
    shape: float
    scale: float
    exit_rate: float  # the greatest exit rate of Ai, at a factor of 1

    def mean_factor(self, age: float, length: float) -> float:
        """Return the mean of the factor over the interval of this `length` that starts at `age`."""
        ends = np.array([age, age + length]) / self.scale
        return float(np.diff(ends**self.shape)[0] * self.scale / length)

    def factor_series(self, age: float, length: float) -> Array:
        """Return the factor's Taylor coefficients in the fraction of a step, at a positive age."""
        factor = self.shape * (age / self.scale) ** (self.shape - 1)
        return factor * _binomials(self.shape - 1) * (length / age) ** np.arange(_MOST_TERMS)


@cache
def _binomials(power: float) -> Array:
    """Return the Taylor coefficients of (1 + u)^power."""
    k = np.arange(1, _MOST_TERMS)
    return np.cumprod(np.append(1, (power - k + 1) / k))


@cache
def _gauss_rule(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def gauss_node_count(radians: float) -> int:
    """Return a number of Gauss-Legendre nodes that resolves exp(z t) if |z| t is at most this.

    About radians / 2 are needed in the limit, and the other terms are a margin.
    """
    return ceil(radians / 2 + 4 * radians ** (1 / 3) + 10)


class AgeingSolution(NamedTuple):
    """The result of `AgeingSeries.solve`."""

    x: Array  # the solution at the last offset
    observed: Array  # (offsets, ...)
    integrals: Array  # (offsets, j, ...): the observed values times t^j / j!, integrated from 0
    steps: int


class AgeingSeries:
    """The solver for one ageing mode of a timetabled chain.

    `operators` maps each label i to the function x -> Ai x and to the chain of that label's edges.
    If x holds a Laplace or Fourier transform, with a column for each of its points, `frequency` is
    the greatest rate at which A0 rotates or damps a column. For moments it is 0.
    """

    def __init__(
        self,
        chain: TimetabledChain,
        operators: Mapping[int, tuple[Operator, Chain]],
        frequency: float = 0.0,
    ) -> None:
        self._constant, constant_edges = operators[0]
        self._exit_rate, self._frequency = constant_edges.exit_rates.max(), frequency
        self._ageing = [
            _AgeingTerm(apply, k, chain.shapes[k - 1], chain.scales[k - 1], edges.exit_rates.max())
            for k, (apply, edges) in operators.items()
            if k
        ]
        self.labels = [term.label for term in self._ageing]

    def _uniformisation_rate(self, factors: Sequence[float]) -> float:
        """Return a bound on the exit rates when the ageing terms have these factors."""
        pairs = zip(self._ageing, factors, strict=True)
        return self._exit_rate + sum(term.exit_rate * factor for term, factor in pairs)

    def _expected_jumps(self, ages: Sequence[float], length: float) -> float:
        means = [term.mean_factor(ages[term.label - 1], length) for term in self._ageing]
        return length * self._uniformisation_rate(means)

    def is_too_stiff(self, ages: Sequence[float], length: float) -> bool:
        """Return whether a piece has so many jumps that an implicit solver is quicker."""
        return bool(length) and not self._expected_jumps(ages, length) < _MOST_JUMPS_PER_PIECE

    def cost(self, ages: Sequence[float], length: float, entries: int) -> float:
        """Return the cost of crossing a piece with a solution of that many `entries`.

        Steps grow in proportion to the youngest age. The counts of terms for each jump and for each
        step, and of multiplications for each entry, are rough calibrations.
        """
        # The lower limit keeps the estimate finite at age 0.
        youngest = max(min(ages[label - 1] for label in self.labels), 1e-4 * length)
        steps_for_age = np.log1p(length / youngest) / np.log1p(_MOST_SHARE_OF_AGE)
        steps = 1 + steps_for_age + self._frequency * length / _MOST_RADIANS_PER_STEP
        terms = 2 * self._expected_jumps(ages, length) + 30 * steps
        return terms * (SERIES_TERM_OVERHEAD + 30 * entries * (1 + len(self.labels)))

    def _choose_step(self, ages: list[float], longest: float) -> tuple[float, list[Array]]:
        """Return the length of the next step, and the series of each factor over it.

        The step is halved until it has few enough expected jumps, and at most one by ageing edges.
        A factor has no series at age 0. The step is then so short that the factor's mean will do.
        """
        pairs = list(zip(self._ageing, ages, strict=True))
        length = min(
            longest,
            _MOST_RADIANS_PER_STEP / (self._frequency or 1e-300),  # no limit if it is 0
            *(_MOST_SHARE_OF_AGE * age for age in ages if age),
        )
        while True:
            means = [term.mean_factor(age, length) for term, age in pairs]
            rate = self._uniformisation_rate(means)
            ageing_jumps = length * (rate - self._exit_rate)
            # Replacing the factors by their means only moves the ageing jumps within the step. The
            # error is about their number times the relative change of the solution over the step.
            error_of_mean = ageing_jumps * length * (rate + self._frequency + 1 / longest)
            is_inaccurate = not all(ages) and error_of_mean > _NEGLIGIBLE
            if rate * length <= _MOST_JUMPS_PER_STEP and ageing_jumps <= 1 and not is_inaccurate:
                break
            length /= 2
        constant = np.eye(1, _MOST_TERMS)[0]
        return length, [
            term.factor_series(age, length) if age else mean * constant
            for (term, age), mean in zip(pairs, means, strict=True)
        ]

    def _taylor_terms(
        self, x: Array, length: float, rate: float, factors: list[Array]
    ) -> tuple[Array, list[Array]]:
        """Return the terms of y = exp(rate t) x over a step, and those of each factor times y."""
        # This number of terms is a generous allowance, and the loop normally ends sooner.
        enough = ceil(2 * rate * length + 12 * (rate * length) ** 0.5) + 70
        terms = np.empty((min(enough, _MOST_TERMS), *x.shape), x.dtype)
        # The factors are real, so complex terms can be viewed as pairs of reals in the Cauchy
        # product.
        flat_terms = terms.reshape(len(terms), -1).view(float)
        weighted = np.empty((len(factors), *terms.shape), x.dtype)
        terms[0], largest = x, np.abs(x).max(axis=0)
        for k in range(len(terms) - 1):
            slope = self._constant(terms[k]) + rate * terms[k]
            for term, factor, product in zip(self._ageing, factors, weighted, strict=True):
                np.dot(factor[k::-1], flat_terms[: k + 1], out=product[k].reshape(-1).view(float))
                slope += term.apply(product[k])
            np.multiply(slope, length / (k + 1), out=terms[k + 1])
            if k % 4 == 3:  # The series ends after four negligible terms in every column.
                sizes = np.abs(terms[k - 2 : k + 2]).max(axis=(0, 1))
                largest = np.maximum(largest, sizes)
                if (sizes <= _NEGLIGIBLE * largest).all():
                    break
        return terms[: k + 1], list(weighted[:, : k + 1])

    def solve(
        self,
        x: Array,
        ages: Sequence[float],
        offsets: Array,
        observe: ObserveTerms,
        n_integrals: int,
        rotation: Array | float = 0.0,
    ) -> AgeingSolution:
        """Solve from `x` to the last of the `offsets` into a piece that begins with these `ages`.

        `ages[i - 1]` is the age of label i, and an offset is a time since the start of the piece.
        The observations are integrated against t^j / j!, for each j below `n_integrals`. Each
        column of a transform is also multiplied by exp(rotation t), which A0 leaves out.
        """
        now, end, steps = 0.0, float(offsets.max()), 0
        first_offset = float(offsets[offsets > 0].min(initial=np.inf)) if end else 1e-100
        shape = observe(x[None], [x[None]] * len(self._ageing)).shape[1:]
        observed = np.zeros((len(offsets), *shape), x.dtype)
        integrals = np.zeros((len(offsets), n_integrals, *shape), x.dtype)
        while not steps or now < end:
            ages_now = [ages[label - 1] + now for label in self.labels]
            # A step from age 0 uses mean factors, which are right only at its end. So it must not
            # pass an offset. If all the offsets are 0, one tiny step serves to observe x.
            longest = end - now if all(ages_now) and end else first_offset
            length, factors = self._choose_step(ages_now, longest)
            rate = self._uniformisation_rate([factor[0] for factor in factors])
            terms, weighted = self._taylor_terms(x, length, rate, factors)
            step = _ObservedStep(now, length, rate, rotation, observe(terms, weighted))
            later = end if now + length >= end * (1 - 1e-15) else now + length
            inside, fractions = (offsets >= now) & (offsets <= later), (offsets - now) / length
            observed[inside] = step.at(fractions[inside])
            if n_integrals:
                distinct, index = np.unique(fractions.clip(0, 1), return_inverse=True)
                integrals += step.integrals(distinct, n_integrals)[index]
            x = terms.sum(axis=0) * np.exp((rotation - rate) * length)
            now, steps = later, steps + 1
        return AgeingSolution(x, observed, integrals, steps)


class _ObservedStep(NamedTuple):
    """The observed Taylor terms of one step."""

    start: float
    length: float
    rate: float  # the q of y = exp(q t) x
    rotation: Array | float
    terms: Array  # (terms, ...): the observed coefficients of y

    def at(self, fractions: Array) -> Array:
        """Return the observed solution at an array, of any shape, of fractions of the step."""
        values = np.tensordot(fractions[..., None] ** np.arange(len(self.terms)), self.terms, 1)
        times = (fractions * self.length).reshape(*fractions.shape, *[1] * (self.terms.ndim - 1))
        return values * np.exp((self.rotation - self.rate) * times)

    def integrals(self, fractions: Array, count: int) -> Array:
        """Integrate the observed solution times t^j / j!, for j below `count`, to each fraction."""
        # This estimates |z| t for the fastest exponential exp(z t) in the solution over the step.
        radians = (self.rate + np.abs(self.rotation).max()) * self.length + _MOST_RADIANS_PER_STEP
        nodes, weights = _gauss_rule(gauss_node_count(radians))
        points, powers = np.outer(fractions, nodes), np.arange(count)
        times = self.start + points[..., None] * self.length
        kernel = times**powers / special.factorial(powers)
        kernel *= (np.outer(fractions, weights) * self.length)[..., None]
        # The indices are s for the fraction, n for the node and j for the power.
        return np.einsum("snj,sn...->sj...", kernel, self.at(points))
