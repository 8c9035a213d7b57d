"""The two-cell plant with 210 nets as its submodels, on one core and on two.

Its cells are enlarged, and some of its pallets can fail, so each of the 15 nets comes in 14 sizes.
"""

from collections.abc import Mapping

import hierarchy as hy
import submodels as sm
from studies.benchmarks.timing import agree, one_core, ratio, show, timed
from studies.models import cellular


def configure(up: Mapping[str, int]) -> sm.PetriNet | None:
    return cellular.parts_net(up, pallets=16 + up["pallet"], room=7)


def production(n_jobs: int) -> float:
    plant = hy.Plant([*cellular.EQUIPMENT, hy.Component("pallet", mttf=500, count=13)], crews=2)
    return hy.compose(plant, configure, n_jobs=n_jobs).accumulated(96).reward_mean.item()


def main() -> None:
    hy.compose(cellular.plant(2), cellular.parts_net)  # compiles
    with one_core():
        serial, alone = timed(lambda: production(1), 1)
    parallel, together = timed(lambda: production(2), 1)
    agree("Mean production", together / alone - 1, 1e-10)
    show("Nets as submodels", [ratio("one core / two cores", serial, parallel, least=1.6)])


if __name__ == "__main__":
    main()
