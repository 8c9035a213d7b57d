"""The compiled event loop of a net's discrete-event simulation, which plays the token game.

A node is a transition, or a reward rate: the function of the marking in an E() or a P(). Nodes are
grouped in levels. There is one for each priority of the immediate transitions, and the last, the
timed level, holds the timed transitions and the reward rates.

A firing marks as dirty only the nodes that depend on a place which it changed. A dirty node is
evaluated again only when no higher level has an enabled transition, as in the reachability search.
The exception is a timed transition with a delay in progress, which a vanishing marking can disable.

Each timed firing in progress has a clock, and a tournament tree finds the clock that is due first.
A clock is cancelled when its firing is disabled (the enabling memory policy). Events that are due
at the same time form one epoch, and fire in random order.

A batch is a stretch of the run, for the method of batch means. It is held as a row of totals, in
which column 0 is the elapsed time and each node and place has a column of its own.

`t` is a transition's index among the nodes, and its row in `NetTables.transitions`. The argument
`signed(0)` is the only row of a marking, or the tree's offset in its array; the cast keeps Numba
from compiling the function again for a literal.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed, subroutine
from hierarchy.base.random_numbers import EXPONENTIAL, STREAM_STEP, draw_time, mix, uniform
from hierarchy.base.records import Record, Table, Word
from hierarchy.base.tournament_tree import EMPTY, set_leaf, time_key
from submodels.petri.firing_rule import (
    ARC_PLACE,
    AS_REAL,
    GUARD,
    INHIBITORS,
    INPUTS,
    SPEED,
    NetTables,
    evaluate_checked,
    try_firing,
)
from submodels.petri.stack_machine import run_program

NONE = -1  # the index of no clock, node or position
RUNNING, FINISHED, BAD_VALUE, OUT_OF_CLOCKS, DEADLOCK, TIMELESS_TRAP = range(6)  # the statuses
# The time is reset to 0 after this many epochs, to keep its precision. A reset visits every node,
# place and clock, so their number is added to the interval.
_REBASE_EPOCHS = 1024
# A near miss is a cancelled clock that had run one of the largest shares of its delay. This many
# shares are kept for each transition, and `firing_counts` fits a tail to them.
NEAR_MISSES = 64
_SAME_PROGRESS = 1e-9  # Two near misses that differ by less than this share count as equal.


class NetNode(Record):
    """A transition or a reward rate. The first four fields are fixed during a run."""

    level: int  # its index in `TokenGame.levels`
    column: int  # the batch's column for its firings, or for the integral of the reward rate
    distribution: int  # the sampling table of its delay, or FIXED, or EXPONENTIAL
    scale: float  # the factor on samples from that table
    value: float  # a weight, an exponential rate, a delay's number of clocks, or a reward rate
    updated_at: float  # the time up to which `exposure` or the integral has been accumulated
    exposure: float  # the time for which it was enabled, or if immediate its number of conflicts
    # The integral of `value` over time, or if immediate the sum of its probabilities in conflicts.
    # For a transition without a delay, this is the mean number of firings in that exposure.
    intensity: float
    firings: int  # how often it has fired
    enablings: int  # how often an evaluation has found it enabled
    cancellations: int  # how many clocks of its delay have been cancelled
    position: int  # an enabled immediate transition's index in `TokenGame.enabled`
    newest_clock: int  # the head of the linked list of its clocks, or NONE
    is_dirty: bool  # whether `value` may be out of date


class PriorityLevel(Record):
    """The nodes of one priority."""

    first: int  # where its nodes start in `TokenGame.nodes`, `.dirty` and `.enabled`
    n_dirty: int  # the number of its dirty nodes
    n_enabled: int  # the number of its enabled immediate transitions; 0 in the timed level


class NetPlace(Record):
    """A place. Its tokens are in `TokenGame.marking`."""

    first_dependent: int  # where the nodes that depend on it start in `TokenGame.dependents`
    end_dependent: int  # where they end
    column: int  # the batch's column for the integral of its tokens
    updated_at: float  # the time up to which that integral has been accumulated
    peak: int  # the most tokens that it has held


class FiringClock(Record):
    """A timed firing in progress, or an entry in the list of free clocks."""

    due: float  # the time at which it fires
    delay: float  # the time from its start to `due`
    node: int  # its transition, or NONE if the clock is free
    older: int  # the transition's next older clock, or for a free clock the next free one
    newer: int  # the transition's next newer clock
    position: int  # its index in `TokenGame.expired` once it is due, and NONE until then


class TokenGameState(Record):
    """The scalar variables of a run. The first five fields are fixed."""

    n_transitions: int  # The nodes from this index on are reward rates.
    has_delays: bool  # whether any transition is not exponential
    simultaneity: float  # Delays that are due within this time of now belong to this epoch.
    hash_resolution: float  # the step to which remaining times are rounded in a hash
    max_epoch_firings: int  # An epoch with this many firings is taken for a timeless trap.
    now: float  # the present time, since the last reset to 0
    updated_at: float  # the time up to which the batch's duration has been accumulated
    stream: Word  # the position in the stream of random numbers
    random_choices: int  # how many conflicts and ties have been decided at random
    n_clocks: int  # the size of the pool of clocks, which is a power of 2
    free_clock: int  # the head of the list of free clocks
    n_free: int  # the number of free clocks
    n_expired: int  # the number of clocks in `TokenGame.expired`
    batch: int  # the index of the batch in progress
    epoch: int  # the index of the epoch within that batch
    epoch_firings: int  # the firings so far in this epoch
    epoch_hash: Word  # a hash of those firings, whatever their order
    epochs_since_rebase: int  # the epochs since the time was last reset to 0


class TokenGame(NamedTuple):
    """All the arrays of a run, apart from the net's tables."""

    state: Table[TokenGameState]  # one record
    marking: Array  # of shape (1, places)
    successor: Array  # a copy of `marking`, except while a firing is tried
    nodes: Table[NetNode]
    levels: Table[PriorityLevel]  # by falling priority
    places: Table[NetPlace]
    dependents: Array  # for each place in turn, the nodes that depend on it
    dirty: Array  # for each level, a stack of its dirty nodes
    enabled: Array  # for each level, an unordered list of its enabled immediate transitions
    clocks: Table[FiringClock]
    expired: Array  # an unordered list of the clocks that are due now and have left the tree
    tree: Array  # the tournament tree, with a leaf for each clock and the earliest key at index 1
    first_markings: Array  # for each transition, the first marking that enabled it
    late_markings: Array  # for each transition, a marking from the later half of those that did
    # For each transition, the largest shares of their delays that cancelled clocks had reached. The
    # shape is (transitions, NEAR_MISSES, 2): distinct shares in falling order, each with its count.
    near_misses: Array
    distributions: Array  # This and the next two are the sampling tables of the delays.
    numbers: Array
    indices: Array


