"""The inputs and assumptions that a forecast records for its report."""

import json

import pytest
from scipy import stats

import hierarchy as hy
from hierarchy.planning.forecasts.description import describe_inputs

WEIBULL = hy.Weibull(2, 100)


def description_of(**options):
    """Return the table row of a single press, by heading, and the assumptions as one text."""
    plant = hy.Plant([hy.Component("press", **{"mttr": 2} | options)])
    description = json.loads(describe_inputs(plant, hy.Flow({"make": {"press": 1}}), None))
    table = description["tables"][0]
    row = dict(zip((heading for heading, _ in table["columns"]), table["rows"][0], strict=True))
    return row, " ".join(description["assumptions"])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"mttf": WEIBULL}, "Weibull, with minimal repair; exponential"),
        ({"mttf": WEIBULL, "repair": "perfect"}, "Weibull, with perfect repair; exponential"),
        ({"mttf": WEIBULL, "mttr": None}, "Weibull; none"),
        ({"mttf": stats.gamma(2, scale=50)}, "gamma; exponential"),
        (
            {"mttf": stats.gamma(2, scale=50), "repair": "minimal"},
            "gamma, with minimal repair; exponential",
        ),
        ({"mttf": 100, "repair": "minimal"}, None),
    ],
)
def test_the_kind_of_repair_is_stated_where_it_matters(options, expected):
    row, assumptions = description_of(**options)
    assert row.get("Their distributions") == expected
    assert ("minimal repair" in assumptions) == ("minimal" in (expected or ""))


@pytest.mark.parametrize(
    ("options", "age"),
    [
        ({"mttf": WEIBULL}, None),
        ({"mttf": hy.Weibull(2, 100, age=30)}, 30),
        ({"mttf": hy.Fixed(100), "age": "2 days"}, 48),
    ],
)
def test_an_age_is_stated_in_the_plants_unit(options, age):
    row, assumptions = description_of(**options)
    assert row.get("Age at the start") == age
    assert ("an age at the start" in assumptions) == (age is not None)
