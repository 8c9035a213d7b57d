"""Generation of a net's reachability graph by breadth-first search."""

import numpy as np

from hierarchy.base.compilation import kernel, signed
from hierarchy.markov.statespace.search import (
    ReachabilityGraph,
    SearchWorkspace,
    copy_row,
    explore,
    next_state,
    record_successors,
)
from hierarchy.markov.statespace.state_table import StateTable
from submodels.petri.boundedness import state_limit_advice
from submodels.petri.description import NetDescription
from submodels.petri.firing_rule import (
    ARC_MULTIPLICITY,
    ARC_PLACE,
    AS_REAL,
    GUARD,
    INPUTS,
    LABEL,
    OUTPUTS,
    PRIORITY,
    SPEED,
    TIMED_PRIORITY,
    NetTables,
    bad_value_error,
    build_tables,
    evaluate_checked,
    try_firing,
)
from submodels.petri.stack_machine import run_program

# Each place is first given room for as many tokens as the fullest place starts with, up to this
# number. The table of states widens a place's field if it needs more.
_ASSUMED_TOKENS = 15
_MARKINGS_DIAGNOSED = 1000  # how many of the latest markings are examined for unbounded growth


def reachability_graph(net: NetDescription) -> ReachabilityGraph:
    """Return the graph of all reachable markings, both tangible and vanishing.

    An edge's label is its transition's index in `net.transitions`. Its rate is the transition's
    rate times its busy servers, or the weight of an immediate transition.
    """
    tables, initial = build_tables(net), np.array([list(net.places.values())])
    states = StateTable(np.maximum(initial[0], min(initial.max(), _ASSUMED_TOKENS)))
    states.add(initial)

    def advance(space: SearchWorkspace, stop: int) -> None:
        # Several threads may run this at once, so each copies the arrays that the kernel writes.
        programs = tables.programs._replace(stack=tables.programs.stack.copy())
        local = tables._replace(programs=programs, bad_value=tables.bad_value.copy())
        _expand_markings(local, space, stop)
        if local.bad_value[0] >= 0:
            raise bad_value_error(net, local, space.state[0])

    def explain() -> str:
        latest = states.rows(max(0, len(states) - _MARKINGS_DIAGNOSED))
        return state_limit_advice(net, latest.max(axis=0))

    return explore(advance, states, branching=len(net.transitions), explain=explain)


@kernel
def _expand_markings(net: NetTables, space: SearchWorkspace, stop: int) -> None:
    """Record the successors of each waiting marking before `stop`, or return at a bad value.

    Only the enabled transitions of the highest priority fire. The table is sorted by priority, so
    the scan ends at the first transition whose priority is below that of an enabled one.
    `hierarchy.markov.statespace.search` describes `space`, `stop` and the form of this loop.

    A guard or a speed is the number of a program, or negative if there is none. The marking is an
    array of one row, and `signed(0)` is that row's index, cast for Numba.
    """
    marking, successors, table, arcs = space.state, space.successors, net.transitions, net.arcs
    while next_state(space, stop):
        count, priority = signed(0), TIMED_PRIORITY
        for t in range(len(table)):
            if table[t, PRIORITY] < priority:
                break
            guard = table[t, GUARD]
            if guard >= 0 and run_program(net.programs, guard, marking, signed(0)) == 0:
                continue
            lacks_tokens = False  # This quick test saves copying the marking.
            for arc in range(table[t, INPUTS], table[t, OUTPUTS]):
                lacks_tokens |= marking[0, arcs[arc, ARC_PLACE]] < arcs[arc, ARC_MULTIPLICITY]
            if lacks_tokens:
                continue
            copy_row(marking, signed(0), successors, count)
            degree = try_firing(net, t, marking, successors, count)
            speed = net.speeds[t]
            if degree and table[t, SPEED] >= 0:
                speed = evaluate_checked(net, t, table[t, SPEED], marking, AS_REAL)
            if degree and speed > 0:
                space.weights[count] = speed * degree
                space.events[count] = table[t, LABEL]
                count, priority = count + 1, table[t, PRIORITY]
        if net.bad_value[0] >= 0:
            return
        record_successors(space, count)
