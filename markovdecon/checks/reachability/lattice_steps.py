"""Which steps of a chain on the integers have positive probability, decided exactly."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import sympy as sp

from markovdecon.checks.reachability.skeleton import Edge, Leap, LevelSteps, Place, Ways
from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import float_above, float_below
from markovdecon.intervals.ranges import EVERYTHING, Range
from markovdecon.intervals.signs import is_positive
from markovdecon.markov.description.draws import Count
from markovdecon.markov.description.process import Transition
from markovdecon.markov.description.space import State
from markovdecon.markov.jump_means import Case, cases_on, landing_range, supports
from markovdecon.markov.lattice.form import LatticeForm, Point
from markovdecon.markov.lattice.outcomes import jumps_of
from markovdecon.markov.on_spans import in_class, on_span, pattern_length, range_on, ranges_on
from markovdecon.markov.spans import Block, Span, Tail


class LatticeSteps(LevelSteps):
    """The nodes are the phases."""

    def __init__(self, chain: LatticeForm) -> None:
        self.process = self._chain = chain
        self.nodes, self._index = len(chain.phases), {phase: k for k, phase in enumerate(chain.phases)}
        self.most_levels = 20_000 if chain.has_bounded_jumps else 300
        moves = [move for moves in chain.varying.values() for move in moves]
        slopes = [
            x for move in moves for draw in move.draws if (x := move.jump.coeff(draw.symbol)).is_Integer
        ]
        spacing = math.lcm(*(int(slope) for slope in slopes if 0 < abs(slope) <= 6))
        self.length = math.lcm(pattern_length(chain.formulas, chain.level), spacing)

    def state(self, place: Place) -> State:
        node, level = place
        return State(self._chain.phases[node], (), level)

    def _at(self, level: int) -> frozenset[Edge]:
        rows = ((k, self._chain.whole_row((phase, level))) for phase, k in self._index.items())
        return frozenset((k, self._index[phase], to - level) for k, row in rows for phase, to in row)

    def _plain(self, formula: sp.Expr, span: Span, residue: int) -> sp.Expr:
        level = self._chain.level
        if isinstance(span, Block):
            return formula.subs(level, span.lower)
        return on_span(in_class(formula, level, residue, self.length), level, span)

    def _rates(self, span: Span, residue: int) -> Iterator[tuple[Edge, sp.Expr]]:
        for before, source in self._index.items():
            for (after, jump), rate in self._chain.fixed_steps(before).items():
                yield (source, self._index[after], jump), self._plain(rate, span, residue)

    def _moves(self, span: Span, residue: int) -> Iterator[tuple[int, int, Transition]]:
        for before, source in self._index.items():
            for move in self._chain.varying[before]:
                if self._plain(move.probability, span, residue) != 0:
                    plain = move.rewritten(lambda formula: self._plain(formula, span, residue))
                    yield source, self._index[move.next_phase], plain

    def _is_positive(
        self, formula: sp.Expr, span: Span, others: dict[sp.Symbol, Range] | None = None
    ) -> bool:
        level = self._chain.level
        waves = {
            wave: sp.Dummy(real=True)
            for wave in formula.atoms(sp.sin, sp.cos)
            if _misses_its_peaks(wave, level, span)
        }
        known = {level: span.range(), **dict.fromkeys(waves.values(), EVERYTHING), **(others or {})}
        if is_positive(
            formula.xreplace({wave: sp.tanh(x) for wave, x in waves.items()}), known, span.arithmetic()
        ):
            return True
        with suppress(AnalysisError):
            if not others and any(found.low[0] > 0 for found in ranges_on(formula, level, span)):
                return True
        return isinstance(span, Tail) and not others and _falls_strictly(formula, level, span)

    def _takes(self, draw: Count, value: sp.Expr, span: Span) -> bool:
        """Whether a count takes a whole value with positive probability."""
        gaps = [value - draw.lower + 1, *([draw.upper - value + 1] if draw.upper != sp.oo else [])]
        signed = [formula.subs(draw.symbol, value) for formula in draw.signed[draw.whole :]]
        return all(self._is_positive(formula, span) for formula in (*gaps, *signed))

    def _sure_jumps(self, move: Transition, span: Span) -> set[sp.Expr]:
        """Some of the jumps that a move can make: with counts near their ends, or chosen for a short jump."""
        if not self._is_positive(move.probability, span):
            return set()
        symbols, count = [draw.symbol for draw in move.draws], 4 if len(move.draws) < 3 else 2
        usual = [[*(x.lower + k for k in range(count)), *[x.upper] * (x.upper != sp.oo)] for x in move.draws]
        choices = set(product(*usual))
        short = range(-2, 3) if isinstance(span, Tail) else range(-64, 65)
        for k, symbol in enumerate(symbols):
            slope = move.jump.coeff(symbol)
            if abs(slope) == 1 and not (rest := move.jump - slope * symbol).has(symbol):
                for values in product(*(options[:1] for options in usual)):
                    others = rest.subs(zip(symbols, values, strict=True))
                    choices |= {(*values[:k], slope * (j - others), *values[k + 1 :]) for j in short}
        taken = [
            {x for x in set(column) if self._takes(draw, x, span)}
            for draw, column in zip(move.draws, zip(*choices, strict=True), strict=True)
        ]
        return {
            on_span(move.jump.subs(zip(symbols, values, strict=True)), self._chain.level, span)
            for values in choices
            if all(value in allowed for value, allowed in zip(values, taken, strict=True))
        }

    def sure(self, span: Span, residue: int) -> frozenset[Edge]:
        if isinstance(span, Block) and not self._chain.has_unknowns:
            return self._at(span.lower)
        fixed = (edge for edge, rate in self._rates(span, residue) if self._is_positive(rate, span))
        moves = self._moves(span, residue)
        short = ((a, b, int(j)) for a, b, move in moves for j in self._sure_jumps(move, span) if j.is_Integer)
        return frozenset((*fixed, *short))

    def ways(self, span: Span, residue: int, side: int) -> Ways:
        level, inward, outward, endless = self._chain.level, set(), set(), set()
        for node, _, move in self._moves(span, residue):
            for jump in self._sure_jumps(move, span) if isinstance(span, Tail) else ():
                if all(self._is_positive(side * level + sign * (level + jump), span) for sign in (1, -1)):
                    inward.add(node)
                if self._is_positive(side * jump, span):
                    outward.add(node)
            if self._is_endless(move, span, side):
                endless.add(node)
        return Ways(frozenset(inward), frozenset(outward), frozenset(endless))

    def _is_endless(self, move: Transition, span: Span, side: int) -> bool:
        """Whether one count, which takes all large values, carries the jump ever further to one side."""
        level, far = self._chain.level, Tail(1, 2**64)
        for draw in (draw for draw in move.draws if draw.upper == sp.oo):
            others = [other for other in move.draws if other != draw]
            jump = move.jump.subs([(other.symbol, other.lower) for other in others])
            known = {draw.symbol: supports([draw], level, span)[draw.symbol]}
            size, power = (0, 0) if jump.has(level) else range_on(side * jump, draw.symbol, far).low
            if (size > 0 and power > 0) or _is_rising_line(side * jump, draw.symbol):
                signed = all(
                    self._is_positive(x, span, known if x.has(draw.symbol) else None) for x in draw.signed
                )
                if signed and all(self._takes(other, other.lower, span) for other in others):
                    return self._is_positive(move.probability, span)
        return False

    def possible(self, span: Span, residue: int) -> frozenset[Edge]:
        chain = self._chain
        if isinstance(span, Block) and chain.has_bounded_jumps and not chain.has_unknowns:
            return self._at(span.lower)
        return frozenset(
            edge
            for edge, rate in self._rates(span, residue)
            if rate != 0 and (not rate.is_rational_function() or sp.cancel(rate) != 0)
        )

    def may_step(self, source: Point, target: Point) -> bool:
        """False if one step surely cannot lead from a state to another."""
        (a, level), (b, to) = ((self._index[phase], x) for phase, x in (source, target))
        here = Block(level, level)
        leaps = (leap for leap in self.leaps(here, level, 1) if (leap.source, leap.target) == (a, b))
        is_fixed = (a, b, to - level) in self.possible(here, level % self.length)
        return is_fixed or any(
            x.lowest <= to <= x.highest and (to - x.residue) % x.modulus == 0 for x in leaps
        )

    def leaps(self, span: Span, level: int, modulus: int) -> list[Leap]:
        chain, found = self._chain, []
        for a, b, move in self._moves(span, level % self.length):
            if isinstance(span, Block) and not chain.has_unknowns:
                jumps = jumps_of(move, chain.level, level, 16)
                if jumps.is_whole:
                    found += [Leap(a, b, level + jump, level + jump) for jump in jumps.masses]
                    continue
            start = level if isinstance(span, Block) else chain.level
            for case in cases_on(Case(sp.S.One, start + move.jump, move.draws), chain.level, span):
                arithmetic = span.arithmetic()
                reached = landing_range(case, chain.level, span, {})
                ends = float_below(arithmetic.infimum(reached)), float_above(arithmetic.supremum(reached))
                found.append(Leap(a, b, *ends, *_congruence(case, chain.level, level, modulus)))
        return found


def _misses_its_peaks(wave: sp.Expr, level: sp.Symbol, span: Span) -> bool:
    """As π is irrational, the sine or cosine of a fraction other than 0 lies strictly between -1 and 1."""
    angle = wave.args[0].as_poly(level)
    is_fraction = angle is not None and all(c.is_Rational for c in angle.coeffs())
    return is_fraction and 0 not in span.arithmetic().signs(range_on(wave.args[0], level, span))


def _is_rising_line(formula: sp.Expr, symbol: sp.Symbol) -> bool:
    slope = formula.coeff(symbol)
    return bool(slope.is_Integer and slope > 0 and not (formula - slope * symbol).has(symbol))


def _congruence(case: Case, symbol: sp.Symbol, level: int, modulus: int) -> tuple[int, int]:
    """A residue and a modulus that all the landings share, where the level is known modulo another."""
    symbols = [draw.symbol for draw in case.draws]
    line = case.landing.as_poly(symbol, *symbols)
    if line is None or line.total_degree() > 1 or not line.domain.is_ZZ:
        return 0, 1
    slope, *others = (int(line.coeff_monomial(x)) for x in (symbol, *symbols))
    return int(line.coeff_monomial(1)) + slope * level, math.gcd(slope * modulus, *others) or modulus


def _falls_strictly(rate: sp.Expr, level: sp.Symbol, tail: Tail) -> bool:
    """A probability that keeps falling is never 0. This shows it where terms cancel, as in π/2 - atan(d)."""
    if not rate.has(sp.atan) or not all(isinstance(call, sp.atan) for call in rate.atoms(sp.Function)):
        return False
    n = sp.Dummy(nonnegative=True)
    outward = rate.subs(level, tail.side * (tail.start + n))
    # Without poles it is smooth, so the sign of its slope holds between the levels too.
    bases = [power.base for power in outward.atoms(sp.Pow) if not (power.exp.is_Integer and power.exp > 0)]
    return all(sp.expand(base).is_positive for base in bases) and bool(sp.factor(outward.diff(n)).is_negative)
