"""References for the output and the completion time of `studies.models.real_plants`.

They do not use the library's solvers. `RigidLine` inverts a Laplace transform in time, and
`SumOfCells` inverts one in the amount. Small rigid lines suit both, so each checks the other.
"""

from collections import defaultdict
from dataclasses import replace
from functools import reduce
from types import SimpleNamespace

import numpy as np
from scipy import linalg, sparse, special

from tests.oracles import laplace_inversion
from tests.oracles.laplace_inversion import EPSILON, ReferenceValue
from tests.oracles.plants import BruteForce

ON_ATOM = 1e-12  # the documented distance within which an amount is on an atom
WORST_ERROR = 5e-9
NEVER = ReferenceValue(np.inf, 0.0)


def reference_distribution(case):
    """Return the reference that suits a case."""
    return RigidLine(case) if case.cells[0].rigid else SumOfCells(case)


def erlang_branches(repair):
    """Return a repair time as a mixture of Erlang times, each (probability, stages, mean)."""
    if not repair.cv:
        return [(1.0, repair.stages, repair.mean)]
    # This is a hyperexponential distribution with balanced means.
    gap = np.sqrt((repair.cv**2 - 1) / (repair.cv**2 + 1))
    return [
        (probability, 1, repair.mean / (2 * probability))
        for probability in ((1 + gap) / 2, (1 - gap) / 2)
    ]


def phase_type(repair):
    initial, blocks = [], []
    for probability, stages, mean in erlang_branches(repair):
        initial += [probability] + [0.0] * (stages - 1)
        blocks.append((np.eye(stages, k=1) - np.eye(stages)) * stages / mean)
    return SimpleNamespace(initial=initial, generator=linalg.block_diag(*blocks).tolist())


class CellChain(BruteForce):
    """A cell's chain, in which equal machines are lumped by sorting. In state 0 all are up."""

    def __init__(self, cell, preemptive):
        parts = [
            SimpleNamespace(**vars(stage), mttr=stage.repair and phase_type(stage.repair), crew="")
            for stage in cell.stages
        ]
        plant = SimpleNamespace(components=parts, crews=cell.crews, preemptive=preemptive)
        super().__init__(plant, cell.measures)
        self.rates = self.generator - np.diag(np.diag(self.generator))
        self.variance = cell.dispersion * self.reward

    def tangible_states(self, state, probability=1.0):
        """Yield the tangible states, merging after each step so as not to try all n! orders."""
        pending = {self.ordered(state): probability}
        while pending:
            following = defaultdict(float)
            for state, probability in pending.items():
                choices = self.immediate_steps(state)
                if not choices:
                    yield state, probability
                for unit, value, share in choices:
                    if share:
                        changed = (*state[:unit], value, *state[unit + 1 :])
                        following[self.ordered(changed)] += probability * share
            pending = following

    def ordered(self, state):
        units = []
        for part in self.plant.components:
            units += sorted(state[len(units) : len(units) + part.count])
        return tuple(units)


class ReferenceDistribution:
    """The base of both references. Y(t) has one atom, at full output, or none with noise."""

    def __init__(self, case):
        self.noise, self.full_rate = case.noise, case.full_rate
        stages = [s.repair.stages for cell in case.cells for s in cell.stages if s.repair]
        # Nearly fixed repair times give the density a comb of peaks, and so the transform peaks
        # again at high frequencies. The series must reach beyond those.
        self.modes = 160 + 20 * max(stages, default=1)

    def cdf(self, time, amount):
        """Return P(Y(time) < amount), P(Y(time) <= amount), and a bound on their errors."""
        full_output = self.full_rate * time
        if self.noise or 0 < amount < full_output * (1 - ON_ATOM):
            value, error = self.continuous_cdf(time, amount)
            if not error <= WORST_ERROR:
                raise ArithmeticError(f"The reference is off by {error} at {time=}, {amount=}.")
            return value, value, error
        if amount <= 0 or amount > full_output * (1 + ON_ATOM):
            return float(amount > 0), float(amount > 0), 0.0
        return 1 - self.probability_of_full_output(time), 1.0, 1e-13


