"""Drift for a whole range of parameters, with a set C that may depend on them.

For each value, Foster's criterion asks only that ΔV ≤ -ε on all levels that are far enough, and that ΔV is
bounded on the others. The first is shown in an arithmetic that lets "far enough" depend on the value, so even
σ in (0, ∞) is one case. The second follows from bounded jumps, and a V that is bounded on each level.
"""

from dataclasses import dataclass

import sympy as sp
from flint import arb

from markovdecon.intervals.balls import constant_ball, exact_value
from markovdecon.intervals.ranges import EventualRanges, Ranges, between
from markovdecon.markov.drift import Increments
from markovdecon.markov.spans import FAR, Span, Tail
from markovdecon.symbolic.unknowns import Unknown


@dataclass(frozen=True)
class EventualDrift:
    """ΔV ≤ -ε + b·1_C for each value of the parameters, with its own b, and C of finitely many levels."""

    function: sp.Expr
    epsilon: sp.Expr


@dataclass(frozen=True)
class _Eventually(Tail):
    """All levels on one side, from some level on."""

    def arithmetic(self) -> Ranges:
        return EventualRanges(self.start)


def eventual_drift(increments: Increments, epsilon: sp.Expr | None) -> EventualDrift | None:
    """A proof for the given ε, or for some ε ≤ 1."""
    kernel = increments.process
    goal = -(arb(2) ** -200) if epsilon is None else (-constant_ball(epsilon)).lower()
    worst = arb(-1)
    for side in kernel.levels.sides:
        if not (bound := increments.most(_Eventually(side, FAR), goal)) <= goal:
            return None
        worst = max(worst, bound)
    if not kernel.has_bounded_jumps or not _is_bounded_on_each_level(increments):
        return None
    power_of_two = exact_value(arb(2) ** ((-worst).log() / arb(2).log()).lower().floor())
    return EventualDrift(increments.function, power_of_two if epsilon is None else epsilon)


def _is_bounded_on_each_level(increments: Increments) -> bool:
    """And bounded below on all at once."""
    kernel = increments.process
    tails = [kernel.levels.tails(side)[0] for side in kernel.levels.sides]
    spans: list[Span] = [*tails, kernel.levels.between(tails)]
    reals = {x.symbol: between(constant_ball(x.lower), constant_ball(x.upper)) for x in kernel.space.real}
    symbols = (kernel.level, *reals)
    return not increments.function.has(Unknown) and all(
        increments.least_value(span).is_finite()
        and span.arithmetic()
        .function(kernel.space.in_phase(increments.function, phase), symbols)((span.range(), *reals.values()))
        .high[0]
        .is_finite()
        for span in spans
        for phase in kernel.phases
    )
