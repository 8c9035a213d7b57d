"""Random plants with shifts, maintenance and spare parts, and a reference for their moments.

The reference tracks every unit, and advances one hour at a time by a matrix exponential.
"""

from collections import defaultdict
from functools import cache
from typing import NamedTuple

import attrs
import numpy as np
from scipy import linalg

import hierarchy as hy
from tests.oracles import flows
from tests.oracles.plants import phases

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
FLOW = hy.Flow({"cut": {"machine": 10}}, needs={"agv": 1})
WEEKDAYS, DAY_CREW = hy.Shifts("Mon-Fri 06:00-22:00"), hy.Shifts("Mon-Fri 06:00-14:00")


def cell(crews, maintenance=(), **options):
    """Return a plant of one AGV and two machines for `FLOW`, by default on weekday shifts."""
    agv = hy.Component("agv", mttf=24, mttr=2, priority=1, maintenance=maintenance)
    parts = [agv, hy.Component("machine", mttf=16, mttr=3, count=2)]
    return hy.Plant(parts, crews=crews, **{"shifts": WEEKDAYS} | options)


class CalendarCase(NamedTuple):
    """A plant and its flow, with its shifts spelt out for each of the 168 hours of a week."""

    plant: hy.Plant
    flow: hy.Flow
    running: list  # 1 in each hour in which the plant runs
    duty: dict  # for each pool, the number of crews on duty in each hour


def random_shifts(rng, numbers):
    """Return consecutive shifts with these head counts, and the count in each hour of a week."""
    days, start, counts, texts = rng.integers(4, 8), rng.integers(24), [0] * 168, {}
    for number in numbers:
        length = rng.integers(3, 11)
        end = (start + length) % 24
        if start < 24:
            texts[f"Mon-{DAYS[days - 1]} {start:02}:00-{end:02}:00"] = int(number)
            for hour in (24 * day + start + k for day in range(days) for k in range(length)):
                counts[hour % 168] = int(number)
        start += length
    return hy.Shifts(texts), counts


def random_case(rng, size=3, rich=False):
    """Return a random case. A `rich` one may have features that `HourByHour` lacks."""
    plant, flow = flows.random_plant(rng, size, rich)
    shifts, running = random_shifts(rng, [1, 1]) if rng.random() < 0.8 else (None, [1] * 168)
    crews, duty = {}, {}
    given = plant.crews if hasattr(plant.crews, "items") else {None: plant.crews}
    for pool, number in given.items():
        crews[pool], duty[pool] = number, [(99 if number is None else number) * x for x in running]
        if rng.random() < 0.6:
            crews[pool], duty[pool] = random_shifts(rng, rng.integers(1, 3, 2))
    lead = hy.PhaseType.erlang(2, 9) if rich and rng.random() < 0.3 else 9.0
    stock = hy.Stock("parts", level=int(rng.integers(2)), lead_time=lead)

    def with_maintenance_and_stock(part):
        if isinstance(part, hy.Group):
            return attrs.evolve(
                part, components=[*map(with_maintenance_and_stock, part.components)]
            )
        if not isinstance(part, hy.Component):
            return part
        if rng.random() < 0.35:
            times = {
                "every": rng.choice([24, 56]),
                "duration": rng.integers(6),
                "first": rng.integers(20),
            }
            life = hy.PhaseType.erlang(2, rng.uniform(8, 30))
            life = hy.Weibull(2.5, 30, 4) if rich and rng.random() < 0.3 else life
            part = attrs.evolve(part, mttf=life, maintenance=hy.Maintenance(**times))
        return attrs.evolve(part, stock=stock) if part.mttr and rng.random() < 0.3 else part

    parts = [*map(with_maintenance_and_stock, plant.components)]
    plant = attrs.evolve(plant, components=parts, shifts=shifts, crews=crews.get(None, crews))
    return CalendarCase(plant, flow, running, duty)


