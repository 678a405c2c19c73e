"""Bounds on ΔV for chains on the integers."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from operator import methodcaller

import sympy as sp
from flint import arb

from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import constant_ball
from markovdecon.intervals.ranges import EVERYTHING, Range
from markovdecon.markov.description.process import Transition
from markovdecon.markov.description.space import Phase, State
from markovdecon.markov.drift import Increments, fails
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.jump_means import Bounded, Case, JumpMeans, range_of, supports
from markovdecon.markov.lattice.form import LatticeForm, Point
from markovdecon.markov.lattice.offsets import balancing_offset, second_offset
from markovdecon.markov.on_spans import exactly_at, in_class, is_defined, on_span, pattern_length, ranges_on
from markovdecon.markov.spans import FAR, Block, Span, Tail
from markovdecon.symbolic.slopes import constant_slope

__all__ = ["LatticeIncrements", "in_class", "on_span", "pattern_length", "ranges_on"]

# Beyond this level, the outcomes of a random jump are not listed.
_HIGHEST_LISTED = 512


class LatticeIncrements(Increments):
    """ΔV is formed symbolically, as far as it can be, and bounded in each phase and residue class."""

    budget, margin = 600, 0.0

    def __init__(self, chain: LatticeForm, function: sp.Expr) -> None:
        super().__init__(chain, function)
        self.chain = chain
        self._fixed = {phase: chain.fixed_change(function, phase) for phase in chain.phases}
        varying = (
            x for moves in chain.varying.values() for move in moves for x in (*move.formulas, function)
        )
        self.length = pattern_length([*self._fixed.values(), *varying], chain.level)
        self._is_random = any(move.draws for moves in chain.varying.values() for move in moves)
        self.budget = 40 if self._is_random else self.budget
        self._classes: dict[Span, list[tuple[Phase, int, list[Range]]]] = {}

    @classmethod
    def linear_templates(cls, process: DescribedForm) -> Iterator[sp.Expr]:
        assert isinstance(process, LatticeForm)
        yield abs(process.level)
        if (offset := balancing_offset(process)) != 0:
            yield abs(process.level) + offset

    @classmethod
    def templates(cls, process: DescribedForm) -> Iterator[sp.Expr]:
        linear = list(cls.linear_templates(process))
        yield from linear
        yield from (function**power for power in (2, 3, 4, 8) for function in linear)
        assert isinstance(process, LatticeForm)
        if (offset := second_offset(process, 2)) != 0:
            yield (linear[-1] + offset) ** 2
        if not process.has_bounded_jumps:
            # A level that is multiplied at random can fall in its logarithm and yet rise on average.
            yield from ((1 + abs(process.level)) ** sp.Rational(1, root) for root in (2, 16))
        yield from (base ** abs(process.level) for base in (2, 16))

    @classmethod
    def distances(cls, process: DescribedForm) -> Iterator[sp.Expr]:
        assert isinstance(process, LatticeForm)
        linear = list(cls.linear_templates(process))
        yield from (1 + function for function in linear)
        offsets = (second_offset(process, power) for power in (0, 2))
        yield from (1 + linear[-1] + offset for offset in dict.fromkeys(offsets) if offset != 0)

    @classmethod
    def endless_jump(cls, process: DescribedForm, side: int) -> State | None:
        assert isinstance(process, LatticeForm)
        levels = [level for level in process.critical_levels() if abs(level) < 1000]
        for phase, moves in process.varying.items():
            for move, level in product((move for move in moves if move.draws), levels):
                here = move.rewritten(methodcaller("subs", process.level, level))
                if _has_infinite_mean(here, side) and constant_ball(here.probability) > 0:
                    return State(phase, (), level) if _returns_by_short_jumps(process, side) else None
        return None

    def falls(self, tail: Tail) -> bool:
        """Whether ΔV is proved to be below 0, however slightly, at each state of the tail."""
        return all(any(found.high[0] < 0 for found in ranges) for _, _, ranges in self.classes(tail))

    def classes(self, span: Span) -> list[tuple[Phase, int, list[Range]]]:
        """Each phase and residue, with ranges that each contain ΔV there."""
        if span not in self._classes:
            self._classes[span] = [
                (phase, residue, self._ranges(phase, residue, span))
                for phase in self.chain.phases
                for residue in range(self.length)
            ]
        return self._classes[span]

    def _ranges(self, phase: Phase, residue: int, span: Span) -> list[Range]:
        chain, level, arithmetic = self.chain, self.chain.level, span.arithmetic()
        if not is_defined(chain.in_phase(self.function, phase), level, span.range(), arithmetic):
            return [EVERYTHING]

        def here(formula: sp.Expr) -> sp.Expr:
            return in_class(formula, level, residue, self.length)

        means, parts = JumpMeans(level, span, chain.all_levels), [Bounded(here(self._fixed[phase]))]
        for move in (move.rewritten(here) for move in chain.varying[phase]):
            case = Case(move.probability, level + move.jump, move.draws)
            before, after = (chain.in_phase(self.function, end) for end in (phase, move.next_phase))
            parts.append(means.change(case, here(before), after))
        formula, error = means.total(parts)
        return [arithmetic.add(found, error) for found in ranges_on(formula, level, span)]

    def at(self, phase: Phase, level: int) -> arb:
        """ΔV at one state. V is evaluated only where the chain can go."""
        chain, point = self.chain, (phase, level)

        def value(state: Point) -> arb:
            return chain.value_at(self.function, state)

        most = 256 + 2 * min(abs(level), _HIGHEST_LISTED)
        (targets, unlisted), now = chain.listed_row(point, most), value(point)
        ball = sum((p * (value(to) - now) for to, p in targets.items()), arb(0))
        if not unlisted.is_zero():
            return ball + arb(0, 1) * (chain.unlisted_mean(self.function, point, most) + unlisted * abs(now))
        if ball.is_finite() and not ball.is_exact() and not chain.varying[phase]:
            number = exactly_at(self._fixed[phase], chain.level, level)
            return constant_ball(number) if number is not None and number.is_Rational else ball
        return ball

    def most(self, span: Span, goal: arb) -> arb:
        chain, bound = self.chain, arb.pos_inf()
        if isinstance(span, Block) and span.size == 1:
            is_plain = not (chain.has_unknowns or self._is_random)
            # Listing the outcomes is quick near 0, and settles the matter unless ΔV is just at the goal.
            if is_plain or abs(span.lower) <= _HIGHEST_LISTED:
                with suppress(*([] if is_plain else [AnalysisError])):
                    balls = [self.at(phase, span.lower) for phase in chain.phases]
                    bound = max(ball.upper() if ball.is_finite() else arb.pos_inf() for ball in balls)
                    if is_plain or (bound.is_finite() and (bound <= goal or any(x > goal for x in balls))):
                        return bound
        supremum = span.arithmetic().supremum
        return min(bound, max(min(map(supremum, ranges)) for _, _, ranges in self.classes(span)))

    def _values(self, span: Span) -> list[list[Range]]:
        chain = self.chain
        return [ranges_on(chain.in_phase(self.function, m), chain.level, span) for m in chain.phases]

    def least_value(self, span: Span) -> arb:
        return min(max(map(span.arithmetic().infimum, ranges)) for ranges in self._values(span))

    def sinks(self, tail: Tail) -> bool:
        return any(r.high[0] < 0 < r.high[1] for ranges in self._values(tail) for r in ranges)

    def failing_state(self, tail: Tail, epsilon: arb) -> State | None:
        for phase, residue, ranges in self.classes(tail):
            if any(fails(r, tail, epsilon) for r in ranges):
                first = tail.side * tail.start
                return State(phase, (), first + tail.side * (tail.side * (residue - first) % self.length))
        return None


def _has_infinite_mean(move: Transition, side: int) -> bool:
    """Whether the jump is a multiple of one count, plus a constant, and has mean ∞ that way."""
    slope = constant_slope(move.jump, move.draws[0].symbol) if len(move.draws) == 1 else None
    if slope is None or not slope.is_Integer:
        return False
    with suppress(AnalysisError):
        return bool(side * slope > 0 and move.draws[0].moment(1) == sp.oo)
    return False


def _returns_by_short_jumps(chain: LatticeForm, side: int) -> bool:
    """Whether, far out on one side, no jump goes inward by more than some constant."""
    tail = Tail(side, FAR)
    for move in (move for moves in chain.varying.values() for move in moves):
        if on_span(move.probability, chain.level, tail) != 0:
            jumps = range_of(side * move.jump, supports(move.draws, chain.level, tail), tail.arithmetic())
            if not tail.arithmetic().infimum(jumps).is_finite():
                return False
    return True
