"""A net as tables, and its firing rule, which the search and the simulation share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hierarchy import ModelError
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed
from submodels.petri.description import Description
from submodels.petri.expressions import Expression, code_of
from submodels.petri.parser import Code
from submodels.petri.stack_machine import Assembler, Programs, run
from submodels.petri.transitions import ARCS, Timed

# The columns of Tables.transitions. Its arcs run from one bound to the next.
LABEL, PRIORITY, SERVERS, GUARD, SPEED, INPUTS, OUTPUTS, INHIBITORS, END = range(9)
TIMED = -1  # as a priority, below every immediate transition's
_MOST = 2**31 - 1
_WHOLE, REAL = np.True_, np.False_  # Python's own would each compile `evaluated` anew


class Tables(NamedTuple):
    """A net, as the kernel reads it. A program is -1 where the value is a constant."""

    transitions: Array  # by falling priority
    speeds: Array
    arcs: Array  # place, multiplicity, program
    capacities: Array
    programs: Programs
    fault: Array  # the label of a transition whose expression has a bad value, and that value


def tables_of(net: Description, watched: Sequence[Code] = ()) -> Tables:
    """The first programs are those of the `watched` expressions."""
    places = {name: k for k, name in enumerate(net.places)}
    assembler = Assembler(places)
    for code in watched:
        assembler.add(code)

    def split(expression: Expression) -> tuple[float, int]:
        return (
            (0, assembler.add(code_of(expression)))
            if isinstance(expression, str)
            else (expression, -1)
        )

    rows, speeds = [], []
    arcs: list[tuple[int, float, int]] = []
    for label, each in enumerate(net.transitions):
        bounds = [len(arcs)]
        for side in ARCS:
            arcs += [(places[place], *split(size)) for place, size in getattr(each, side).items()]
            bounds.append(len(arcs))
        rank = (TIMED, min(each.servers, _MOST)) if isinstance(each, Timed) else (each.priority, 1)
        guard = -1 if each.guard is None else assembler.add(code_of(each.guard))
        speed, program = split(each.speed)
        rows.append((label, *rank, guard, program, *bounds))
        speeds.append(speed)
    table = np.array(rows, np.int64)
    order = np.argsort(-table[:, PRIORITY], kind="stable")
    return Tables(
        table[order],
        np.array(speeds, float)[order],
        np.array(arcs, np.int64).reshape(-1, 3),
        np.array([net.capacities.get(name, _MOST + 1) for name in places], np.int64),
        assembler.programs(),
        np.array([-1.0, 0.0]),
    )


def show(net: Description, marking: Array) -> dict[str, int]:
    """The places that hold tokens."""
    return {name: n for name, n in zip(net.places, marking.tolist(), strict=True) if n}


def fault(net: Description, tables: Tables, marking: Array) -> ModelError:
    """The error for the one that the tables hold."""
    return ModelError(
        f"Transition {net.transitions[int(tables.fault[0])].name!r}: an expression is "
        f"{tables.fault[1]:g} in the marking {show(net, marking)}. Rates and "
        "weights must be finite and not negative; multiplicities and tokens must be whole "
        "numbers from 0 to 2^31 - 1. Correct it, or add a guard."
    )


@kernel
def evaluated(net: Tables, t: int, program: int, marking: Array, whole: np.bool_) -> float:
    """A marking-dependent value. A bad one is noted as a fault, and counts as 0."""
    value = run(net.programs, program, marking, signed(0))
    nearest = np.floor(value + 0.5)
    if whole and 0 <= nearest <= _MOST and abs(value - nearest) < 1e-9:
        return nearest
    if not whole and 0 <= value < np.inf:
        return value
    net.fault[0], net.fault[1] = net.transitions[t, LABEL], value
    return 0.0


@inlined
def fire(net: Tables, t: int, marking: Array, rows: Array, row: int) -> int:
    """Move the tokens of transition `t` in `rows[row]`, which starts as a copy of `marking`.

    Returns the enabling degree, which multiplies its speed: 0 if an arc or a capacity forbids it.
    """
    table, arcs = net.transitions, net.arcs
    degree, has_inputs = table[t, SERVERS], False
    for arc in range(table[t, INPUTS], table[t, END]):
        place, size = arcs[arc, 0], arcs[arc, 1]
        if arcs[arc, 2] >= 0:
            size = signed(evaluated(net, t, arcs[arc, 2], marking, _WHOLE))
        if size == 0:
            continue
        tokens = marking[0, place]
        if arc < table[t, OUTPUTS]:
            if tokens < size:
                return 0
            has_inputs = True
            rows[row, place] -= size
            degree = tokens // size if tokens < degree * size else degree
        elif arc < table[t, INHIBITORS]:
            after = rows[row, place] + size
            rows[row, place] = after
            if after > _MOST and net.capacities[place] > _MOST:
                net.fault[0], net.fault[1] = table[t, LABEL], after
            if after > net.capacities[place]:
                return 0
        elif tokens >= size:
            return 0
    return degree if has_inputs else 1
