"""A forward and a backward pass over the likeliest states of an encoder, whose paths need not merge.

BCJR needs paths that meet again, and those of a leaky integrator never do. They come close, though,
since the pole shrinks the difference between any two. The forward pass therefore joins the paths whose
counts fall in one narrow bin, at their weighted mean, which keeps the likelihood of all later samples
right to first order in the bin's width. That leaves a finite graph of *branches*, each from a state to
one of the next step, and the backward pass of BCJR on that graph gives every branch's posterior.

Where the pole is 1 the counts are whole numbers, and only equal ones are joined. The passes are then
exact, except for the unlikely states that are dropped.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovdecon.compiled.jitting import borrowing, jit_unless_small
from markovdecon.decoders.tables import Tables, edges_leaving, log_likelihoods, log_priors_of, room_for_fits
from markovdecon.errors import InputError

# In an array of known symbols, the mark of one that is not known.
UNKNOWN = -1
# A state matters if its weight is within exp(-_DEPTH) of the best.
_DEPTH = 20.0
# With n states, a bin is this many standard deviations wide, over n, as all later samples together see it.
_SPAN = 16.0
# Branches held at once. Earlier ones are computed again from a checkpoint when they are needed.
_MOST_BRANCHES = 2**21


class Beam(NamedTuple):
    """The ``most`` states kept, the ``fewest`` kept however unlikely they are, and the bins' width, for σ.

    A sample's log-density counts as ``floor`` at least, so that no outlier can drag the path along.
    """

    most: int
    fewest: int
    spacing: float
    sigma: float
    floor: float = -math.inf


def beam_for(tables: Tables, sigma: float, most: int) -> Beam:
    """Bins fine enough for noise of size ``sigma``. Some states are a reserve against outliers."""
    spacing = 1.0
    if tables.pole != 1 and tables.gain != 0:
        discernible = sigma * math.sqrt(1 - tables.pole**2) / abs(tables.gain)
        spacing = min(max(discernible * min(_SPAN / most, 0.5), 1e-10), 0.25)
    return Beam(most, max(most // 8, min(most, 8)), spacing, sigma)


class Branches(NamedTuple):
    """Arrays with one entry for each branch. Those of step k run from ``first[k]`` to ``first[k + 1]``."""

    first: np.ndarray
    # The state left and the state entered, numbered within their steps, and the edge of the tables.
    source: np.ndarray
    target: np.ndarray
    edge: np.ndarray
    # The count that is reached, and its derivative with respect to the pole.
    tally: np.ndarray
    slope: np.ndarray
    # After the forward pass, the branch's share of its target's weight; after the backward, its posterior.
    probability: np.ndarray


class Stretch(NamedTuple):
    """The branches of the steps from ``begin`` to ``end``, and the log-density that their samples add."""

    begin: int
    end: int
    branches: Branches
    log_likelihood: float


class _States(NamedTuple):
    node: np.ndarray
    tally: np.ndarray
    slope: np.ndarray
    log_weight: np.ndarray


@jit_unless_small(lambda size: 0.0)
def _blank_states(size: int) -> _States:
    return _States(np.zeros(size, np.int64), np.zeros(size), np.zeros(size), np.zeros(size))


@borrowing
def _sort_into_bins(
    reached: _States, size: int, spacing: float, slots: np.ndarray, places: np.ndarray, bins: _States
) -> int:
    """Put in ``places`` the bin of each state reached, by hashing. Returns how many bins are in use.

    For now a bin's count is its number on the grid, and its weight is that of its best member.
    """
    slots[:] = -1
    used, mask = 0, len(slots) - 1
    for j in range(size):
        node, cell = reached.node[j], np.floor(reached.tally[j] / spacing + 0.5)
        slot = (int(cell) + 97 * node) & mask
        while slots[slot] >= 0 and (bins.tally[slots[slot]] != cell or bins.node[slots[slot]] != node):
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            slots[slot], bins.node[used], bins.tally[used], bins.log_weight[used] = used, node, cell, -np.inf
            used += 1
        place = places[j] = slots[slot]
        bins.log_weight[place] = max(bins.log_weight[place], reached.log_weight[j])
    return used


@borrowing
def _how_many_reach(values: np.ndarray, size: int, level: float) -> int:
    found = 0
    for j in range(size):
        found += values[j] >= level
    return found


@borrowing
def _choose(log_weights: np.ndarray, used: int, wanted: int, level: float, ranks: np.ndarray) -> int:
    """Number the ``wanted`` heaviest bins in ``ranks``, and mark the rest with -1. Returns how many.

    Their least weight is found by bisection, which begins at ``level``.
    """
    low, high = np.inf, 1.0
    for j in range(used):
        low = min(low, log_weights[j])
    if wanted < used:
        for _ in range(60):
            found = _how_many_reach(log_weights, used, level)
            low, high = (level, high) if found >= wanted else (low, level)
            if found == wanted:
                break
            level = (low + high) / 2
    ties, kept = wanted - _how_many_reach(log_weights, used, high), 0
    for j in range(used):
        chosen = log_weights[j] >= high or (log_weights[j] >= low and ties > 0)
        ties -= chosen and log_weights[j] < high
        ranks[j] = kept if chosen else -1
        kept += chosen
    return kept


def _seconds_forward(
    tables: Tables, leaving: np.ndarray, beam: Beam, samples: np.ndarray, *_: object
) -> float:
    usual = max(beam.fewest, 8) if tables.pole == 1 else beam.most
    return 1e-5 * len(samples) * usual * tables.symbols


def seconds_over(branches: Branches, steps: int) -> float:
    """About how long the interpreter takes to go over the branches of so many steps."""
    return 1e-6 * branches.first[steps]


@jit_unless_small(_seconds_forward)
def _forward(
    tables: Tables,
    leaving: np.ndarray,
    beam: Beam,
    samples: np.ndarray,
    known: np.ndarray,
    time: int,
    states: _States,
    alive: int,
    branches: Branches,
) -> tuple[int, int, float]:
    """Move the ``states`` on from ``time``, until the samples end or the ``branches`` are full.

    Returns the time reached, the number of states (0 at a dead end), and the log-density gained.
    """
    room, begin, written, log_likelihood = beam.most * tables.symbols, time, 0, 0.0
    reached, bins = _blank_states(room), _blank_states(room)
    sources, edges = np.empty(room, np.int64), np.empty(room, np.int64)
    places, ranks = np.empty(room, np.int64), np.empty(room, np.int64)
    outputs, fits, totals = np.empty(room), np.empty(room_for_fits(room)), np.empty(room)
    slots = np.empty(1 << int(math.log2(room) + 2), np.int32)
    log_priors, spacing, pole = log_priors_of(tables), beam.spacing, tables.pole
    branches.first[0] = 0
    while time < len(samples) and written + room <= len(branches.edge):
        size = 0
        for i in range(alive):
            for symbol in range(tables.symbols):
                e = leaving[states.node[i], symbol]
                if e >= 0 and (known[time] == UNKNOWN or known[time] == symbol):
                    tally = reached.tally[size] = pole * states.tally[i] + tables.rises[e]
                    reached.slope[size] = pole * states.slope[i] + states.tally[i]
                    reached.log_weight[size] = states.log_weight[i] + log_priors[e]
                    reached.node[size], sources[size], edges[size] = tables.edges[e, 1], i, e
                    outputs[size] = tables.offsets[tables.edges[e, 3]] + tables.gain * tally
                    size += 1
        if size == 0:
            return time, 0, log_likelihood

        sample, best = samples[time] - tables.ramp * time, -np.inf
        constant = log_likelihoods(tables, sample, size, outputs, fits)
        least = min(beam.floor - constant, 0.0) if beam.floor > -np.inf else -np.inf
        for j in range(size):
            # Where bounded noise rules a state out, it stays as a last resort, the nearest first.
            fit = fits[j] if fits[j] > -np.inf else -1e4 * (1 + abs(sample - outputs[j]) / beam.sigma)
            reached.log_weight[j] += max(fit, least)
            best = max(best, reached.log_weight[j])
        for j in range(size):
            reached.log_weight[j] -= best
        log_likelihood += best + constant

        # Wider bins lose less than dropping states that matter would.
        spacing = max(spacing / 1.05, beam.spacing)
        while True:
            used = _sort_into_bins(reached, size, spacing, slots, places, bins)
            mattering = _how_many_reach(bins.log_weight, used, -_DEPTH)
            if mattering <= beam.most or pole == 1 or spacing > 1e6 * beam.spacing:
                break
            spacing *= 1.3
        wanted = min(max(mattering, beam.fewest), beam.most)
        alive = _choose(bins.log_weight, used, wanted, -_DEPTH, ranks)

        for i in range(alive):
            totals[i] = states.tally[i] = states.slope[i] = 0.0
        for j in range(size):
            i, top = ranks[places[j]], bins.log_weight[places[j]]
            if i >= 0:
                weight = 1.0 if reached.log_weight[j] == top else math.exp(reached.log_weight[j] - top)
                totals[i] += weight
                states.node[i], states.log_weight[i] = reached.node[j], top
                branches.source[written], branches.target[written] = sources[j], i
                branches.tally[written], branches.slope[written] = reached.tally[j], reached.slope[j]
                branches.edge[written], branches.probability[written] = edges[j], weight
                written += 1
        for b in range(branches.first[time - begin], written):
            i = branches.target[b]
            share = branches.probability[b] = branches.probability[b] / totals[i]
            states.tally[i] += share * branches.tally[b]
            states.slope[i] += share * branches.slope[b]
        for i in range(alive):
            states.tally[i] = np.rint(states.tally[i]) if pole == 1 else states.tally[i]
            states.log_weight[i] += math.log(totals[i]) if totals[i] > 1 else 0.0
        time += 1
        branches.first[time - begin] = written
    return time, alive, log_likelihood


@jit_unless_small(lambda branches, steps, _: seconds_over(branches, steps))
def _backward(branches: Branches, steps: int, posterior: np.ndarray) -> None:
    """From the ``posterior`` of the last states to that of the first, and of each branch between."""
    for k in range(steps - 1, -1, -1):
        for b in range(branches.first[k], branches.first[k + 1]):
            probability = branches.probability[b] * posterior[branches.target[b]]
            # Subnormal numbers are slow.
            branches.probability[b] = probability if probability > 1e-200 else 0.0
        posterior[:] = 0.0
        for b in range(branches.first[k], branches.first[k + 1]):
            posterior[branches.source[b]] += branches.probability[b]


def sweep(
    tables: Tables, beam: Beam, samples: np.ndarray, known: np.ndarray | None = None
) -> Iterator[Stretch]:
    """The posterior of every branch, in stretches from the last to the first. Each overwrites the one before.

    A sample that is NaN is missing. ``known`` holds the index of each symbol, or UNKNOWN.
    """
    known = np.full(len(samples), UNKNOWN, np.int8) if known is None else known
    room = beam.most * tables.symbols
    size = max(min(room * len(samples), _MOST_BRANCHES), 16 * room)
    branches = Branches(
        np.empty(min(size, len(samples)) + 1, np.int64), *np.empty((3, size), np.int32), *np.empty((3, size))
    )
    search = tables, edges_leaving(tables), beam, samples, known
    states, alive, time = _blank_states(beam.most), 1, 0
    checkpoints = []
    while time < len(samples):
        checkpoints.append((time, _States(*map(np.copy, states)), alive))
        time, alive, gained = _forward(*search, time, states, alive, branches)
        if not alive:
            raise InputError(f"the known input at index {time} cannot come from this source")
    posterior = np.zeros(beam.most)
    posterior[:alive] = np.exp(states.log_weight[:alive])
    total = posterior.sum()
    posterior /= total
    for begin, states, alive in reversed(checkpoints):
        if time == len(samples):
            gained += math.log(total)
        else:
            gained = _forward(*search, begin, states, alive, branches)[-1]
        _backward(branches, time - begin, posterior)
        yield Stretch(begin, time, branches, gained)
        time = begin
