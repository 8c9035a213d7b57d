"""The material layer for any `configure`: a table of the working configurations met so far.

The present configuration is known by a Zobrist hash of `up`. The hash is a sum over the copies of
each group, so it is updated in constant time and ignores their order. An open-addressing hash table
gives the configuration's rates. For a new configuration the main loop returns to Python, where
`experiment/configuration_cache.py` solves and adds it.

The hash is the sum, over the copies, of mix(the sum over the copy's instances of mix(key + up)).
`configure` is the user's function from a configuration to its output. The functions that are
marked `implements` are documented in `interface`.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base.compilation import signed
from hierarchy.base.portable_kernels import implements, inlined, subroutine
from hierarchy.base.random_numbers import mix
from hierarchy.base.records import Int32, Record, Table, Word
from hierarchy.base.table_type import clear
from hierarchy.simulation.equipment.records import NONE, Equipment
from hierarchy.simulation.events.queue import OPERATING_CLOCK, set_speed
from hierarchy.simulation.material import interface
from hierarchy.simulation.material.interface import OutputRates
from hierarchy.simulation.material.statistics import (
    LossObservation,
    LossStatistics,
    StageObservation,
    observe_loss,
    update_maintenance_share,
)

HASH_SHIFT = 24  # The bits of a hash from this one up choose its bucket.


class HashBucket(Record):
    """A bucket of the hash table, which resolves collisions by linear probing."""

    hash: Word  # the hash of the configuration that it holds
    configuration: int  # the number of that configuration, or NONE if the bucket is free


class ConfigurationRates(Record):
    """What is known of a configuration that has been solved."""

    rate: float  # its rate of reward
    variance_rate: float  # the variance rate of its processing noise
    throughput: float  # its throughput, which need not be the reward
    first_load: int  # the position in `loads` of its loads, one for each entry of the sorted `up`
    first_share: int  # the first of its `LossShare`s
    end_share: int  # the share after its last
    is_working: bool  # whether the plant counts as up


class ConfigurationVisits(Record):
    """A configuration's sojourn statistics over all runs, for `time_scale_separation`."""

    time: float  # the operating time spent in it
    changes: float  # the number of times that the throughput has changed to its own
    steps: float  # the sum of the sizes of those changes


class LossShare(Record):
    """The rate at which a configuration loses output through one component."""

    rate: float  # the component's Shapley value
    component: int  # the component


class ConfigurationTable(NamedTuple):
    """The configurations that one worker has solved. The arrays have spare room at their ends."""

    buckets: Table[HashBucket]
    rates: Table[ConfigurationRates]
    visits: Table[ConfigurationVisits]
    loads: Table[float]
    shares: Table[LossShare]


class HashedInstance(Record):
    """An instance as a term of the hash. One outside any group is a group of one copy."""

    key: Word  # the word that is added to its entry of `up`, the same in all copies
    best: Int32  # its entry of `up` while everything is up
    first_in_copy: Int32  # the first instance of its copy
    first_in_group: Int32  # the first instance of its group
    width: Int32  # the number of instances in one copy
    copies: Int32  # the number of copies


class HashedInstanceState(Record):
    """The state of an instance in the hash."""

    copy_hash: Word  # the hash of its copy, if it is that copy's first instance
    up: Int32  # the entry of `up` that the hash includes


class ConfigurationState(Record):
    """The present configuration."""

    hash: Word  # its hash
    number: int  # its number in the table
    throughput: float  # its throughput


class TabulatedOutput(NamedTuple):
    """The material layer for any `configure`."""

    output: OutputRates
    state: ConfigurationState
    instances: Table[HashedInstance]
    instance_states: Table[HashedInstanceState]
    table: ConfigurationTable
    losses: Table[LossStatistics]


@inlined
def _term(instance: HashedInstance, up: int) -> Word:
    return mix(instance.key + np.uint64(up))


@implements(interface.reset, TabulatedOutput)
def _reset(material: TabulatedOutput, equipment: Equipment) -> None:
    clear(material.state)
    clear(material.instance_states)
    clear(material.losses)
    for number in range(len(material.instances)):
        instance = material.instances[number]
        material.instance_states[number].up = instance.best
        material.instance_states[instance.first_in_copy].copy_hash += _term(instance, instance.best)
    for number in range(len(material.instances)):
        material.state.hash += mix(material.instance_states[number].copy_hash)