class HourByHour:
    """The moments of a case's output, for a stock whose lead times are exponential.

    A state is the number of open orders for parts, and a pair (status, phase) for every unit. A
    unit is "short" while it waits for a part, and "left" when its crew has gone off duty.
    """

    def __init__(self, case):
        self.case = case
        self.units = [part for part in case.plant.components for _ in range(part.units)]
        self.stock = next((part.stock for part in self.units if part.stock), None)
        self.timed_transitions = cache(self.timed_transitions)

    def mode(self, hour):
        """Return the hour's mode, and the components whose maintenance begins in that hour.

        A mode is (whether the plant runs, the crews on duty, the components in maintenance).
        """

        def plans(test):
            return frozenset(
                part.name
                for part in self.units
                for plan in part.maintenance
                if hour >= plan.first and test((hour - plan.first) % plan.every, plan.duration)
            )

        crews = tuple((pool, counts[hour % 168]) for pool, counts in self.case.duty.items())
        return (self.case.running[hour % 168], crews, plans(np.less)), plans(lambda x, _: x == 0)

    def immediate_steps(self, state, crews):
        """Return the alternatives for the next immediate step, as (unit, value, probability)."""
        orders, units = state

        def units_with(statuses, test):
            return [k for k, (s, _) in enumerate(units) if s in statuses and test(self.units[k])]

        def best(candidates, key):
            return [k for k in candidates if key(k) == max(map(key, candidates))]

        def rank(k):
            return self.units[k].priority

        def evenly(selected, status):
            return [(k, (status, units[k][1]), 1 / len(selected)) for k in selected]

        for k in units_with(["new", "renewed"], bool):
            status = "spare" if units[k][0] == "new" else "working"
            return [(k, (status, j), p) for j, p in enumerate(phases(self.units[k].mttf)[0])]
        for part in self.case.plant.components:
            spares = units_with(["spare"], part.__eq__)
            if spares and len(units_with(["working"], part.__eq__)) < part.count:
                return evenly(spares, "working")
        if (short := units_with(["short"], bool)) and orders - len(short) < self.stock.level:
            return evenly(best(short, rank), "waiting")
        for pool, size in crews:
            busy, waiting = (
                units_with(statuses, lambda part, pool=pool: part.crew == pool and part.mttr)
                for statuses in (["repair"], ["waiting", "left"])
            )
            lowest = best(busy, lambda k: -rank(k))
            if len(busy) > size:
                return evenly(lowest, "left")
            order = slice(None, None, 1 if self.case.plant.preemptive else -1)
            selected = best(waiting, lambda k, order=order: (rank(k), units[k][0] == "left")[order])
            if selected and len(busy) < size:
                return [
                    (k, ("repair", j), p / len(selected))
                    for k in selected
                    for j, p in (
                        enumerate(phases(self.units[k].mttr)[0])
                        if units[k][1] < 0
                        else [(units[k][1], 1)]
                    )
                ]
            if (
                self.case.plant.preemptive
                and selected
                and busy
                and rank(lowest[0]) < rank(selected[0])
            ):
                return evenly(lowest, "waiting")
        return []

    def tangible_states(self, state, crews, probability=1.0):
        """Yield each state in which the immediate steps can end, with its probability."""
        if not (immediate_steps := self.immediate_steps(state, crews)):
            yield state, probability
        for k, value, p in immediate_steps:
            if p:
                units = (*state[1][:k], value, *state[1][k + 1 :])
                yield from self.tangible_states((state[0], units), crews, probability * p)

    def measures(self, state, mode):
        up = dict.fromkeys((part.name for part in self.units), 0)
        for part, (status, _) in zip(self.units, state[1], strict=True):
            up[part.name] += status == "working" and part.name not in mode[2]
        return self.case.flow(up)

    def timed_transitions(self, state, mode):
        """Return a state's reward rate, and the transition rate to each other state."""
        (orders, units), (is_on, crews, in_maintenance) = state, mode
        measures, found = self.measures(state, mode), defaultdict(float)

        def add(after, rate):
            for target, probability in self.tangible_states(after, crews) if rate > 0 else ():
                found[target] += rate * probability

        add((orders - 1, units), orders and orders / self.stock.lead_time)
        for k, (part, (status, phase)) in enumerate(zip(self.units, units, strict=True)):
            if status not in ("working", "spare", "repair"):
                continue
            row = phases(part.mttr if status == "repair" else part.mttf)[1][phase]
            speed, end, more = 1, "new", 0
            if status != "repair":
                speed = (
                    is_on
                    * (part.name not in in_maintenance)
                    * (part.standby if status == "spare" else 1)
                )
                speed *= measures[f"utilization.{part.name}"] if part.fails == "operation" else 1
                end, more = ("short", 1) if part.stock else ("waiting", 0)
            for j, rate in enumerate(row):
                add((orders, (*units[:k], (status, j), *units[k + 1 :])), speed * rate)
            add((orders + more, (*units[:k], (end, -1), *units[k + 1 :])), -speed * row.sum())
        return is_on * measures["throughput"], found

    def renewed(self, state, names):
        """Return the state with a new life for each intact unit of these components."""
        fresh = {"working": ("renewed", -1), "spare": ("new", -1)}
        pairs = zip(self.units, state[1], strict=True)
        return state[0], tuple(fresh.get(u[0], u) if part.name in names else u for part, u in pairs)

    def moments(self, hours):
        """Return the mean and the standard deviation of the output over so many hours."""
        now, known = {(0, (("new", -1),) * len(self.units)): np.array([1.0, 0, 0])}, {}
        for hour in range(hours):
            (mode, names), before, now = self.mode(hour), now, defaultdict(lambda: np.zeros(3))
            for state, moments in before.items():
                for target, probability in self.tangible_states(
                    self.renewed(state, names), mode[1]
                ):
                    now[target] += probability * moments
            if mode not in known or not set(now) <= set(known[mode][0]):
                known[mode] = self.hourly_step([*known.get(mode, [()])[0], *now], mode)
            states, step = known[mode]
            x = np.array([now[state] for state in states]).T.ravel() @ step
            now = dict(zip(states, x.reshape(3, -1).T, strict=True))
        _, mean, half_square = np.sum([*now.values()], axis=0)
        return mean, max(2 * half_square - mean**2, 0) ** 0.5

    def hourly_step(self, first, mode):
        """Return the states reachable from `first`, and the matrix that advances one hour.

        The matrix acts on each state's probability, first moment and half its second moment.
        """
        states = list(index := dict.fromkeys(first))
        for state in states:
            states += [new for new in self.timed_transitions(state, mode)[1] if new not in index]
            index |= dict.fromkeys(states[len(index) :])
        index, rates = {s: k for k, s in enumerate(states)}, np.zeros((len(states),) * 2)
        for k, state in enumerate(states):
            for target, rate in self.timed_transitions(state, mode)[1].items():
                rates[k, index[target]] += rate
        generator = rates - np.diag(rates.sum(axis=1))
        reward = np.diag([self.timed_transitions(state, mode)[0] for state in states])
        return states, linalg.expm(np.kron(np.eye(3), generator) + np.kron(np.eye(3, k=1), reward))
