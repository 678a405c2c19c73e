"""Breadth-first search through the states of a discrete process, in machine code.

States are rows of floats, numbered as they are found and looked up in a hash table with linear probing.
"""

from typing import NamedTuple

import numpy as np

from markovdecon.compiled.jitting import borrowing, call_back, jit_unless_small
from markovdecon.markov.stepping.coordinates import PHASE
from markovdecon.markov.stepping.draws import GREATEST, LEAST, MASS, MOST_VALUES
from markovdecon.markov.stepping.steps import Code, take_move

# The places in ``Store.counts``.
STATES, EDGES, DEFERRED = range(3)
# The target of the steps that are not listed: a count's rarest values, and states too large for floats.
UNLISTED, _NO_ROOM = -1, -2
# The columns of ``Store.deferred``, after which come the values of the move's counts.
SOURCE, KERNEL, MOVE, SHARE, DRAWN = range(5)
_LARGEST_WHOLE = 2.0**53


class Store(NamedTuple):
    """What the search has found, in arrays that are partly filled."""

    counts: np.ndarray
    rows: np.ndarray
    # Indices into ``rows``, or -1. Its length is a power of 2, and at least twice theirs.
    table: np.ndarray
    # For each state, the last edge that led to it.
    latest: np.ndarray
    # For each step between two states: its source, its target and its kernel; and its probability.
    edges: np.ndarray
    masses: np.ndarray
    # Steps at which a formula was NaN, which are left for exact arithmetic.
    deferred: np.ndarray


@borrowing
def _index(store: Store, row: np.ndarray, add: bool) -> int:
    """The number of a state. If it is new, it gets the next with ``add``, and else the answer is -1."""
    width, key = store.rows.shape[1], 0
    for column in range(width):
        if not abs(row[column]) < _LARGEST_WHOLE:
            return UNLISTED
        key = (key ^ (int(row[column] * 16.0) & 0xFFFFFFFF)) * 0x5BD1E995
        key = (key ^ (key >> 29)) & 0xFFFFFFFF
    slot = key & (len(store.table) - 1)
    while store.table[slot] >= 0:
        index, column = int(store.table[slot]), 0
        while column < width and store.rows[index, column] == row[column]:
            column += 1
        if column == width:
            return index
        slot = (slot + 1) & (len(store.table) - 1)
    index = int(store.counts[STATES])
    if not add or index == len(store.rows):
        return _NO_ROOM if add else -1
    for column in range(width):
        store.rows[index, column] = row[column]
    store.table[slot], store.counts[STATES] = index, index + 1
    return index


@jit_unless_small(lambda store, rows, *_: 1e-6 * rows.size, makes_arrays=False)
def look_up(store: Store, rows: np.ndarray, add: bool, indices: np.ndarray) -> None:
    for k in range(len(rows)):
        indices[k] = _index(store, rows[k], add)


@borrowing
def _add_edge(store: Store, source: int, target: int, kernel: int, mass: float) -> bool:
    at = store.counts[EDGES]
    if target == _NO_ROOM or at == len(store.masses):
        return False
    if target >= 0:
        # Many values of some counts may lead to one state.
        twin = store.latest[target]
        is_twin = 0 <= twin < at and store.edges[twin, 0] == source and store.edges[twin, 1] == target
        if is_twin and store.edges[twin, 2] == kernel:
            store.masses[twin] += mass
            return True
        store.latest[target] = at
    store.edges[at, 0], store.edges[at, 1], store.edges[at, 2] = source, target, kernel
    store.masses[at], store.counts[EDGES] = mass, at + 1
    return True


class _Scratch(NamedTuple):
    # The state, and after it the values of the counts.
    state: np.ndarray
    outcome: np.ndarray
    law: np.ndarray
    # For each count of a move: its place, the probability of the values of those before it, that of its own
    # values so far, that of its present and its previous value, and the last value to be tried.
    counts: np.ndarray


_PLACE, _BEFORE, _SO_FAR, _PRESENT, _PREVIOUS, _LAST = range(6)


