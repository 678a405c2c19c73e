"""The decoder that keeps the n likeliest states."""

import math
from dataclasses import dataclass

import numpy as np

from markovdecon.compiled.jitting import inline, jit_unless_small, log_add_exp
from markovdecon.decoders.base import CompiledDecoder, Session, check_criterion, decisions
from markovdecon.decoders.rules import RuleDecoder
from markovdecon.decoders.survivor_rule import likeliest_states_rule
from markovdecon.decoders.tables import Tables, log_likelihoods, log_priors_of, room_for_fits, tables_of
from markovdecon.model.hooks import kept
from markovdecon.model.system import System
from markovdecon.symbolic.exact import whole_number

MOST_SURVIVORS = 100_000
# Samples times survivors: a fraction of a second, since Ctrl-C waits for compiled code to return.
_WORK_PER_CALL = 2**20
# Weights this close are a tie, which keeps the lower state.
_TIE = 1e-12


@inline
def _sort(order: np.ndarray, count: int, first: np.ndarray, second: np.ndarray) -> None:
    """Put in ``order`` the indices sorted by two keys. Most lists here are short and nearly in order."""
    if count > 256:
        inner = np.argsort(second[:count], kind="mergesort")
        order[:count] = inner[np.argsort(first[inner], kind="mergesort")]
        return
    for i in range(count):
        j = i
        while j and (first[order[j - 1]], second[order[j - 1]]) > (first[i], second[i]):
            order[j] = order[j - 1]
            j -= 1
        order[j] = i


@jit_unless_small(
    lambda tables, leaving, samples, time, survivors, *_: (
        2e-5 * len(samples) * survivors.shape[1] * tables.symbols
    )
)
def _search(
    tables: Tables,
    leaving: np.ndarray,
    samples: np.ndarray,
    time: int,
    survivors: np.ndarray,
    alive: int,
    laws: np.ndarray,
) -> int:
    """Move on the ``survivors``, whose rows are counts, nodes and log weights. Returns how many live."""
    most, capacity = survivors.shape[1], survivors.shape[1] * tables.symbols
    counts, nodes, weights = np.empty(capacity), np.empty(capacity), np.empty(capacity)
    outputs, fits = np.empty(capacity), np.empty(room_for_fits(capacity))
    symbols, order, merged = (
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int64),
        np.empty((3, capacity)),
    )
    edges, log_priors = tables.edges, log_priors_of(tables)
    for k in range(len(samples)):
        size = 0
        for i in range(alive):
            for symbol in range(tables.symbols):
                e = leaving[int(survivors[1, i]), symbol]
                if e >= 0:
                    counts[size] = tables.pole * survivors[0, i] + tables.rises[e]
                    nodes[size], symbols[size], weights[size] = (
                        edges[e, 1],
                        symbol,
                        survivors[2, i] + log_priors[e],
                    )
                    outputs[size] = (
                        tables.offsets[edges[e, 3]] + tables.gain * counts[size] + tables.ramp * (time + k)
                    )
                    size += 1
        log_likelihoods(tables, samples[k], size, outputs, fits)
        if not fits[:size].max() > -math.inf:
            # Bounded noise rules out every survivor: follow the nearest.
            for j in range(size):
                weights[j], fits[j] = 0.0, -1e3 * abs(samples[k] - outputs[j])
        best, total = -math.inf, 0.0
        for j in range(size):
            weights[j] += fits[j]
            best = max(best, weights[j])
        laws[k] = 0.0
        for j in range(size):
            weights[j] -= best
            share = math.exp(weights[j])
            laws[k, symbols[j]] += share
            total += share
        for symbol in range(tables.symbols):
            laws[k, symbol] /= total
        _sort(order, size, counts, nodes)
        distinct = 0
        for j in order[:size]:
            if distinct and merged[0, distinct - 1] == counts[j] and merged[1, distinct - 1] == nodes[j]:
                merged[2, distinct - 1] = log_add_exp(merged[2, distinct - 1], weights[j])
            elif weights[j] > -math.inf:
                merged[0, distinct], merged[1, distinct], merged[2, distinct] = (
                    counts[j],
                    nodes[j],
                    weights[j],
                )
                distinct += 1
        for j in range(distinct):
            fits[j], order[j] = -merged[2, j], j
        cut = math.inf
        if distinct > most:
            _sort(order, distinct, fits, fits)
            cut = fits[order[most - 1]]
        tied, alive = most, 0
        for j in range(distinct):
            tied -= fits[j] < cut - _TIE
        for j in range(distinct):
            if fits[j] < cut - _TIE or (tied > 0 and fits[j] <= cut + _TIE):
                tied -= fits[j] >= cut - _TIE
                survivors[0, alive], survivors[1, alive], survivors[2, alive] = (
                    merged[0, j],
                    merged[1, j],
                    merged[2, j],
                )
                alive += 1
    return alive


@dataclass(frozen=True)
class NStates(CompiledDecoder):
    """Causal BCJR that keeps only the ``n`` likeliest states at each step.

    On the paper's system, ``NStates(system, 1)`` is One State and ``NStates(system, 2)`` is Two States.
    ``criterion`` is ``"map"`` or ``"mean-square"``.
    """

    system: System
    n: int
    criterion: str = "map"
    delay = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.n, "the number of survivors", 1, MOST_SURVIVORS)
        check_criterion(self.criterion)

    def equivalent_rule(self) -> RuleDecoder:
        """A rule that decides as this decoder does. If there is none, an ``AnalysisError`` says why."""
        return likeliest_states_rule(self.system, self.n, self.criterion)

    def _laws(self, frames: np.ndarray) -> np.ndarray:
        laws = np.empty((*frames.shape, len(self.system.source.levels)))
        for samples, out in zip(frames, laws, strict=True):
            out[:] = _Survivors(self).laws(samples)
        return laws

    def _decide(self, frames: np.ndarray) -> np.ndarray:
        return decisions(self._laws(frames), self.system, self.criterion)

    def _session(self) -> Session:
        return _Survivors(self)


def _tables(system: System) -> tuple[Tables, np.ndarray]:
    """The trellis, and the edge that leaves each node with each symbol."""
    tables = tables_of(system)
    leaving = np.full((tables.nodes, tables.symbols), -1)
    leaving[tables.edges[:, 0], tables.edges[:, 2]] = np.arange(len(tables.edges))
    return tables, leaving


class _Survivors:
    def __init__(self, decoder: NStates) -> None:
        self.system, self._criterion = decoder.system, decoder.criterion
        self._tables = kept(decoder, "tables", lambda: _tables(decoder.system))
        self._survivors, self._alive, self._time = np.zeros((3, decoder.n)), 1, 0

    def laws(self, samples: np.ndarray) -> np.ndarray:
        laws = np.empty((len(samples), self._tables[0].symbols))
        stride = max(_WORK_PER_CALL // self._survivors.shape[1], 1)
        for begin in range(0, len(samples), stride):
            part, out = samples[begin : begin + stride], laws[begin : begin + stride]
            self._alive = _search(*self._tables, part, self._time, self._survivors, self._alive, out)
            self._time += len(part)
        return laws

    def push(self, samples: np.ndarray) -> np.ndarray:
        return decisions(self.laws(samples), self.system, self._criterion)

    def flush(self) -> np.ndarray:
        return np.zeros(0, dtype=np.uint8)
