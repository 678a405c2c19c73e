"""The posterior of a recording's hidden path, summed up step by step."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from markovdecon.compiled.jitting import jit_unless_small
from markovdecon.decoders.beam import Beam, Branches, beam_for, seconds_over, sweep
from markovdecon.decoders.passes import log_likelihood
from markovdecon.decoders.smoother import add_symbol_laws
from markovdecon.decoders.tables import Tables
from markovdecon.errors import AccuracyError, InputError
from markovdecon.fitting.recording import Recording

# Each end of a 95 % interval leaves this much outside.
TAIL = 0.025
# The beam begins with this many states, and is widened while states times samples stay under the other.
_FIRST_STATES, _MOST_WORK = 128, 2e8
_SMALL_RESERVE = 4


class PathPosterior(NamedTuple):
    """For each step: the law of its symbol, its mean output, and the symbol of one likely path."""

    laws: np.ndarray
    mean_output: np.ndarray
    likely_path: np.ndarray
    # Where counts are whole: their quantiles at TAIL, ½ and 1 - TAIL, of shape (3, K).
    quantiles: np.ndarray
    # The counts at the last step, and their probabilities.
    last_counts: np.ndarray
    last_probabilities: np.ndarray
    log_likelihood: float


@jit_unless_small(lambda tables, branches, begin, means: seconds_over(branches, len(means)))
def _mean_outputs(tables: Tables, branches: Branches, begin: int, means: np.ndarray) -> None:
    for k in range(len(means)):
        means[k] = tables.ramp * (begin + k)
        for b in range(branches.first[k], branches.first[k + 1]):
            output = tables.offsets[tables.edges[branches.edge[b], 3]] + tables.gain * branches.tally[b]
            means[k] += branches.probability[b] * output


@jit_unless_small(lambda branches, symbols, state, path: seconds_over(branches, len(path)))
def _trace_back(branches: Branches, symbols: np.ndarray, state: int, path: np.ndarray) -> int:
    """Follow the likeliest branches back from a state, or from any if it is -1. Returns the state reached."""
    for k in range(len(path) - 1, -1, -1):
        best = -1
        for b in range(branches.first[k], branches.first[k + 1]):
            enters = state < 0 or branches.target[b] == state
            if enters and (best < 0 or branches.probability[b] > branches.probability[best]):
                best = b
        path[k], state = symbols[branches.edge[best]], branches.source[best]
    return state


@jit_unless_small(lambda branches, share, quantiles: seconds_over(branches, len(quantiles)))
def _count_quantile(branches: Branches, share: float, quantiles: np.ndarray) -> None:
    """The least count that, with those beneath it, has this share of each step's probability."""
    for k in range(len(quantiles)):
        first, last = branches.first[k], branches.first[k + 1]
        # A quantile moves little from one step to the next.
        level = quantiles[k - 1] if k else branches.tally[first]
        while True:
            beneath = up_to = 0.0
            for b in range(first, last):
                beneath += branches.probability[b] * (branches.tally[b] < level)
                up_to += branches.probability[b] * (branches.tally[b] <= level)
            if not (beneath >= share or up_to < share):
                break
            level += 1 if up_to < share else -1
        quantiles[k] = level


def summarised(tables: Tables, beam: Beam, recording: Recording) -> PathPosterior:
    """The posterior as this beam sees it."""
    length, symbols = len(recording), tables.edges[:, 2].copy()
    laws, means, path = np.zeros((length, tables.symbols)), np.zeros(length), np.zeros(length, np.int64)
    quantiles, last_counts, last_probabilities = np.zeros((3, length)), np.zeros(1), np.ones(1)
    state, total = -1, 0.0
    for begin, end, branches, gained in sweep(tables, beam, recording.samples, recording.known):
        add_symbol_laws(branches, symbols, laws[begin:end])
        _mean_outputs(tables, branches, begin, means[begin:end])
        state, total = _trace_back(branches, symbols, state, path[begin:end]), total + gained
        if tables.pole == 1:
            # The median of an even split is the lower count at every step, whatever the rounding.
            for share, row in zip((TAIL, 0.5 - 1e-9, 1 - TAIL), quantiles, strict=True):
                _count_quantile(branches, share, row[begin:end])
        if end == length:
            last = slice(*branches.first[end - begin - 1 : end - begin + 1])
            last_counts, last_probabilities = branches.tally[last].copy(), branches.probability[last].copy()
    return PathPosterior(laws, means, path, quantiles, last_counts, last_probabilities, total)


def path_posterior(tables: Tables, sigma: float, recording: Recording) -> PathPosterior:
    """Where BCJR applies, the beam is widened until it holds all but 0.1 % of BCJR's likelihood."""
    exact = -np.inf
    if tables.pole == 1 and recording.is_blind and len(recording):
        with suppress(AccuracyError, InputError):
            exact = log_likelihood(tables, recording.samples)
    beams = [beam_for(tables, sigma, _FIRST_STATES)]
    while 4 * beams[-1].most * max(len(recording), 10_000) <= _MOST_WORK:
        beams.append(beam_for(tables, sigma, 4 * beams[-1].most))
    if exact > -np.inf:
        # The reserve against outliers is most of the work, and the check shows whether it is needed.
        beams.insert(0, beams[0]._replace(fewest=_SMALL_RESERVE))
    for beam in beams:
        found = summarised(tables, beam, recording)
        if found.log_likelihood >= exact - 1e-3 - 1e-12 * abs(exact):
            break
    return found
