"""A reference discrete-event simulation of a shop's parts and its machines' failures together.

A part whose machine fails goes back to the queue, and later starts that operation again.
"""

import heapq
import itertools
import random
from collections import Counter


class JointShop:
    """A shop whose unreliable machines have the (MTTF, MTTR) in `times`.

    `made` counts the finished parts by type, and `busy` adds up each machine's processing times.
    `stays` holds the time for which each set of machines was down.
    """

    def __init__(self, servers, routes, pallets, cv, *, times=None, crews=0, seed=0):
        self.routes, self.cv, self.times, self.crews = routes, cv, times or {}, crews
        self.rng, self.order = random.Random(seed), itertools.count()
        self.free, self.down, self.awaiting_repair = dict(servers), set(), []
        self.now, self.events, self.working = 0.0, [], {}
        self.made, self.busy, self.sojourn_times = Counter(), Counter(), Counter()
        self.waiting = [
            (part_type, 0) for part_type, count in pallets.items() for _ in range(count)
        ]
        for name in self.times:
            self.schedule(self.rng.expovariate(1 / self.times[name][0]), self.fail, name)
        self.dispatch()

    def schedule(self, delay, action, subject):
        heapq.heappush(self.events, (self.now + delay, next(self.order), action, subject))

    def dispatch(self):
        """Give each waiting part, in order of arrival, to its quickest free machine."""
        for part_type, step in list(self.waiting):
            means = self.routes[part_type][step]
            if free := [name for name in means if self.free[name] and name not in self.down]:
                name, job = min(free, key=means.get), next(self.order)
                self.waiting.remove((part_type, step))
                self.free[name] -= 1
                factor = self.rng.gammavariate(self.cv**-2, self.cv**2) if self.cv else 1
                self.working[job] = name, part_type, step
                self.busy[name] += means[name] * factor
                self.schedule(means[name] * factor, self.finish, job)

    def finish(self, job):
        if job in self.working:
            name, part_type, step = self.working.pop(job)
            self.free[name] += 1
            self.made[part_type] += step + 1 == len(self.routes[part_type])
            self.waiting.append((part_type, (step + 1) % len(self.routes[part_type])))

    def fail(self, name):
        self.down.add(name)
        for job in [job for job, (machine, *_) in self.working.items() if machine == name]:
            self.waiting.insert(0, self.working.pop(job)[1:])
            self.free[name] += 1
        self.awaiting_repair.append(name)
        self.start_repair()

    def start_repair(self):
        if self.crews and self.awaiting_repair:
            self.crews -= 1
            name = self.awaiting_repair.pop(self.rng.randrange(len(self.awaiting_repair)))
            self.schedule(self.rng.expovariate(1 / self.times[name][1]), self.finish_repair, name)

    def finish_repair(self, name):
        self.down.remove(name)
        self.crews += 1
        self.schedule(self.rng.expovariate(1 / self.times[name][0]), self.fail, name)
        self.start_repair()

    def run(self, until):
        """Simulate up to the time `until`, and return this object."""
        while True:
            then = min(self.events[0][0], until)
            self.sojourn_times[frozenset(self.down)] += then - self.now
            self.now = then
            if then == until:
                return self
            *_, action, subject = heapq.heappop(self.events)
            action(subject)
            self.dispatch()
