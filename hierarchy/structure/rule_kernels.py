"""The compiled rules of a plant: timed moves, and pools that fill their places at once."""

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed
from hierarchy.markov.statespace.search import DONE, Space, copy_row, record, take
from hierarchy.structure.rule_tables import Tables

# The columns of Tables.pools, and those that Tables.admissions and Tables.seats have in common.
_PLACES, _PREEMPTIVE, _FIRST_ADMISSION, _LAST_ADMISSION, _FIRST_SEAT, _LAST_SEAT = range(6)
_SOURCE, _PRIORITY, _TARGET, _WEIGHT = range(4)
_FROM, _TO, _LABEL, _SCALE, _COPY, _GAINS, _FIRST_POOL, _LAST_POOL = range(8)  # of Tables.moves


@inlined
def _first_with_units(table: Array, first: int, last: int, rows: Array, row: int) -> int:
    """The first entry before `last` whose source holds a unit in `rows[row]`, or else `last`."""
    while first < last and rows[row, table[first, _SOURCE]] == 0:
        first += 1
    return first


@inlined
def act(plant: Tables, pool: int, rows: Array, weights: Array, row: int, count: int) -> int:
    """Let a pool admit or preempt one unit in `rows[row]`; further outcomes go after `count`.

    Returns the new count, or -1 if the pool has nothing to do.
    """
    pools = plant.pools
    first, last = pools[pool, _FIRST_ADMISSION], pools[pool, _LAST_ADMISSION]
    chosen = _first_with_units(plant.admissions, first, last, rows, row)
    if chosen == last:
        return -1
    busy = 0
    for seat in range(pools[pool, _FIRST_SEAT], pools[pool, _LAST_SEAT]):
        busy += rows[row, plant.seats[seat, _SOURCE]] * plant.seats[seat, _WEIGHT]
    admits = busy < pools[pool, _PLACES]
    table = plant.admissions if admits else plant.seats
    if not admits:
        if not pools[pool, _PREEMPTIVE]:
            return -1
        urgency = plant.admissions[chosen, _PRIORITY]
        first, last = pools[pool, _FIRST_SEAT], pools[pool, _LAST_SEAT]
        chosen = _first_with_units(table, first, last, rows, row)
        if table[chosen, _PRIORITY] >= urgency:
            return -1
    # Both tables are sorted so that the units to draw from are the next ones of equal priority.
    end, total = chosen, 0.0
    while end < last and table[end, _PRIORITY] == table[chosen, _PRIORITY]:
        total += rows[row, table[end, _SOURCE]] * (plant.chances[end] if admits else 1.0)
        end += 1
    for entry in range(end - 1, chosen - 1, -1):
        units = rows[row, table[entry, _SOURCE]]
        if units:
            outcome = row
            if entry > chosen:
                outcome, count = count, count + 1
                copy_row(rows, row, rows, outcome)
            chance = plant.chances[entry] if admits else 1.0
            weights[outcome] = weights[row] * (units * chance / total)
            rows[outcome, table[entry, _SOURCE]] -= 1
            rows[outcome, table[entry, _TARGET]] += 1
    return count


@kernel
def act_on_all(plant: Tables, pool: int, rows: Array, weights: Array, count: int) -> int:
    """The same once in each of the first `count` rows."""
    total, has_acted = count, False
    for row in range(count):
        after = act(plant, pool, rows, weights, row, total)
        total, has_acted = max(total, after), has_acted or after >= 0
    return total if has_acted else -1


@inlined
def _compare(rows: Array, row: int, first: int, width: int) -> int:
    """How the copy that starts at field `first` compares with the one before it."""
    for field in range(first, first + width):
        if rows[row, field] != rows[row, field - width]:
            return rows[row, field] - rows[row, field - width]
    return 0


@inlined
def _sort_copies(plant: Tables, rows: Array, row: int) -> None:
    """Put each group's copies in order, so that all arrangements of a state are one state."""
    for group in range(len(plant.groups)):
        start, width = signed(plant.groups[group, 0]), signed(plant.groups[group, 1])
        for copy in range(1, plant.groups[group, 2]):
            first = start + copy * width
            while first > start and _compare(rows, row, first, width) < 0:
                for field in range(first, first + width):
                    rows[row, field], rows[row, field - width] = (
                        rows[row, field - width],
                        rows[row, field],
                    )
                first -= width


@kernel
def sort_all(plant: Tables, rows: Array) -> None:
    """Sort the copies in every row."""
    for row in range(len(rows)):
        _sort_copies(plant, rows, row)


@inlined
def _count_alike(plant: Tables, state: Array) -> None:
    """Let the first of a run of equal copies move for them all."""
    number = leader = 0
    for group in range(len(plant.groups)):
        start, width = signed(plant.groups[group, 0]), signed(plant.groups[group, 1])
        for copy in range(plant.groups[group, 2]):
            if copy == 0 or _compare(state, signed(0), start + copy * width, width):
                leader = number
            plant.alike[number] = 0
            plant.alike[leader] += 1
            number += 1


@inlined
def _follow(plant: Tables, move: int, rows: Array, weights: Array, row: int, count: int) -> int:
    """Let each pool that a move concerns act, until it has nothing to do. Returns the new count."""
    for k in range(plant.moves[move, _FIRST_POOL], plant.moves[move, _LAST_POOL]):
        after = count
        while after >= 0:
            count = after
            after = act(plant, signed(plant.followers[k]), rows, weights, row, count)
    return count


@kernel
def advance(plant: Tables, scales: Array, offset: int, space: Space, stop: int) -> None:
    """The search's loop. `scales` has a row of factors for each state from `offset` on."""
    state, rows, weights, moves = space.state, space.successors, space.weights, plant.moves
    while take(space, stop):
        count = signed(0)
        _count_alike(plant, state)
        for move in range(len(moves)):
            rate = state[0, moves[move, _FROM]] * plant.rates[move]
            if moves[move, _SCALE] >= 0:
                rate *= scales[space.cursor[DONE] - offset, moves[move, _SCALE]]
            if moves[move, _COPY] >= 0:
                rate *= plant.alike[moves[move, _COPY]]
            if rate == 0:
                continue
            row, count = count, count + 1
            copy_row(state, signed(0), rows, row)
            rows[row, moves[move, _FROM]] -= 1
            for field in (moves[move, _TO], moves[move, _GAINS]):
                if field >= 0:
                    rows[row, field] += 1
            weights[row] = rate
            while row < count:
                count = _follow(plant, move, rows, weights, row, count)
                _sort_copies(plant, rows, row)
                space.events[row] = moves[move, _LABEL]
                row += 1
        record(space, count)
