"""The script with which release 0.1.0 wrote `stores/simulated`, under Python 3.11. Never edited.

It takes a folder, and the numbers of crews. It prints each point that it computes.
"""

import sys

import hierarchy as hy


def simulated(crews):
    print("computed", crews)
    plant = hy.Plant([hy.Component("machine", mttf=16, mttr=3, count=3)], crews=crews)
    return hy.simulate(
        plant, lambda up: {"throughput": up["machine"]}, time=40, amount=100, runs=2000, seed=1
    )


if __name__ == "__main__":
    hy.sweep(simulated, {"crews": [*map(int, sys.argv[2:])]}, store=f"{sys.argv[1]}/simulated")
