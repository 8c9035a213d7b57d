"""A net's reachability graph, by the shared search over the net's tables."""

import numpy as np

from hierarchy.base.compilation import kernel, signed
from hierarchy.markov.statespace.search import Graph, Space, copy_row, explore, record, take
from hierarchy.markov.statespace.state_table import StateTable
from submodels.petri.boundedness import diagnosis
from submodels.petri.description import Description
from submodels.petri.firing_rule import (
    GUARD,
    INPUTS,
    LABEL,
    OUTPUTS,
    PRIORITY,
    REAL,
    SPEED,
    TIMED,
    Tables,
    evaluated,
    fault,
    fire,
    tables_of,
)
from submodels.petri.stack_machine import run


def reachability(net: Description) -> Graph:
    """All markings. Edges carry the index of their transition, and its rate or weight."""
    tables, start = tables_of(net), np.array([list(net.places.values())])
    states = StateTable(np.maximum(start[0], min(start.max(), 15)))
    states.add(start)

    def advance(space: Space, stop: int) -> None:
        programs = tables.programs._replace(stack=tables.programs.stack.copy())
        own = tables._replace(programs=programs, fault=tables.fault.copy())  # for this thread
        _advance(own, space, stop)
        if own.fault[0] >= 0:
            raise fault(net, own, space.state[0])

    def explain() -> str:
        return diagnosis(net, states.rows(max(0, len(states) - 1000)).max(axis=0))

    return explore(advance, states, branching=len(net.transitions), explain=explain)


@kernel
def _advance(net: Tables, space: Space, stop: int) -> None:
    """The search's loop. Of the enabled transitions, only those of the highest priority fire."""
    marking, rows, table, arcs = space.state, space.successors, net.transitions, net.arcs
    while take(space, stop):
        count, level = signed(0), TIMED
        for t in range(len(table)):
            if table[t, PRIORITY] < level:
                break
            guard = table[t, GUARD]
            if guard >= 0 and run(net.programs, guard, marking, signed(0)) == 0:
                continue
            lacks_tokens = False
            for arc in range(table[t, INPUTS], table[t, OUTPUTS]):  # a quick refusal
                lacks_tokens |= marking[0, arcs[arc, 0]] < arcs[arc, 1]
            if lacks_tokens:
                continue
            copy_row(marking, signed(0), rows, count)
            degree = fire(net, t, marking, rows, count)
            speed = net.speeds[t]
            if degree and table[t, SPEED] >= 0:
                speed = evaluated(net, t, table[t, SPEED], marking, REAL)
            if degree and speed > 0:
                space.weights[count] = speed * degree
                space.events[count] = table[t, LABEL]
                count, level = count + 1, table[t, PRIORITY]
        if net.fault[0] >= 0:
            return
        record(space, count)
