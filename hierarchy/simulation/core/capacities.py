"""A flow's capacity as a tree of sums and minima, and whom its loss is due to.

Capacities are scaled to whole numbers, so that adding and removing units leaves no rounding. Loss
is credited to the root, and handed down a path only before something on that path changes.
"""

import math
from typing import Any

import numpy as np

from hierarchy.base.compilation import inlined, signed, subroutine
from hierarchy.simulation.core.buffers import disturb
from hierarchy.simulation.core.timers import set_slope
from hierarchy.simulation.core.world import BY_BUFFERS, LEAF, LEAST, NEED, SUM, World


@inlined
def hand_down(w: World, node: Any) -> None:
    """Pass on a node's credit, once its parent has. A minimum's is for each of its tied stages."""
    missing = node.full - node.value
    if node.parent >= 0 and w.nodes[np.uint64(node.parent)].kind == SUM:
        given = w.nodes[np.uint64(node.parent)].given
        node.credit += (given - node.mark) * missing / node.ties
        node.mark = given
    if not node.credit:
        return
    if node.kind == LEAST:
        left, right = w.nodes[np.uint64(node.left)], w.nodes[np.uint64(node.right)]
        left.credit += node.credit * (left.value <= node.value + w.at[0].tied)
        right.credit += node.credit * (right.value <= node.value + w.at[0].tied)
    elif node.kind == SUM:
        node.given += node.credit / missing if missing else 0.0
    elif node.kind in (LEAF, NEED):
        w.names[node.name].lost += node.credit
    node.credit = 0.0


@inlined
def _hand_down_to(w: World, number: int) -> None:
    depth = 0
    while number >= 0:
        w.work[3, np.uint64(depth)] = number
        number, depth = signed(w.nodes[np.uint64(number)].parent), depth + 1
    for k in range(depth - 1, -1, -1):
        hand_down(w, w.nodes[w.work[3, np.uint64(k)]])


@subroutine
def hand_down_to_copies(w: World, column: Any) -> None:
    """Bring a component's loss up to date."""
    first = signed(column.group + w.units[column.first].column - column.copy)
    for copy in range(column.copies):
        leaf = signed(w.columns[first + copy * column.width].first_leaf)
        while leaf >= 0:
            _hand_down_to(w, leaf)
            leaf = signed(w.nodes[leaf].next_leaf)


@inlined
def note_pace(w: World, elapsed: float) -> None:
    """Without buffers: add to the time and the output under the stage that sets the pace."""
    at = w.at[0]
    root = w.nodes[np.uint64(at.root)]
    root.credit += (root.full - root.value) * elapsed / root.ties
    if root.pace < 0:  # a need is not met
        return
    at.running_time += elapsed
    at.output += root.value * elapsed
    place = root.pace + 1
    while place < len(w.stages):
        stage = w.stages[np.uint64(place)]
        stage.before_time += elapsed
        stage.before_output += root.value * elapsed
        place += place & -place


@inlined
def bring_up_to_date(w: World, number: int) -> None:
    """Without buffers: a stage's totals, before its capacity changes."""
    at, stage = w.at[0], w.stages[np.uint64(number)]
    time, output, place = 0.0, 0.0, number
    while place:
        time += w.stages[np.uint64(place)].before_time
        output += w.stages[np.uint64(place)].before_output
        place -= place & -place
    capacity = w.nodes[stage.node].value
    stage.starved += capacity * (time - stage.mark_time) - (output - stage.mark_output)
    stage.able += capacity * (at.running_time - stage.mark_running)
    stage.blocked = stage.able - at.output - stage.starved
    stage.mark_time, stage.mark_output, stage.mark_running = time, output, at.running_time


@inlined
def _take_the_least(w: World, node: Any) -> None:
    left, right = w.nodes[np.uint64(node.left)], w.nodes[np.uint64(node.right)]
    node.value = min(left.value, right.value)
    if w.at[0].is_detailed:
        is_left = left.value <= node.value + w.at[0].tied
        is_right = right.value <= node.value + w.at[0].tied
        node.ties = is_left * left.ties + is_right * right.ties
        node.pace = left.pace if is_left else right.pace


@subroutine
def _set_loads(w: World, number: int) -> None:
    node = w.nodes[number]
    set_slope(w, signed(node.stage_dial), 1 / node.value if node.value else 0.0)
    set_slope(w, signed(node.flow_dial), node.value)
    set_slope(w, signed(node.running_dial), 1.0 * (node.value > 0))


@inlined
def _climb(w: World, number: int, change: float) -> None:
    """Carry the change of a node's value up the tree."""
    at = w.at[0]
    while (change or at.is_detailed) and w.nodes[np.uint64(number)].parent >= 0:
        number = signed(w.nodes[np.uint64(number)].parent)
        node = w.nodes[np.uint64(number)]
        before = node.value
        if node.kind == LEAST:
            _take_the_least(w, node)
        elif node.kind == SUM:
            if at.is_detailed and node.stage >= 0 and at.mode != BY_BUFFERS:
                bring_up_to_date(w, signed(node.stage))
            node.value += change
        else:
            node.count += change
            node.value = math.inf if node.count >= node.required else 0.0
        change = node.value - before if node.value != before else 0.0
        if at.is_loaded and change:
            _set_loads(w, number)
    if at.mode == BY_BUFFERS and change:
        disturb(w, signed(w.nodes[np.uint64(number)].stage))


@inlined
def apply(w: World, column: Any, up: int) -> None:
    """Bring the capacities into line with an entry of `up`."""
    number = signed(column.first_leaf)
    amount = 1.0 * up if column.positions else w.numbers[column.levels + up]
    while number >= 0:
        leaf = w.nodes[np.uint64(number)]
        if w.at[0].is_detailed:
            _hand_down_to(w, number)
        # A need's leaf has a negative weight, and counts an element as one unit.
        value = np.floor(leaf.weight * amount + 0.5)
        if leaf.weight < 0:
            value = amount if column.positions else 1.0 * (amount > 0)
        change, leaf.value = value - leaf.value, value
        _climb(w, number, change)
        number = signed(leaf.next_leaf)


@subroutine
def begin(w: World) -> None:
    """With everything up."""
    for node in w.nodes:
        node.value, node.ties, node.pace = node.full, node.full_ties, node.full_pace
        node.count = node.weight
        node.credit = node.given = node.mark = 0.0
