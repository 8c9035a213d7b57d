"""The statistics of the material layer: the output that is lost, and what the stages do.

Every field of an `...Observation` record becomes the result's variable of that name.
"""

from hierarchy.base.portable_kernels import inlined
from hierarchy.base.records import Record
from hierarchy.simulation.equipment.statistics import ComponentStatistics


class LossStatistics(Record):
    """The lost output that a run attributes to one component.

    The loss is split between failures and maintenance in proportion to the units down for each.
    """

    lost: float  # the loss so far
    split_loss: float  # the loss when `maintenance_share` last changed
    lost_to_maintenance: float  # the part of `split_loss` that is due to maintenance
    maintenance_share: float  # the share of its down units that are out for maintenance


class LossObservation(Record):
    """The losses in a result, along the dimension `component`. Every field is a float."""

    lost_output: float  # the output that has been lost through the component
    lost_to_maintenance: float  # the part of that loss which is due to maintenance


@inlined
def _maintenance_loss(loss: LossStatistics) -> float:
    return loss.lost_to_maintenance + (loss.lost - loss.split_loss) * loss.maintenance_share


@inlined
def update_maintenance_share(loss: LossStatistics, units: ComponentStatistics) -> None:
    """Split a component's loss so far, and note the share of maintenance from now on."""
    loss.lost_to_maintenance, loss.split_loss = _maintenance_loss(loss), loss.lost
    # A `level` is the present number of units in that condition.
    loss.maintenance_share = units.in_maintenance.level / max(units.down.level, 1.0)


@inlined
def observe_loss(loss: LossStatistics, scale: float, observation: LossObservation) -> None:
    """Fill in a component's observation. The statistics are `scale` times the true output."""
    observation.lost_output = loss.lost / scale
    observation.lost_to_maintenance = _maintenance_loss(loss) / scale


class StageStatistics(Record):
    """The integrals over operating time that a run accumulates for one stage.

    At the moment at which the first shift begins there is no operating time to average over. An
    observation then enters the present values here for a moment, which are the averages' limits.
    """

    capacity: float  # the capacity that was available
    starved: float  # the part of it that was unused for lack of material
    blocked: float  # the part of it that was unused for lack of room or of demand
    buffer_level: float  # the level of the buffer after the stage


class StageObservation(Record):
    """The variables of a result along the dimension `stage`. Every field is a float."""

    starved: float  # the share of the full capacity that was starved
    blocked: float  # the share that was blocked
    down: float  # the share that was down
    buffer_level: float  # the mean level of the buffer after the stage


@inlined
def observe_stage(
    stage: StageStatistics, full: float, scale: float, time: float, observation: StageObservation
) -> None:
    """Fill in the observation of a stage whose capacity with everything up is `full`.

    The statistics cover this operating `time`. They and `full` are `scale` times the true values.
    """
    observation.starved = stage.starved / time / full if full else 0.0
    observation.blocked = stage.blocked / time / full if full else 0.0
    observation.down = (full - stage.capacity / time) / full if full else 0.0
    observation.buffer_level = stage.buffer_level / time / scale
