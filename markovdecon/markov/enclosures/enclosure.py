"""The mean of a bounded function along a hybrid kernel, with rigorous bounds.

For any bounded functions v₀ = 0, v₁, …, and numbers cₖ, let rₖ = f + Pvₖ - vₖ₊₁ - cₖ. The terms telescope:

    E[f(X₀) + … + f(Xₙ₋₁)] = c₀ + … + cₙ₋₁ + E vₙ(X₀) + E[rₙ₋₁(X₀) + … + r₀(Xₙ₋₁)].

With one v for all k, the long-run mean of f is c plus that of f + Pv - v - c. ``guesses`` takes the v from
collocation, so that the residuals r are tiny wherever the process often goes. ``residuals`` bounds them on
patches of states, and ``occupancy`` bounds their mean. Outside a window of levels they are only bounded, and
Foster's criterion limits the time spent there (Meyn and Tweedie, Theorem 11.3.4).
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.errors import AccuracyError
from markovdecon.intervals.balls import constant_ball, enclosure, float_above
from markovdecon.intervals.discs import TINY
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.collocation.panels.bounds import Box, memory_cells
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.increments import HybridIncrements
from markovdecon.markov.collocation.panels.limit_ends import require_continuous_at_limits
from markovdecon.markov.description.space import State
from markovdecon.markov.drift import InwardDrift, inward_drift, inward_tails
from markovdecon.markov.enclosures.guesses import Guess, Guesser
from markovdecon.markov.enclosures.occupancy import GameLevels, Occupancy, PatchSteps
from markovdecon.markov.enclosures.potential import ExactPotential
from markovdecon.markov.enclosures.residuals import Heights, Residuals
from markovdecon.markov.enclosures.tiles import Cover
from markovdecon.markov.spans import PROOF_BITS, Block
from markovdecon.progress import task
from markovdecon.results.estimate import Estimate
from markovdecon.symbolic.cells import Cell

# Up to this horizon no drift is sought: a path that leaves the window pays for all its steps.
_SHORT_HORIZON = 1000
# Each pass tightens the patches that the opponent has turned to. Later ones gain little.
_MOST_PASSES = 4
# Bounds are sums and products of floats that are not negative. This covers 2³² roundings in each.
_OUTWARD = 1 + 2.0**-20

Start = Mapping[State, sp.Expr]


def enclosed_mean(
    kernel: HybridForm, function: sp.Expr, most: float, start: Start, horizon: int | None = None
) -> Estimate:
    """The mean of a function with values from 0 to ``most``: in the long run, or over ``horizon`` states.

    ``start`` is the law of the first state, in exact numbers.
    """
    start = {replace(state, reals=tuple(map(sp.S, state.reals))): sp.S(p) for state, p in start.items()}
    origin = {replace(state, reals=tuple(map(float, state.reals))): float(p) for state, p in start.items()}
    cost = function.subs(kernel.values)
    require_continuous_at_limits(kernel, cost)
    with task("enclosing") as progress, np.errstate(all="ignore"):
        progress.update(text="proving drift")
        drift, cells = _drift(kernel, horizon), _cells(kernel, cost, start)
        core, steps = _core(kernel, drift, start, horizon), cache(partial(PatchSteps, kernel, cells))

        def game(levels: Block, boxes: list[Box], floor: float) -> Occupancy:
            window = GameLevels(levels, core, min(horizon or np.inf, _absence(kernel, drift, levels)))
            return Occupancy(steps(floor), window, boxes, list(start), horizon)

        progress.update(text="solving Poisson's equation")
        guess = Guesser(kernel, function, origin, horizon, game).guess(core, cells)
        progress.update(text="bounding the error")
        v = ExactPotential(guess.grid, guess.columns, cells)
        cover = Cover(kernel, cost, guess.occupancy.boxes)
        radius = _mean_residual(Residuals(kernel, cover, v, guess.offsets, most, guess.floor), guess)
    with working_precision(PROOF_BITS):
        centre = (
            _horizon_centre(kernel, v, guess.offsets, start, horizon) if horizon else arb(guess.offsets[0])
        )
        return enclosure(centre + arb(0, radius * _OUTWARD + TINY))


def _drift(kernel: HybridForm, horizon: int | None) -> InwardDrift | None:
    """A function V that drifts inward beyond some levels, where one is needed or would help."""
    if not kernel.levels.sides or (horizon and horizon <= _SHORT_HORIZON):
        return None
    inward = inward_drift(HybridIncrements, kernel)
    if not (inward or horizon):
        raise AccuracyError("an enclosure needs a proof of drift, and none was found")
    return inward


def _core(kernel: HybridForm, drift: InwardDrift | None, start: Start, horizon: int | None) -> Block:
    """The levels that the window must hold."""
    if drift:
        return drift.core
    return kernel.around(list(start), 0) if horizon else kernel.levels.between([])


def _absence(kernel: HybridForm, drift: InwardDrift | None, window: Block) -> float:
    """A bound on the mean time to come back to the core from just outside the window.

    Outside the core ΔV ≤ -ε, and the templates for V are not negative, so the time is at most V/ε.
    """
    beyond = kernel.levels.clipped(window.lower - kernel.reach, window.upper + kernel.reach)
    if drift is None or beyond == window:
        return 0.0 if beyond == window else np.inf
    with working_precision(PROOF_BITS):
        tails = inward_tails(drift.increments)
        if not tails or drift.core.joined(kernel.levels.between(list(tails))) != drift.core:
            return np.inf
        highest = -HybridIncrements(kernel, -drift.increments.function).least_value(beyond)
        return float_above(highest / -max(tails.values()))


def _cells(kernel: HybridForm, cost: sp.Expr, start: Start) -> list[Box]:
    """The memory's cells. Each start, and each constant that the memory is set to, is a cell of its own."""
    atoms = [state.reals[0] for state in start] + [b.memory for b in kernel.branches if b.memory.is_number]
    cells = memory_cells(kernel, cost, *(sp.Eq(kernel.memory, atom) for atom in atoms))
    with working_precision(PROOF_BITS):
        return [Box.whole(cell, kernel.chart) for cell in cells]


