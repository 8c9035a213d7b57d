"""One object of every public kind, as a study of release 0.2.0 could refer to it. Never edited.

`digests.json` holds the digests that the release computed for them. The rates are powers of two,
so that no digest depends on rounding.
"""

from datetime import timedelta
from pathlib import Path

import hierarchy as hy
import submodels as sm


def objects():
    shifts = hy.Shifts("Mon-Fri 06:00-22:00", closed=["2027-03-26"])
    stock = hy.Stock("spindle", level=1, lead_time=64)
    weekly = hy.Maintenance(every=168, duration=4)
    by_age = hy.Maintenance(after=timedelta(hours=128), duration=hy.Fixed(2))
    saw = hy.Component("saw", mttf=16, mttr=hy.PhaseType.erlang(2, 2), count=2, spares=1)
    mill = hy.Component("mill", mttf=32, mttr=4, fails="operation", priority=1)
    worn = hy.Component("mill", mttf=hy.Weibull(2, 256), mttr=4)
    maintained = hy.Component("mill", mttf=hy.Weibull(2, 256), mttr=4, maintenance=weekly)
    stocked = hy.Component("saw", mttf=16, mttr=2, stock=stock)
    oven = hy.Element("oven", {("up", "down"): 0.125, ("down", "up"): 1}, {"up": 8, "down": 0})
    flow = hy.Flow({"sawing": {"saw": 4}, "milling": {"mill": 8}}, demand=6)
    plant = hy.Plant([saw, mill], crews=1)
    dated = hy.Plant([saw, mill], crews=1, shifts=shifts, start="2027-03-01")
    day_crew = hy.Plant([stocked, maintained], crews=hy.Shifts("Mon-Fri 06:00-14:00"))
    station = sm.Station("mill", service_time=0.25, servers=2)
    cell = sm.Cell("milling", [station], capacity=2)
    machine = sm.Machine.geometric(mttf=64, mttr=8)
    net = sm.PetriNet(
        {"up": 2, "down": 0, "found": 0},
        [
            sm.Timed("fail", rate="#up / 8", inputs={"up": 1}, outputs={"down": 1}),
            sm.Immediate("find", inputs={"down": 1}, outputs={"found": 1}),
            sm.Timed("repair", rate=1, inputs={"found": 1}, outputs={"up": 1}),
        ],
        measures={"throughput": "X(repair)"},
    )
    generator = [[-0.25, 0.25], [1, -1]]
    return {
        "shifts": shifts,
        "component in hours": hy.Component(
            "press",
            mttf=hy.Uncertain(timedelta(hours=8), cv=0.5, every=24),
            mttr=hy.PhaseType.erlang(2, timedelta(hours=2)),
            maintenance=by_age,
        ),
        "plant with a group": hy.Plant([hy.Group("cell", [saw, oven], count=2)]),
        "plant with a day crew": day_crew,
        "plant from a fitted table": hy.read_plant(Path(__file__).with_name("fitted.csv")),
        "plant from a fitted workbook": hy.read_plant(Path(__file__).with_name("fitted.xlsx")),
        "example plant": hy.read_plant(Path(__file__).with_name("example-plant.xlsx")),
        "flow": hy.Flow({"a": [flow], "b": {"oven": 2}}, buffers={"a": 4}, needs={"air": 1}),
        "structure chain": plant.unfold(measure=lambda ups: [flow(up) for up in ups]),
        "model of a flow": hy.compose(plant, flow),
        "model of a function": hy.compose(hy.Plant([saw]), lambda up: {"throughput": up["saw"]}),
        "model on shifts": hy.compose(dated, flow),
        "model that ages": hy.compose(hy.Plant([saw, worn]), flow),
        "model on a timetable": hy.compose(day_crew, flow),
        "model of a net": hy.compose(net, lambda up: {"throughput": up["up"]}),
        "reward model": hy.RewardModel(generator, {"throughput": [1, 0]}),
        "discrete model": hy.DiscreteRewardModel([[0.75, 0.25], [0.5, 0.5]], {"y": [1, 0]}),
        "subsystem": hy.Subsystem(plant, flow),
        "multi-state system": hy.series(hy.parallel(oven, oven), oven),
        "closed network": sm.ClosedNetwork([station], population=2),
        "cell network": sm.CellNetwork(sm.Station("agv", service_time=1), [cell], population=2),
        "hedging queue": sm.HedgingQueue(
            machines=4,
            crews=1,
            demand_rate=3,
            production_rate=1,
            failure_rate=0.125,
            repair_rate=1,
            hedging_point=5,
            costs=sm.Costs(price=60, inventory=5),
        ),
        "line": sm.Line([machine] * 2, buffers=[2]),
        "net": net,
        "shop": sm.Shop({"mill": 1}, [{"mill": 2}], pallets=2),
    }
