"""Time the two-cell plant with 210 Petri nets as its submodels, on one core and on two.

The cells are enlarged and some pallets can fail, so each of the 15 nets comes in 14 sizes.
"""

from collections.abc import Mapping

import hierarchy as hy
import submodels as sm
from studies.benchmarks.timing import check_agreement, one_core, print_ratios, ratio, timed
from studies.models import cellular


def configure(up: Mapping[str, int]) -> sm.PetriNet | None:
    return cellular.parts_net(up, pallets=16 + up["pallet"], extra_capacity=7)


def production(n_jobs: int) -> float:
    plant = hy.Plant([*cellular.EQUIPMENT, hy.Component("pallet", mttf=500, count=13)], crews=2)
    return hy.compose(plant, configure, n_jobs=n_jobs).accumulated(96).reward_mean.item()


def main() -> None:
    hy.compose(cellular.plant(2), cellular.parts_net)  # This compiles the kernels.
    with one_core():
        serial, serial_mean = timed(lambda: production(1), 1)
    parallel, parallel_mean = timed(lambda: production(2), 1)
    check_agreement("Mean production", parallel_mean / serial_mean - 1, 1e-10)
    print_ratios("Nets as submodels", [ratio("one core / two cores", serial, parallel, least=1.6)])


if __name__ == "__main__":
    main()
