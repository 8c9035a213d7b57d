"""The compiled event loop of a shop's discrete-event simulation.

An epoch handles all the operations that end at one time. First they all end. Then the free machines
take the parts that have waited longest, and only then do the parts that were just finished move on.
Each operation has a first-in, first-out queue, and a tournament tree finds the next completion.

A batch is a stretch of the run, for the method of batch means, and not a batch of parts. It is held
as a row of totals. Column 0 is the elapsed time, and `ShopSimulator` lays out the other columns.
A stay is the time that a pallet spends in one queue or on one machine.

A mispredicted branch costs as much as the rest of a step, so the loop avoids branches. A choice is
the minimum of some integer keys, each of which holds the index of its candidate in its lowest bits.
EMPTY is a key above all others. Lists have sentinels, and processing times are sampled in blocks.
Indices are cast to `np.uint64`, so that Numba omits its test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed, subroutine
from hierarchy.base.random_numbers import STREAM_STEP, draw_time, mix, quantile, uniform
from hierarchy.base.records import Index, Record, Table, Word
from hierarchy.base.tournament_tree import EMPTY, set_leaf, time_key

BLOCK_SIZE = 256  # how many times are sampled at once from one distribution
# The time is reset to 0 after this many epochs, to keep its precision. A reset visits every pallet,
# so 4 more epochs are allowed for each, which keeps its cost per epoch small.
_REBASE_EPOCHS = 1024
_INDEX_BITS = 24  # the bits of a key that hold its candidate's index
_INDEX_MASK = 2**_INDEX_BITS - 1


class ShopPallet(Record):
    """A pallet, with the part that it carries."""

    due: float  # the time at which its operation ends, if it is in service
    updated_at: float  # the time up to which its stay has been added to `column`
    key: int  # the sequence number of its latest arrival or start, shifted by _INDEX_BITS
    operation: Index  # the operation that its part undergoes or waits for
    machine: Index  # the machine that serves it, or served it last
    column: Index  # the batch's column for its present stay, in a queue or on a machine
    next_in_queue: Index  # the pallet behind it in its queue, or the sentinel that ends the queue
    is_in_service: bool  # whether it is on a machine, and not in a queue


class ShopOperation(Record):
    """An operation of a route, with its queue. The first six fields are fixed."""

    first: Index  # where its alternatives start in `ShopArrays.alternatives`
    end: Index  # where they end
    successor: Index  # the next operation. After the last of a route comes the first.
    output_column: Index  # the batch's column for finished parts if it ends a route, or else 0
    queue_column: Index  # the batch's column for the time that parts wait for it
    queue_head: Index  # the sentinel pallet that precedes its queue
    queue_tail: Index  # the last pallet in its queue, or `queue_head` if that is empty
    oldest_key: int  # the key of the first pallet in its queue, or EMPTY
    last_choice: Index  # the alternative that was used last


class ShopAlternative(Record):
    """A machine that can do an operation, with its processing time."""

    operation: Index  # the operation that is done
    machine: Index  # the machine that does it
    rank: Index  # its rank by mean time within the operation. Equally quick ones share a rank.
    block: Index  # the block from which its times are taken
    scale: float  # the factor on those times
    mean: float  # the mean processing time
    starts: int  # how many operations have started on it, which is the only field that changes


class ShopMachine(Record):
    """A machine with one or more servers. Only the last field changes."""

    first: Index  # where its capabilities start in `ShopArrays.capabilities`
    end: Index  # where they end
    busy_column: Index  # the batch's column for the time that its servers are busy
    control_column: Index  # the column for its control variate: sampled less mean processing times
    free_servers: Index  # the number of its servers that are idle


class ShopCapability(Record):
    """An entry in a machine's list of the operations that it can do."""

    operation: Index  # an operation that the machine can do
    alternative: Index  # the alternative by which it does that operation


class MixShare(Record):
    """A part type's entry in the smooth weighted round robin that releases the product mix."""

    share: int  # the type's weight in the mix
    first_operation: Index  # the first operation of its route
    credit: int  # how far the type is behind its share


class SampleBlock(Record):
    """The state of one row of `ShopArrays.samples`."""

    distribution: int  # the sampling table, or EXPONENTIAL or FIXED
    remaining: Index  # how many of the row's samples are still unused


