"""The pallets on their way through a layout, as compiled code moves them.

At each moment all that is due ends first. The machines that are then free take the parts that have
waited longest, and only then do the parts just done move on.

A wrongly guessed branch costs as much as the rest of a step. So a choice is the least of some keys,
each with its subject in the lowest bits, and times are drawn ahead.
"""

from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed, subroutine
from hierarchy.base.random_numbers import STEP, duration, mixed, quantile, uniform
from hierarchy.base.records import record
from hierarchy.base.tournament_tree import EMPTY, compete, time_key

AHEAD = 256  # times of each law
_REBASED = 1024  # moments, after which the clock is set back to 0 so that it keeps its digits
_BITS = 24  # of a key that name its subject
_SUBJECT = 2**_BITS - 1

# In each record the first group of fields is fixed, and the second changes.
# A pallet's `key` has its place in the order of all arrivals and starts. Its `column` is where its
# time is added up. After the pallets comes one that is nobody, and then one before each queue.
PALLET = record(f8=" due since", i8=" key", u4=" operation machine column behind", b1=" is_in_work")
# Its ways run from `first` to `last`. Only a route's last has a column for what is `finished`.
# `key` is that of the first in its queue, who is behind the pallet `front`.
OPERATION = record(i8=" key", u4="first last following finished column front  turn tail")
WAY = record(f8="scale mean", u4="operation machine supply rank")  # equally quick ones share a rank
MACHINE = record(u4="first last column luck  free")  # its ways are in `Floor.able`
ABLE = record(u4="operation way")
KIND = record(i8="share  credit", u4="operation")
SUPPLY = record(i8="law", u4=" left")  # of its times in `Floor.ahead`
AT = record(
    f8="together grain  now", u8=" stream", i8="shares  ticket unrebased", u4="pallets leaves"
)


class Floor(NamedTuple):
    """All that the kernels read and write."""

    at: Array  # one record
    pallets: Array
    operations: Array
    ways: Array
    machines: Array
    able: Array
    kinds: Array
    tree: Array
    done: Array  # the pallets of this moment
    supplies: Array
    ahead: Array
    laws: Array
    numbers: Array
    indices: Array


@inlined
def _move(f: Floor, row: Array, number: int, column: int) -> None:
    at, pallet = f.at[0], f.pallets[np.uint64(number)]
    row[pallet.column] += at.now - pallet.since
    at.ticket += 1
    pallet.since, pallet.column, pallet.key = at.now, column, at.ticket << _BITS


@inlined
def _free_way(f: Floor, number: int) -> int:
    """The key of an operation's quickest that is free. Equally quick ones take turns."""
    operation, best = f.operations[number], signed(EMPTY)
    for k in range(operation.first, operation.last):
        way = f.ways[np.uint64(k)]
        key = (2 * way.rank + (k <= operation.turn)) << _BITS | signed(k)
        best = min(best, key if f.machines[way.machine].free else EMPTY)
    return best


@subroutine
def _draw_ahead(f: Floor, number: int) -> None:
    stream, law = f.at[0].stream, f.supplies[number].law
    if law >= 0 and not f.laws[law].is_phases:
        for k in range(AHEAD):
            chance = uniform(stream + np.uint64(k + 1) * STEP)
            f.ahead[number, k] = quantile(f.laws[law], f.numbers, f.indices, chance)
    else:
        for k in range(AHEAD):
            f.ahead[number, k] = duration(f, law, stream + np.uint64(k + 1) * STEP)
    f.at[0].stream, f.supplies[number].left = stream + np.uint64(AHEAD) * STEP, AHEAD


@inlined
def _start(f: Floor, row: Array, number: int, chosen: int) -> None:
    at, pallet, way = f.at[0], f.pallets[np.uint64(number)], f.ways[chosen]
    machine, supply = f.machines[way.machine], f.supplies[way.supply]
    f.operations[way.operation].turn = chosen
    pallet.machine, pallet.is_in_work = way.machine, True
    machine.free -= 1
    _move(f, row, number, signed(machine.column))
    if not supply.left:
        _draw_ahead(f, signed(way.supply))
    supply.left -= 1
    time = way.scale * f.ahead[way.supply, supply.left]
    pallet.due = at.now + time
    row[machine.luck] += time - way.mean
    compete(f.tree, signed(0), at.leaves + number, time_key(pallet.due, number, at.leaves - 1))


@inlined
def _next_kind(f: Floor) -> int:
    """The first operation of the type that is furthest behind its share."""
    best = 0
    for k in range(len(f.kinds)):
        f.kinds[k].credit += f.kinds[k].share
        best = k if f.kinds[k].credit > f.kinds[best].credit else best
    f.kinds[best].credit -= f.at[0].shares
    return f.kinds[best].operation


@inlined
def _arrive(f: Floor, row: Array, number: int) -> None:
    """At the operation that follows its last."""
    at, pallet = f.at[0], f.pallets[np.uint64(number)]
    last = f.operations[pallet.operation]
    row[last.finished] += last.finished > 0
    pallet.operation = last.following
    if at.shares and last.finished:
        pallet.operation = _next_kind(f)
    operation, way = f.operations[pallet.operation], _free_way(f, signed(pallet.operation))
    if way != EMPTY:
        _start(f, row, number, way & _SUBJECT)
        return
    _move(f, row, number, signed(operation.column))
    pallet.is_in_work, pallet.behind = False, at.pallets
    f.pallets[operation.tail].behind = number
    operation.tail, operation.key = number, min(operation.key, pallet.key)