class RigidLine(ReferenceDistribution):
    """A plant that produces in one state only.

    Its up time by an exponential horizon of rate s is exponential, of rate q(s), because the plant
    starts afresh after each stop. So the time that u hours of work take has the transform
    exp(-u q(s)). With noise, output is a Brownian motion run for the up time.
    """

    def __init__(self, case):
        super().__init__(case)
        (cell,) = case.cells
        self.variance = case.noise * cell.dispersion * self.full_rate
        self.failure_rate = sum(stage.count / stage.mttf for stage in cell.stages)
        self.fatal_rates = {"time": 0.0, "operation": 0.0}
        for stage in cell.stages:
            if not stage.repair:
                self.fatal_rates[stage.fails] += stage.count / stage.mttf
        repairable = tuple(stage for stage in cell.stages if stage.repair)
        if case.kind == "line":
            self.stops = SingleRepairs(repairable)
        else:
            self.stops = OverlappingRepairs(replace(cell, stages=repairable), case.preemptive)

    def delay(self, s):
        """Return q(s) - s.

        A failure that is never repaired ends the horizon if it depends on time, and the up time if
        it depends on operation.
        """
        return self.stops.exponent(s + self.fatal_rates["time"]) + sum(self.fatal_rates.values())

    def probability_of_full_output(self, time):
        return np.exp(-self.failure_rate * time)

    def log_beyond(self, q, amount):
        """Return log P(the Brownian output is beyond `amount` at an exponential time of rate q)."""
        rate = self.full_rate
        root = np.sqrt(rate**2 + 2 * self.variance * q)
        if amount >= 0:
            return np.log((1 + rate / root) / 2) - 2 * amount * q / (root + rate)
        return np.log((1 - rate / root) / 2) + amount * (root + rate) / self.variance

    def continuous_cdf(self, time, amount):
        def log_transform(s):
            if self.noise:
                return self.log_beyond(s + self.delay(s), amount)
            return -amount / self.full_rate * self.delay(s)

        if amount < 0:
            return laplace_inversion.probability_below(log_transform, time, time, time, self.modes)
        point = time if self.noise else time - amount / self.full_rate
        width = min(point, laplace_inversion.distance_to_lower_tail(log_transform, point, time))
        done, error = laplace_inversion.probability_below(
            log_transform, point, width, time, self.modes
        )
        return ReferenceValue(1 - done, error + self.stops.rounding * time)

    def accumulated(self, time):
        def moment(order):
            """Return E (up time / time)^order. A long period keeps the digits of the variance."""

            def transform(s):
                return order * np.exp(s * time) / s / (time * (s + self.delay(s))) ** order

            options = {"aim": 2e-13, "periods": 24, "damping": 46}
            return laplace_inversion.bromwich(transform, time, 6 * self.modes, **options)[0]

        first, second = moment(1), moment(2)
        full_output = self.full_rate * time
        variance = (
            full_output**2 * (second.value - first.value**2) + self.variance * time * first.value
        )
        variance_error = full_output**2 * (second.error + 2 * first.error)
        std = np.sqrt(variance)
        rounding = self.stops.rounding * time * max(std, full_output * first.value)
        return (
            ReferenceValue(full_output * first.value, full_output * first.error + rounding),
            ReferenceValue(std, variance_error / (2 * std) + rounding),
        )

    def completion_probability(self, lot):
        log_probability = self.log_beyond(self.delay(np.zeros(1, complex)), lot)
        return ReferenceValue(np.exp(log_probability.real.item()), 1e-11)

    def completion(self, lot):
        """Return the mean and the standard deviation of the completion time.

        The up time needed is fixed, or Birnbaum-Saunders with noise, and the stops add to it.
        """
        if any(self.fatal_rates.values()):
            return NEVER, NEVER
        hours, time_variance_rate = lot / self.full_rate, self.variance / self.full_rate**2
        up_mean, up_variance = (
            hours + time_variance_rate / 2,
            hours * time_variance_rate + 1.25 * time_variance_rate**2,
        )
        first, second = self.stops.moments()
        mean = up_mean * (1 + first)
        std = np.sqrt(up_variance * (1 + first) ** 2 + up_mean * second)
        return ReferenceValue(mean, 1e-10 * mean), ReferenceValue(std, 1e-10 * std)