class ShopState(Record):
    """The scalar variables of a run. The first five fields are fixed."""

    n_pallets: Index  # the number of real pallets, and so the index of the sentinel after them
    n_leaves: Index  # the leaves of the tournament tree, which are a power of 2
    total_shares: int  # the sum of the shares in the mix, or 0 if each type has its own pallets
    simultaneity: float  # Operations that end within this time of now belong to this epoch.
    hash_resolution: float  # the step to which remaining times are rounded in a hash
    now: float  # the present time, since the last reset to 0
    stream: Word  # the position in the stream of random numbers
    sequence: int  # the number of arrivals at queues and starts of service so far
    epochs_since_rebase: int  # the epochs since the time was last reset to 0


class ShopArrays(NamedTuple):
    """All the arrays of a run.

    After the real pallets comes a sentinel that ends every queue, and then each queue's head. The
    last operation, alternative and machine are sentinels too, with which short lists are padded.
    That operation's queue is always empty, and that machine is never free.
    """

    state: Table[ShopState]  # one record
    pallets: Table[ShopPallet]
    operations: Table[ShopOperation]
    alternatives: Table[ShopAlternative]
    machines: Table[ShopMachine]
    capabilities: Table[ShopCapability]
    mix: Table[MixShare]
    tree: Array  # the tournament tree, with a leaf for each pallet and the earliest key at index 1
    completed: Table[int]  # the pallets whose operations have ended in this epoch
    blocks: Table[SampleBlock]
    samples: Array  # unscaled processing times, of shape (blocks, BLOCK_SIZE)
    distributions: Array  # This and the next two are the sampling tables of the processing times.
    numbers: Array
    indices: Array


@inlined
def _begin_stay(shop: ShopArrays, batch: Array, index: int, column: int) -> None:
    """Add a pallet's last stay to the batch, and begin one that counts towards `column`."""
    state, pallet = shop.state[0], shop.pallets[np.uint64(index)]
    batch[pallet.column] += state.now - pallet.updated_at
    state.sequence += 1
    pallet.updated_at, pallet.column, pallet.key = state.now, column, state.sequence << _INDEX_BITS


@inlined
def _quickest_free_key(shop: ShopArrays, operation_index: int) -> int:
    """Return the key of an operation's quickest alternative that has a free server, or EMPTY.

    Equally quick alternatives take turns, because those after the last choice get lower keys.
    """
    operation, best = shop.operations[operation_index], signed(EMPTY)
    for k in range(operation.first, operation.end):
        alternative = shop.alternatives[np.uint64(k)]
        key = (2 * alternative.rank + (k <= operation.last_choice)) << _INDEX_BITS | signed(k)
        best = min(best, key if shop.machines[alternative.machine].free_servers else EMPTY)
    return best


@subroutine
def _refill_block(shop: ShopArrays, block: int) -> None:
    """Sample BLOCK_SIZE further times from a block's distribution."""
    stream, table = shop.state[0].stream, shop.blocks[block].distribution
    # The first loop inlines a table's inverse CDF. EXPONENTIAL and FIXED (< 0) have no table.
    if table >= 0 and not shop.distributions[table].is_phase_type:
        for k in range(BLOCK_SIZE):
            probability = uniform(stream + np.uint64(k + 1) * STREAM_STEP)
            shop.samples[block, k] = quantile(
                shop.distributions[table], shop.numbers, shop.indices, probability
            )
    else:
        for k in range(BLOCK_SIZE):
            shop.samples[block, k] = draw_time(shop, table, stream + np.uint64(k + 1) * STREAM_STEP)
    shop.state[0].stream = stream + np.uint64(BLOCK_SIZE) * STREAM_STEP
    shop.blocks[block].remaining = BLOCK_SIZE


@inlined
def _schedule(shop: ShopArrays, index: int, due: float) -> None:
    """Set the time at which a pallet's operation ends, and enter it in the tournament tree."""
    n_leaves = shop.state[0].n_leaves
    shop.pallets[np.uint64(index)].due = due
    set_leaf(shop.tree, signed(0), n_leaves + index, time_key(due, index, n_leaves - 1))


@inlined
def _start_service(shop: ShopArrays, batch: Array, index: int, choice: int) -> None:
    """Start a pallet's operation on the alternative `choice`, and schedule its end."""
    pallet, alternative = shop.pallets[np.uint64(index)], shop.alternatives[choice]
    machine, block = shop.machines[alternative.machine], shop.blocks[alternative.block]
    shop.operations[alternative.operation].last_choice = choice
    pallet.machine, pallet.is_in_service = alternative.machine, True
    machine.free_servers -= 1
    alternative.starts += 1
    _begin_stay(shop, batch, index, signed(machine.busy_column))
    if not block.remaining:
        _refill_block(shop, signed(alternative.block))
    block.remaining -= 1
    time = alternative.scale * shop.samples[alternative.block, block.remaining]
    due = shop.state[0].now + time
    batch[machine.control_column] += time - alternative.mean
    _schedule(shop, index, due)