@inlined
def _mark_dirty(game: TokenGame, index: int) -> None:
    node = game.nodes[index]
    if not node.is_dirty:
        level, node.is_dirty = game.levels[node.level], True
        game.dirty[level.first + level.n_dirty] = index
        level.n_dirty += 1


@inlined
def _set_leaf(game: TokenGame, clock: int, key: int) -> None:
    set_leaf(game.tree, signed(0), game.state[0].n_clocks + clock, key)


@inlined
def _schedule(game: TokenGame, clock: int, due: float) -> None:
    game.clocks[clock].due = due
    _set_leaf(game, clock, time_key(due, clock, game.state[0].n_clocks - 1))


@inlined
def _earliest_clock(game: TokenGame) -> int:
    """Return the winner of the tournament tree, whose key holds its index in the lowest bits."""
    return game.tree[1] & (game.state[0].n_clocks - 1)


@subroutine
def _start_clock(game: TokenGame, t: int, scale: float) -> None:
    """Take a free clock for transition `t`, and schedule it after a newly sampled delay."""
    state, node = game.state[0], game.nodes[t]
    index = state.free_clock
    clock = game.clocks[index]
    state.free_clock, state.n_free = clock.older, state.n_free - 1
    clock.node, clock.older, clock.newer, clock.position = t, node.newest_clock, NONE, NONE
    if node.newest_clock != NONE:
        game.clocks[node.newest_clock].newer = index
    node.newest_clock = index
    state.stream += STREAM_STEP
    clock.delay = scale * draw_time(game, node.distribution, state.stream)
    _schedule(game, index, state.now + clock.delay)


