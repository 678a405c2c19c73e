"""Drift inequalities over infinitely many levels, proved in interval arithmetic.

Foster's criterion (Meyn and Tweedie, Markov Chains and Stochastic Stability, Chapter 11) asks for a
function V, bounded below, whose mean change ΔV = PV - V is at most -ε outside a set C. Each kind of form says
how to bound ΔV on a span of levels. The search for C, the constants and a suitable V is the same for all.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import constant_ball, exact_value
from markovdecon.intervals.precision import working_precision
from markovdecon.intervals.ranges import Range
from markovdecon.markov.description.space import State
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.spans import FAR, PROOF_BITS, Block, Span, Tail
from markovdecon.symbolic.exact import Number
from markovdecon.symbolic.time_limits import remembered

# The first decides most walks with ease; the second, the least that ranges hold, those near a border.
SLIGHT_POWERS = (sp.Rational(1, 2), sp.Rational(1, 1024))
# Any finite bound will do where this one is asked for.
_HUGE = arb(2**200)
# The digits of ε and b in a certificate.
_DIGITS = 3


class Increments(ABC):
    """Rigorous bounds on ΔV for one function V on one process."""

    # How many spans a search may examine, and how much of the far drift it insists on keeping.
    budget: int
    margin: float

    def __init__(self, process: DescribedForm, function: sp.Expr) -> None:
        self.process, self.function = process, function

    @classmethod
    @abstractmethod
    def linear_templates(cls, process: DescribedForm) -> Iterator[sp.Expr]:
        """Candidates for V: a positive multiple of |level|, plus something bounded and non-negative."""

    @classmethod
    def templates(cls, process: DescribedForm) -> Iterator[sp.Expr]:
        """All the candidates for V. None is ever negative."""
        return cls.linear_templates(process)

    @classmethod
    def distances(cls, process: DescribedForm) -> Iterator[sp.Expr]:
        """Linear templates, raised to at least 1, if ΔV can be bounded for their powers and logarithms."""
        return iter(())

    @classmethod
    def endless_jump(cls, process: DescribedForm, side: int) -> State | None:
        """A state whose mean jump to one side is infinite, while the jumps back from there are bounded."""
        return None

    @abstractmethod
    def most(self, span: Span, goal: arb) -> arb:
        """A number above ΔV on the span. It may take more trouble while that exceeds ``goal``."""

    @abstractmethod
    def least_value(self, span: Span) -> arb:
        """A number below V on the span."""

    @abstractmethod
    def failing_state(self, tail: Tail, epsilon: arb) -> State | None:
        """A state from which, level after level, ΔV > -ε; with ε = 0, ΔV tends to 0 or is ≥ 0."""

    @abstractmethod
    def sinks(self, tail: Tail) -> bool:
        """Whether V is proved to tend to -∞ along the tail."""


def fails(change: Range, tail: Tail, epsilon: arb) -> bool:
    """Whether ΔV in this range is above -ε on the whole tail; for ε = 0, above every -ε in the end."""
    if epsilon.is_zero():
        return bool(change.low[0] >= 0 or (change.low[0].is_finite() and change.low[1] < 0))
    return bool(tail.arithmetic().infimum(change) > -epsilon)


@dataclass(frozen=True)
class DriftCertificate:
    """ΔV ≤ -ε + b·1_C on the whole state space, where C is all the states on the ``levels``.

    V is bounded below. Dividing V and b by ε gives Meyn and Tweedie's form, with ε = 1.
    """

    function: sp.Expr
    epsilon: sp.Expr
    b: sp.Expr
    levels: range

    def scaled_to(self, epsilon: Number = 1) -> "DriftCertificate":
        """The same inequality for a multiple of V, with another ε."""
        factor = epsilon / self.epsilon
        return DriftCertificate(self.function * factor, sp.S(epsilon), self.b * factor, self.levels)


def prove_drift(increments: Increments, epsilon: sp.Expr | None = None) -> DriftCertificate | None:
    """A certificate with a small set C, for the given ε or for some ε ≤ 1."""
    with working_precision(PROOF_BITS):
        if epsilon is not None and not constant_ball(epsilon).is_exact():
            # No ball shows that ΔV is just -ε. For V/ε it is -1, since sympy cancels that exactly.
            found = prove_drift(type(increments)(increments.process, increments.function / epsilon), sp.S.One)
            return found and DriftCertificate(increments.function, epsilon, found.b * epsilon, found.levels)
        goal = _goal(increments) if epsilon is None else -constant_ball(epsilon)
        reached = None if goal is None else inward_tails(increments, goal)
        if goal is None or reached is None:
            return None
        outer = increments.process.levels.between(list(reached))
        core, worst = _shrunk(increments, outer, goal, list(reached.values()))
        pieces = slices(core, increments.budget)
        excess = max(increments.most(piece, arb.pos_inf()) for piece in pieces)
        everywhere: list[Span] = [*reached, *slices(outer, increments.budget)]
        floor = min(map(increments.least_value, everywhere))
        if not (excess.is_finite() and floor.is_finite()):
            return None
        proved = rounded(min(-worst, arb(1)), math.floor) if epsilon is None else epsilon
        b = rounded(max((excess + constant_ball(proved)).upper(), arb(0)), math.ceil)
        return DriftCertificate(increments.function, proved, b, core.levels())


def slices(block: Block, budget: int) -> list[Block]:
    """A block's single levels, if there are no more than the budget allows."""
    return [Block(level, level) for level in block.levels()] if block.size <= budget else [block]


