"""The records of a line with buffers, whose model `buffered_flow` describes."""

from typing import NamedTuple

from hierarchy.base.records import Int32, Record, Table
from hierarchy.simulation.events.queue import (
    Timer,
)
from hierarchy.simulation.material.capacity_tree import CapacityTree
from hierarchy.simulation.material.interface import OutputRates


class BufferedStage(Record):
    """A stage and the buffer after it. Amounts and rates are scaled as in the capacity tree."""

    room: float  # the size of the buffer, which is 0 if there is none
    initial_level: float  # its level at time 0
    timer: Timer  # the timer of the buffer's reaching a limit, or at the last stage of a burst
    usage_clock: Int32  # the clock whose speed is the stage's load


class BufferedStageState(Record):
    """The state of a stage and of the buffer after it."""

    # The level is the sum of two fields, so that a small change in a huge level is not lost.
    base_level: float  # the buffer's level when it was last full or empty, or else at time 0
    rise: float  # how far the level has risen from there by the time `updated`
    updated: float  # the operating time until which its level and statistics are up to date
    net_inflow: float  # the rate at which the level rises
    capacity: float  # the highest rate at which the stage can work
    supply: float  # the highest rate that empty buffers upstream allow
    rate: float  # the rate at which it works
    starved_rate: float  # the capacity that is unused for lack of material
    blocked_rate: float  # the capacity that is unused for lack of room or of demand
    is_empty: bool  # whether the buffer is empty; one without room is both empty and full
    is_full: bool  # whether the buffer is full
    is_timer_early: bool  # whether the buffer's timer is set for just before it reaches its limit


class BufferedFlowParameters(Record):
    """The parameters of the line as a whole."""

    demand: float  # the highest rate at which output is taken
    ideal_rate: float  # the output while everything is up
    fast_rate: float  # the rate above which a stage is fast
    slowest: Int32  # the stage at which the loss is measured
    needs: Int32  # the node of the needs, whose value is 0 while any is unmet
    running_clock: Int32  # the usage clock that advances while any stage works


class BufferedFlowState(Record):
    """The state of the line as a whole."""

    shortfall: float  # the rate at which the slowest stage loses output, in a detailed run
    in_buffers: float  # what the slowest stage has made, less the output, in a detailed run
    burst_rate: float  # the rate that a burst adds to the output, or 0
    burst_end: float  # the operating time at which the burst ends
    first_transfer: Int32  # the first buffer that awaits a transfer
    end_transfer: Int32  # the buffer after the last such one, or 0 if there is none
    has_burst_ended: bool  # whether the timer of a burst has been handled at this moment
    working_stages: Int32  # the number of stages whose rate is positive
    first_coupled: Int32  # the first stage that can hold the slowest one back
    last_coupled: Int32  # the last such stage
    bottlenecks: Int32  # the number of those stages that do hold it back


class BufferedFlow(NamedTuple):
    """The material layer for a flow with buffers."""

    output: OutputRates
    tree: CapacityTree
    parameters: BufferedFlowParameters
    state: BufferedFlowState
    stages: Table[BufferedStage]
    stage_states: Table[BufferedStageState]
