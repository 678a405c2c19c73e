"""Means over the first steps of a chain on the integers, in ball arithmetic."""

from collections import defaultdict
from functools import cache

import sympy as sp
from flint import arb

from markovdecon.intervals.balls import constant_ball, enclosure
from markovdecon.intervals.precision import current_bits, working_precision
from markovdecon.markov.description.space import State
from markovdecon.markov.lattice.form import LatticeForm, Point
from markovdecon.markov.lattice.windows import bits_for
from markovdecon.results.estimate import Estimate


def enclosed_horizon_mean(
    chain: LatticeForm,
    start: dict[State, sp.Expr],
    function: sp.Expr,
    most: float,
    horizon: int,
    digits: int | None,
) -> Estimate:
    """The mean over ``horizon`` states of a function with values between 0 and ``most``."""
    with working_precision(bits_for(digits)):
        law, total, lost = (
            {(state.phase, state.level): constant_ball(p) for state, p in start.items()},
            arb(0),
            arb(0),
        )
        value, row = cache(lambda state: chain.value_at(function, state)), cache(chain.whole_row)
        for _ in range(horizon):
            total += sum(p * value(state) for state, p in law.items()) + lost * arb(0).union(arb(most))
            after: dict[Point, arb] = defaultdict(arb)
            for state, p in law.items():
                for target, chance in row(state).items():
                    after[target] += p * chance
            faint = total.lower() * arb(2) ** -current_bits()
            law = {state: p for state, p in after.items() if not p < faint}
            lost += sum(p for state, p in after.items() if state not in law)
        return enclosure(total / horizon, digits)