@inlined
def _longest_waiting(f: Floor, machine: Any) -> int:
    """The key of that pallet, with the way in place of it."""
    best = signed(EMPTY)
    for place in range(machine.first, machine.last):
        able = f.able[np.uint64(place)]
        best = min(best, f.operations[able.operation].key | able.way)
    return best


@inlined
def _next_in_queue(f: Floor, number: int) -> int:
    """Take the first pallet from an operation's queue."""
    operation = f.operations[np.uint64(number)]
    first = f.pallets[operation.front].behind
    behind = f.pallets[operation.front].behind = f.pallets[first].behind
    operation.key = f.pallets[behind].key
    operation.tail = operation.front if behind == f.at[0].pallets else operation.tail
    return signed(first)


@inlined
def _after_one(f: Floor, row: Array, number: int) -> None:
    """No other machine is free for those that wait, or they would not."""
    best = _longest_waiting(f, f.machines[f.pallets[number].machine])
    if best != EMPTY:
        way = best & _SUBJECT
        _start(f, row, _next_in_queue(f, signed(f.ways[way].operation)), way)
    _arrive(f, row, number)


@subroutine
def _after_several(f: Floor, row: Array, done: int) -> None:
    for _ in range(done):
        best = signed(EMPTY)
        for k in range(done):
            machine = f.machines[f.pallets[f.done[k]].machine]
            best = min(best, _longest_waiting(f, machine) if machine.free else EMPTY)
        if best == EMPTY:
            break
        operation = signed(f.ways[best & _SUBJECT].operation)
        _start(f, row, _next_in_queue(f, operation), _free_way(f, operation) & _SUBJECT)
    for k in range(done):
        _arrive(f, row, signed(f.done[k]))


@inlined
def _finish(f: Floor) -> int:
    """End the work that is due first, and give its pallet."""
    at = f.at[0]
    number = f.tree[1] & (at.leaves - 1) & _SUBJECT
    compete(f.tree, signed(0), at.leaves + number, signed(EMPTY))
    f.machines[f.pallets[number].machine].free += 1
    return number


@inlined
def _is_due(f: Floor) -> bool:
    at = f.at[0]
    return f.tree[1] <= time_key(at.now + at.together, at.leaves - 1, at.leaves - 1)


@subroutine
def _finish_all(f: Floor, first: int) -> int:
    """List all that are due with the `first`, in the order of their starts. Gives how many."""
    f.done[0], done = first, signed(1)
    while _is_due(f):
        number, place = _finish(f), done
        while place and f.pallets[f.done[place - 1]].key > f.pallets[number].key:
            f.done[place], place = f.done[place - 1], place - 1
        f.done[place], done = number, done + 1
    return done


@subroutine
def _close(f: Floor, row: Array, began: float, rebases: bool) -> None:
    """Add up the time until now."""
    at = f.at[0]
    row[0] += at.now - began
    for number in range(signed(at.pallets)):
        pallet = f.pallets[number]
        row[pallet.column] += at.now - pallet.since
        pallet.since = 0.0 if rebases else at.now
        if rebases and pallet.is_in_work:
            pallet.due = max(pallet.due - at.now, 0.0)
            key = time_key(pallet.due, number, at.leaves - 1)
            compete(f.tree, signed(0), at.leaves + number, key)
    if rebases:
        at.now, at.unrebased = 0.0, 0


@subroutine
def _hashed(f: Floor) -> np.uint64:
    """The state, whichever pallet is where."""
    at, word = f.at[0], np.uint64(0)
    for operation in f.operations:
        word = mixed(word + np.uint64(operation.turn) + STEP)
    for kind in f.kinds:
        word = mixed(word + np.uint64(kind.credit) + STEP)
    for pallet in f.pallets[: at.pallets]:
        left = signed((pallet.due - at.now) / at.grain + 0.5) if pallet.is_in_work else 0
        own = mixed(mixed(np.uint64(left) + STEP) + np.uint64(at.ticket - (pallet.key >> _BITS)))
        word += mixed(mixed(own + np.uint64(pallet.operation)) + np.uint64(pallet.column))
    return word


@kernel
def advance(f: Floor, moments: int, rows: Array, trace: Array) -> None:
    """See `Simulator`."""
    at = f.at[0]
    if not at.ticket:  # every pallet begins as if it had just finished a part
        _after_several(f, rows[0], signed(at.pallets))
    for number in range(len(rows)):
        row, began = rows[number], at.now
        for moment in range(moments):
            first = _finish(f)
            at.now = f.pallets[first].due
            if _is_due(f):
                _after_several(f, row, _finish_all(f, first))
            else:
                _after_one(f, row, first)
            if len(trace):
                trace[moment] = _hashed(f)
            at.unrebased += 1
            if at.unrebased > _REBASED + 4 * at.pallets:
                _close(f, row, began, at.unrebased > 0)
                began = 0.0
        _close(f, row, began, at.unrebased < 0)