@subroutine
def _release_clock(game: TokenGame, index: int) -> None:
    """Remove a clock from the tree or the expired list and from its transition, and free it."""
    state, clock = game.state[0], game.clocks[index]
    if clock.position == NONE:
        _set_leaf(game, index, signed(EMPTY))
    else:
        state.n_expired -= 1
        game.expired[clock.position] = game.expired[state.n_expired]
        game.clocks[signed(game.expired[state.n_expired])].position = clock.position
    if clock.older != NONE:
        game.clocks[clock.older].newer = clock.newer
    if clock.newer != NONE:
        game.clocks[clock.newer].older = clock.older
    else:
        game.nodes[clock.node].newest_clock = clock.older
    clock.node, clock.older = NONE, state.free_clock
    state.free_clock, state.n_free = index, state.n_free + 1


@subroutine
def _cancel_newest_clock(game: TokenGame, t: int) -> None:
    """Release the newest clock of a delay, and record its progress if that is a near miss."""
    node, misses = game.nodes[t], game.near_misses
    clock, last = game.clocks[node.newest_clock], NEAR_MISSES - 1
    progress = 1 - (clock.due - game.state[0].now) / clock.delay if clock.delay else 1.0
    node.cancellations += 1
    _release_clock(game, node.newest_clock)
    if progress <= misses[t, last, 0]:
        return
    rank = 0
    while misses[t, rank, 0] > progress * (1 + _SAME_PROGRESS):
        rank += 1
    if misses[t, rank, 0] < progress * (1 - _SAME_PROGRESS):
        for k in range(last, rank, -1):
            misses[t, k, 0], misses[t, k, 1] = misses[t, k - 1, 0], misses[t, k - 1, 1]
        misses[t, rank, 0], misses[t, rank, 1] = progress, 0
    misses[t, rank, 1] += 1


@subroutine
def _record_marking(game: TokenGame, t: int) -> None:
    """Keep the present marking as one that enables transition `t`."""
    for place in range(len(game.places)):
        game.late_markings[t, place] = game.marking[0, place]
        if game.nodes[t].enablings == 1:
            game.first_markings[t, place] = game.marking[0, place]


@subroutine
def _total_speed(net: NetTables, game: TokenGame, t: int) -> float:
    """Return a transition's weight, or its rate times its busy servers, or 0 if it is disabled.

    A transition with a delay has the rate 1 here, so the result counts its firings in progress.
    """
    table, marking = net.transitions, game.marking
    # GUARD and SPEED hold the numbers of programs, or -1 for no guard and for a constant speed.
    if table[t, GUARD] >= 0 and run_program(net.programs, table[t, GUARD], marking, signed(0)) == 0:
        return 0.0
    # This is the lesser of the enabling degree and the servers. The trial firing changes the places
    # of the input and output arcs, which are those from INPUTS up to INHIBITORS.
    degree = try_firing(net, t, marking, game.successor, signed(0))
    for arc in range(table[t, INPUTS], table[t, INHIBITORS]):  # Undo the trial firing.
        place = net.arcs[arc, ARC_PLACE]
        game.successor[0, place] = marking[0, place]
    if degree and table[t, SPEED] >= 0:
        return degree * evaluate_checked(net, t, table[t, SPEED], marking, AS_REAL)
    return degree * net.speeds[t]


