"""Every cell of the manual's table of features is run on a small plant.

The table is read from docs/reference/features.md, so the page and the library cannot drift apart.
"""

import math
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
import submodels as sm
from hierarchy.model.fitted import Fitted

PAGE = Path(__file__).parents[1] / "docs/reference/features.md"
HORIZON, AMOUNT, LOT, RUNS = 20, 131, 83, 1000
FLOW = hy.Flow({"pressing": {"press": 10}, "baking": {"oven": 15}})
WEIBULL, ERLANG = hy.Weibull(2, 12), hy.PhaseType.erlang(2, 10)
BY_CALENDAR = hy.Maintenance(every=12, duration=1)


class Example(NamedTuple):
    """A small model that has one feature."""

    structure: Any
    configure: Callable = FLOW
    processing_noise: bool = False


def press(**options):
    return hy.Component("press", **{"mttf": 10, "mttr": 2} | options)


def oven(**options):
    return hy.Component("oven", mttf=25, mttr=3, **options)


def line(first=None, **options):
    """Return a plant for `FLOW`, in which `first` feeds an oven, by default with one crew."""
    return hy.Plant([first or press(), oven()], **{"crews": 1} | options)


def with_press(**options):
    return Example(line(press(**options)))


def with_element(wear_rate):
    rates = {("good", "worn"): wear_rate, ("worn", "down"): 0.3, ("down", "good"): 0.5}
    return Example(line(hy.Element("press", rates, {"good": 1, "worn": 0.6, "down": 0})))


def with_group():
    cells = hy.Group("cell", [press()], count=2)
    return Example(line(cells), hy.Flow({"pressing": {"cell.press": 5}, "baking": {"oven": 15}}))


def with_crew_pools():
    parts = [press(count=2, crew="fitters"), oven(crew="electricians")]
    return Example(hy.Plant(parts, crews={"fitters": 1, "electricians": 1}))


def with_net_as_structure():
    fail = sm.Timed("fail", rate=0.1, inputs={"press": 1}, outputs={"down": 1})
    repair = sm.Timed("repair", rate=0.5, inputs={"down": 1}, outputs={"press": 1})
    net = sm.PetriNet({"press": 1, "down": 0}, [fail, repair])
    return Example(net, lambda up: {"throughput": 10 * up["press"]})


def measures(up):
    return {"throughput": 10 * up["press"] * up["oven"]}


def queueing_network(up):
    if not (up["press"] and up["oven"]):
        return None
    stations = [sm.Station("press", service_time=0.08), sm.Station("oven", service_time=0.07)]
    return sm.ClosedNetwork(stations, population=4)


JAMS = hy.Subsystem(
    hy.Plant([hy.Component("feeder", mttf=0.019, mttr=0.001)]), hy.Flow({"feed": {"feeder": 10}})
)


EXAMPLES = {
    "Identical units": with_press(count=2),
    "Standby spares": with_press(spares=1, standby=0.5),
    "Units that are never repaired": with_press(mttf=100, mttr=None),
    "Groups": with_group(),
    "Failures by operation": with_press(fails="operation"),
    "Priorities": with_press(count=2, priority=1),
    "Preemption": Example(line(press(count=2, priority=1), preemptive=True)),
    "Crew pools": with_crew_pools(),
    "Crews with their own hours": Example(line(crews=hy.Shifts("daily 02:00-16:00"))),
    "Shifts": Example(line(shifts="daily 02:00-19:00")),
    "Dates and closed days": Example(line(shifts=hy.Shifts("daily 02:00-19:00", closed=["2027-03-02"]), start="2027-03-01")),
    "Maintenance by the calendar": with_press(mttf=ERLANG, maintenance=BY_CALENDAR),
    "Maintenance by age": with_press(mttf=ERLANG, maintenance=hy.Maintenance(after=8, duration=1)),
    "Stocks of spare parts": with_press(stock=hy.Stock("die", level=1, lead_time=6)),
    "Phase-type times": with_press(mttf=ERLANG, mttr=hy.PhaseType.fit(2, 1.5)),
    "Phase-type life with minimal repair": with_press(mttf=ERLANG, repair="minimal"),
    "Phase-type life with minimal repair and maint": with_press(mttf=ERLANG, repair="minimal", maintenance=BY_CALENDAR),
    "Weibull life with minimal repair": with_press(mttf=WEIBULL),
    "Weibull life with maintenance by the calendar": with_press(mttf=WEIBULL, maintenance=BY_CALENDAR),
    "Weibull life with maintenance by age": with_press(mttf=WEIBULL, maintenance=hy.Maintenance(after=8, duration=1)),
    "Weibull life with perfect repair": with_press(mttf=WEIBULL, repair="perfect"),
    "Age at time 0": with_press(mttf=WEIBULL, age=5, maintenance=BY_CALENDAR),
    "Age at time 0 ph": with_press(mttf=ERLANG, age=5),
    "Fixed times": with_press(mttr=hy.Fixed(2)),
    "SciPy distributions": with_press(mttf=stats.gamma(2, scale=5), mttr=stats.lognorm(0.5, scale=2)),
    "SciPy minimal": with_press(mttf=stats.gamma(2, scale=5), repair="minimal"),
    "Fitted times": with_press(mttf=Fitted("weibull", 10, (1.5,))),
    "Uncertain times": with_press(mttf=hy.Uncertain(10, cv=0.3)),
    "Uncertain times daily": with_press(mttf=hy.Uncertain(10, cv=0.3, every=24)),
    "Elements with constant rates": with_element(0.2),
    "Elements with Weibull rates": with_element(WEIBULL),
    "Elements with functions of time": with_element(lambda t: 0.2 if t % 24 < 16 else 0.1),
    "Flow without buffers": Example(line()),
    "Flow with buffers": Example(line(), hy.Flow(FLOW.stages, buffers={"pressing": 20})),
    "Function that returns measures": Example(line(), measures),
    "Function that returns a flow": Example(line(), lambda up: FLOW),
    "Function that returns a flow with buffers": Example(line(), lambda up: hy.Flow(FLOW.stages, buffers={"pressing": 20})),
    "Function that returns submodels": Example(line(), queueing_network),
    "Subsystem": Example(line(), lambda up: JAMS if up["press"] and up["oven"] else None),
    "Processing noise": Example(line(), queueing_network, processing_noise=True),
    "Petri net as the structure": with_net_as_structure(),
}
