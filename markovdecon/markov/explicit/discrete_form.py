"""Any description with discrete states, as exploration takes it."""

import sympy as sp

from markovdecon.markov.description.integrating import without_noise
from markovdecon.markov.description.notation import Notation
from markovdecon.markov.description.process import Description
from markovdecon.markov.form import DescribedForm
from markovdecon.symbolic.inexact import Inexact


class DiscreteForm(DescribedForm):
    """The coordinates are ``space.discrete``. ``transitions`` have the description's values written in.

    Each says where it leads by ``next_state(space)``, which may use its random counts. Any noise is
    integrated out of them, and is still in the description ``as_map``.
    """

    def __init__(self, description: Description, notation: Notation) -> None:
        self.as_map, description = description, without_noise(description)
        super().__init__(description, notation)
        self.values, self.transitions = dict(description.values), description.substituted().moves
        self.formulas = [formula for move in self.transitions for formula in move.formulas]
        self.is_exact = not sp.Tuple(*self.formulas).has(Inexact)