class SingleRepairs:
    """Stops that last one repair each, so that down time is compound Poisson in up time."""

    rounding = 0.0

    def __init__(self, stages):
        self.kinds = [
            (probability * stage.count / stage.mttf, phases, mean)
            for stage in stages
            for probability, phases, mean in erlang_branches(stage.repair)
        ]

    def exponent(self, s):
        """Return -log E exp(-s D), where D is the down time that comes with an hour of work."""
        return -sum(
            rate * special.expm1(-phases * special.log1p(s * mean / phases))
            for rate, phases, mean in self.kinds
        )

    def moments(self):
        """Return the mean and the variance of D."""
        first = sum(rate * mean for rate, _, mean in self.kinds)
        return first, sum(rate * mean**2 * (1 + 1 / phases) for rate, phases, mean in self.kinds)


class OverlappingRepairs:
    """Stops that last until the chain is back in state 0. The methods are `SingleRepairs`'s."""

    def __init__(self, cell, preemptive):
        generator = CellChain(cell, preemptive).generator
        self.entry, self.stopped = generator[0, 1:], generator[1:, 1:]
        self.triangle, basis = linalg.rsf2csf(*linalg.schur(self.stopped))
        self.basis, self.leak = basis, generator[1:, 0]
        self.edges = sparse.coo_array(self.stopped - np.diag(np.diag(self.stopped)))
        edges = self.edges
        self.out_of = sparse.csr_array(
            (edges.data, (edges.row, np.arange(edges.nnz))), (len(basis), edges.nnz)
        )
        self.rounding = EPSILON * min(abs(generator).max(), 100)

    def solve_shifted(self, s, right):
        """Return the x with (s - stopped) x = right, for each s."""
        solution = self.basis.conj().T @ right
        for row in reversed(range(len(solution))):
            known = self.triangle[row, row + 1 :] @ solution[row + 1 :]
            solution[row] = (solution[row] + known) / (s - self.triangle[row, row])
        return self.basis @ solution

    def exponent(self, s):
        x, edges = self.solve_shifted(s, np.ones((len(self.leak), len(s)))), self.edges
        # The Schur form blurs slow rates beside fast ones. A residual of differences does not.
        residual = 1 - (s + self.leak[:, None]) * x + self.out_of @ (x[edges.col] - x[edges.row])
        return s * (self.entry @ (x + self.solve_shifted(s, residual)))

    def moments(self):
        remaining = np.linalg.solve(-self.stopped, np.ones(len(self.entry)))
        return self.entry @ remaining, 2 * self.entry @ np.linalg.solve(-self.stopped, remaining)


