"""Every cell of the manual's table of features is run on a small plant.

The table is read from docs/reference/features.md, so the page and the library cannot drift apart.
A new feature needs a row there, and an entry of the same name in `EXAMPLES`.
"""

import inspect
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

# The small lot is too short for the queueing network to settle, which affects both engines alike.
pytestmark = pytest.mark.filterwarnings("ignore:The submodels settle too slowly")

PAGE = Path(__file__).parents[1] / "docs/reference/features.md"
ENGINES = "exact", "simulation"
HORIZON, AMOUNT, LOT = 14, 97, 43
RUNS, LONG_RUNS = 2000, 30
FLOW = hy.Flow({"pressing": {"press": 10}, "baking": {"oven": 15}})
BUFFERED_FLOW = hy.Flow(FLOW.stages, buffers={"pressing": 20})
WEIBULL, ERLANG = hy.Weibull(2, 12), hy.PhaseType.erlang(2, 10)
BY_CALENDAR = hy.Maintenance(every=12, duration=1)
BY_AGE = hy.Maintenance(after=3, duration=0.5)
DAY_CREW = hy.Shifts("daily 02:00-12:00")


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


def with_element(wear_rate, **options):
    rates = {("good", "worn"): wear_rate, ("worn", "down"): 0.3, ("down", "good"): 0.5}
    element = hy.Element("press", rates, {"good": 1, "worn": 0.6, "down": 0})
    return Example(line(element, **options))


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


def with_unrepaired_unit():
    plant = hy.Plant([press(), hy.Component("old press", mttf=10), oven()], crews=1)
    return Example(plant, hy.Flow({**FLOW.stages, "pressing": {"press": 6, "old press": 4}}))


def with_closed_day():
    shifts = hy.Shifts("daily 00:00-05:00", closed=["2027-03-02"])
    return Example(line(shifts=shifts, start="2027-03-01"))


def with_no_common_cycle():
    return with_press(maintenance=[BY_CALENDAR, hy.Maintenance(every=10 * math.pi, duration=1)])


def daily_rate(time):
    return 0.2 if time % 24 < 10 else 0.1


def while_all_up(result):
    """Return a `configure` function that gives `result` if both machines work."""
    return lambda up: result if up["press"] and up["oven"] else None


NETWORK = sm.ClosedNetwork(
    [sm.Station("press", service_time=0.09), sm.Station("oven", service_time=0.01)], population=1
)
JAMS = hy.Subsystem(
    hy.Plant([hy.Component("feeder", mttf=0.019, mttr=0.001)]), hy.Flow({"feed": {"feeder": 10}})
)
# The exact engine is slowest on this plant, so two rows share it and its results.
RENEWED_WEIBULL = with_press(mttf=WEIBULL, age=5, maintenance=BY_CALENDAR)

EXAMPLES = {
    "Identical units": with_press(count=2),
    "Standby spares": with_press(spares=1, standby=0.5),
    "Units that are never repaired": with_unrepaired_unit(),
    "Groups": with_group(),
    "Failures by operation": with_press(fails="operation"),
    "Repair priorities": with_press(count=2, priority=1),
    "Preemption": Example(line(press(count=2, priority=1), preemptive=True)),
    "Crew pools": with_crew_pools(),
    "Crews with their own hours": Example(line(crews=DAY_CREW)),
    "Shifts": Example(line(shifts="daily 01:00-13:00")),
    "Dates and closed days": with_closed_day(),
    "Maintenance by the calendar": with_press(mttf=ERLANG, maintenance=BY_CALENDAR),
    "Calendars with no common cycle": with_no_common_cycle(),
    "Maintenance by age": with_press(mttf=ERLANG, maintenance=BY_AGE),
    "Stocks of spare parts": with_press(stock=hy.Stock("die", level=1, lead_time=6)),
    "Phase-type times": with_press(mttf=ERLANG, mttr=hy.PhaseType.fit(2, 1.5)),
    "Fixed times": with_press(mttr=hy.Fixed(2)),
    "SciPy distributions": with_press(mttr=stats.lognorm(0.5, scale=2)),
    "Fitted times": with_press(mttf=Fitted("weibull", 10, (1.5,))),
    "Uncertain times": with_press(mttf=hy.Uncertain(10, cv=0.3, every=24)),
    "Weibull life with minimal repair": with_press(mttf=WEIBULL),
    "Weibull life with maintenance by the calendar": RENEWED_WEIBULL,
    "Weibull life with maintenance by age": with_press(mttf=WEIBULL, maintenance=BY_AGE),
    "Weibull life with perfect repair": with_press(mttf=WEIBULL, repair="perfect"),
    "Other lives with minimal repair": with_press(mttf=ERLANG, repair="minimal"),
    "An age at time 0": RENEWED_WEIBULL,
    "Elements with constant rates": with_element(0.2),
    "Elements with Weibull rates": with_element(WEIBULL),
    "Elements with any function of time": with_element(daily_rate),
    "Such elements on a timetable": with_element(daily_rate, crews=DAY_CREW),
    "A flow without buffers": Example(line()),
    "A flow with buffers": Example(line(), BUFFERED_FLOW),
    "A function that returns measures": Example(line(), while_all_up({"throughput": 10})),
    "A function that returns a flow": Example(line(), while_all_up(FLOW)),
    "A function that returns a flow with buffers": Example(line(), while_all_up(BUFFERED_FLOW)),
    "A function that returns submodels": Example(line(), while_all_up(NETWORK)),
    "A plant as a submodel": Example(line(), while_all_up(JAMS)),
    "Processing noise": Example(line(), while_all_up(NETWORK), processing_noise=True),
    "A Petri net as the structure": with_net_as_structure(),
}


