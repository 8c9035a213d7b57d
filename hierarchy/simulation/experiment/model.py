"""A plant and its `configure` as the tables of the equipment and material layers."""

import uuid
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.composition.error_propagation import Perturbation
from hierarchy.composition.flow_binding import BoundFlow
from hierarchy.composition.resolver import Configure
from hierarchy.model.flow import Flow
from hierarchy.simulation.equipment import time_scales
from hierarchy.simulation.equipment.builder import EquipmentBuilder
from hierarchy.simulation.equipment.records import Equipment
from hierarchy.simulation.events.builder import EventQueueBuilder
from hierarchy.simulation.experiment import event_rewards
from hierarchy.simulation.experiment.arguments import check_arguments, split_initial
from hierarchy.simulation.material.buffered_flow import BufferedFlow
from hierarchy.simulation.material.capacity_tree import FlowReward
from hierarchy.simulation.material.configuration_builder import tabulated_output
from hierarchy.simulation.material.configurations import TabulatedOutput
from hierarchy.simulation.material.flow_builder import FlowBuilder
from hierarchy.simulation.material.unbuffered_flow import UnbufferedFlow
from hierarchy.structure.operating_policy import OperatingPolicy
from hierarchy.structure.plant import Plant

Material = TabulatedOutput | UnbufferedFlow | BufferedFlow
# Work is counted in multiplications, as in the exact engine. These take as long as one event.
EVENT_WORK = 300.0
_PYTHON_EVENT_WORK = 3000.0  # This is the average where new configurations return to Python.
_FIXED_EVENTS = 10  # Every run costs about this many events, however short it is.
_FLOW_REWARDS = {"throughput": FlowReward.THROUGHPUT, "uptime": FlowReward.UPTIME}


@attrs.frozen(kw_only=True)
class SimulationOptions:
    """How a plant is simulated. The first five are the arguments of `simulate`."""

    seed: int
    reward: str = "throughput"
    initial: Any = None
    processing_noise: bool = False
    cache: Any = None
    is_detailed: bool = False  # whether statistics are kept by component, pool and stage
    may_count_events: bool = False  # whether `reward` may name a count of events
    perturbation: Perturbation | None = None  # a change of the measures, to propagate their errors


