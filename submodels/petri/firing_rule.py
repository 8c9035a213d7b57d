"""A net as arrays, and the compiled firing rule that the search and the simulation share.

A transition's speed is its rate if it is timed, and its weight if it is immediate. Kernels take a
marking as an array of shape (1, places), and a transition as its row `t` in
`NetTables.transitions`. A program is the number of an expression in `NetTables.programs`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hierarchy import ModelError
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed
from submodels.petri.description import NetDescription
from submodels.petri.expressions import Expression, code_of
from submodels.petri.parser import Code
from submodels.petri.stack_machine import ProgramAssembler, StackPrograms, run_program
from submodels.petri.transitions import ARC_KINDS, Timed

# These are the columns of `NetTables.transitions`. LABEL is the transition's index in the net, and
# GUARD and SPEED are programs. Its input arcs are the rows of `NetTables.arcs` from INPUTS up to
# OUTPUTS, its output arcs run from there up to INHIBITORS, and its inhibitor arcs up to END.
LABEL, PRIORITY, SERVERS, GUARD, SPEED, INPUTS, OUTPUTS, INHIBITORS, END = range(9)
# These are the columns of `NetTables.arcs`. The multiplicity is 0 if a program computes it.
ARC_PLACE, ARC_MULTIPLICITY, ARC_PROGRAM = range(3)
TIMED_PRIORITY = -1  # below the priority of every immediate transition
_NO_PROGRAM = -1  # stands for a missing guard, and for a speed or multiplicity that is constant
_MAX_TOKENS = 2**31 - 1
_INTEGER_TOLERANCE = 1e-9  # A multiplicity this near a whole number is rounded to it.
# Numba would compile `evaluate_checked` once for each of Python's own True and False.
_AS_INTEGER, AS_REAL = np.True_, np.False_


class NetTables(NamedTuple):
    """A net in the form that kernels read."""

    transitions: Array  # a row for each transition, by falling priority
    speeds: Array  # the constant speed for each of those rows
    arcs: Array  # a row for each arc
    capacities: Array  # each place's capacity, or _MAX_TOKENS + 1 if it has none
    programs: StackPrograms
    bad_value: Array  # the label of a transition that met an invalid value, or -1, and that value


def build_tables(net: NetDescription, reward_rates: Sequence[Code] = ()) -> NetTables:
    """Return the tables of a net. Program k evaluates `reward_rates[k]`, if there is one."""
    place_index = {name: k for k, name in enumerate(net.places)}
    assembler = ProgramAssembler(place_index)
    for code in reward_rates:
        assembler.add(code)

    def constant_and_program(expression: Expression) -> tuple[float, int]:
        if isinstance(expression, str):
            return 0, assembler.add(code_of(expression))
        return expression, _NO_PROGRAM

    rows, speeds = [], []
    arcs: list[tuple[int, float, int]] = []
    for label, transition in enumerate(net.transitions):
        arc_bounds = [len(arcs)]
        for arc_kind in ARC_KINDS:
            for place, multiplicity in getattr(transition, arc_kind).items():
                arcs.append((place_index[place], *constant_and_program(multiplicity)))
            arc_bounds.append(len(arcs))
        if isinstance(transition, Timed):
            priority, servers = TIMED_PRIORITY, min(transition.servers, _MAX_TOKENS)
        else:
            priority, servers = transition.priority, 1
        guard = (
            _NO_PROGRAM if transition.guard is None else assembler.add(code_of(transition.guard))
        )
        speed, speed_program = constant_and_program(transition.speed)
        rows.append((label, priority, servers, guard, speed_program, *arc_bounds))
        speeds.append(speed)
    table = np.array(rows, np.int64)
    order = np.argsort(-table[:, PRIORITY], kind="stable")
    return NetTables(
        table[order],
        np.array(speeds, float)[order],
        np.array(arcs, np.int64).reshape(-1, 3),
        np.array([net.capacities.get(name, _MAX_TOKENS + 1) for name in net.places], np.int64),
        assembler.programs(),
        np.array([-1.0, 0.0]),
    )


def marked_places(net: NetDescription, marking: Array) -> dict[str, int]:
    """Return the tokens in each place that has any, by name, for use in messages."""
    return {name: n for name, n in zip(net.places, marking.tolist(), strict=True) if n}


def bad_value_error(net: NetDescription, tables: NetTables, marking: Array) -> ModelError:
    """Return the error for the invalid value that a kernel recorded in `tables.bad_value`."""
    label, value = tables.bad_value
    return ModelError(
        f"Transition {net.transitions[int(label)].name!r}: an expression is {value:g} in the "
        f"marking {marked_places(net, marking)}. Rates and weights must be finite and not "
        "negative; multiplicities and tokens must be whole numbers from 0 to 2^31 - 1. Correct "
        "it, or add a guard."
    )


@kernel
def evaluate_checked(
    net: NetTables, t: int, program: int, marking: Array, as_integer: np.bool_
) -> float:
    """Return a marking-dependent speed or, with `as_integer`, multiplicity of transition `t`.

    An invalid value is recorded in `net.bad_value`, and 0 is returned in its place.
    """
    value = run_program(net.programs, program, marking, signed(0))  # 0 is the marking's only row.
    nearest = np.floor(value + 0.5)
    if as_integer and 0 <= nearest <= _MAX_TOKENS and abs(value - nearest) < _INTEGER_TOLERANCE:
        return nearest
    if not as_integer and 0 <= value < np.inf:
        return value
    net.bad_value[0], net.bad_value[1] = net.transitions[t, LABEL], value
    return 0.0


@inlined
def try_firing(net: NetTables, t: int, marking: Array, successors: Array, row: int) -> int:
    """Move the tokens of transition `t` in `successors[row]`, which starts as a copy of `marking`.

    Return the lesser of the enabling degree and the servers, by which the speed is multiplied.
    Return 0 if an arc or a capacity disables the transition, and leave the row partly changed. The
    caller tests the guard.
    """
    table, arcs = net.transitions, net.arcs
    degree, has_inputs = table[t, SERVERS], False
    for arc in range(table[t, INPUTS], table[t, END]):
        place, multiplicity = arcs[arc, ARC_PLACE], arcs[arc, ARC_MULTIPLICITY]
        if arcs[arc, ARC_PROGRAM] >= 0:
            program = arcs[arc, ARC_PROGRAM]
            multiplicity = signed(evaluate_checked(net, t, program, marking, _AS_INTEGER))
        if multiplicity == 0:
            continue
        tokens = marking[0, place]
        if arc < table[t, OUTPUTS]:  # an input arc
            if tokens < multiplicity:
                return 0
            has_inputs = True
            successors[row, place] -= multiplicity
            degree = tokens // multiplicity if tokens < degree * multiplicity else degree
        elif arc < table[t, INHIBITORS]:  # an output arc
            after = successors[row, place] + multiplicity
            successors[row, place] = after
            if after > _MAX_TOKENS and net.capacities[place] > _MAX_TOKENS:
                net.bad_value[0], net.bad_value[1] = table[t, LABEL], after
            if after > net.capacities[place]:
                return 0
        elif tokens >= multiplicity:  # an inhibitor arc
            return 0
    return degree if has_inputs else 1  # A transition without inputs has one busy server.
