"""Any description, taken as it is: as a random map of the state and the noise."""

import sympy as sp

from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.notation import Notation
from markovdecon.markov.description.process import Description
from markovdecon.markov.form import DescribedForm
from markovdecon.symbolic.inexact import Inexact


class UnsolvedForm(DescribedForm):
    """No condition is solved, so the formulas may be of any kind and the coordinates of any number.

    ``transitions`` and ``noise`` have the description's values written in.
    """

    def __init__(self, description: Description, notation: Notation) -> None:
        super().__init__(description, notation)
        valued = description.substituted()
        self.values, self.transitions = dict(description.values), valued.moves
        self.noise = valued.noise or Noise.uniform(sp.Symbol("_noise", real=True))
        self.formulas = [formula for move in valued.moves for formula in move.formulas]
        self.is_exact = not sp.Tuple(*self.formulas, self.noise.density).has(Inexact)
        jumps = {case for move in valued.moves for case in cases(move.jump)}
        # Jumps that are formulas have no known bound, and do not count here.
        self.reach = max((abs(int(jump)) for jump in jumps if jump.is_Integer), default=0)

    @property
    def memory(self) -> sp.Symbol:
        """The first real coordinate."""
        return self.space.real[0].symbol

    @property
    def interval(self) -> tuple[sp.Expr, sp.Expr]:
        return self.space.real[0].lower, self.space.real[0].upper


class MapForm(UnsolvedForm):
    """One noise, and no free coordinate: a step is an integral along one axis, so a grid can hold it."""


class SampledForm(UnsolvedForm):
    """Several noises in a step, or free coordinates beside real ones. Only simulation takes these."""

    @property
    def as_map(self) -> Description:
        """The description, with its noise in the moves."""
        return self.description


def cases(formula: sp.Expr) -> list[sp.Expr]:
    """The values among which nested Piecewises choose."""
    if isinstance(formula, sp.Piecewise):
        return [case for value, _ in formula.args for case in cases(value)]
    return [sp.S(formula)]