@inlined
def _accumulate_node(game: TokenGame, batch: Array, index: int) -> None:
    """Bring a reward rate's integral, or a timed transition's exposure, up to the present."""
    state, node = game.state[0], game.nodes[index]
    if state.now > node.updated_at:
        if index >= state.n_transitions:
            batch[node.column] += node.value * (state.now - node.updated_at)
        elif node.value:
            node.exposure += state.now - node.updated_at
            node.intensity += node.value * (state.now - node.updated_at)
        node.updated_at = state.now


@inlined
def _accumulate_place(game: TokenGame, batch: Array, index: int) -> None:
    """Bring the integral of a place's tokens up to the present."""
    place, now = game.places[index], game.state[0].now
    batch[place.column] += game.marking[0, index] * (now - place.updated_at)
    place.updated_at = now


@inlined
def _set_weight(game: TokenGame, t: int, weight: float) -> None:
    """Set an immediate transition's weight, and update its level's list of enabled transitions."""
    node = game.nodes[t]
    level = game.levels[node.level]
    if weight and not node.value:
        node.position = level.first + level.n_enabled
        game.enabled[node.position] = t
        level.n_enabled += 1
    elif node.value and not weight:
        level.n_enabled -= 1
        moved: int = game.enabled[level.first + level.n_enabled]
        game.enabled[node.position], game.nodes[moved].position = moved, node.position
    node.value = weight


@inlined
def _update_clocks(game: TokenGame, t: int, speed: float) -> bool:
    """Start or cancel a timed transition's clocks, or return False if too few clocks are free.

    An exponential transition has one clock at any rate, which is resampled when the rate changes.
    A transition with a delay has `speed` clocks, and cancels the newest first.
    """
    state, node = game.state[0], game.nodes[t]
    is_exponential = node.distribution == EXPONENTIAL
    if speed > node.value and state.n_free < (1 if is_exponential else speed - node.value):
        return False
    if is_exponential and speed != node.value:
        if node.value:
            _release_clock(game, node.newest_clock)
        if speed:
            _start_clock(game, t, 1 / speed)
    elif not is_exponential:
        for _ in range(signed(node.value - speed)):
            _cancel_newest_clock(game, t)
        for _ in range(signed(speed - node.value)):
            _start_clock(game, t, node.scale)
    node.value = speed
    return True


@inlined
def _refresh_level(net: NetTables, game: TokenGame, batch: Array, level_index: int) -> int:
    """Evaluate the dirty nodes of a level, and return RUNNING, BAD_VALUE or OUT_OF_CLOCKS."""
    level = game.levels[level_index]
    while level.n_dirty:
        index: int = game.dirty[level.first + level.n_dirty - 1]
        node, reward = game.nodes[index], index - game.state[0].n_transitions
        if reward >= 0:  # The node is a reward rate, and `reward` is the number of its program.
            value = run_program(net.programs, reward, game.marking, signed(0))
        else:
            value = _total_speed(net, game, index)
            if value:
                node.enablings += 1
                if not node.enablings & (node.enablings - 1):  # The count is a power of 2.
                    _record_marking(game, index)
        if net.bad_value[0] >= 0:  # An expression gave an invalid value.
            return BAD_VALUE
        if level_index < len(game.levels) - 1:
            _set_weight(game, index, value)
        else:
            _accumulate_node(game, batch, index)
            if reward >= 0:
                node.value = value
            elif not _update_clocks(game, index, value):
                return OUT_OF_CLOCKS
        node.is_dirty, level.n_dirty = False, level.n_dirty - 1
    return RUNNING


@subroutine
def _cancel_disabled_delays(net: NetTables, game: TokenGame, batch: Array) -> None:
    """Cancel the clocks of the delays that the present, vanishing marking disables."""
    timed = game.levels[len(game.levels) - 1]
    for position in range(timed.first, timed.first + timed.n_dirty):
        index: int = game.dirty[position]
        node = game.nodes[index]
        if index < game.state[0].n_transitions and node.distribution != EXPONENTIAL and node.value:
            _accumulate_node(game, batch, index)
            _update_clocks(game, index, min(_total_speed(net, game, index), node.value))
    # Clear any invalid value: a timed transition's expressions matter only where time passes.
    net.bad_value[0] = -1