@inlined
def _release_from_mix(shop: ShopArrays) -> int:
    """Choose the part type that is furthest behind its share, and return its first operation."""
    best = 0
    for k in range(len(shop.mix)):
        shop.mix[k].credit += shop.mix[k].share
        best = k if shop.mix[k].credit > shop.mix[best].credit else best
    shop.mix[best].credit -= shop.state[0].total_shares
    return shop.mix[best].first_operation


@inlined
def _move_on(shop: ShopArrays, batch: Array, index: int) -> None:
    """Move a pallet to its next operation, where it starts service or joins the queue."""
    state, pallet = shop.state[0], shop.pallets[np.uint64(index)]
    previous = shop.operations[pallet.operation]
    # This counts a finished part without a branch. An operation that ends no route has the column
    # 0, which holds the elapsed time, and so must add nothing.
    batch[previous.output_column] += previous.output_column > 0
    pallet.operation = previous.successor
    if state.total_shares and previous.output_column:
        pallet.operation = _release_from_mix(shop)
    operation = shop.operations[pallet.operation]
    key = _quickest_free_key(shop, signed(pallet.operation))
    if key != EMPTY:
        _start_service(shop, batch, index, key & _INDEX_MASK)
        return
    _begin_stay(shop, batch, index, signed(operation.queue_column))
    pallet.is_in_service, pallet.next_in_queue = False, state.n_pallets
    shop.pallets[operation.queue_tail].next_in_queue = index
    operation.queue_tail, operation.oldest_key = index, min(operation.oldest_key, pallet.key)


@inlined
def _longest_waiting_key(shop: ShopArrays, machine: ShopMachine) -> int:
    """Return the key of the longest-waiting part that a machine can serve, or EMPTY.

    The key's lowest bits hold the alternative by which the machine would serve the part.
    """
    best = signed(EMPTY)
    for k in range(machine.first, machine.end):
        capability = shop.capabilities[np.uint64(k)]
        best = min(best, shop.operations[capability.operation].oldest_key | capability.alternative)
    return best


@inlined
def _dequeue(shop: ShopArrays, operation_index: int) -> int:
    """Remove the first pallet from an operation's queue, and return its index."""
    operation = shop.operations[np.uint64(operation_index)]
    head = shop.pallets[operation.queue_head]
    first = head.next_in_queue
    second = head.next_in_queue = shop.pallets[first].next_in_queue
    operation.oldest_key = shop.pallets[second].key
    is_empty = second == shop.state[0].n_pallets
    operation.queue_tail = operation.queue_head if is_empty else operation.queue_tail
    return signed(first)


@inlined
def _dispatch_after_one(shop: ShopArrays, batch: Array, index: int) -> None:
    """Give the machine that a pallet has just freed its next part, and move that pallet on.

    No other machine needs a look, since a part would not wait if one were free for it.
    """
    key = _longest_waiting_key(shop, shop.machines[shop.pallets[index].machine])
    if key != EMPTY:
        choice = key & _INDEX_MASK
        waiting = _dequeue(shop, signed(shop.alternatives[choice].operation))
        _start_service(shop, batch, waiting, choice)
    _move_on(shop, batch, index)


@subroutine
def _dispatch_after_several(shop: ShopArrays, batch: Array, n_completed: int) -> None:
    """Give the freed machines the longest-waiting parts, and move the completed pallets on."""
    for _ in range(n_completed):
        best = signed(EMPTY)
        for k in range(n_completed):
            machine = shop.machines[shop.pallets[shop.completed[k]].machine]
            best = min(best, _longest_waiting_key(shop, machine) if machine.free_servers else EMPTY)
        if best == EMPTY:
            break
        operation = signed(shop.alternatives[best & _INDEX_MASK].operation)
        waiting = _dequeue(shop, operation)
        _start_service(shop, batch, waiting, _quickest_free_key(shop, operation) & _INDEX_MASK)
    for k in range(n_completed):
        _move_on(shop, batch, signed(shop.completed[k]))


