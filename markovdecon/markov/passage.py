"""What may be asked about the first visit to a set."""

from typing import NamedTuple

import sympy as sp

from markovdecon.markov.description.space import State
from markovdecon.markov.plans import Plan, repeated
from markovdecon.symbolic.exact import whole_number

# Each step is a product with a matrix, and so many take minutes even on a small one.
_MOST_STEPS = 10**7


class Passage(NamedTuple):
    """From a ``start`` in neither set: the chance of ``target`` before ``avoiding``, or the mean time.

    The sets are given by their indicators, and a state in both is a hit. A chance may be that of a hit
    ``within`` so many steps, which are at least one. A mean time has no such limit, and nothing to avoid.
    """

    start: State
    target: sp.Expr
    avoiding: sp.Expr = sp.S.Zero
    within: int | None = None
    is_time: bool = False

    @property
    def ending(self) -> sp.Expr:
        """The indicator of the states at which a path ends."""
        return self.target + (1 - self.target) * self.avoiding

    def at_the_horizon(self) -> Plan:
        """The chance of a hit in time, as a question about the process that stops where a path ends."""
        steps = whole_number(self.within, "on discrete states, within", 0, _MOST_STEPS)
        return Plan({self.start: 1.0}, repeated(steps), (self.target,))
