"""What a function's values beyond the window of levels may add to its mean.

The law's tail is taken to go on falling geometrically: as it does at the window's end, or as it does on far
levels if that is slower. The function is weighed against it on a ladder of levels up to 2⁴⁸.
"""

from contextlib import suppress
from functools import lru_cache

import numpy as np
import sympy as sp
from flint import arb
from scipy.special import logsumexp

from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import ball_function
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.collocation.panels.collocation import Collocation
from markovdecon.markov.collocation.panels.far_field import switching_levels
from markovdecon.markov.collocation.panels.gauges import PanelAttempt
from markovdecon.markov.collocation.panels.outcomes import in_each_phase, on_arrays
from markovdecon.markov.grids import long_run
from markovdecon.markov.plans import Plan
from markovdecon.markov.spans import Block

_DISTANCES = np.unique(np.r_[np.arange(1, 200), np.round(200 * 1.5 ** np.arange(69))])
_switching_levels = lru_cache(maxsize=64)(switching_levels)


def _log_sizes(grid: Collocation, formula: sp.Expr, levels: np.ndarray) -> np.ndarray:
    """On each level, the logarithm of the function's largest size at a few memories."""
    kernel, nodes = grid.kernels[0], grid.mesh.nodes()[: grid.mesh.panels * grid.mesh.order]
    coordinates = nodes[np.linspace(0, len(nodes) - 1, 5).astype(int)]
    values = on_arrays(formula, kernel, grid.chart)(coordinates, levels[:, None])
    with np.errstate(divide="ignore"):
        logs = np.log(np.fmax.reduce(np.abs(values), axis=1, initial=0))
    if (overflowing := np.flatnonzero(logs == np.inf)).size:
        memories = grid.chart.value_at(coordinates[np.isinf(values[overflowing]).argmax(axis=1)])
        with suppress(AnalysisError), working_precision(128):
            exact = ball_function(formula.subs(kernel.values), kernel.symbols)
            for k, memory in zip(overflowing, memories.tolist(), strict=True):
                size = abs(exact((arb(memory), arb(levels[k]))))
                logs[k] = float(size.upper().log()) if size.is_finite() else np.inf
    return logs


def _decay(masses: np.ndarray, reach: int) -> float:
    """The ratio of one level's mass to that of the level before, at the end of a sequence."""
    last, before = masses[-reach:].sum(), masses[-2 * reach : -reach].sum()
    return float(min(last / before, 1) ** (1 / reach)) if before > 0 else 1.0 * (last > 0)


def _far_decay(grid: Collocation, kernel: int, side: int) -> float:
    """The slowest decay of the invariant law on a few short windows far out."""
    form, rates = grid.kernels[kernel], [0.0]
    edge = grid.window.upper if side > 0 else grid.window.lower
    for distance in (1, 64, 2**20):
        ends = edge + side * (distance + np.array([0, 6 * form.reach]))
        if all(int(end) in form.levels for end in ends):
            far = Collocation([form], Block(int(ends.min()), int(ends.max())), grid.mesh, grid.floor)
            law = long_run(far, far.matrices[0], np.full(far.size, 1 / far.size))
            masses = np.abs(law.reshape(far.window.size, -1).sum(axis=1))[::side]
            rates.append(_decay(masses[: 4 * form.reach], form.reach))
    return max(rates)


def beyond_window(plan: Plan, attempt: PanelAttempt, side: int) -> float:
    """What levels on one side may add, beside what their mass would if the functions did not grow there."""
    grid, kernel, reach = attempt.grid, attempt.grid.kernels[0], max(k.reach for k in attempt.grid.kernels)
    formulas = {formula for function in plan.functions for formula in in_each_phase(sp.S(function), kernel)}
    edge, leak = grid.window.upper if side > 0 else grid.window.lower, attempt.leaks[int(side > 0)]
    if not leak or edge + side not in kernel.levels:
        return 0.0
    switches = side * (
        np.array(list(_switching_levels(frozenset(formulas), kernel.level)), dtype=float) - edge
    )
    distances = np.union1d(_DISTANCES, switches[switches > 0])
    end = kernel.levels.nearest(edge + side * reach * int(min(plan.steps, 2**48)))
    distances = distances[distances <= side * (end - edge)]
    logs = np.max([_log_sizes(grid, formula, edge + side * distances) for formula in formulas], axis=0)
    growth = logs - np.log(attempt.height)
    if not (growth > 1).any():
        return 0.0
    masses = np.sum(attempt.reading.visits, axis=0).reshape(grid.window.size, -1).sum(axis=1)[::side]
    rate = _decay(masses, reach)
    # No geometric tail is outgrown by a modest power of the level.
    if plan.settled is not None and (growth > 8 * np.log1p(distances)).any():
        rate = max(rate, _far_decay(grid, plan.settled, side))
    widths = np.diff(distances, prepend=0)
    terms = growth + np.log(widths) + np.maximum(distances - reach, 0) * np.log(max(rate, 1e-300))
    diverges = distances[-1] > 2**40 and terms[-1] >= terms.max() - 30
    return np.inf if diverges else float(np.exp(min(np.log(leak) + logsumexp(terms), 700)))
