"""The long-run variables from the measured window of each run, with their errors.

A stated error is the root of a sum of three squares: the sampling error, the allowance for rare
events (`allowances`), and a bound on the bias that the warm-up has left.
"""

import math
from functools import cached_property

import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array, ratio
from hierarchy.model.flow import Flow
from hierarchy.simulation.equipment.statistics import EVENT_COUNTS
from hierarchy.simulation.experiment import datasets, estimators
from hierarchy.simulation.experiment.datasets import EstimatedVariable, Estimates
from hierarchy.simulation.experiment.estimators import WithError
from hierarchy.simulation.experiment.warm_up import InitialBias
from hierarchy.simulation.experiment.window_sample import CHECKED, MEASURED, WindowSample

_ROUNDING = 1e-12  # A window's total is a difference, so a smaller share of its scale is rounding.
_SAME_RATES = 0.99  # Above this correlation between its windows, a run has a rate of its own.


class LongRunEstimates:
    """The estimates from a sample. The sample `checked`, which may be larger, shows the trends."""

    def __init__(self, sample: WindowSample, checked: WindowSample, bias: InitialBias) -> None:
        self.sample, self._model = sample, sample.model
        self._length, self._hours = sample.lengths[MEASURED], sample.window_hours[MEASURED]
        self._outputs = sample.outputs(MEASURED)
        self._rare = sample.allowances.for_reward(self._hours, self._outputs)
        self.reward_trend, self.buffers = checked.reward_trend(), checked.buffer_trends()
        self._component_bias = bias.by_component(sample.warm_up)
        # This bounds the bias of the output, as a share of its ideal rate.
        self._output_bias = bias.of_output(sample.warm_up)
        if self.buffers is not None and (ideal := self._model.ideal_throughput):
            self._output_bias += self.buffers.output_bias / ideal

    @cached_property
    def _reward_rate(self) -> float:
        """The largest rate of reward in operating time, or for a count its mean rate."""
        if self._model.counts_events:
            return float(self._outputs.mean()) / self._hours
        return self.sample.allowances.reward_rate(np.abs(self._outputs).max() / self._hours)

    @cached_property
    def rate_bias(self) -> float:
        """A bound on the bias of the reward per unit of calendar time."""
        share = self._output_bias
        if self._model.counts_events:
            share = max(share, self._component_bias.relative.max())
        from_model = share * self._reward_rate * self._hours / self._length if share else 0.0
        # A bias that decays as slowly as 1 / sqrt(time) is about 1.5 times the trend, which is the
        # difference between the rates in the two windows.
        return max(from_model, 1.5 * self.reward_trend)

    def rate(self) -> WithError:
        """Return the reward per unit of calendar time."""
        total, error = estimators.mean_with_allowance(self._outputs, self._rare)
        return total / self._length, np.hypot(error / self._length, self.rate_bias)

    def precision(self) -> float:
        """Return the rate's relative error. An estimate of 0 misses any other value by 100%."""
        rate, error = self.rate()
        return float(error / abs(rate)) if rate else float(error > 0)

    def availability(self) -> WithError:
        """Return the share of the operating time in which the plant works."""
        sample = self.sample
        (uptime,), (error,) = sample.totals("plant", MEASURED)["interval_availability"]
        rare = sample.allowances.for_downtime(self._hours, sample.runs)
        error = math.hypot(error, rare.squares**0.5 / sample.runs) / self._hours
        return (uptime / self._hours).clip(0, 1) + 0.0, np.hypot(error, self._output_bias)

    def variance_rate(self) -> WithError:
        """Return the rate at which the reward's variance grows over the measured window.

        The growth is the variance over both windows less that over the first, so the effects of a
        window's ends cancel. The rate is infinite if the runs differ in their long-run rates.
        """
        sample, early = self.sample, self.sample.outputs(CHECKED)
        if self._do_runs_differ(early):
            return np.array(math.inf), np.array(math.inf)
        late = early + self._outputs
        growth, error = estimators.mean((late - late.mean()) ** 2 - (early - early.mean()) ** 2)
        growth = np.maximum(growth * sample.runs / (sample.runs - 1), 0)
        error = estimators.variance_error(self._outputs, self._rare, growth, error)
        return growth / self._length, error / self._length

    def _do_runs_differ(self, early: Array) -> bool:
        """Return whether the runs differ in their long-run rates.

        They do if a random factor is drawn once a run. Elements may also be absorbed in different
        states, which is inferred from the correlation between the rewards in a run's two windows.
        """
        factors, late = self._model.equipment.factors, self._outputs
        if ((factors["every"] == math.inf) & (factors["sigma"] > 0)).any():
            return True
        if not len(self._model.equipment.transitions) or len(late) < 8:
            return False
        is_varied = min(early.std(), late.std()) > _ROUNDING * np.abs(late).max()
        return bool(is_varied and np.corrcoef(early, late)[0, 1] > _SAME_RATES)

    def of_plant(self) -> Estimates:
        """Return the variables of the plant as a whole."""
        return {
            "steady_rate": EstimatedVariable((), *self.rate()),
            "steady_availability": EstimatedVariable((), *self.availability()),
            "variance_rate": EstimatedVariable((), *self.variance_rate()),
        }

    def details(self) -> Estimates:
        """Return the variables by component as rates, and those by pool and stage as averages."""
        sample, model, estimates = self.sample, self._model, {}
        rare = sample.allowances.for_details(
            np.array([self._hours]), np.array([sample.runs]), self._reward_rate
        )
        on_duty = [model.policy.crew_calendar(pool).mean for pool in model.policy.crews]
        # Each kind of total is divided by the time that makes a rate or an average of it.
        for kind, axis, span in (
            ("losses", "component", self._length),
            ("components", "component", self._length),
            ("pools", "pool", self._length * np.array(on_duty)),
            ("stages", "stage", self._hours),
        ):
            for name, (totals, errors) in sample.totals(kind, MEASURED).items():
                is_amount = kind == "losses" or name == "buffer_level"
                least = _ROUNDING * self._hours * (self._reward_rate if is_amount else 1)
                totals, errors = totals * (abs(totals) > least), errors * (errors > least)
                allowance = datasets.padded(rare.get(name), (1, len(totals)))[0]
                errors = np.hypot(np.hypot(errors, allowance), self._bias(name, totals, allowance))
                rates = (ratio(each, np.where(span > 0, span, np.inf)) for each in (totals, errors))
                estimates[name] = EstimatedVariable((axis,), *rates)
        on_shift = np.array(self._hours / self._length)
        return datasets.relevant_details(model, estimates) | datasets.ideal_output(
            model, (), on_shift
        )

    def _bias(self, name: str, totals: Array, allowance: Array) -> Array:
        """Return a bound on the bias of a detailed total. One without an allowance cannot vary."""
        buffers, size, hours = self.buffers, len(totals), self._hours
        units_down, relative = self._component_bias
        share = self._output_bias  # of the time in which the plant's state is not the steady one
        if buffers is not None and (ideal := self._model.ideal_throughput):
            # A buffer that fills spares the stages before it from being blocked.
            share += buffers.rises[buffers.room_left < np.inf].sum() / ideal
        if name == "buffer_level" and buffers is not None and size:
            return np.where(buffers.is_drifting, buffers.room_left * hours, share * totals)
        if name in ("starved", "blocked", "down", "crew_utilization"):
            return share * hours * (allowance > 0)
        if name in EVENT_COUNTS:
            return (share + datasets.padded(relative, (size,))) * totals
        own = units_down * hours
        if name.startswith("lost_"):
            own = own * self.sample.allowances.outages.component_shares * self._reward_rate
        return share * abs(totals) + datasets.padded(own, (size,)) * (allowance > 0)

    def warn_of_unsettled_buffers(self) -> None:
        """Warn if the level of any buffer was still moving when the runs ended."""
        if self.buffers is None or not self.buffers.is_drifting.any():
            return
        flow = self._model.configure
        assert isinstance(flow, Flow)
        stage = list(flow.stages)[self.buffers.is_drifting.argmax()]
        checks.warn(
            f"The buffer after {stage!r} was still filling or emptying at time "
            f"{self.sample.times[-1]:.3g}, so its mean level is not that of the long run, and may "
            "grow without limit. The errors allow for that. Give the buffer its real size, or pass "
            "a finite time=."
        )
