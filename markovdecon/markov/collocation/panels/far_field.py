"""How a hybrid kernel behaves on far levels, seen from short walks. This is quick evidence, and no proof."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.outcomes import States, outcomes, take_step
from markovdecon.markov.drift import balancing_heights
from markovdecon.markov.spans import Block
from markovdecon.symbolic.cells import polynomial_roots
from markovdecon.symbolic.conditions import with_conditions

# Short walks show only a plain drift. A weak one, or a core of many levels, is left to a proof.
_PATHS, _STEPS, _MOST_LEVELS = 12, 10, 24
# So far out, the formulas are as in their limit, and floats still resolve a step.
_FAR_LEVEL = 2**20


class _Tendency(NamedTuple):
    """From each phase: the probability of each next phase, and the mean jump."""

    transitions: np.ndarray
    jumps: np.ndarray


def _walked(kernel: HybridForm, levels: np.ndarray, steps: int) -> States:
    """Where paths get to, from these levels, with memories and phases of all kinds."""
    count, chart, rng = len(levels), kernel.chart, np.random.default_rng(0)
    coordinates = chart.coordinate_of(np.resize(kernel.spaced(_PATHS), count))
    paths = States(coordinates, levels.astype(float), np.arange(count) % len(kernel.phases))
    for _ in range(steps):
        paths = take_step(kernel, chart, paths, rng)
    return paths


def switching_levels(formulas: Iterable[sp.Basic], level: sp.Symbol) -> set[int]:
    """The levels next to those at which a polynomial condition on the level changes."""
    with_level = sp.Tuple(*(formula for formula in formulas if formula.has(level)))
    relations = with_conditions(with_level, level).atoms(Relational)
    roots = (root for node in relations for root in polynomial_roots(node, level) or [] if root.is_number)
    return {int(sp.floor(root)) + step for root in roots for step in (-1, 0, 1)}


def _switches_far_out(kernel: HybridForm) -> bool:
    formulas = (x for m in kernel.transitions for x in (m.probability, m.jump, m.shift, *m.next_phase))
    return any(abs(level) > _MOST_LEVELS + 1 for level in switching_levels(formulas, kernel.level))


@lru_cache(maxsize=32)
def seen_to_return(kernel: HybridForm) -> Block | None:
    """The levels outside which short walks, from a ladder of levels up to 2⁴⁸, all head back.

    It is None unless the block is small.
    """
    levels = kernel.levels
    if not levels.sides:
        return levels.clipped(0, 0)
    if _switches_far_out(kernel):
        # The ladder could step over whatever happens there.
        return None
    ladder = np.unique(np.r_[np.round(6 * 1.15 ** np.arange(40)), 2.0 ** np.arange(11, 49, 2)])
    origin = np.concatenate([side * (levels.tail_start(side) - 1 + ladder) for side in levels.sides])
    reached = _walked(kernel, np.repeat(origin, _PATHS), _STEPS).levels.reshape(-1, _PATHS).mean(axis=1)
    outward = (reached - origin) * np.repeat(levels.sides, len(ladder))
    doubtful = origin[~(outward < -0.05 * _STEPS)]
    core = levels.clipped(int(doubtful.min(initial=0)), int(doubtful.max(initial=0)))
    return core if core.size <= _MOST_LEVELS else None


def _tendency(kernel: HybridForm, side: int) -> _Tendency:
    count = len(kernel.phases)
    settled = _walked(kernel, np.full(_PATHS, side * (kernel.levels.tail_start(side) + _FAR_LEVEL)), _STEPS)
    phases = np.repeat(np.arange(count), _PATHS)
    starts = States(np.tile(settled.coordinates, count), np.tile(settled.levels, count), phases)
    draws = kernel.noise.quantiles(16)((np.arange(256) + 0.5) / 256)
    tendency = _Tendency(np.zeros((count, count)), np.zeros(count))
    for outcome in outcomes(kernel, kernel.chart, starts):
        share = ((outcome.lower[:, None] < draws) & (draws <= outcome.upper[:, None])).mean(axis=1)
        masses = np.bincount(phases[outcome.rows], outcome.weight * share / _PATHS, count)
        tendency.transitions[:, outcome.phase] += masses
        tendency.jumps[:] += outcome.jump * masses
    return tendency


@lru_cache(maxsize=32)
def balancing_offset(kernel: HybridForm) -> sp.Expr:
    """A bounded term to add to |level|, which evens out its far drift over the phases."""
    if len(kernel.phases) == 1 or not kernel.levels.sides:
        return sp.S.Zero
    heights = {side: [sp.S.Zero] * len(kernel.phases) for side in (-1, 1)}
    for side in kernel.levels.sides:
        transitions, jumps = _tendency(kernel, side)
        heights[side] = balancing_heights(np.eye(len(jumps)) - transitions, side * jumps)
    return kernel.space.by_phase(
        {
            phase: sp.Piecewise((above, kernel.level >= 0), (below, True))
            for phase, above, below in zip(kernel.phases, heights[1], heights[-1], strict=True)
        }
    )
