"""The event queue against times that are worked out by hand."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from hierarchy.base.portable_kernels import entry_point, kernel
from hierarchy.simulation.events.builder import EventQueueBuilder
from hierarchy.simulation.events.kinds import EventKind
from hierarchy.simulation.events.queue import (
    OPERATING_CLOCK,
    EventQueue,
    Timer,
    cancel,
    earliest_slot,
    earliest_time,
    reset_queue,
    schedule_after,
    set_speed,
    take_usage_event,
)


class Timers(NamedTuple):
    queue: EventQueue
    timers: np.ndarray
    delays: np.ndarray


@kernel
def schedule_all(given):
    reset_queue(given.queue)
    for k in range(len(given.timers)):
        schedule_after(given.queue, given.timers[k], given.delays[k])


@kernel
def drain(given, order):
    for k in range(len(order)):
        order[k] = earliest_slot(given.queue, OPERATING_CLOCK)
        cancel(given.queue, given.timers[order[k]])
    return earliest_time(given.queue, OPERATING_CLOCK)


@kernel
def change_speed_and_take(given, change):
    """At the time `change[0]`, give clock 3 the speed `change[1]`. Then take the first event."""
    given.queue.state.now = change[0]
    set_speed(given.queue, 3, change[1])
    time = earliest_time(given.queue, OPERATING_CLOCK)
    return time, take_usage_event(given.queue, 2)


def call(function, *arguments):
    return entry_point(function, *arguments)(*arguments)


def test_events_come_in_order_of_time_and_then_of_their_timers():
    builder, delays = EventQueueBuilder(), np.random.default_rng(0).integers(0, 20, 37) / 4
    timers = [builder.add_timer(OPERATING_CLOCK, EventKind.FAILURE, k) for k in range(37)]
    given, order = Timers(builder.build(), np.array(timers, Timer.DTYPE), delays), np.zeros(37, int)
    call(schedule_all, given)
    assert call(drain, given, order) == math.inf
    assert order.tolist() == np.argsort(delays, kind="stable").tolist()


@pytest.mark.parametrize(("speed", "time", "index"), [(0.5, 4, 7), (2, 1.75, 7), (0, 5, 8)])
def test_a_usage_clock_runs_at_the_product_of_its_ancestors_speeds(speed, time, index):
    """By time 1, the outer clock reads 2 and the inner one 1. Their events are at 10 and at 4."""
    builder = EventQueueBuilder()
    inner = builder.add_usage_clock(outer := builder.add_usage_clock())
    builder.initial_speeds[outer], builder.initial_speeds[inner] = 2, 0.5
    timers = [
        builder.add_timer(inner, EventKind.FAILURE, 7),
        builder.add_timer(outer, EventKind.FAILURE, 8),
    ]
    given = Timers(builder.build(), np.array(timers, Timer.DTYPE), np.array([4.0, 10.0]))
    call(schedule_all, given)
    taken = call(change_speed_and_take, given, np.array([1.0, speed]))
    assert taken == (time, (EventKind.FAILURE, index))
