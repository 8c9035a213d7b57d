"""Plants on calendars: random ones, and their moments hour by hour, with each unit on its own."""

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
    agv = hy.Component("agv", mttf=24, mttr=2, priority=1, maintenance=maintenance)
    parts = [agv, hy.Component("machine", mttf=16, mttr=3, count=2)]
    return hy.Plant(parts, crews=crews, **{"shifts": WEEKDAYS} | options)


class Case(NamedTuple):
    plant: hy.Plant
    flow: hy.Flow
    running: list  # by hour of the week
    duty: dict  # by pool, the same


def random_shifts(rng, numbers):
    """And the count in each hour of the week."""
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

    def with_upkeep(part):
        if isinstance(part, hy.Group):
            return attrs.evolve(part, components=[*map(with_upkeep, part.components)])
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

    parts = [*map(with_upkeep, plant.components)]
    plant = attrs.evolve(plant, components=parts, shifts=shifts, crews=crews.get(None, crews))
    return Case(plant, flow, running, duty)


class HourByHour:
    """A state is the orders open, and each unit's (status, phase). Lead times are exponential."""

    def __init__(self, case):
        self.case = case
        self.units = [part for part in case.plant.components for _ in range(part.units)]
        self.stock = next((part.stock for part in self.units if part.stock), None)
        self.moves = cache(self.moves)

    def mode(self, hour):
        def plans(test):
            return frozenset(
                part.name
                for part in self.units
                for plan in part.maintenance
                if hour >= plan.first and test((hour - plan.first) % plan.every, plan.duration)
            )

        crews = tuple((pool, counts[hour % 168]) for pool, counts in self.case.duty.items())
        return (self.case.running[hour % 168], crews, plans(np.less)), plans(lambda x, _: x == 0)

    def choices(self, state, crews):
        """What happens next at once, as (unit, new value, chance)."""
        orders, units = state

        def having(statuses, test):
            return [k for k, (s, _) in enumerate(units) if s in statuses and test(self.units[k])]

        def best(candidates, key):
            return [k for k in candidates if key(k) == max(map(key, candidates))]

        def rank(k):
            return self.units[k].priority

        def evenly(drawn, status):
            return [(k, (status, units[k][1]), 1 / len(drawn)) for k in drawn]

        for k in having(["new", "renewed"], bool):
            status = "spare" if units[k][0] == "new" else "working"
            return [(k, (status, j), p) for j, p in enumerate(phases(self.units[k].mttf)[0])]
        for part in self.case.plant.components:
            spares = having(["spare"], part.__eq__)
            if spares and len(having(["working"], part.__eq__)) < part.count:
                return evenly(spares, "working")
        if (short := having(["short"], bool)) and orders - len(short) < self.stock.level:
            return evenly(best(short, rank), "waiting")
        for pool, size in crews:
            busy, waiting = (
                having(statuses, lambda part, pool=pool: part.crew == pool and part.mttr)
                for statuses in (["repair"], ["waiting", "left"])
            )
            lowest = best(busy, lambda k: -rank(k))
            if len(busy) > size:
                return evenly(lowest, "left")
            order = slice(None, None, 1 if self.case.plant.preemptive else -1)
            drawn = best(waiting, lambda k, order=order: (rank(k), units[k][0] == "left")[order])
            if drawn and len(busy) < size:
                return [
                    (k, ("repair", j), p / len(drawn))
                    for k in drawn
                    for j, p in (
                        enumerate(phases(self.units[k].mttr)[0])
                        if units[k][1] < 0
                        else [(units[k][1], 1)]
                    )
                ]
            if self.case.plant.preemptive and drawn and busy and rank(lowest[0]) < rank(drawn[0]):
                return evenly(lowest, "waiting")
        return []

    def settled(self, state, crews, chance=1.0):
        if not (choices := self.choices(state, crews)):
            yield state, chance
        for k, value, p in choices:
            if p:
                units = (*state[1][:k], value, *state[1][k + 1 :])
                yield from self.settled((state[0], units), crews, chance * p)

    def measures(self, state, mode):
        up = dict.fromkeys((part.name for part in self.units), 0)
        for part, (status, _) in zip(self.units, state[1], strict=True):
            up[part.name] += status == "working" and part.name not in mode[2]
        return self.case.flow(up)

    def moves(self, state, mode):
        """The reward rate, and the rate to each other state."""
        (orders, units), (is_on, crews, closed) = state, mode
        measures, found = self.measures(state, mode), defaultdict(float)

        def add(after, rate):
            for target, chance in self.settled(after, crews) if rate > 0 else ():
                found[target] += rate * chance

        add((orders - 1, units), orders and orders / self.stock.lead_time)
        for k, (part, (status, phase)) in enumerate(zip(self.units, units, strict=True)):
            if status not in ("working", "spare", "repair"):
                continue
            row = phases(part.mttr if status == "repair" else part.mttf)[1][phase]
            speed, end, more = 1, "new", 0
            if status != "repair":
                speed = (
                    is_on * (part.name not in closed) * (part.standby if status == "spare" else 1)
                )
                speed *= measures[f"utilization.{part.name}"] if part.fails == "operation" else 1
                end, more = ("short", 1) if part.stock else ("waiting", 0)
            for j, rate in enumerate(row):
                add((orders, (*units[:k], (status, j), *units[k + 1 :])), speed * rate)
            add((orders + more, (*units[:k], (end, -1), *units[k + 1 :])), -speed * row.sum())
        return is_on * measures["throughput"], found

    def renewed(self, state, names):
        fresh = {"working": ("renewed", -1), "spare": ("new", -1)}
        pairs = zip(self.units, state[1], strict=True)
        return state[0], tuple(fresh.get(u[0], u) if part.name in names else u for part, u in pairs)

    def moments(self, hours):
        """The mean and the deviation of the output."""
        now, known = {(0, (("new", -1),) * len(self.units)): np.array([1.0, 0, 0])}, {}
        for hour in range(hours):
            (mode, names), before, now = self.mode(hour), now, defaultdict(lambda: np.zeros(3))
            for state, moments in before.items():
                for target, chance in self.settled(self.renewed(state, names), mode[1]):
                    now[target] += chance * moments
            if mode not in known or not set(now) <= set(known[mode][0]):
                known[mode] = self.matrices([*known.get(mode, [()])[0], *now], mode)
            states, step = known[mode]
            x = np.array([now[state] for state in states]).T.ravel() @ step
            now = dict(zip(states, x.reshape(3, -1).T, strict=True))
        _, mean, half_square = np.sum([*now.values()], axis=0)
        return mean, max(2 * half_square - mean**2, 0) ** 0.5

    def matrices(self, first, mode):
        states = list(index := dict.fromkeys(first))
        for state in states:
            states += [new for new in self.moves(state, mode)[1] if new not in index]
            index |= dict.fromkeys(states[len(index) :])
        index, rates = {s: k for k, s in enumerate(states)}, np.zeros((len(states),) * 2)
        for k, state in enumerate(states):
            for target, rate in self.moves(state, mode)[1].items():
                rates[k, index[target]] += rate
        generator = rates - np.diag(rates.sum(axis=1))
        reward = np.diag([self.moves(state, mode)[0] for state in states])
        return states, linalg.expm(np.kron(np.eye(3), generator) + np.kron(np.eye(3, k=1), reward))
