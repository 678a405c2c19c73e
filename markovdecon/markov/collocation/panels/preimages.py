"""The states from which a step with next to no noise lands on given points."""

from typing import NamedTuple

import numpy as np

from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.outcomes import BranchOutcome, States, outcomes
from markovdecon.markov.quadrature import crossings
from markovdecon.symbolic.charts import Chart

# Each panel is scanned at these shares of its width.
_SCAN = np.array([1e-12, 0.25, 0.5, 0.75, 1 - 1e-12])


class Preimages(NamedTuple):
    """Where a next memory with next to no noise passes some targets: the layers and coordinates."""

    layers: np.ndarray
    coordinates: np.ndarray
    # By layer and panel, whether any next memory has so little noise.
    concentrated: np.ndarray


def preimages(
    kernel: HybridForm, chart: Chart, edges: np.ndarray, layers: States, targets: np.ndarray
) -> Preimages:
    """``layers`` has a state of each layer. At a preimage Pv jumps, or nearly, where v does at the target."""
    scan = (edges[:-1, None] + np.diff(edges)[:, None] * _SCAN).ravel()
    states = States(np.tile(scan, len(layers.levels)), *(np.repeat(x, len(scan)) for x in layers[1:]))
    draws = kernel.noise.quantiles(64)(np.array([0.5, 0.16, 0.84, 1e-9, 1 - 1e-9]))
    support = kernel.noise.cells(1e-18)[[0, -1]]
    concentrated, rows, found = np.zeros((len(layers.levels), len(edges) - 1), dtype=bool), [], []
    for outcome in outcomes(kernel, chart, states):
        if kernel.memory not in outcome.update.symbols and outcome.is_atom:
            continue
        spans = _concentrated_spans(outcome, draws, support)
        concentrated.flat[outcome.rows[spans] // len(_SCAN)] = True
        for draw in draws[: 1 if outcome.is_atom else None] if len(spans) else ():
            span, cuts = _passages(outcome, spans, draw, targets)
            rows.append(outcome.rows[spans[span]])
            found.append(cuts)
    everywhere = np.concatenate([np.zeros(0, dtype=int), *rows]) // len(scan), np.concatenate([[], *found])
    return Preimages(*everywhere, concentrated)


def _concentrated_spans(outcome: BranchOutcome, draws: np.ndarray, support: np.ndarray) -> np.ndarray:
    """The spans between scanned states over which the memory moves the landing far more than noise does."""
    lower, upper = np.maximum(outcome.lower, support[0]), np.minimum(outcome.upper, support[1])
    is_span = (np.diff(outcome.rows) == 1) & (outcome.rows[1:] % len(_SCAN) > 0)
    if outcome.is_atom:
        return np.flatnonzero(is_span)
    noise = np.clip(np.clip(draws[0], lower, upper) + (draws[:3] - draws[0])[:, None], lower, upper)
    with np.errstate(all="ignore"):
        reached = outcome.target(np.arange(len(lower)), noise)
        spread = np.ptp(reached, axis=0) / np.ptp(noise, axis=0) * (draws[2] - draws[1])
        is_sharp = np.fmin(spread[:-1], spread[1:]) < 0.08 * np.abs(np.diff(reached[0]))
    return np.flatnonzero(is_span & is_sharp & (lower < upper)[:-1] & (lower < upper)[1:])


def _passages(
    outcome: BranchOutcome, spans: np.ndarray, draw: float, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where in the spans the landing passes a target, with the noise as near to ``draw`` as it can be."""
    t, d, shift = outcome.states
    signal = shift + (0 if outcome.is_atom else np.clip(draw, outcome.lower, outcome.upper))
    slope = (signal[spans + 1] - signal[spans]) / (t[spans + 1] - t[spans])

    def landing(span: np.ndarray, x: np.ndarray) -> np.ndarray:
        at = spans[span]
        return outcome.update.function(x, d[at], signal[at] + slope[span] * (x - t[at]))

    # Neighbouring spans overlap a little, so that a passage just at a scanned state is found.
    overlap = 1e-12 * (t[spans + 1] - t[spans])
    return crossings(landing, t[spans] - overlap, t[spans + 1] + overlap, targets)
