"""A system's trellis and likelihoods, in the form that compiled searches take."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from markovdecon.compiled.jitting import Callback, borrowing, call_back, callback, inline, jit_unless_small
from markovdecon.compiled.scalar_code import ScalarCode, constant_values
from markovdecon.compiled.simd import LANES, choose, floats_in, unsigned
from markovdecon.errors import AnalysisError, InputError
from markovdecon.markov.description.noise import has_cases
from markovdecon.model.channels import (
    RESIDUAL,
    SIGMA,
    Channel,
    exact_sigma,
    noise_of,
    traced_noise,
    with_sigma,
)
from markovdecon.model.sources import transition_array
from markovdecon.model.system import System, system_trellis
from markovdecon.symbolic.charts import NO_CHART

_GAP = sp.Symbol("_gap", real=True)

# ``fits`` holds some gaps, room for the constants, and then the residual that goes with each of those. A
# residual that is NaN belongs to a missing sample, which favours no output.
_LOG_LIKELIHOODS = """
def run(lanes, count, outputs, constants, fits):
    size = count + int(lanes)
    for j in range(count):
        _gap, r = fits[j], fits[simd.unsigned(size + j)]
        {value}
        fits[j] = value if r == r else 0.0
    for j in range(count, size):
        r = fits[simd.unsigned(size + j)]
        {base}
        fits[simd.unsigned(j)] = value if r == r else 0.0
"""
# No residual counts as larger than this, so that its square is finite.
_FAR = 1e100


class Tables(NamedTuple):
    """A node is a phase of the encoder, with the last symbol where the source has memory.

    Edges are sorted by their symbol. At step k, an edge into the count c puts out
    ``offsets[output] + gain · c + ramp · k``.
    """

    nodes: int
    symbols: int
    # For each edge: the node it leaves, the node it enters, its symbol, the index of its offset, and its
    # rise as a whole number.
    edges: np.ndarray
    rises: np.ndarray
    # The largest rise, or None if nothing is counted.
    reach: int | None
    priors: np.ndarray
    offsets: np.ndarray
    gain: float
    ramp: float
    pole: float
    # The noise's formula and its constants, for ``log_likelihoods``.
    likelihood: Callback
    constants: np.ndarray


@lru_cache(maxsize=64)
def _likelihood_source(density: sp.Expr) -> tuple[str, tuple[sp.Expr, ...]]:
    shifted = density.subs(RESIDUAL, RESIDUAL - _GAP)
    # A density that may vanish at the nearest output is measured from its usual height instead.
    if has_cases(density):
        value, base = sp.log(shifted * SIGMA, evaluate=False), -sp.log(SIGMA)
    else:
        value, base = (NO_CHART.function(sp.log(x, evaluate=False)) for x in (shifted / density, density))
    code = ScalarCode([RESIDUAL, _GAP])
    lines = {"value": code.assign({"value": value}, 8), "base": code.assign({"value": base}, 8)}
    return _LOG_LIKELIHOODS.format(**lines), code.constants


def _likelihood(channel: Channel) -> tuple[Callback, np.ndarray]:
    try:
        density = traced_noise(with_sigma(channel, SIGMA)).density
    except InputError:
        density = noise_of(channel).density
    source, constants = _likelihood_source(density)
    return callback(source), constant_values(constants, {SIGMA: exact_sigma(channel)})


def tables_of(system: System) -> Tables:
    """The tables for a system whose encoder has a trellis."""
    try:
        trellis = system_trellis(system)
    except AnalysisError as error:
        raise InputError(f"{error}. A RuleDecoder, such as OneState, needs none") from None
    laws = transition_array(system.source)
    nodes, edges = {(0, len(laws) - 1): 0}, []
    offsets: dict[sp.Expr, int] = {}
    pending = list(nodes)
    for phase, last in pending:
        for symbol, edge in enumerate(trellis.edges[phase]):
            if laws[last, symbol] > 0:
                target = edge.phase, min(symbol, len(laws) - 1)
                if target not in nodes:
                    nodes[target] = len(pending)
                    pending.append(target)
                arrival = (edge.offset - trellis.gain * edge.rise / trellis.pole).expand()
                output = offsets.setdefault(arrival, len(offsets))
                edges.append(
                    (nodes[phase, last], nodes[target], symbol, output, float(edge.rise), laws[last, symbol])
                )
    table = np.array(sorted(edges, key=lambda edge: edge[2]))
    return Tables(
        len(nodes),
        laws.shape[1],
        table[:, :5].astype(np.int64),
        table[:, 4].copy(),
        int(table[:, 4].max()) or None,
        table[:, 5].copy(),
        np.array(list(offsets), dtype=float),
        float(trellis.gain / trellis.pole),
        float(trellis.ramp),
        float(trellis.pole),
        *_likelihood(system.channel),
    )


@jit_unless_small(lambda count: 0.0)
def room_for_fits(count: int) -> int:
    return 2 * count + LANES


@borrowing
def log_likelihoods(
    tables: Tables, sample: float, count: int, outputs: np.ndarray, fits: np.ndarray
) -> float:
    """Put in ``fits`` the log-likelihoods of the first ``count`` outputs less a constant, which is returned.

    ``fits`` needs as many entries as ``room_for_fits`` says. Everything is measured from the output nearest
    the sample, so that an outlier cancels exactly: the sample by a *residual*, and each output by a *gap*.
    """
    below, above = -math.inf, math.inf
    for j in range(count):
        below = max(below, choose(outputs[j] <= sample, outputs[j], -math.inf))
        above = min(above, choose(outputs[j] > sample, outputs[j], math.inf))
    nearest = choose(sample - below <= above - sample, below, above)
    return log_likelihoods_about(tables, sample, nearest, count, outputs, fits)


@borrowing
def log_likelihoods_about(
    tables: Tables, sample: float, nearest: float, count: int, outputs: np.ndarray, fits: np.ndarray
) -> float:
    """The same, where the ``nearest`` output is known."""
    residual = fits[unsigned(2 * count + 1)] = min(max(sample - nearest, -_FAR), _FAR)
    for j in range(count):
        fits[j], fits[unsigned(count + 1 + j)] = outputs[j] - nearest, residual
    call_back(tables.likelihood, floats_in(fits, 1), floats_in(fits, count), outputs, tables.constants, fits)
    return fits[count]


@inline
def log_priors_of(tables: Tables) -> np.ndarray:
    """The logarithm of each edge's probability, rounded alike in interpreted and in compiled code."""
    logs = np.empty(len(tables.priors))
    for e in range(len(logs)):
        logs[e] = math.log(tables.priors[e])
    return logs


def edges_leaving(tables: Tables) -> np.ndarray:
    """The index of the edge that each symbol takes from each node, or -1 if the source rules it out."""
    leaving = np.full((tables.nodes, tables.symbols), -1)
    leaving[tables.edges[:, 0], tables.edges[:, 2]] = np.arange(len(tables.edges))
    return leaving
