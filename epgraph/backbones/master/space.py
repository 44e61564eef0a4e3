"""The states that reactions can reach within a box. Conservation laws then cost nothing.

A reaction's *target* from a state is the number of another state, or `NEGATIVE`, or else −2 − f if
it leaves by face f of the box. Face 2 i is the low side of count i, and face 2 i + 1 the high side.
"""

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import inlined, kernel
from epgraph.errors import ModelError
from epgraph.limits import memory_budget

MOST_STATES = 2_000_000
NEGATIVE = -1
_FIRST_ROOM = 4096


class TooLarge(ModelError):
    """The states that are needed would take too much memory or time."""


def most_states(changes: Array, held: float = 0.0) -> int:
    """How many fit in memory, beside the bytes that are `held` already."""
    reactions, dim = changes.shape
    each = 150 + 30 * dim + 80 * reactions  # bytes, with the work arrays of one pass
    return int(np.clip((memory_budget() - held) / each, 0, MOST_STATES))


def explore(seeds: Array, changes: Array, box: Array, most: int) -> tuple[Array, Array] | None:
    """The states, with the distinct `seeds` first, and their targets; None if over `most`."""
    room = max(_FIRST_ROOM, 4 * len(seeds))
    seeds, changes = (np.ascontiguousarray(a, np.int32) for a in (seeds, changes))
    while len(seeds) <= most:
        room = min(room, most)
        states = np.empty((room, changes.shape[1]), np.int32)
        targets = np.empty((room, len(changes)), np.int32)
        table = np.full(1 << (2 * room).bit_length(), -1, np.int32)
        if (count := _explore(seeds, changes, box, states, targets, table)) >= 0:
            return states[:count].copy(), targets[:count].copy()
        if room == most:
            break
        room *= 4
    return None


@inlined
def _slot(state: Array, states: Array, table: Array) -> int:
    """Where a state is in the hash table, or else belongs."""
    key = np.uint64(0)
    for count in state:
        key = (key + np.uint64(count)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
    slot = np.int64(key & np.uint64(len(table) - 1))
    while table[slot] >= 0:
        same = True
        for i in range(len(state)):
            same &= states[table[slot], i] == state[i]
        if same:
            break
        slot = (slot + 1) & (len(table) - 1)
    return slot  # type: ignore[return-value]


@kernel
def _explore(
    seeds: Array, changes: Array, box: Array, states: Array, targets: Array, table: Array
) -> int:
    count, dim = seeds.shape
    new = np.empty(dim, np.int32)
    for k in range(count):
        for i in range(dim):
            states[k, i] = new[i] = seeds[k, i]
        table[_slot(new, states, table)] = k
    k = 0
    while k < count:
        for r in range(len(changes)):
            target = 0
            for i in range(dim):
                new[i] = states[k, i] + changes[r, i]
                if new[i] < 0:
                    target = NEGATIVE
                elif target == 0 and not box[i, 0] <= new[i] <= box[i, 1]:
                    target = -2 - 2 * i - (new[i] > box[i, 1])
            if target == 0:
                slot = _slot(new, states, table)
                if table[slot] < 0:
                    if count == len(states):
                        return -1
                    for i in range(dim):
                        states[count, i] = new[i]
                    table[slot] = count
                    count += 1
                target = table[slot]
            targets[k, r] = target
        k += 1
    return count


@kernel
def reached(seeds: int, targets: Array, fires: Array) -> Array:
    """Which states follow from the first few, by reactions whose rates are not zero."""
    found, queue, count = np.zeros(len(targets), np.bool_), np.arange(len(targets)), seeds
    found[:seeds] = True
    k = 0
    while k < count:
        for r in range(targets.shape[1]):
            target = targets[queue[k], r]
            if target >= 0 and fires[queue[k], r] and not found[target]:
                found[target], queue[count] = True, target
                count += 1
        k += 1
    return found


def among(kept: Array, targets: Array) -> Array:
    """The targets of the `kept` states, renumbered. The reactions to others never fire."""
    numbers = np.where(kept, np.cumsum(kept) - 1, NEGATIVE).astype(np.int32)
    targets = targets[kept]
    return np.where(targets >= 0, numbers[np.maximum(targets, 0)], targets)