@attrs.frozen(eq=False, slots=False)
class SimulationModel:
    """A plant that is ready to be simulated. Runs work on copies of its tables.

    A variant, from `with_scaled_time` or `with_buffers`, keeps the `token`. Models with the same
    token share the solutions of their submodels.
    """

    plant: Plant
    policy: OperatingPolicy
    configure: Configure
    options: SimulationOptions
    equipment: Equipment
    material: Material
    token: str

    @classmethod
    def build(
        cls,
        plant: Plant,
        configure: Configure,
        options: SimulationOptions,
        *,
        is_buffered: bool = False,
    ) -> Self:
        """Build the tables. `is_buffered` lets a flow without buffers be given some later."""
        check_arguments(plant, configure, options.seed)
        policy, queue = OperatingPolicy.of(plant), EventQueueBuilder()
        index = policy.equipment
        is_count = options.may_count_events and event_rewards.is_event_count(
            options.reward, index.names
        )
        failed, levels = split_initial(options.initial, configure, index)
        starts = index.initial_by_column(failed)
        material: Material
        if isinstance(configure, Flow) and (reward := _flow_reward(configure, options, is_count)):
            flow = FlowBuilder(BoundFlow(configure, plant), index, queue, reward)
            is_buffered |= bool(configure.buffers)
            material = flow.buffered(levels) if is_buffered else flow.unbuffered()
            loads = flow.load_sources()
        else:
            material, loads = tabulated_output(index, queue)
        builder = EquipmentBuilder(policy, starts, queue, loads)
        equipment = builder.build(is_detailed=options.is_detailed)
        if is_count:
            event_rewards.count_events(equipment, options.reward, index.names)
        return cls(plant, policy, configure, options, equipment, material, uuid.uuid4().hex)

    @property
    def needs_python(self) -> bool:
        """Whether a run returns to Python for each new configuration."""
        return isinstance(self.material, TabulatedOutput)

    @property
    def counts_events(self) -> bool:
        """Whether the reward is a count of events."""
        return self.equipment.parameters.counts_events

    @property
    def knows_only_operating_time(self) -> bool:
        """Whether the plant has shifts that only stop its clock, so that runs leave them out."""
        return self.policy.calendar.shifts is not None and not len(self.equipment.schedules)

    @cached_property
    def ideal_throughput(self) -> float:
        """The output rate of a `Flow` while everything is up."""
        assert isinstance(self.configure, Flow)
        if isinstance(flow := self.material, UnbufferedFlow):
            return float(
                flow.tree.nodes[0].full / flow.tree.parameters.scale
            )  # Node 0 is the root.
        return float(BoundFlow(self.configure, self.plant).ideal.output.item())

    @property
    def event_work(self) -> float:
        """The number of multiplications that take as long as one event."""
        return _PYTHON_EVENT_WORK if self.needs_python else EVENT_WORK

    def expected_events(self, horizon: float) -> float:
        """Return roughly the number of events in one run until this calendar time."""
        equipment = self.equipment
        stops = time_scales.stops(equipment, horizon * self.policy.calendar.shift_calendar.mean)
        # A stop has a start and an end, and with buffers about two further events.
        events_per_stop = 4 if isinstance(self.material, BufferedFlow) else 2
        calendar = time_scales.calendar_events(equipment, horizon)
        return (
            events_per_stop * stops
            + calendar
            + time_scales.event_sources(equipment)
            + _FIXED_EVENTS
        )

    def relaxation_time(self) -> float:
        """Return the longest mean calendar time for which the initial state still shows.

        For buffers, that is taken as the time to fill them all at the ideal rate.
        """
        time = time_scales.relaxation_time(self.equipment)
        if isinstance(self.material, BufferedFlow) and self.material.parameters.ideal_rate:
            rooms = self.material.stages["room"]
            time = max(time, rooms[rooms < np.inf].sum() / self.material.parameters.ideal_rate)
        return time / self.policy.calendar.shift_calendar.mean

    def with_scaled_time(self, component: int, parameter: str, factor: float) -> Self:
        """Return a variant in which a component's "mttf" or "mttr" is multiplied by `factor`."""
        units, lives = self.equipment.units.copy(), self.equipment.lives.copy()
        is_own = units["component"] == component
        if parameter == "mttr":
            units["repair_scale"][is_own] *= factor
        else:
            lives["scale"][units["life"][is_own]] *= factor
        return attrs.evolve(self, equipment=self.equipment._replace(units=units, lives=lives))

    def with_buffers(self, sizes: Array) -> Self:
        """Return a variant with buffers of these sizes after all the stages but the last."""
        assert isinstance(self.material, BufferedFlow)
        stages = self.material.stages.copy()
        stages["room"][:-1] = sizes * self.material.tree.parameters.scale
        return attrs.evolve(self, material=self.material._replace(stages=stages))

    def with_details(self) -> Self:
        """Return a variant that keeps the statistics by component, pool and stage."""
        parameters = np.array([self.equipment.parameters])[0]  # This is a copy of the record.
        parameters.is_detailed = True
        options = attrs.evolve(self.options, is_detailed=True)
        equipment = self.equipment._replace(parameters=parameters)
        return attrs.evolve(self, options=options, equipment=equipment)

    def with_perturbation(self, perturbation: Perturbation | None) -> Self:
        """Return a variant in which the submodels' measures are perturbed like this."""
        return attrs.evolve(self, options=attrs.evolve(self.options, perturbation=perturbation))


def _flow_reward(flow: Flow, options: SimulationOptions, is_count: bool) -> FlowReward | None:
    """Return what a compiled flow is to publish, or None if the reward needs its other measures."""
    if options.processing_noise:
        raise ModelError(
            "processing_noise=True needs submodels, and a Flow's rates are exact. Leave it out, or "
            "pass a configure that adds the measure 'variance_rate'."
        )
    if is_count:
        return FlowReward.NONE
    if options.reward in list(_FLOW_REWARDS):  # The user's reward may be unhashable.
        return _FLOW_REWARDS[options.reward]
    if flow.buffers:
        raise checks.unknown_name_error(
            "A flow with buffers", "reward", options.reward, list(_FLOW_REWARDS)
        )
    return None
