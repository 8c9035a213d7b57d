"""A shop's parts and its machines' failures in one plain simulation.

A part whose machine fails goes back to wait, and begins that operation anew.
"""

import heapq
import itertools
import random
from collections import Counter


class JointShop:
    """`times` has the mean times to failure and to repair of the machines that fail."""

    def __init__(self, servers, routes, pallets, cv, *, times=None, crews=0, seed=0):
        self.routes, self.cv, self.times, self.crews = routes, cv, times or {}, crews
        self.rng, self.order = random.Random(seed), itertools.count()
        self.free, self.down, self.broken = dict(servers), set(), []
        self.now, self.events, self.working = 0.0, [], {}
        self.made, self.busy, self.stays = Counter(), Counter(), Counter()
        self.waiting = [(kind, 0) for kind, count in pallets.items() for _ in range(count)]
        for name in self.times:
            self.later(self.rng.expovariate(1 / self.times[name][0]), self.fail, name)
        self.dispatch()

    def later(self, delay, action, subject):
        heapq.heappush(self.events, (self.now + delay, next(self.order), action, subject))

    def dispatch(self):
        """The parts in the order of their arrival, each to the quickest machine that is free."""
        for kind, step in list(self.waiting):
            means = self.routes[kind][step]
            if free := [name for name in means if self.free[name] and name not in self.down]:
                name, job = min(free, key=means.get), next(self.order)
                self.waiting.remove((kind, step))
                self.free[name] -= 1
                factor = self.rng.gammavariate(self.cv**-2, self.cv**2) if self.cv else 1
                self.working[job] = name, kind, step
                self.busy[name] += means[name] * factor
                self.later(means[name] * factor, self.finish, job)

    def finish(self, job):
        if job in self.working:
            name, kind, step = self.working.pop(job)
            self.free[name] += 1
            self.made[kind] += step + 1 == len(self.routes[kind])
            self.waiting.append((kind, (step + 1) % len(self.routes[kind])))

    def fail(self, name):
        self.down.add(name)
        for job in [job for job, (machine, *_) in self.working.items() if machine == name]:
            self.waiting.insert(0, self.working.pop(job)[1:])
            self.free[name] += 1
        self.broken.append(name)
        self.call_a_crew()

    def call_a_crew(self):
        if self.crews and self.broken:
            self.crews -= 1
            name = self.broken.pop(self.rng.randrange(len(self.broken)))
            self.later(self.rng.expovariate(1 / self.times[name][1]), self.mend, name)

    def mend(self, name):
        self.down.remove(name)
        self.crews += 1
        self.later(self.rng.expovariate(1 / self.times[name][0]), self.fail, name)
        self.call_a_crew()

    def run(self, until):
        """`stays` has the time for which each set of machines was down."""
        while True:
            then = min(self.events[0][0], until)
            self.stays[frozenset(self.down)] += then - self.now
            self.now = then
            if then == until:
                return self
            *_, action, subject = heapq.heappop(self.events)
            action(subject)
            self.dispatch()
