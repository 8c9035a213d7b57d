"""A shop in SimPy, with a process for each pallet, and one for each machine's failures."""

import random
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import simpy


class SimpyShop:
    """`times` has the mean times to failure and to repair of the machines that fail.

    Those have one server each. A part whose machine fails begins that operation anew.
    """

    def __init__(
        self, shop: Any, seed: int, times: Mapping[str, Any] | None = None, crews: int = 1
    ) -> None:
        self._shop = shop
        self._clock, self._rng, self.made = simpy.Environment(), random.Random(seed), 0
        self._free, self._crews = dict(shop.machines), simpy.Resource(self._clock, crews)
        self._waiting: list[tuple[Mapping[str, float], Any]] = []
        self._on: dict[str, Any] = {}
        self._down: set[str] = set()
        for kind, count in self._shop.pallets.items():
            for _ in range(count):
                self._clock.process(self._pallet(self._shop.routes[kind]))
        for name, (mttf, mttr) in (times or {}).items():
            self._clock.process(self._failures(name, mttf, mttr))

    def run(self, hours: float) -> int:
        """The parts made."""
        self._clock.run(hours)
        return self.made

    def _pallet(self, route: Any) -> Generator[Any, str, None]:
        shape = self._shop.cv**-2
        while True:
            for means in route:
                is_done = False
                while not is_done:
                    machine = yield self._request(means)
                    self._on[machine] = self._clock.active_process
                    try:
                        yield self._clock.timeout(
                            self._rng.gammavariate(shape, means[machine] / shape)
                        )
                        is_done = True
                    except simpy.Interrupt:
                        pass
                    self._on.pop(machine, None)
                    self._free[machine] += 1
                    self._offer(machine)
            self.made += 1

    def _request(self, means: Mapping[str, float]) -> Any:
        granted = self._clock.event()
        if free := [name for name in means if self._free[name] and name not in self._down]:
            self._free[machine := min(free, key=means.__getitem__)] -= 1
            return granted.succeed(machine)
        self._waiting.append((means, granted))
        return granted

    def _offer(self, machine: str) -> None:
        for place, (means, granted) in enumerate(() if machine in self._down else self._waiting):
            if machine in means:
                del self._waiting[place]
                self._free[machine] -= 1
                granted.succeed(machine)
                return

    def _failures(self, machine: str, mttf: float, mttr: float) -> Iterator[Any]:
        while True:
            yield self._clock.timeout(self._rng.expovariate(1 / mttf))
            self._down.add(machine)
            if machine in self._on:
                self._on[machine].interrupt()
            with self._crews.request() as crew:
                yield crew
                yield self._clock.timeout(self._rng.expovariate(1 / mttr))
            self._down.remove(machine)
            self._offer(machine)