class SumOfCells(ReferenceDistribution):
    """Independent cells, whose transforms multiply. Each is a small matrix exponential."""

    def __init__(self, case):
        super().__init__(case)
        self.case, self.chains = case, []
        for cell in case.cells:
            stage, copies = cell.stages[0], 1
            if len(cell.stages) == 1 and cell.crews is None and not cell.rigid:
                cell, copies = replace(cell, stages=(replace(stage, count=1),)), stage.count
            self.chains.append((CellChain(cell, case.preemptive), copies))

    def log_transform(self, time, s, *, shortfall):
        """Return log E exp(-s X), where X is the output or its shortfall from full output."""
        total = 0
        for chain, copies in self.chains:
            drift = chain.reward[0] - chain.reward if shortfall else chain.reward
            leaks = np.outer(s, drift) - self.noise * np.outer(s**2 / 2, chain.variance)
            logs = laplace_inversion.log_survival(chain.rates * time, leaks * time)
            total = total + copies * logs.real + 1j * copies * logs.imag
        return total

    def probability_of_full_output(self, time):
        total = 0.0
        for chain, copies in self.chains:
            full = chain.reward >= chain.reward[0] * (1 - ON_ATOM)
            rates, leak = chain.rates[full][:, full], chain.rates[full][:, ~full].sum(axis=1)
            total += (
                copies * laplace_inversion.log_survival(rates * time, [leak * time]).real.item()
            )
        return np.exp(total)

    def continuous_cdf(self, time, amount):
        """Invert from the nearer end of the distribution, which resolves the scales at that end."""
        full_output = self.full_rate * time

        def end(shortfall):
            def log_transform(s):
                return self.log_transform(time, s, shortfall=shortfall)

            point = full_output - amount if shortfall else amount
            width = laplace_inversion.distance_to_lower_tail(log_transform, point, full_output)
            return width if self.noise else min(width, point), shortfall, point, log_transform

        width, shortfall, point, log_transform = min(end(False), end(True))
        scale = full_output if shortfall else abs(amount)
        value, error = laplace_inversion.probability_below(
            log_transform, point, width, scale, self.modes
        )
        return ReferenceValue(1 - value if shortfall else value, error)

    def accumulated(self, time):
        full_output = self.full_rate * time
        lost, std = laplace_inversion.mean_and_std(
            lambda s: self.log_transform(time, s, shortfall=True), 0.5 / full_output
        )
        return ReferenceValue(full_output - lost.value, lost.error + 4 * EPSILON * full_output), std

    @property
    def can_fail_for_good(self):
        return all(any(not stage.repair for stage in cell.stages) for cell in self.case.cells)

    def completion_probability(self, lot):
        if not self.can_fail_for_good:
            return ReferenceValue(1.0, 0.0)
        short, _, error = self.cdf(1e9, lot)  # This is 10,000 of the longest lives.
        return ReferenceValue(1 - short, error)

    def completion(self, lot):
        """Return the completion time's mean and standard deviation, with output as the clock.

        It needs the joint chain, so it returns None for a large chain, and also with noise.
        """
        if self.can_fail_for_good:
            return NEVER, NEVER
        if self.noise:
            return None
        chains = [CellChain(cell, self.case.preemptive) for cell in self._small_cells()]
        if not chains:
            return None
        generator = reduce(_kronecker_sum, (chain.generator for chain in chains))
        reward = reduce(np.add.outer, (chain.reward for chain in chains)).ravel()
        up, down = reward > 0, reward == 0
        hours = lot / reward[up]
        stopping, stopped = generator[up][:, down], generator[down][:, down]
        waits = np.linalg.solve(-stopped, np.ones(down.sum()))

        def log_transform(circle):
            logs = []
            for s in circle:
                visits = stopping @ np.linalg.inv(s * np.eye(len(stopped)) - stopped)
                rates = generator[up][:, up] + visits @ generator[down][:, up]
                leak = s * (1 + visits.sum(axis=1))
                logs.append(
                    laplace_inversion.log_survival(hours[:, None] * rates, [hours * leak]).item()
                )
            return logs

        slowest = (hours * (1 + stopping @ waits)).max() + waits.max(initial=0)
        return laplace_inversion.mean_and_std(log_transform, 0.25 / slowest)

    def _small_cells(self):
        states = 1
        for chain, copies in self.chains:
            states *= special.comb(copies + len(chain.reward) - 1, copies)
        return self.case.cells if states <= 64 else ()


def _kronecker_sum(first, second):
    return np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)
