"""The compiled successor function of a plant's CTMC, which interprets the `RuleTables`.

After each timed move, the resource pools act until none has anything left to do. This eliminates
the vanishing states on the fly, as for a generalised stochastic Petri net. The copies of each group
are then sorted, which lumps the states that differ only by a permutation (symmetry reduction).

A pool is a set of working positions, a stock or a set of crews. Its admissions take a unit from a
waiting field to a field that it serves, and its occupants are the fields that use its capacity.

`rows` has the shape (outcomes, fields), and holds one state vector in each row. `weights` has the
rate or the probability of each row. `signed` casts an integer to int64; see `base.compilation`.
"""

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed
from hierarchy.markov.statespace.search import (
    CURRENT_STATE,
    SearchWorkspace,
    copy_row,
    next_state,
    record_successors,
)
from hierarchy.structure.rule_tables import RuleTables

# The columns of `RuleTables.pools`.
_CAPACITY, _PREEMPTIVE, _FIRST_ADMISSION, _END_ADMISSION, _FIRST_OCCUPANT, _END_OCCUPANT = range(6)
# The columns of `RuleTables.occupants`, of which `RuleTables.admissions` has the first three.
# An occupant's target receives a preempted unit, and its weight is the capacity that a unit takes.
_SOURCE, _PRIORITY, _TARGET, _WEIGHT = range(4)
# The columns of `RuleTables.moves`; see `rule_tables._TimedMove`. A negative index means none.
_FROM, _TO, _LABEL, _RATE_FACTOR, _COPY, _INCREMENTED, _FIRST_POOL, _END_POOL = range(8)
# The columns of `RuleTables.groups`.
_FIRST_FIELD, _WIDTH, _COPIES = range(3)


@inlined
def _first_with_units(table: Array, first: int, end: int, rows: Array, row: int) -> int:
    """Return the first entry in the range whose source holds a unit in `rows[row]`, or `end`."""
    while first < end and rows[row, table[first, _SOURCE]] == 0:
        first += 1
    return first


@inlined
def _step_pool(
    rules: RuleTables, pool: int, rows: Array, weights: Array, row: int, count: int
) -> int:
    """Let a pool admit one unit in the state `rows[row]`, or preempt one to make room.

    The unit is drawn uniformly from the waiting units of the highest priority, or for a preemption
    from the occupants of the lowest. The first outcome replaces the row, the others are appended
    after the `count` rows in use, and each outcome gets the row's weight times its probability.
    Return the new number of rows, or -1 if the pool has nothing to do.
    """
    pools = rules.pools
    first, end = pools[pool, _FIRST_ADMISSION], pools[pool, _END_ADMISSION]
    chosen = _first_with_units(rules.admissions, first, end, rows, row)
    if chosen == end:
        return -1
    occupied = 0
    for occupant in range(pools[pool, _FIRST_OCCUPANT], pools[pool, _END_OCCUPANT]):
        occupied += (
            rows[row, rules.occupants[occupant, _SOURCE]] * rules.occupants[occupant, _WEIGHT]
        )
    admits = occupied < pools[pool, _CAPACITY]
    table = rules.admissions if admits else rules.occupants
    if not admits:
        if not pools[pool, _PREEMPTIVE]:
            return -1
        waiting_priority = rules.admissions[chosen, _PRIORITY]
        first, end = pools[pool, _FIRST_OCCUPANT], pools[pool, _END_OCCUPANT]
        chosen = _first_with_units(table, first, end, rows, row)
        if table[chosen, _PRIORITY] >= waiting_priority:
            return -1
    # Both tables are sorted so that the units to draw from are the next ones of equal priority.
    end_of_ties, total = chosen, 0.0
    while end_of_ties < end and table[end_of_ties, _PRIORITY] == table[chosen, _PRIORITY]:
        probability = rules.admission_probabilities[end_of_ties] if admits else 1.0
        total += rows[row, table[end_of_ties, _SOURCE]] * probability
        end_of_ties += 1
    # The loop runs backwards, so that the row is overwritten only after it has been copied.
    for entry in range(end_of_ties - 1, chosen - 1, -1):
        units = rows[row, table[entry, _SOURCE]]
        if units:
            outcome = row
            if entry > chosen:
                outcome, count = count, count + 1
                copy_row(rows, row, rows, outcome)
            probability = rules.admission_probabilities[entry] if admits else 1.0
            weights[outcome] = weights[row] * (units * probability / total)
            rows[outcome, table[entry, _SOURCE]] -= 1
            rows[outcome, table[entry, _TARGET]] += 1
    return count


