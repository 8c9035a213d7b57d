"""A discrete-event model of a shop in SimPy, as a baseline for `Shop`.

It has a process for each pallet, and one for each machine's failures.
"""

import random
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import simpy


class SimpyShop:
    """One replication of a `Shop`, optionally with failures and repairs.

    `times` maps the machines that fail to their MTTF and MTTR. Those machines have one server each.
    A part whose machine fails starts that operation again (preemptive repeat).
    """

    def __init__(
        self, shop: Any, seed: int, times: Mapping[str, Any] | None = None, crews: int = 1
    ) -> None:
        self._shop = shop
        self._env, self._rng, self.made = simpy.Environment(), random.Random(seed), 0
        self._free, self._crews = dict(shop.machines), simpy.Resource(self._env, crews)
        self._waiting: list[tuple[Mapping[str, float], Any]] = []
        self._occupant: dict[str, Any] = {}
        self._down: set[str] = set()
        for kind, count in self._shop.pallets.items():
            for _ in range(count):
                self._env.process(self._pallet(self._shop.routes[kind]))
        for name, (mttf, mttr) in (times or {}).items():
            self._env.process(self._failures(name, mttf, mttr))

    def run(self, hours: float) -> int:
        """Simulate until `hours`, and return the number of parts made."""
        self._env.run(hours)
        return self.made

    def _pallet(self, route: Any) -> Generator[Any, str, None]:
        """Take one pallet round its route for ever, with gamma processing times."""
        shape = self._shop.cv**-2
        while True:
            for means in route:
                is_done = False
                while not is_done:
                    machine = yield self._request(means)
                    self._occupant[machine] = self._env.active_process
                    try:
                        yield self._env.timeout(
                            self._rng.gammavariate(shape, means[machine] / shape)
                        )
                        is_done = True
                    except simpy.Interrupt:
                        pass
                    self._occupant.pop(machine, None)
                    self._free[machine] += 1
                    self._offer(machine)
            self.made += 1

    def _request(self, means: Mapping[str, float]) -> Any:
        """Return an event that grants the fastest free machine in `means`, or else the next one."""
        granted = self._env.event()
        if free := [name for name in means if self._free[name] and name not in self._down]:
            self._free[machine := min(free, key=means.__getitem__)] -= 1
            return granted.succeed(machine)
        self._waiting.append((means, granted))
        return granted

    def _offer(self, machine: str) -> None:
        """Give a free machine to the longest-waiting part that can use it."""
        for position, (means, granted) in enumerate(() if machine in self._down else self._waiting):
            if machine in means:
                del self._waiting[position]
                self._free[machine] -= 1
                granted.succeed(machine)
                return

    def _failures(self, machine: str, mttf: float, mttr: float) -> Iterator[Any]:
        """Fail and repair one machine for ever, and interrupt the part that is on it."""
        while True:
            yield self._env.timeout(self._rng.expovariate(1 / mttf))
            self._down.add(machine)
            if machine in self._occupant:
                self._occupant[machine].interrupt()
            with self._crews.request() as crew:
                yield crew
                yield self._env.timeout(self._rng.expovariate(1 / mttr))
            self._down.remove(machine)
            self._offer(machine)
