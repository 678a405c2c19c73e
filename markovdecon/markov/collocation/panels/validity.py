"""Whether a hybrid kernel is a Markov kernel, at a sample of states that is chosen to break it."""

import numpy as np
import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.collocation.panels.far_field import switching_levels
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.mesh import PanelMesh
from markovdecon.markov.collocation.panels.outcomes import States, at_state, on_arrays, outcomes, pooled
from markovdecon.markov.collocation.panels.rows import NoiseRule, landing_of, require_whole_mass
from markovdecon.symbolic.cells import cells

_LADDER = np.unique(np.r_[np.arange(65), np.round(1.5 ** np.arange(10, 35))])


def _sample(kernel: HybridForm) -> States:
    """Memories and levels near, far, and on both sides of each switch of a probability."""
    chances = [move.probability for move in kernel.transitions]
    shares = [0, 0.01, 0.2, 0.45, 0.5, 0.7, 0.99, 1]
    memories = np.interp(shares, [0, 1], np.array(kernel.interval, dtype=float)).tolist()
    memories += [
        float(cell.lower + cell.upper) / 2 for cell in cells(chances, kernel.memory, *kernel.interval)
    ]
    levels = [*range(-3, 4), *(end for end in (kernel.levels.lower, kernel.levels.upper) if end is not None)]
    if sp.Tuple(*chances).has(kernel.level):
        levels += [*_LADDER, *-_LADDER, *switching_levels(chances, kernel.level)]
    levels += switching_levels((x for move in kernel.transitions for x in move.outcomes), kernel.level)
    inside = sorted({float(kernel.levels.nearest(int(level))) for level in levels}, key=abs)
    d, t, phases = np.meshgrid(
        inside, kernel.chart.coordinate_of(np.unique(memories)), np.arange(len(kernel.phases)), indexing="ij"
    )
    return States(t.ravel(), d.ravel(), phases.ravel())


def _where_defined(kernel: HybridForm, states: States) -> States:
    """Leave out far states at which a probability overflows in floats."""
    defined = np.abs(states.levels) <= 3
    with_level = {move.probability for move in kernel.generic_moves if move.probability.has(kernel.level)}
    chances = [on_arrays(chance, kernel, kernel.chart)(*states[:2]) for chance in with_level]
    return states.pick(defined | np.isfinite(chances).all(axis=0))


def check_moves(kernel: HybridForm) -> None:
    """Refuse a kernel that loses or gains mass, or leaves its state space."""
    chart, states = kernel.chart, _where_defined(kernel, _sample(kernel))
    mesh = PanelMesh(
        np.array([-1.0, 1.0]) if chart.log_odds else kernel.spaced(2), 2, np.array([-np.inf, np.inf])
    )
    rule, total = NoiseRule(kernel.noise, kernel.noise.cells(1e-14), 8), np.zeros(len(states.levels))
    lowest = -np.inf if kernel.levels.lower is None else kernel.levels.lower
    highest = np.inf if kernel.levels.upper is None else kernel.levels.upper
    for distinct, group in pooled(outcomes(kernel, chart, states), kernel.level):
        landed = landing_of(distinct, rule, chart, mesh).masses
        for outcome, index in group:
            masses, (t, d, _) = outcome.weight * landed[index], outcome.states
            total[outcome.rows] += masses
            if (wrong := (masses > 0) & ((d + outcome.jump < lowest) | (d + outcome.jump > highest))).any():
                place = at_state(wrong, masses, chart, t, d)
                raise InputError(f"jump {outcome.jump:+} leaves the levels, with probability {place}")
    require_whole_mass(total, chart, states)