class Analysis(NamedTuple):
    """The question of a column, and the variables that answer it."""

    arguments: dict[str, Any]  # for `forecast` or `sensitivity`
    variables: tuple[str, ...]
    ask_composed_model: Callable | None


ANALYSES = {
    "mean": Analysis(
        {"time": HORIZON, "probability": None},
        ("reward_mean", "reward_std"),
        lambda model: model.accumulated(HORIZON),
    ),
    "distribution": Analysis(
        {"time": HORIZON, "amount": AMOUNT, "probability": None},
        ("service_level",),
        lambda model: model.distribution(HORIZON, AMOUNT),
    ),
    "completion time": Analysis(
        {"lot": LOT, "probability": None},
        ("completion_mean",),
        lambda model: model.completion(LOT),
    ),
    "long run": Analysis(
        {"time": math.inf},
        ("steady_rate", "steady_availability"),
        lambda model: model.steady_state(),
    ),
    "sensitivity": Analysis({"time": HORIZON}, ("baseline", "elasticity"), None),
}


def read_table():
    """Return the page's cells by (feature, engine, analysis). A feature is the text of its link."""
    lines = [line for line in PAGE.read_text("utf-8").splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip(" *`") for cell in line.split("|")[1:-1]] for line in lines)
    columns = [tuple(heading.split(": ")) for heading in header[1:]]
    return {
        (re.match(r"\[(.*?)\]", feature)[1], *column): cell
        for feature, *cells in rows
        for column, cell in zip(columns, cells, strict=True)
    }


TABLE = read_table()


def cells_marked(*marks):
    return [cell for cell, mark in TABLE.items() if mark in marks]


def for_each(cells):
    """Parametrise a test over these cells. An exact completion time with ageing takes seconds."""
    ageing = [example for name, example in EXAMPLES.items() if "Weibull" in name]

    def case(feature, *column):
        is_slow = EXAMPLES[feature] in ageing and column == ("exact", "completion time")
        is_slow &= TABLE[feature, *column] == "yes"
        return pytest.param(feature, *column, marks=[pytest.mark.slow] if is_slow else [])

    return pytest.mark.parametrize(("feature", "engine", "analysis"), [case(*c) for c in cells])


@cache
def run(example, engine, analysis):
    """Return the result of one cell, from the call that the page gives for its column."""
    structure, configure, has_noise = example
    arguments = ANALYSES[analysis].arguments | {"method": engine}
    if engine == "simulation":
        arguments["runs"] = LONG_RUNS if analysis == "long run" else RUNS
    if has_noise:
        arguments["processing_noise"] = True
    function = hy.sensitivity if analysis == "sensitivity" else hy.forecast
    return function(structure, configure, **arguments)


def test_the_table_has_every_feature_and_every_column():
    cells = [(f, engine, analysis) for f in EXAMPLES for engine in ENGINES for analysis in ANALYSES]
    assert list(TABLE) == cells
    assert set(TABLE.values()) <= {"yes", "no", "compose", "n/a"}


@for_each(cells_marked("yes"))
def test_a_yes_gives_finite_values(feature, engine, analysis):
    result = run(EXAMPLES[feature], engine, analysis)
    assert result.engine == engine
    for name in ANALYSES[analysis].variables:
        assert np.isfinite([result[name].values, result[f"{name}_stderr"].values]).all(), name


@for_each(
    (feature, engine, analysis)
    for feature, engine, analysis in cells_marked("yes")
    if engine == "exact" and TABLE[feature, "simulation", analysis] == "yes"
)
def test_the_engines_agree_wherever_both_say_yes(feature, engine, analysis):
    exact, simulated = (run(EXAMPLES[feature], each, analysis) for each in (engine, "simulation"))
    for name in ANALYSES[analysis].variables:
        allowed = 4.5 * simulated[f"{name}_stderr"].values + 1e-9
        assert (abs(simulated[name].values - exact[name].values) <= allowed).all(), name


def remedy_in(message, feature, engine, analysis):
    """Return a cell of the table that an error's message recommends, or None if it names none."""
    remedies = {
        r"Pass that Flow directly": ("A flow with buffers", "simulation", analysis),
        r"numbers (and|or a) Weibull": ("Elements with constant rates", engine, analysis),
        r"\bsimulates?\b": (feature, "simulation", "mean"),
        r"\bcompose\b": (feature, "exact", "mean"),
        r"\btime=": (feature, engine, "mean"),
        r"needs a Plant": ("A function that returns measures", engine, analysis),
    }
    return next((cell for phrase, cell in remedies.items() if re.search(phrase, message)), None)


@for_each(cells_marked("no", "compose"))
def test_a_no_raises_an_error_that_names_something_that_works(feature, engine, analysis):
    with pytest.raises(hy.ModelError) as error:
        run(EXAMPLES[feature], engine, analysis)
    remedy = remedy_in(str(error.value), feature, engine, analysis)
    assert TABLE.get(remedy) in ("yes", "compose"), error.value


@for_each(cells_marked("compose"))
def test_a_composed_model_answers_what_forecast_refuses(feature, engine, analysis):
    structure, configure, _ = EXAMPLES[feature]
    result = ANALYSES[analysis].ask_composed_model(hy.compose(structure, configure))
    assert engine == "exact"
    assert all(np.isfinite(result[name]).all() for name in ANALYSES[analysis].variables)


@for_each(cells_marked("n/a"))
def test_only_processing_noise_does_not_apply_to_sensitivity(feature, engine, analysis):
    assert (feature, analysis) == ("Processing noise", "sensitivity")
    assert "processing_noise" not in inspect.signature(hy.sensitivity).parameters
