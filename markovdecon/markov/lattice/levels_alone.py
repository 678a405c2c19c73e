"""The level of a hybrid kernel, as a chain of its own in which the memory is an unknown constant.

For a V of the level alone, ΔV at a state is that chain's ΔV with the memory that the state has. So bounds
on ΔV carry over, though nothing else does.
"""

import sympy as sp

from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.formulas import jump_probabilities
from markovdecon.markov.description.notation import CountableNotation
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.space import StateSpace
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.symbolic.time_limits import remembered, within
from markovdecon.symbolic.unknowns import Unknown

# Longer formulas take sympy seconds to expand for each V, and seldom give a sharp bound.
_MOST_OPERATIONS = 200


@remembered(16)
def levels_alone(kernel: HybridForm) -> LatticeForm | None:
    """None if there are several phases, or if the probabilities of the jumps are no short formulas."""
    if len(kernel.phases) > 1 or not kernel.levels.sides:
        return None
    jumps = within(3, lambda: jump_probabilities(kernel))
    if jumps is None or sum(map(sp.count_ops, jumps.values())) > _MOST_OPERATIONS:
        return None
    unknown = {kernel.memory: Unknown(kernel.memory, *kernel.interval)}
    moves = tuple(Transition((), p.xreplace(unknown), (), jump=sp.Integer(j)) for j, p in jumps.items())
    space = StateSpace(integer=kernel.space.integer)
    description = Description(space, moves, tolerance=kernel.description.tolerance)
    return LatticeForm(description, CountableNotation(space, kernel.level))