@inlined
def _complete_next(shop: ShopArrays) -> int:
    """End the operation that is due first, free its server, and return its pallet."""
    n_leaves = shop.state[0].n_leaves
    # The key's low bits name its leaf. `_INDEX_MASK` shows the compiler that they are not negative.
    index: int = shop.tree[1] & (n_leaves - 1) & _INDEX_MASK
    set_leaf(shop.tree, signed(0), n_leaves + index, signed(EMPTY))
    shop.machines[shop.pallets[index].machine].free_servers += 1
    return index


@inlined
def _is_another_due(shop: ShopArrays) -> bool:
    """Return whether a further operation ends in the present epoch."""
    state = shop.state[0]
    last_leaf = state.n_leaves - 1
    # With the last leaf, this is the greatest key that a time within the epoch can have.
    return shop.tree[1] <= time_key(state.now + state.simultaneity, last_leaf, last_leaf)


@subroutine
def _complete_simultaneous(shop: ShopArrays, first: int) -> int:
    """End the operations that are due with that of pallet `first`, and return their total number.

    An insertion sort lists the pallets in `shop.completed` in the order in which they started.
    """
    completed = shop.completed
    completed[0], count = first, signed(1)
    while _is_another_due(shop):
        index, position = _complete_next(shop), count
        while position and shop.pallets[completed[position - 1]].key > shop.pallets[index].key:
            completed[position], position = completed[position - 1], position - 1
        completed[position], count = index, count + 1
    return count


@subroutine
def _accumulate_all(shop: ShopArrays, batch: Array, start: float) -> None:
    """Add the time since `start` to the batch's duration, and bring every stay up to date."""
    state = shop.state[0]
    batch[0] += state.now - start
    for index in range(signed(state.n_pallets)):
        pallet = shop.pallets[index]
        batch[pallet.column] += state.now - pallet.updated_at
        pallet.updated_at = state.now


@subroutine
def _rebase_time(shop: ShopArrays) -> None:
    """Shift all times so that the present is 0. Every stay must be up to date."""
    state = shop.state[0]
    for index in range(signed(state.n_pallets)):
        pallet = shop.pallets[index]
        pallet.updated_at = 0.0
        if pallet.is_in_service:
            _schedule(shop, index, max(pallet.due - state.now, 0.0))
    state.now, state.epochs_since_rebase = 0.0, 0


@subroutine
def _state_hash(shop: ShopArrays) -> np.uint64:
    """Return a hash of the state that does not change if pallets are exchanged.

    `submodels.simulated.run_length` compares these hashes to detect that a run is periodic. Times
    and sequence numbers are therefore taken relative to the present.
    """
    # The function `mix` scrambles a word, whereas `shop.mix` is the product mix. Adding
    # `STREAM_STEP` keeps a word of 0 from hashing to 0.
    state, result = shop.state[0], np.uint64(0)
    for operation in shop.operations:
        result = mix(result + np.uint64(operation.last_choice) + STREAM_STEP)
    for part_type in shop.mix:
        result = mix(result + np.uint64(signed(part_type.credit)) + STREAM_STEP)
    for index in range(signed(state.n_pallets)):
        pallet, remaining = shop.pallets[index], signed(0)
        if pallet.is_in_service:
            remaining = signed((pallet.due - state.now) / state.hash_resolution + 0.5)
        seniority = state.sequence - (pallet.key >> _INDEX_BITS)
        term = mix(mix(np.uint64(remaining) + STREAM_STEP) + np.uint64(seniority))
        result += mix(mix(term + np.uint64(pallet.operation)) + np.uint64(pallet.column))
    return result


@kernel
def advance(shop: ShopArrays, epochs: int, batches: Array, trace: Array) -> None:
    """Simulate `epochs` epochs for each row of `batches` by next-event time advance.

    Unless `trace` is empty, it receives a hash of the state after each epoch of the last row.
    """
    state = shop.state[0]
    if not state.sequence:  # At first, every pallet behaves as if it had just finished a part.
        _dispatch_after_several(shop, batches[0], signed(state.n_pallets))
    for row in range(len(batches)):
        batch, start = batches[row], state.now
        for epoch in range(epochs):
            first = _complete_next(shop)
            state.now = shop.pallets[first].due
            if _is_another_due(shop):
                _dispatch_after_several(shop, batch, _complete_simultaneous(shop, first))
            else:
                _dispatch_after_one(shop, batch, first)
            if len(trace):
                trace[epoch] = _state_hash(shop)
            state.epochs_since_rebase += 1
            if state.epochs_since_rebase > _REBASE_EPOCHS + 4 * state.n_pallets:
                _accumulate_all(shop, batch, start)
                _rebase_time(shop)
                start = 0.0
        _accumulate_all(shop, batch, start)