def _mean_residual(residuals: Residuals, guess: Guess) -> float:
    """A bound on the mean of |r|. Each patch gets the care that the opponent's visits call for."""
    occupancy, weights, crude = guess.occupancy, guess.weights, residuals.crude
    count = len(occupancy.patches)
    heights, granted = Heights.flat(np.full(count, crude)), np.full(count, crude)
    for _ in range(_MOST_PASSES):
        tolerances = occupancy.tolerances(weights, guess.aim, crude)
        wanted = np.flatnonzero(np.minimum(granted, heights.peak) > 2 * tolerances)
        if len(wanted):
            found = residuals.over([occupancy.patches[k] for k in wanted], tolerances[wanted])
            heights.peak[wanted], heights.base[wanted], heights.excess[wanted] = found
            granted[wanted] = tolerances[wanted]
        bound, visits, _ = occupancy.occupation(heights, crude)
        weights = np.maximum(weights, visits)
        if bound <= 2 * guess.aim or not len(wanted):
            break
    return min(bound, crude)


def _horizon_centre(
    kernel: HybridForm, v: ExactPotential, offsets: np.ndarray, start: Start, horizon: int
) -> arb:
    """(c₀ + … + cₙ₋₁ + E vₙ(X₀)) / n."""
    total = sum(map(arb, offsets.tolist())) + (horizon - len(offsets)) * arb(offsets[-1])
    for state, probability in start.items():
        point = Cell(kernel.memory, state.reals[0], state.reals[0])
        if point not in v.panels_of:
            raise AccuracyError(
                f"the formulas are undefined at the memory's start, {point.lower}, so no horizon is enclosed"
            )
        row = v.rows(np.array(state.level), state.phase)
        total += constant_ball(probability) * arb(v.coefficients[row, v.panels_of[point][0], 0, -1])
    return total / horizon
