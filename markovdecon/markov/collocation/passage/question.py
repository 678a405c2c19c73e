"""What may be asked about the first visit to a set."""

from typing import NamedTuple

import sympy as sp

from markovdecon.markov.description.space import State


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
