"""The script with which release 0.2.0 wrote `stores/`, under Python 3.11. It is never edited.

It takes a folder, and the numbers of crews. It prints each point that it computes.
"""

import sys

import hierarchy as hy

SHIFTS = hy.Shifts("Mon-Fri 06:00-22:00")
WEEKLY = hy.Maintenance(every=168, duration=4, first=30)
SAWS = hy.Component("saw", mttf=40, mttr=3, count=2, fails="operation")
MILL = hy.Component("mill", mttf=hy.PhaseType.erlang(2, 60), mttr=5, maintenance=WEEKLY)
STAGES = {"sawing": {"saw": 6}, "milling": {"mill": 10}}
FLOWS = {"coupled": hy.Flow(STAGES), "buffered": hy.Flow(STAGES, buffers={"sawing": 20})}


def plant(crews):
    return hy.Plant([SAWS, MILL], crews=crews, shifts=SHIFTS, start="2027-03-01")


def exact(crews):
    print("computed exact", crews)
    return hy.compose(plant(crews), FLOWS["coupled"]).accumulated(336)


def simulated(crews, flow):
    print("computed simulated", crews)
    return hy.forecast(plant(crews), flow, time=336, lot=1000, precision=0.01, seed=1)


if __name__ == "__main__":
    folder, crews = sys.argv[1], [int(word) for word in sys.argv[2:]]
    hy.sweep(exact, {"crews": crews}, store=f"{folder}/exact")
    flows = {"buffered": FLOWS["buffered"]}
    hy.sweep(simulated, {"crews": crews, "flow": flows}, store=f"{folder}/simulated")
