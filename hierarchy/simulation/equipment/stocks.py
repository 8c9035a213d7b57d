"""Stocks of spare parts, under a base-stock policy: each failure takes a part and orders another.

A unit waits for its part before it waits for a crew. A part goes to the most urgent waiting unit.
A unit's `part_rank` is its priority in that queue, and a stock's `level` is its base stock.

Each stock has a fixed range of order records. In its range of `unused_orders`, the entries after
the first `open_orders` are a stack of the records that are free.
"""

from hierarchy.base.portable_kernels import subroutine
from hierarchy.base.random_numbers import STREAM_STEP, draw_time, mix
from hierarchy.base.records import Word
from hierarchy.base.table_type import clear
from hierarchy.simulation.equipment import unit_sets
from hierarchy.simulation.equipment.crews import request_crew
from hierarchy.simulation.equipment.records import Equipment, UnitStatus
from hierarchy.simulation.events.queue import schedule_after


@subroutine
def reset_stocks(equipment: Equipment, run_key: Word) -> None:
    """Seed every stock's stream, fill its shelf, and close all its orders."""
    clear(equipment.stock_states)
    for number in range(len(equipment.stocks)):
        stock, state = equipment.stocks[number], equipment.stock_states[number]
        state.stream, state.on_shelf = mix(stock.key ^ run_key), stock.level
        state.lead_time_scale = stock.lead_time_scale
    for order in range(len(equipment.orders)):
        equipment.unused_orders[order] = order


@subroutine
def request_part(equipment: Equipment, number: int) -> None:
    """Let a failed unit wait for a part, and order another."""
    unit = equipment.units[number]
    stock, state = equipment.stocks[unit.stock], equipment.stock_states[unit.stock]
    equipment.unit_states[number].status = UnitStatus.WAITING_FOR_PART
    unit_sets.enqueue(equipment.sets, stock.waiting, unit.part_rank, number)
    equipment.state.has_parts_to_issue = True

    order = equipment.orders[equipment.unused_orders[stock.first_order + state.open_orders]]
    state.open_orders += 1
    # The lead time is drawn from the failed unit's stream, so other equipment does not affect it.
    stream = mix(equipment.life_states[unit.life].stream + STREAM_STEP)
    lead_time = draw_time(equipment.sampling, stock.lead_time_distribution, stream)
    schedule_after(equipment.queue, order.timer, state.lead_time_scale * lead_time)


@subroutine
def deliver(equipment: Equipment, order: int) -> None:
    """Handle the event `DELIVERY`: put the part on the shelf, and free its order's record."""
    number = equipment.orders[order].stock
    state = equipment.stock_states[number]
    state.on_shelf += 1
    state.open_orders -= 1
    equipment.unused_orders[equipment.stocks[number].first_order + state.open_orders] = order
    equipment.state.has_parts_to_issue = True


@subroutine
def issue_parts(equipment: Equipment) -> None:
    """Give the parts on the shelves to the units that wait for them."""
    equipment.state.has_parts_to_issue = False
    for number in range(len(equipment.stocks)):
        waiting, state = equipment.stocks[number].waiting, equipment.stock_states[number]
        while state.on_shelf and not unit_sets.is_empty(equipment.sets, waiting):
            state.on_shelf -= 1
            # The stock's random stream, in `state`, breaks ties between equally urgent units.
            request_crew(equipment, unit_sets.dequeue(equipment.sets, waiting, state))
