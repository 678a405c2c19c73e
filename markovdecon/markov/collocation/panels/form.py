"""A process with one real coordinate, its *memory*, with the conditions on the noise solved.

Each move is cut into branches. On a branch the noise runs over one interval, the jump and the next phase are
constant, and the next memory is a plain formula.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from markovdecon.errors import InputError
from markovdecon.markov.collocation.panels.branches import MemoryInterval, Solved
from markovdecon.markov.description.notation import Notation
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.space import Phase
from markovdecon.markov.form import DescribedForm
from markovdecon.symbolic.charts import Chart
from markovdecon.symbolic.inexact import Inexact
from markovdecon.symbolic.regions import Unsolved


@dataclass(frozen=True)
class Branch:
    """While the guards hold and the signal (shift plus noise) is between the limits, this is what follows."""

    guards: tuple[sp.Basic, ...]
    lower: sp.Expr
    upper: sp.Expr
    jump: int
    memory: sp.Expr
    phase: Phase

    def resolved(self, resolve: Callable[[sp.Basic], sp.Basic]) -> "Branch | None":
        """The branch with its formulas simplified by ``resolve``, or None if that rules it out."""
        guards = []
        for guard in map(resolve, self.guards):
            if guard == sp.false:
                return None
            guards += [guard] * (guard != sp.true)
        lower, upper, memory = map(resolve, (self.lower, self.upper, self.memory))
        return replace(self, guards=tuple(guards), lower=lower, upper=upper, memory=memory)


@dataclass(frozen=True, eq=False)
class SolvedMove:
    """A move, the regions of the noise on which it has no condition left, and those as branches."""

    phase: Phase
    probability: sp.Expr
    shift: sp.Expr
    memory: sp.Expr
    solved: Solved
    branches: tuple[Branch, ...]


class HybridForm(DescribedForm):
    """``moves`` have the description's values written in, for proofs. ``generic_moves`` have not, so that
    one translation into floats serves all values.
    """

    def __init__(self, description: Description, notation: Notation) -> None:
        super().__init__(description, notation)
        (coordinate,), valued = self.space.real, description.substituted()
        assert description.noise is not None and valued.noise is not None
        self.memory, self.interval = coordinate.symbol, (coordinate.lower, coordinate.upper)
        self.symbols = self.memory, self.level
        self.values, self.noise, self.transitions = dict(description.values), valued.noise, valued.moves
        self.domain = MemoryInterval(self.memory, *self.interval)
        regions = [self.domain.solve(move.outcomes, self.noise.symbol) for move in description.moves]
        self.generic_moves = tuple(map(self._solved_move, description.moves, regions))
        self.moves = self.generic_moves
        if self.values:
            valued_regions = [solved.subs(self.values) for solved in regions]
            self.moves = tuple(map(self._solved_move, valued.moves, valued_regions))
        self.branches = [branch for move in self.moves for branch in move.branches]
        self.formulas = [formula for move in valued.moves for formula in move.formulas]
        self.reach = max(abs(branch.jump) for branch in self.branches)
        self.chart = Chart.suited_to(self.memory, *self.interval, [move.memory for move in self.moves])
        self.is_exact = self._found_exactly()

    def moves_from(self, phase: Phase) -> list[SolvedMove]:
        return [move for move in self.moves if move.phase == phase]

    def spaced(self, count: int) -> np.ndarray:
        """Values of the memory, evenly from one end to the other."""
        bottom, top = map(float, self.interval)
        return np.linspace(bottom, top, count)

    def _solved_move(self, move: Transition, solved: Solved) -> SolvedMove:
        branches = []
        for region in solved.guarded():
            jump, memory, *phase = region.values
            if not all(value.is_number for value in (jump, *phase)):
                raise Unsolved(f"the jump or the next phase is no number in some case: {(jump, *phase)}")
            if not jump.is_Integer:
                raise InputError(f"each jump must be a whole number in each case, not {jump}")
            # A region that leads to no phase is empty at these values, or else its mass will be missed.
            if tuple(phase) in self.phases:
                branches.append(
                    Branch(region.guards, region.lower, region.upper, int(jump), memory, tuple(phase))
                )
        return SolvedMove(
            move.phase, move.probability, move.shift, move.next_reals[0], solved, tuple(branches)
        )

    def _found_exactly(self) -> bool:
        regions = (region for move in self.moves for region in move.solved.guarded())
        formulas = sp.Tuple(*self.formulas, self.noise.density, self.noise.above(self.noise.symbol))
        return all(region.is_exact for region in regions) and not formulas.has(Inexact)