@inlined
def _fire(net: NetTables, game: TokenGame, batch: Array, t: int) -> None:
    """Fire transition `t`, count the firing, and mark the nodes that it affects as dirty."""
    state, table, node = game.state[0], net.transitions, game.nodes[t]
    try_firing(net, t, game.marking, game.successor, signed(0))
    for arc in range(table[t, INPUTS], table[t, INHIBITORS]):
        index: int = net.arcs[arc, ARC_PLACE]
        if game.successor[0, index] != game.marking[0, index]:
            _accumulate_place(game, batch, index)
            game.marking[0, index] = game.successor[0, index]
            place = game.places[index]
            place.peak = max(place.peak, game.marking[0, index])
            for k in range(place.first_dependent, place.end_dependent):
                _mark_dirty(game, game.dependents[k])
    batch[node.column] += 1
    node.firings += 1
    state.epoch_firings += 1
    state.epoch_hash += mix(np.uint64(t) + STREAM_STEP)


@inlined
def _choose_immediate(game: TokenGame, level_index: int) -> int:
    """Return one of a level's enabled transitions, drawn in proportion to their weights."""
    state, level, total = game.state[0], game.levels[level_index], 0.0
    last = level.first + level.n_enabled - 1
    if level.n_enabled == 1:
        return game.enabled[last]
    for position in range(level.first, last + 1):
        node = game.nodes[signed(game.enabled[position])]
        total += node.value
        node.exposure += 1
    for position in range(level.first, last + 1):
        node = game.nodes[signed(game.enabled[position])]
        node.intensity += node.value / total
    state.stream, state.random_choices = state.stream + STREAM_STEP, state.random_choices + 1
    remaining = total * uniform(state.stream)
    for position in range(level.first, last):
        remaining -= game.nodes[signed(game.enabled[position])].value
        if remaining < 0:
            return game.enabled[position]
    return game.enabled[last]


@inlined
def _choose_timed(game: TokenGame, batch: Array) -> int:
    """Release a random one of the clocks that are due now, and return its transition, or NONE."""
    state = game.state[0]
    while game.tree[1] != EMPTY:
        index = _earliest_clock(game)
        # The tolerance scales with the delays, so it may be long beside an exponential time.
        is_exponential = game.nodes[game.clocks[index].node].distribution == EXPONENTIAL
        if game.clocks[index].due > state.now + (0.0 if is_exponential else state.simultaneity):
            break
        _set_leaf(game, index, signed(EMPTY))
        game.expired[state.n_expired], game.clocks[index].position = index, state.n_expired
        state.n_expired += 1
    if not state.n_expired:
        return NONE
    index = game.expired[0]
    if state.n_expired > 1:
        state.stream, state.random_choices = state.stream + STREAM_STEP, state.random_choices + 1
        index = game.expired[signed(state.n_expired * uniform(state.stream))]
    t = game.clocks[index].node
    node = game.nodes[t]
    _release_clock(game, index)
    _accumulate_node(game, batch, t)
    # The clock is spent. A new one starts when the dirty node is evaluated, if it is enabled.
    node.value = 0 if node.distribution == EXPONENTIAL else node.value - 1
    _mark_dirty(game, t)
    return t


@inlined
def _run_epoch(net: NetTables, game: TokenGame, batch: Array) -> int:
    """Fire transitions until none is left to fire at the present time, and return the status."""
    state = game.state[0]
    while state.epoch_firings < state.max_epoch_firings:
        t = NONE
        for level_index in range(len(game.levels)):
            status = _refresh_level(net, game, batch, level_index)
            if status != RUNNING:
                return status
            if game.levels[level_index].n_enabled:
                t = _choose_immediate(game, level_index)
                break
        if t == NONE:
            t = _choose_timed(game, batch)
            if t == NONE:
                return RUNNING
        elif state.has_delays:
            _cancel_disabled_delays(net, game, batch)
        _fire(net, game, batch, t)
    return TIMELESS_TRAP


