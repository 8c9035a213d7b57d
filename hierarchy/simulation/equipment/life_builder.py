"""The distributions of lives and repairs, as the fields of `Life` and `Unit` records.

In a record, a distribution is the index of a sampling table, or the code EXPONENTIAL or FIXED. A
"first" distribution is that of the life or the repair which is under way at time 0. The random
factors of an `Uncertain` time are drawn elsewhere, so `without_factors` strips them.
"""

import math
from typing import Any

import numpy as np

from hierarchy.base.random_numbers import EXPONENTIAL, FIXED
from hierarchy.model.component import (
    Component,
    has_minimal_repair,
    life_distribution,
    maintenance_by_age,
    starting_age,
    starts_in_service,
)
from hierarchy.model.distributions import Weibull
from hierarchy.model.sampling_tables import InverseCdfTables
from hierarchy.model.time_distribution import ExponentialTime
from hierarchy.model.times import without_factors
from hierarchy.simulation.equipment.ageing import ResidualLife, hazard_knots
from hierarchy.simulation.equipment.records import HazardForm, HazardKnot, SamplingArrays

Fields = dict[str, Any]  # These are some fields of a record, by name.
_LEAST_SHAPE = 0.01  # Below this shape, the mean of a Weibull life would overflow.


class DistributionTables:
    """Collects the tables of a plant's distributions, and then builds its `SamplingArrays`."""

    def __init__(self) -> None:
        self._tables = InverseCdfTables()
        self._knots: list[Any] = [HazardKnot.zeros(0)]

    def build(self) -> SamplingArrays:
        """Return all the tables."""
        arrays: Any = *self._tables.arrays(), np.concatenate(self._knots, dtype=HazardKnot.DTYPE)
        return SamplingArrays(*arrays)

    def add(self, time: Any, subject: str) -> tuple[int, float, float]:
        """Return a time's distribution, its scale and its mean. `subject` names it in errors."""
        distribution, scale = self._tables.add(without_factors(time), subject)
        has_table = distribution not in (EXPONENTIAL, FIXED)
        return distribution, scale, scale * (self._tables.means[distribution] if has_table else 1)

    def transition_fields(self, rate: float | Weibull) -> Fields:
        """Return the fields of the `Life` of an element's transition."""
        if isinstance(rate, Weibull):
            return _weibull_fields(rate, rate.age)
        return _EXPONENTIAL | {"scale": 1 / rate, "mean": 1 / rate}

    def life_fields(self, component: Component, time_since_maintenance: float) -> Fields:
        """Return the fields of the `Life` of a component's units, if they start intact.

        `time_since_maintenance` concerns the calendar, and is infinite without such maintenance.
        """
        life, age = life_distribution(component), starting_age(component)
        given, subject = (
            without_factors(component.mttf),
            f"Component {component.name!r}: its life time",
        )
        has_memory = not isinstance(life, ExponentialTime)
        if has_minimal_repair(component) and isinstance(given, Weibull):
            return _weibull_fields(given, age)
        if has_minimal_repair(component) and has_memory:
            if starts_in_service(component) and time_since_maintenance < math.inf:
                age = time_since_maintenance
            first_knot = sum(map(len, self._knots))
            ages, hazards = hazard_knots(life, age)
            self._knots.append(knots := HazardKnot.zeros(len(ages)))
            knots["age"], knots["hazard"] = ages, hazards
            table = {
                "hazard": HazardForm.TABULATED,
                "first_knot": first_knot,
                "end_knot": first_knot + len(ages),
            }
            return _EXPONENTIAL | table | {"scale": 1.0, "initial_age": age, "mean": life.mean}
        distribution, scale, mean = self.add(life, subject)
        if age and has_memory:
            first = self._tables.add(ResidualLife(life, age, scale), subject)[0]
        else:  # Without a stated age, a `Fitted` life starts from its equilibrium distribution.
            first = (
                self._tables.add_residual(life, subject) if component.age is None else distribution
            )
        return {
            "distribution": distribution,
            "first_distribution": first,
            "scale": scale,
            "mean": mean,
        }

    def repair_fields(self, component: Component, *, starts_failed: bool) -> Fields:
        """Return the fields of a `Unit` that describe its repair and its maintenance by age."""
        owner = f"Component {component.name!r}"
        fields: Fields = {"mean_repair": math.inf, "starts_failed": starts_failed}
        if component.mttr is not None:
            time, subject = without_factors(component.mttr), f"{owner}: its repair time"
            distribution, fields["repair_scale"], fields["mean_repair"] = self.add(time, subject)
            first = self._tables.add_residual(time, subject) if starts_failed else distribution
            fields |= {"repair_distribution": distribution, "first_repair_distribution": first}
            fields["is_repairable"] = True
        if (plan := maintenance_by_age(component)) is not None:
            distribution, scale = FIXED, plan.duration  # A plain duration is fixed, and may be 0.
            if not isinstance(plan.duration, float):
                distribution, scale, _ = self.add(
                    plan.duration, f"{owner}: its maintenance's duration"
                )
            fields |= {"maintenance_distribution": distribution, "maintenance_scale": scale}
            fields |= {"age_limit": plan.after, "initial_age": starting_age(component)}
        return fields


# Under minimal repair too the draw is exponential: it is an amount of cumulative hazard.
_EXPONENTIAL: Fields = {"distribution": EXPONENTIAL, "first_distribution": EXPONENTIAL}


def _weibull_fields(weibull: Weibull, age: float) -> Fields:
    """Return the fields of a `Life` with a Weibull hazard and minimal repair, from this age."""
    mean = weibull.scale * math.gamma(1 + 1 / max(weibull.shape, _LEAST_SHAPE))
    hazard = {"hazard": HazardForm.WEIBULL, "shape": weibull.shape, "scale": weibull.scale}
    return _EXPONENTIAL | hazard | {"initial_age": age, "mean": mean}
