"""The share of the output that an outage can cost, alone and when it coincides with another.

These are cautious bounds, which `outages` uses to judge what the runs may have missed.

- A machine in a stage of a `Flow` costs no more than its own rate. If its stage has capacity to
  spare, it costs that much only while another machine of the stage is down too.
- The same holds for a need, a component such as a compressor of which the flow requires some units
  to be up, if it has more units than that.
- Any other unit is taken to be able to stop the plant.
- A repair that holds one of n scarce crews delays the others, so it costs at least 1 / n.

An outage coincides with another if some other unit is down when it begins, or fails while it lasts.
The union bound (Boole's inequality) adds up those probabilities over the units of the stage.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.composition.flow_binding import full_capacity
from hierarchy.model.component import Component, has_minimal_repair
from hierarchy.model.flow import Flow
from hierarchy.model.flow_tree import all_needs, stage_components
from hierarchy.simulation.experiment.model import SimulationModel

_MARGIN = 2  # Waiting for a crew makes coincidences likelier than between independent units.


class LossShares(NamedTuple):
    """Bounds on the share of the output that one unit's outage costs, for each component.

    An outage of the duration d meets another with a probability of at most
    `overlap + d * overlap_rate`.
    """

    most: Array  # the largest share of the ideal output
    alone: Array  # the share while no other unit of its stage or need is down
    overlap: Array  # a bound on the probability that another of those units is already down
    overlap_rate: Array  # a bound on the rate at which those units fail


def loss_shares(model: SimulationModel) -> LossShares:
    """Return the shares for the model's reward."""
    names, flow = model.policy.equipment.names, model.configure
    shares = LossShares(*np.ones((4, len(names))))
    if not (isinstance(flow, Flow) and model.options.reward == "throughput"):
        return shares
    if not (ideal := model.ideal_throughput):
        return LossShares(*np.zeros((4, len(names))))
    numbers, needs = {name: k for k, name in enumerate(names)}, Counter(all_needs(flow))
    # These are the largest capacity of one unit, and the number of units, by name.
    sizes, counts = np.zeros((2, len(names)))
    for column in model.policy.equipment.columns:
        capacity, units = full_capacity(column.part)
        sizes[numbers[column.name]] = capacity / (units or 1)
        counts[numbers[column.name]] += units
    rates, down = _outage_rates(model)

    def set_shares(members: Array, most: Array, spare: float) -> None:
        """Set the shares of units that stand in for each other, with this much spare capacity."""
        shares.most[members] = np.minimum(most, 1)
        shares.alone[members] = np.clip(most - spare, 0, 1)
        shares.overlap[members] = _MARGIN * counts[members] @ down[members]
        shares.overlap_rate[members] = _MARGIN * counts[members] @ rates[members]

    for stage in flow.stages.values():
        if isinstance(stage, Mapping) and not needs.keys() & stage.keys():
            members = np.array([numbers[name] for name in stage])
            # A machine that can make more than the ideal output is as good as one that just can.
            own = np.minimum(np.array(list(stage.values())) * sizes[members] / ideal, 1)
            set_shares(members, own, spare=own @ counts[members] - 1)
    for name in (flow.needs or {}).keys() - set(stage_components(flow)):
        if flow.needs and needs[name] == 1:
            number = np.array([numbers[name]])
            set_shares(number, np.ones(1), spare=counts[number[0]] - flow.needs[name])
    of_crew = _share_of_a_crew(model)
    return shares._replace(
        most=np.maximum(shares.most, of_crew), alone=np.maximum(shares.alone, of_crew)
    )


def _outage_rates(model: SimulationModel) -> tuple[Array, Array]:
    """Return one unit's rate of outages, and its unavailability, by name.

    Both come from the mean times. Those do not give the unavailability of an element, or of a unit
    that starts failed or has maintenance, a stock or minimal repair, so it is bounded by 1.
    """
    names, equipment = model.policy.equipment.names, model.equipment
    units = equipment.units[:]
    rates, down = np.zeros(len(names)), np.ones(len(names))
    rates[units["component"]] = 1 / equipment.lives["mean"][units["life"]]
    down[units["component"]] = np.fmin(units["mean_repair"] * rates[units["component"]], 1)
    down[units["component"][units["starts_failed"]]] = 1
    for k, name in enumerate(names):
        part = model.policy.components.get(name)
        if isinstance(part, Component) and (
            part.maintenance or part.stock or has_minimal_repair(part)
        ):
            down[k] = 1
    return rates, down


def _share_of_a_crew(model: SimulationModel) -> Array:
    """Return, by name, the share of a scarce pool of crews that one repair takes up."""
    units, shares = model.equipment.units, np.zeros(len(model.policy.equipment.names))
    for number, pool in enumerate(model.equipment.pools):
        served = units["component"][units["pool"] == number]
        if len(served) > pool.size > 0:
            shares[served] = 1 / pool.size
    return shares