@subroutine
def _accumulate_all(game: TokenGame, batch: Array) -> None:
    """Bring the batch's duration and every integral up to the present."""
    state = game.state[0]
    batch[0] += state.now - state.updated_at
    state.updated_at = state.now
    for index in range(len(game.places)):
        _accumulate_place(game, batch, index)
    for index in range(game.levels[len(game.levels) - 1].first, len(game.nodes)):
        _accumulate_node(game, batch, index)


@subroutine
def _rebase_time(game: TokenGame) -> None:
    """Shift all times so that the present is 0. Every integral must be up to date."""
    state = game.state[0]
    for place in game.places:
        place.updated_at = 0.0
    for node in game.nodes:
        node.updated_at = 0.0
    for index in range(len(game.clocks)):
        if game.clocks[index].node != NONE:
            _schedule(game, index, game.clocks[index].due - state.now)
    state.now, state.updated_at, state.epochs_since_rebase = 0.0, 0.0, 0


@subroutine
def _state_hash(game: TokenGame) -> np.uint64:
    """Return a hash of this epoch's firings, the marking and the clocks' remaining times.

    `submodels.simulated.run_length` compares these hashes to detect that a run is periodic.
    """
    state = game.state[0]
    result = state.epoch_hash
    for index in range(len(game.places)):
        result = mix(result + np.uint64(game.marking[0, index]) + STREAM_STEP)
    for clock in game.clocks:  # The terms are added, so it does not matter which clock is which.
        if clock.node != NONE:
            remaining = signed((clock.due - state.now) / state.hash_resolution + 0.5)
            result += mix(mix(np.uint64(remaining) + STREAM_STEP) + np.uint64(clock.node))
    return result


@kernel
def advance(net: NetTables, game: TokenGame, epochs: int, batches: Array, trace: Array) -> int:
    """Simulate `epochs` epochs for each row of `batches` by next-event time advance.

    Unless `trace` is empty, it receives a hash of the state after each epoch. The result is a
    status. The run resumes from `state.batch` and `state.epoch`, so after OUT_OF_CLOCKS the caller
    can enlarge the pool of clocks and call again.
    """
    state = game.state[0]
    while state.batch < len(batches):
        batch = batches[state.batch]
        status = _run_epoch(net, game, batch)
        if status != RUNNING:
            return status
        if game.tree[1] == EMPTY:
            return DEADLOCK
        if len(trace):
            trace[state.epoch] = _state_hash(game)
        state.now = game.clocks[_earliest_clock(game)].due
        state.epoch, state.epochs_since_rebase = state.epoch + 1, state.epochs_since_rebase + 1
        state.epoch_firings, state.epoch_hash = 0, np.uint64(0)
        state_size = len(game.nodes) + len(game.places) + len(game.clocks)
        must_rebase = state.epochs_since_rebase > _REBASE_EPOCHS + state_size
        if must_rebase or state.epoch == epochs:
            _accumulate_all(game, batch)
        if must_rebase:
            _rebase_time(game)
        if state.epoch == epochs:
            state.batch, state.epoch = state.batch + 1, 0
    return FINISHED


@kernel
def force_firing(net: NetTables, game: TokenGame, batch: Array, t: int) -> None:
    """Fire transition `t` before a run begins. The initial marking must enable it."""
    _fire(net, game, batch, t)


@kernel
def adopt_clock_pool(game: TokenGame, n_old: int) -> None:
    """Free the new clocks, from `n_old` on, and enter each running one's time in the tree."""
    state = game.state[0]
    for index in range(len(game.clocks)):
        clock = game.clocks[index]
        if index >= n_old:
            clock.node, clock.older = NONE, state.free_clock
            state.free_clock, state.n_free = index, state.n_free + 1
        elif clock.node != NONE and clock.position == NONE:
            _schedule(game, index, clock.due)