@inlined
def _update_hash(material: TabulatedOutput, number: int, up: int) -> None:
    instance, state = material.instances[number], material.instance_states[number]
    copy = material.instance_states[instance.first_in_copy]
    material.state.hash -= mix(copy.copy_hash)
    copy.copy_hash += _term(instance, up) - _term(instance, state.up)
    material.state.hash += mix(copy.copy_hash)
    state.up = up


@inlined
def _look_up(buckets: Table[HashBucket], word: Word) -> int:
    """Return the number of the configuration with this hash, or NONE."""
    mask = len(buckets) - 1
    place = signed(word >> np.uint64(HASH_SHIFT)) & mask
    while buckets[place].configuration != NONE and buckets[place].hash != word:
        place = (place + 1) & mask
    return buckets[place].configuration


@implements(interface.capacity_changed, TabulatedOutput)
def _capacity_changed(material: TabulatedOutput, equipment: Equipment) -> bool:
    for k in range(equipment.state.changed_instances):
        number = equipment.changed_instances[k]
        _update_hash(material, number, equipment.instance_states[number].up)
        if equipment.parameters.is_detailed and equipment.instances[number].is_maintained:
            component = equipment.instances[number].component
            statistics = equipment.component_statistics[component]
            update_maintenance_share(material.losses[component], statistics)
    state, output = material.state, material.output
    state.number = _look_up(material.table.buckets, state.hash)
    if state.number == NONE:
        return False  # Python must solve this configuration before the run can go on.
    rates, visits = material.table.rates[state.number], material.table.visits[state.number]
    output.rate, output.variance_rate = rates.rate, rates.variance_rate
    output.is_working = rates.is_working
    # Entering the first configuration, at time 0, is not counted as a change.
    step = abs(rates.throughput - state.throughput) * (equipment.queue.state.now > 0)
    visits.changes += step > 0
    visits.steps += step
    state.throughput = rates.throughput
    if equipment.queue.parameters.has_usage_timers:
        _set_usage_speeds(material, equipment)
    return True


@subroutine
def _set_usage_speeds(material: TabulatedOutput, equipment: Equipment) -> None:
    for number in range(len(equipment.instances)):
        clock = equipment.instances[number].usage_clock
        if clock != OPERATING_CLOCK and equipment.queue.clocks[clock].has_timers:
            set_speed(equipment.queue, clock, _tabulated_load(material, number))


@inlined
def _tabulated_load(material: TabulatedOutput, number: int) -> float:
    """Return an instance's load. The table lists the copies of a group in lexicographic order."""
    instance, states = material.instances[number], material.instance_states
    own, first, width = instance.first_in_copy, instance.first_in_group, instance.width
    # Start from the instance's place in the first copy, and skip each copy that sorts earlier.
    place = first + number - own
    for other in range(first, first + width * instance.copies, width):
        k = 0
        while k < width and states[other + k].up == states[own + k].up:
            k += 1
        if k < width and states[other + k].up < states[own + k].up:
            place += width
    return material.table.loads[material.table.rates[material.state.number].first_load + place]


@implements(interface.handle_event, TabulatedOutput)
def _handle_event(material: TabulatedOutput, equipment: Equipment, kind: int, index: int) -> None:
    """Do nothing, because this form of the material layer schedules no events."""


@implements(interface.advance_time, TabulatedOutput)
def _advance_time(material: TabulatedOutput, equipment: Equipment, elapsed: float) -> None:
    table, number = material.table, material.state.number
    table.visits[number].time += elapsed
    if equipment.parameters.is_detailed:
        for k in range(table.rates[number].first_share, table.rates[number].end_share):
            material.losses[table.shares[k].component].lost += table.shares[k].rate * elapsed


@implements(interface.load, TabulatedOutput)
def _load(material: TabulatedOutput, equipment: Equipment, instance: int) -> float:
    return _tabulated_load(material, instance)


@implements(interface.observe, TabulatedOutput)
def _observe(
    material: TabulatedOutput,
    equipment: Equipment,
    losses: Table[LossObservation],
    stages: Table[StageObservation],
) -> None:
    for component in range(len(material.losses)):
        # The scale is 1, because these losses are already in units of output.
        observe_loss(material.losses[component], 1.0, losses[component])
