"""Where the cost still to come has a jump or a kink, so that boxes can end there.

It has one wherever a formula changes its case with the state, and wherever a step that no noise smooths leads
to such a place. If that goes on without end, the jumps are dense, and no grid can be trusted.
"""

from collections.abc import Iterable, Iterator
from itertools import islice, product

import numpy as np
import sympy as sp

from markovdecon.errors import AccuracyError
from markovdecon.markov.description.process import Description
from markovdecon.markov.stepping.boxes import Squash
from markovdecon.markov.stepping.coordinates import LEVEL_SYMBOL, REALS
from markovdecon.markov.stepping.steps import SIGNAL, Steps
from markovdecon.symbolic.arrays import array_function
from markovdecon.symbolic.cells import polynomial_roots
from markovdecon.symbolic.exponentials import Held
from markovdecon.symbolic.functions import STAIRS, STEPS, is_whole

# Borders that still multiply after so many steps back, or beyond so many, are taken to be dense.
_MOST_BORDERS, _MOST_STEPS_BACK = 80, 8
# The cases of a formula's parts multiply. Those beyond this many are left for refinement to find.
_MOST_CASES = 32


def after_each_move(kernel: Description, function: sp.Expr) -> tuple[sp.Expr, ...]:
    """A function of the next state, as a cost for each move. Its borders are then found along the noise."""
    space = kernel.space
    level = space.integer.symbol if space.integer else sp.S.Zero
    after = ((*move.next_phase, *move.next_reals, level + move.jump) for move in kernel.moves)
    # Held keeps sympy from solving the conditions that then stand inside others.
    return tuple(
        function.xreplace(dict(zip(space.symbols, map(Held, state), strict=False))) for state in after
    )


def _noiseless_cases(update: sp.Expr) -> set[sp.Expr]:
    """Formulas in the state alone that an update equals on some stretch of the noise."""
    if not update.has(SIGNAL):
        return {update}
    if isinstance(update, sp.Piecewise | sp.Max | sp.Min):
        parts = [value for value, _ in update.args] if isinstance(update, sp.Piecewise) else update.args
        return set().union(*map(_noiseless_cases, parts))
    if isinstance(update, STEPS) or (isinstance(update, STAIRS) and is_whole(update)):
        return {sp.S.NegativeOne, sp.S.Zero, sp.S.One}
    choices = islice(product(*map(_noiseless_cases, update.args)), _MOST_CASES)
    return {update.func(*args) for args in choices} if update.args else set()


def atoms_of(steps: Steps) -> list[tuple[int, float]]:
    """The values that a real coordinate takes on a whole stretch of the noise, each with its axis."""
    found = {
        (axis, float(value))
        for _, *updates in steps.updates
        for axis, update in enumerate(updates)
        for case in _noiseless_cases(update)
        if (value := case.xreplace(steps.values)).is_number and value.is_real
    }
    return sorted(found)


def _is_met(border: sp.Basic, steps: Steps) -> bool:
    """False if a condition is known not to change with the real coordinates, inside their ranges."""
    axes = [axis for axis, symbol in enumerate(steps.coordinates.symbols) if border.has(symbol)]
    roots = polynomial_roots(border, steps.coordinates.symbols[axes[0]]) if axes else []
    if roots is None:
        return True
    return any(np.ptp(np.sign(steps.coordinates.limits[:, REALS + axes[0]] - float(x))) == 2 for x in roots)


def _one_step_back(border: sp.Basic, steps: Steps) -> Iterator[sp.Basic]:
    symbols = (LEVEL_SYMBOL, *steps.coordinates.symbols)
    for updates in steps.updates:
        used = {symbol: update for symbol, update in zip(symbols, updates, strict=True) if border.has(symbol)}
        for values in islice(product(*map(_noiseless_cases, used.values())), _MOST_CASES):
            if not sp.Tuple(*values).has(sp.nan, sp.zoo):
                gap = (border.lhs - border.rhs).xreplace(dict(zip(used, values, strict=True)))
                yield border.func(sp.expand(gap.xreplace(steps.values)), 0)


def all_borders(steps: Steps, horizon: float) -> set[sp.Basic]:
    """The borders of the formulas, and those from which up to ``horizon`` steps lead to one."""
    found = newest = {border for border in steps.borders if _is_met(border, steps)}
    for _ in range(int(min(horizon, _MOST_STEPS_BACK))):
        earlier = {before for border in newest for before in _one_step_back(border, steps)}
        newest = {border for border in earlier - found if _is_met(border, steps)}
        found = found | newest
        if len(found) > _MOST_BORDERS:
            break
    if newest and (horizon > _MOST_STEPS_BACK or len(found) > _MOST_BORDERS):
        raise AccuracyError("steps without noise carry a border to more places than a grid can follow")
    return found


def marks_of(
    borders: Iterable[sp.Basic], steps: Steps, squash: Squash, level: int
) -> list[tuple[int, float]]:
    """Where a formula changes its case at a value of one coordinate: the axis, and the last value before."""
    limits, marks = squash.of(steps.coordinates.limits[:, REALS:]), set()
    scan = squash.inverse(np.linspace(limits[0], limits[1], 2049))
    # Further out than this, squashed floats could not tell a box from its end.
    reach = np.where(squash.scales > 0, 1e5 * squash.scales, np.inf)
    scan = scan.clip(squash.centres - reach, squash.centres + reach)
    for border in borders:
        axes = [axis for axis, symbol in enumerate(steps.coordinates.symbols) if border.has(symbol)]
        if len(axes) != 1:
            continue
        holds = array_function(border, (steps.coordinates.symbols[axes[0]], LEVEL_SYMBOL))
        points = scan[:, axes[0]]
        changes = np.flatnonzero(np.diff(holds(points, level)))[:64]
        low, high = points[changes], points[changes + 1]
        for _ in range(120 * bool(len(changes))):
            middle = np.where((low < 0) & (high > 0), 0.0, (low + high) / 2)
            before = holds(middle, level) == holds(low, level)
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        margin = 1e-9 * min(points[-1] - points[0], 1)
        marks |= {(axes[0], float(at)) for at in low if points[0] + margin < at < points[-1] - margin}
    ordered = sorted(marks)
    return [
        mark for k, mark in enumerate(ordered) if not k or not np.allclose(mark, ordered[k - 1], 1e-11, 1e-11)
    ]
