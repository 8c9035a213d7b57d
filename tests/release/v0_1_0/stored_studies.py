"""The script with which release 0.1.0 wrote `stores/`, under Python 3.11. It is never edited.

It takes a folder, and the numbers of crews. It prints each point that it computes.
"""

import sys

import hierarchy as hy
import submodels as sm

AGV = hy.Component("agv", mttf=24, mttr=hy.PhaseType.erlang(2, 2), priority=1)
MACHINES = hy.Component("machine", mttf=16, mttr=3, count=2)


def configure(up):
    if not (up["agv"] and up["machine"]):
        return None
    machining = sm.Station("machine", service_time=1 / 10, servers=up["machine"])
    return sm.ClosedNetwork([sm.Station("agv", service_time=1 / 40), machining], population=4)


MODEL = hy.compose(hy.Plant([AGV, MACHINES], crews=1), configure)


def from_parts(crews, repair):
    print("computed from_parts", crews)
    machines = hy.Component("machine", mttf=16, mttr=repair, count=2)
    with hy.limits(states=1000):
        return hy.compose(hy.Plant([AGV, machines], crews=crews), configure).accumulated(8)


def from_a_model(crews):
    print("computed from_a_model", crews)
    return MODEL.accumulated(8).reward_mean.item() - 10 * crews


if __name__ == "__main__":
    folder, crews = sys.argv[1], [int(word) for word in sys.argv[2:]]
    repairs = {"steady": hy.PhaseType.erlang(3, 3)}
    hy.sweep(from_parts, {"crews": crews, "repair": repairs}, store=f"{folder}/from-parts")
    hy.sweep(from_a_model, {"crews": crews}, store=f"{folder}/from-a-model")
