"""A plan's answer on hybrid kernels, including the limits that no single refinement can give."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy.sparse.csgraph import breadth_first_order

from markovdecon.errors import AccuracyError, InvariantLawError
from markovdecon.markov.collocation.boxes.means import require_one_law
from markovdecon.markov.collocation.panels.collocation import attracting_point
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.gauges import has_moving_atoms
from markovdecon.markov.collocation.panels.refinement import ORDER, PanelRefinement
from markovdecon.markov.description.noise import has_cases
from markovdecon.markov.plans import CycleMean, Plan
from markovdecon.results.estimate import Estimate, around
from markovdecon.symbolic.arrays import array_function

# At so many memories an update's slope is looked at.
_SLOPES = 64


def carry_out(plan: Plan, kernels: Sequence[HybridForm]) -> Estimate:
    """The plan's answer, with an error bar from refinement that true paths have checked."""
    if isinstance(plan, CycleMean):
        jumps = {branch.jump for k in set(plan.word) for branch in kernels[k].branches}
        if len(signs := {int(np.sign(jump)) for jump in jumps} - {0}) == 1:
            return _far_cycle(plan, kernels, signs.pop())
    if plan.settled is not None and not plan.origin and may_keep_apart(kernels[plan.settled]):
        require_one_law(kernels[plan.settled])
    refinement = PanelRefinement(plan, kernels)
    try:
        return refinement.answer()
    except InvariantLawError:
        if plan.origin or plan.settled is None or not has_moving_atoms(kernels):
            raise
        grid = refinement.grid(refinement.first(), ORDER)
        if not (origin := attracting_point(grid, plan.settled)):
            raise
    return PanelRefinement(replace(plan, origin=origin), kernels).answer()


def may_keep_apart(kernel: HybridForm) -> bool:
    """Whether paths from different memories may never meet: no move resets, spreads or contracts them all.

    Polynomials would blur the lattices on which such a memory moves, and so find one law for many.
    """
    # At a single memory, any update is a constant.
    updates = {
        b.memory
        for b in kernel.branches
        if not any(isinstance(x, sp.Eq) and x.has(kernel.memory) for x in b.guards)
    }
    if not updates or any(
        update.has(kernel.noise.symbol) or not update.has(kernel.memory) for update in updates
    ):
        return False
    memories = kernel.spaced(_SLOPES + 2)[1:-1]
    with np.errstate(all="ignore"):
        images = [array_function(x, kernel.symbols)(memories, kernel.levels.centre) for x in updates]
    return bool((np.abs(np.diff(images)) > (1 - 1e-9) * np.diff(memories)).any())


def confined_limit(plan: Plan, kernel: HybridForm) -> Estimate:
    """The limit from the plan's origin, if no mass at all ever gets far from there."""
    if len(plan.origin) > 1:
        raise AccuracyError("confinement is looked for from a single start only")
    refinement = PanelRefinement(plan, [kernel])
    for margin in (3 * kernel.reach, 12 * kernel.reach):
        window = kernel.around(list(plan.origin), margin)
        grid = refinement.grid(refinement.first(window), ORDER)
        reached = breadth_first_order(grid.matrices[0], int(grid.weights(plan.origin).argmax()))[0]
        if not grid.leaks[0, :2, reached].any():
            return refinement.answer(window)
    raise AccuracyError("the level can get far from its start")


def _far_cycle(plan: CycleMean, kernels: Sequence[HybridForm], side: int) -> Estimate:
    """The limit under a word that moves the level one way only: the mean on a level far that way."""
    used = [kernels[k] for k in set(plan.word)]
    unbounded = not any(has_cases(kernel.noise.density) for kernel in used)
    if not unbounded or side not in kernels[0].levels.sides:
        raise AccuracyError("under this word the level moves one way only, and where it stops is not known")
    ends = []
    for level in (side * 4**k for k in range(1, 8)):
        origin = {replace(state, level=level): weight for state, weight in plan.origin.items()}
        value, radius = PanelRefinement(replace(plan, origin=origin), kernels).on_one_level(level)
        ends.append([value - radius, value + radius])
        if len(ends) > 2 and (spread := np.ptp(ends[-3:])) <= 1e-12:
            return around(value, 4 * spread + 1e-15)
    raise AccuracyError("under this word the level drifts away, and the mean does not settle as it does")