@borrowing
def _follow(
    code: Code, store: Store, source: int, kernel: int, move: int, chance: float, share: float, at: _Scratch
) -> bool:
    """Take a move with the present values of its counts, whose probability is ``share``."""
    if chance > 0 and take_move(code, move, at.state, 0.0, at.outcome):
        return _add_edge(store, source, _index(store, at.outcome, True), kernel, chance * share)
    entry, width = store.counts[DEFERRED], store.rows.shape[1]
    if entry == len(store.deferred):
        return False
    store.deferred[entry, SOURCE], store.deferred[entry, KERNEL] = source, kernel
    store.deferred[entry, MOVE], store.deferred[entry, SHARE], store.counts[DEFERRED] = move, share, entry + 1
    for place in range(len(at.state) - width):
        store.deferred[entry, DRAWN + place] = at.state[width + place]
    return True


@borrowing
def _follow_counts(
    code: Code, store: Store, source: int, kernel: int, move: int, chance: float, floor: float, at: _Scratch
) -> bool:
    """Take a move with all the values of its counts that together are likelier than ``floor``."""
    width, counts, number = store.rows.shape[1], at.counts, 0
    for place in range(code.draws.shape[1]):
        if code.draws[move, place] >= 0:
            counts[number, _PLACE], number = place, number + 1
    depth, share, unlisted = 0, 1.0, 0.0
    while True:
        # With ``share`` above 0, go on to the next count. Otherwise try this one's next value.
        if share > 0 and depth == number:
            if not _follow(code, store, source, kernel, move, chance, share, at):
                return False
            depth, share = depth - 1, 0.0
        if depth < 0:
            break
        count = counts[depth]
        column, case = width + int(count[_PLACE]), code.draws[move, int(count[_PLACE])]
        if share > 0:
            call_back(code.count, 0.0, case, at.state, code.constants, at.law)
            count[_BEFORE], count[_SO_FAR], count[_PRESENT], count[_PREVIOUS] = share, 0.0, 1.0, 1.0
            at.state[column], count[_LAST] = (
                at.law[LEAST] - 1,
                min(at.law[GREATEST], at.law[LEAST] + MOST_VALUES),
            )
        recent = count[_BEFORE] * max(count[_PRESENT], count[_PREVIOUS])
        if not at.state[column] < count[_LAST] or (recent < floor and count[_SO_FAR] > 1 - 1e-9):
            if at.state[column] < count[_LAST]:
                # This holds the rest of any tail that has a mean.
                unlisted += recent * (abs(at.state[column]) + 1)
            elif count[_SO_FAR] < 1 - 1e-9:
                unlisted += count[_BEFORE] * (1 - count[_SO_FAR])
            depth, share = depth - 1, 0.0
            continue
        at.state[column] += 1
        call_back(code.count, at.state[column], case, at.state, code.constants, at.law)
        count[_PREVIOUS], count[_PRESENT] = count[_PRESENT], at.law[MASS]
        count[_SO_FAR] += at.law[MASS]
        share = count[_BEFORE] * at.law[MASS]
        if share >= floor:
            depth += 1
        else:
            share, unlisted = 0.0, unlisted + share
    return unlisted == 0 or _add_edge(
        store, source, UNLISTED, kernel, unlisted * (chance if chance > 0 else 1)
    )


def _seconds(code: Code, store: Store, first: int, end: int, *_: object) -> float:
    moves, counts = len(code.draws) / (code.moves.shape[1] - 1), (code.draws >= 0).sum(axis=1).max()
    return 5e-5 * (end - first) * moves * 20.0**counts


@jit_unless_small(_seconds)
def expand(code: Code, store: Store, first: int, end: int, floor: float) -> int:
    """List the steps from the states numbered ``first`` and on, before ``end``, new ones included.

    Returns the number of the next state. If that was found and is before the end, an array is full.
    """
    width, places = store.rows.shape[1], code.draws.shape[1]
    outcome = np.empty(width + 1 + code.switches + code.stairs)
    at = _Scratch(np.zeros(width + places), outcome, np.empty(3), np.empty((places, 6)))
    source = first
    while source < min(end, store.counts[STATES]):
        edges, deferred, phase = store.counts[EDGES], store.counts[DEFERRED], int(store.rows[source, PHASE])
        for column in range(width):
            at.state[column] = store.rows[source, column]
        for kernel in range(len(code.moves)):
            for move in range(code.moves[kernel, phase], code.moves[kernel, phase + 1]):
                call_back(code.chance, 0.0, move, at.state, code.constants, at.law)
                chance = at.law[0]
                if chance != 0 and not _follow_counts(code, store, source, kernel, move, chance, floor, at):
                    store.counts[EDGES], store.counts[DEFERRED] = edges, deferred
                    return source
        source += 1
    return source