def rounded(number: arb, rounding: Callable[[sp.Expr], int]) -> sp.Expr:
    """An exact number ≥ 0, to a few digits. ``rounding`` is floor or ceil."""
    if number.is_zero():
        return sp.S.Zero
    exponent = math.floor(float(number.log()) / math.log(10)) - _DIGITS + 1
    if abs(exponent) < 290:
        unit = sp.Integer(10) ** exponent
        return rounding(exact_value(number) / unit) * unit
    # So long a fraction could not be printed. The half covers the rounding of the scaling and the Float.
    scaled = exact_value(number / arb(10) ** exponent) + (rounding(sp.S.Half) - sp.S.Half)
    return sp.Float(f"{rounding(scaled)}e{exponent}", _DIGITS + 12)


def _goal(increments: Increments) -> arb | None:
    """The bound to ask of ΔV outside C: -1 where V allows it, or else some share of the far drift."""
    far = [Tail(side, FAR) for side in increments.process.levels.sides]
    if all(increments.most(tail, arb(-1)) <= -1 for tail in far):
        return arb(-1)
    slight = -(arb(2) ** -900)
    bound = max(increments.most(tail, slight) for tail in far)
    return min((bound * increments.margin).upper(), slight) if bound <= slight else None


def inward_tails(increments: Increments, goal: arb | None = None) -> dict[Tail, arb] | None:
    """For each open side, the longest tail found on which ΔV ≤ goal, with the bound reached."""
    goal = _goal(increments) if goal is None else goal
    if goal is None:
        return None
    return tails_below(increments, goal, increments.process.levels.sides)


def tails_below(increments: Increments, goal: arb, sides: Sequence[int]) -> dict[Tail, arb] | None:
    """The same for some of the sides."""
    if not all(increments.most(Tail(side, FAR), goal) <= goal for side in sides):
        return None
    reached: dict[Tail, arb] = {}
    for side in sides:
        bounds = ((tail, increments.most(tail, goal)) for tail in increments.process.levels.tails(side))
        reached.update([next((tail, bound) for tail, bound in bounds if bound <= goal)])
    return reached


def _shrunk(increments: Increments, outer: Block, goal: arb, bounds: list[arb]) -> tuple[Block, arb]:
    """Peel levels off both ends while the goal holds there. Also returns the worst bound outside."""

    def outermost_failure(block: Block, side: int) -> int | None:
        # A bound over several levels is dear, and near C it seldom holds.
        pending = slices(block, 8)[::side]
        for _ in range(increments.budget):
            if not pending:
                return None
            piece = pending.pop()
            if (bound := increments.most(piece, goal)) <= goal:
                bounds.append(bound)
            elif piece.size == 1:
                return piece.lower
            else:
                pending += piece.halves()[::side]
        return (pending[-1].upper if side > 0 else pending[-1].lower) if pending else None

    upper = outermost_failure(outer, 1)
    upper = outer.lower if upper is None else upper
    lower = outermost_failure(Block(outer.lower, upper), -1)
    return Block(upper if lower is None else lower, upper), max(bounds, default=goal)


class InwardDrift(NamedTuple):
    """Bounds for a V whose drift points inward on every tail, and the levels between those tails."""

    increments: Increments
    core: Block


class Escape(NamedTuple):
    """A proof that the mean time to leave the ``tails`` is infinite.

    Either V grows along them and does not fall on average, or the mean jump from ``state`` is infinite.
    """

    function: sp.Expr
    tails: tuple[Tail, ...]
    state: State | None = None

    @property
    def tail(self) -> Tail:
        return self.tails[-1]

    def cause(self, process: DescribedForm) -> str:
        """Why, as a clause."""
        if self.state is not None:
            return f"the mean jump from {process.notation.describe_state(self.state)} is infinite"
        place = " or ".join(map(process.describe_tail, self.tails))
        return f"where {place}, {process.notation.written_function(self.function)} does not fall on average"