@kernel
def step_pool_in_all_rows(
    rules: RuleTables, pool: int, rows: Array, weights: Array, count: int
) -> int:
    """Apply `_step_pool` once to each of the first `count` rows.

    Return the new number of rows, or -1 if the pool had nothing to do in any of them.
    """
    total, has_acted = count, False
    for row in range(count):
        new_total = _step_pool(rules, pool, rows, weights, row, total)
        total, has_acted = max(total, new_total), has_acted or new_total >= 0
    return total if has_acted else -1


@inlined
def _compare_with_previous_copy(rows: Array, row: int, first: int, width: int) -> int:
    """Return the lexicographic comparison of the copy at field `first` with the one before it."""
    for field in range(first, first + width):
        if rows[row, field] != rows[row, field - width]:
            return rows[row, field] - rows[row, field - width]
    return 0


@inlined
def _sort_copies(rules: RuleTables, rows: Array, row: int) -> None:
    """Put the copies of each group in lexicographic order, by insertion sort."""
    for group in range(len(rules.groups)):
        start, width = (
            signed(rules.groups[group, _FIRST_FIELD]),
            signed(rules.groups[group, _WIDTH]),
        )
        for copy in range(1, rules.groups[group, _COPIES]):
            first = start + copy * width
            while first > start and _compare_with_previous_copy(rows, row, first, width) < 0:
                for field in range(first, first + width):
                    previous = rows[row, field - width]
                    rows[row, field - width] = rows[row, field]
                    rows[row, field] = previous
                first -= width


@kernel
def sort_copies_in_all_rows(rules: RuleTables, rows: Array) -> None:
    """Put the copies of each group in lexicographic order, in every row."""
    for row in range(len(rows)):
        _sort_copies(rules, rows, row)


@inlined
def _count_identical_copies(rules: RuleTables, state: Array) -> None:
    """Set `rules.multiplicities` for the sorted state `state[0]`.

    The same move in any of n identical copies leads to the same lumped state. The first of them
    therefore gets the multiplicity n, which multiplies its rates, and the others get 0.
    """
    number = first_of_run = 0
    for group in range(len(rules.groups)):
        start, width = (
            signed(rules.groups[group, _FIRST_FIELD]),
            signed(rules.groups[group, _WIDTH]),
        )
        for copy in range(rules.groups[group, _COPIES]):
            first = start + copy * width
            if copy == 0 or _compare_with_previous_copy(state, signed(0), first, width):
                first_of_run = number
            rules.multiplicities[number] = 0
            rules.multiplicities[first_of_run] += 1
            number += 1


@inlined
def _run_triggered_pools(
    rules: RuleTables, move: int, rows: Array, weights: Array, row: int, count: int
) -> int:
    """Step each pool that a move triggers until it is done, and return the new number of rows."""
    for k in range(rules.moves[move, _FIRST_POOL], rules.moves[move, _END_POOL]):
        new_count = count
        while new_count >= 0:
            count = new_count
            pool = signed(rules.triggered_pools[k])
            new_count = _step_pool(rules, pool, rows, weights, row, count)
    return count


@kernel
def expand_states(
    rules: RuleTables, rate_factors: Array, first_state: int, space: SearchWorkspace, stop: int
) -> None:
    """Record the successors and rates of each state that the search has queued, up to `stop`.

    A move's rate is its rate per unit, times the units in its source, its rate factor and its
    copy's multiplicity. `rate_factors` has a row for each state from `first_state` on. The loop
    follows the protocol of `markov.statespace.search`.
    """
    state, rows, weights, moves = space.state, space.successors, space.weights, rules.moves
    while next_state(space, stop):
        count = signed(0)
        _count_identical_copies(rules, state)
        for move in range(len(moves)):
            rate = state[0, moves[move, _FROM]] * rules.rates[move]
            if moves[move, _RATE_FACTOR] >= 0:
                rate *= rate_factors[
                    space.cursor[CURRENT_STATE] - first_state, moves[move, _RATE_FACTOR]
                ]
            if moves[move, _COPY] >= 0:
                rate *= rules.multiplicities[moves[move, _COPY]]
            if rate == 0:
                continue
            row, count = count, count + 1
            copy_row(state, signed(0), rows, row)
            rows[row, moves[move, _FROM]] -= 1
            for field in (moves[move, _TO], moves[move, _INCREMENTED]):
                if field >= 0:
                    rows[row, field] += 1
            weights[row] = rate
            while row < count:  # the pools may append further outcomes of this move
                count = _run_triggered_pools(rules, move, rows, weights, row, count)
                _sort_copies(rules, rows, row)
                space.events[row] = moves[move, _LABEL]
                row += 1
        record_successors(space, count)