@remembered(32)
def inward_drift(bounds: type[Increments], process: DescribedForm) -> InwardDrift | None:
    """The first template for V whose drift points inward on every tail, and is finite between them."""
    process.require_numbers()
    with working_precision(PROOF_BITS):
        for function in bounds.templates(process) if process.has_level else [sp.S.Zero]:
            with suppress(AnalysisError):
                increments = bounds(process, function)
                if (reached := inward_tails(increments)) is None:
                    continue
                core = process.levels.between(list(reached))
                if process.has_bounded_jumps or is_finite_on(increments, core):
                    return InwardDrift(increments, core)
    return None


def is_finite_on(increments: Increments, block: Block) -> bool:
    """Whether PV is proved finite on some levels. Only unbounded jumps can keep it from being so."""
    bounds = (increments.most(piece, arb.pos_inf()) for piece in slices(block, increments.budget))
    return increments.most(block, arb.pos_inf()).is_finite() or all(bound.is_finite() for bound in bounds)


def groups_of_sides(process: DescribedForm) -> list[tuple[int, ...]]:
    """Each open side, and then both together if a jump may cross from one to the other."""
    sides = process.levels.sides
    return [(side,) for side in sides] + [tuple(sides)] * (len(sides) == 2 and not process.has_bounded_jumps)


def on_sides(process: DescribedForm, sides: Sequence[int], function: sp.Expr, elsewhere: int) -> sp.Expr:
    """A function on some of the open sides, and a constant on the other."""
    if len(sides) == len(process.levels.sides):
        return function
    return sp.Piecewise((function, sides[0] * process.level > 0), (elsewhere, True))


def escape(bounds: type[Increments], process: DescribedForm) -> Escape | None:
    """A proof that the mean time to leave some tails is infinite."""
    return next(filter(None, (escape_by(bounds, process, sides) for sides in groups_of_sides(process))), None)


@remembered(64)
def escape_by(bounds: type[Increments], process: DescribedForm, sides: tuple[int, ...]) -> Escape | None:
    """The same for given sides.

    Far enough out, V is a submartingale that starts above all its values off the tails. Were the mean time
    finite, optional stopping would give a contradiction, if V is uniformly integrable until then. It is if
    its increments are bounded (Tweedie, 1976), or if a W that outgrows V has a bounded drift.
    """
    with working_precision(PROOF_BITS):
        for function, outgrowing in _submartingales(bounds, process, sides):
            with suppress(AnalysisError):
                claims = [(bounds(process, -function), arb(0))]
                claims += [] if outgrowing is None else [(bounds(process, outgrowing), _HUGE)]
                if all(x.most(Tail(side, FAR), goal) <= goal for x, goal in claims for side in sides):
                    found = zip(*(tails_below(x, goal, sides) or () for x, goal in claims), strict=True)
                    return Escape(function, tuple(max(tails, key=lambda x: x.start) for tails in found))
        with suppress(AnalysisError):
            if len(sides) == 1 and (state := bounds.endless_jump(process, sides[0])) is not None:
                return Escape(abs(process.level), (process.levels.tails(sides[0])[0],), state)
    return None


def _submartingales(
    bounds: type[Increments], process: DescribedForm, sides: Sequence[int]
) -> Iterator[tuple[sp.Expr, sp.Expr | None]]:
    """Candidates for V, each with its W unless its increments are bounded."""
    if process.has_bounded_jumps:
        yield from ((function, None) for function in bounds.linear_templates(process))
    for x in bounds.distances(process):
        yield from ((on_sides(process, sides, -(x**-power), -1), None) for power in SLIGHT_POWERS)
        pairs = [(x ** (k - slight), x**k) for slight in SLIGHT_POWERS for k in (2, 1)]
        # On the border of positive recurrence, only a logarithm separates the two.
        for pair in [*pairs, (x**2 - x ** sp.Rational(3, 2), x**2 * sp.log(x)), (x, x * sp.log(x))]:
            yield on_sides(process, sides, pair[0], 0), on_sides(process, sides, pair[1], 0)


def balancing_heights(generator: np.ndarray, speed: np.ndarray) -> list[sp.Rational]:
    """Heights h ≥ 0 for which speed + Ph - h is the same in all phases, where the generator is I - P.

    They solve Poisson's equation in floats, so they are only a guess, which is then checked.
    """
    heights = np.linalg.lstsq(np.c_[generator, np.ones(len(speed))], speed)[0][:-1]
    return [_simple(height) for height in heights - heights.min()]


def _simple(height: float) -> sp.Rational:
    """The fraction that a float seems to be, since only an exact height cancels a drift exactly."""
    fraction = sp.Rational(height).limit_denominator(10**5)
    return (
        fraction if abs(float(fraction) - height) < 1e-13 * (1 + height) else fraction.limit_denominator(1000)
    )
