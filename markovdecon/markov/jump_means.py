"""Bounds on the mean of a function after a random jump, for a whole span of starting levels.

Polynomials and exponentials have closed forms. Any other function is replaced by its Taylor polynomial while
the draws stay near their means, with Lagrange's remainder. The chance of any other draw is bounded by
Markov's inequality for a high moment, and what it can then cost by the inequality of Cauchy and Schwarz.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import sympy as sp

from markovdecon.intervals.balls import exact_value
from markovdecon.intervals.ranges import EVERYTHING, Range, Ranges, between, negated
from markovdecon.intervals.resolving import resolved
from markovdecon.markov.description.draws import (
    AtLeast,
    Count,
    Draw,
    NoMomentError,
    exact_mean,
    finite_moment,
    monomials,
)
from markovdecon.markov.on_spans import meet, on_span, range_on, shown_on
from markovdecon.markov.spans import Span
from markovdecon.symbolic.functions import KINKS, SWITCHED, is_smooth
from markovdecon.symbolic.time_limits import remembered

# The central moment that bounds the chance of a draw far from its mean.
_HIGH_ORDER = 12
# How many of a count's first values may be taken one by one.
_MOST_PEELED = 24


class Bounded(NamedTuple):
    """A quantity that differs from a formula in the level by something within a range."""

    formula: sp.Expr
    error: Range = between(0, 0)


class Case(NamedTuple):
    """With the probability ``weight``, the process lands on ``landing``, a formula in the ``draws``."""

    weight: sp.Expr
    landing: sp.Expr
    draws: tuple[Draw, ...]


def supports(draws: Sequence[Draw], level: sp.Symbol, span: Span) -> dict[sp.Symbol, Range]:
    """The ranges of the level and of the draws."""

    def end(formula: sp.Expr) -> Range:
        return (
            EVERYTHING
            if formula.is_infinite or formula.free_symbols - {level}
            else range_on(formula, level, span)
        )

    known = {draw.symbol: Range(end(draw.lower).low, end(draw.upper).high) for draw in draws}
    return {level: span.range(), **known}


def range_of(expression: sp.Expr, known: dict[sp.Symbol, Range], arithmetic: Ranges) -> Range:
    plain = sp.expand_mul(resolved(expression, known, arithmetic))
    return arithmetic.function(plain, tuple(known))(tuple(known.values()))


def landing_range(case: Case, level: sp.Symbol, span: Span, others: dict[sp.Symbol, Range]) -> Range:
    """Where a case can land. A landing that is linear in the draws is at its extremes when they are."""
    arithmetic, symbols = span.arithmetic(), [draw.symbol for draw in case.draws]
    found = range_of(case.landing, others | supports(case.draws, level, span), arithmetic)
    slopes = [case.landing.coeff(symbol) for symbol in symbols]
    rest = case.landing - sum(slope * symbol for slope, symbol in zip(slopes, symbols, strict=True))
    if rest.free_symbols <= {level} and all(slope.is_Integer and slope != 0 for slope in slopes):
        ends = [
            (x.lower, x.upper)[:: 1 if slope > 0 else -1] for x, slope in zip(case.draws, slopes, strict=True)
        ]
        extremes = [
            rest + sum(slope * end[k] for slope, end in zip(slopes, ends, strict=True)) for k in (0, 1)
        ]
        low, high = (
            range_on(x, level, span) if x.free_symbols <= {level} and not x.has(sp.oo, -sp.oo) else EVERYTHING
            for x in extremes
        )
        return meet(found, Range(low.low, high.high), arithmetic)
    return found


class _Size(NamedTuple):
    """A formula that is at least a variable's absolute value, and the variable's range."""

    bound: sp.Expr
    values: Range


def majorant(node: sp.Expr, draws: Sequence[Draw]) -> sp.Expr:
    """A formula that is at least |node|, made of non-negative terms whose means have closed forms."""
    bounds = {x.symbol: x.symbol if x.lower >= 0 else (1 + x.symbol**2) / 2 for x in draws}
    return _majorant(node, {symbol: _Size(bound, EVERYTHING) for symbol, bound in bounds.items()})


def majorant_after(function: sp.Expr, level: sp.Symbol, levels: Range, case: Case) -> sp.Expr:
    """The same for a function on the ``levels``, at the place where a case lands."""
    return _majorant(function, {level: _Size(majorant(case.landing, case.draws), levels)})


def _majorant(node: sp.Expr, sizes: dict[sp.Symbol, _Size]) -> sp.Expr:
    def values(formula: sp.Expr) -> Range:
        known = {x: sizes[x].values if x in sizes else EVERYTHING for x in formula.free_symbols}
        return range_of(formula, known, Ranges())

    if not node.has(*sizes):
        return abs(node)
    if node in sizes:
        return sizes[node].bound
    if node.is_Add or node.is_Mul:
        return node.func(*(_majorant(part, sizes) for part in node.args))
    if (most := Ranges().absolute(values(node)).high[0]).is_finite():
        return exact_value(most)
    if isinstance(node, sp.Piecewise):
        return sp.Add(*(_majorant(value, sizes) for value, _ in node.args))
    if node.func in (*KINKS, sp.floor, sp.ceiling):
        return int(isinstance(node, sp.floor | sp.ceiling)) + sp.Add(
            *(_majorant(x, sizes) for x in node.args)
        )
    base, exponent = node.as_base_exp()
    if exponent.is_Rational and exponent > 0 and exponent != 1:
        return (int(not exponent.is_Integer) + _majorant(base, sizes)) ** sp.ceiling(exponent)
    if base.is_number and base.is_positive:
        return sp.Max(base, 1 / base) ** _majorant(exponent, sizes)
    if isinstance(node, sp.log) and values(node.args[0]).low[0] >= 1:
        return _majorant(node.args[0], sizes)
    raise NoMomentError(f"no bound is known on the growth of {node}")


@remembered(64)
def _high_central_moment(draw: Draw) -> sp.Expr:
    whole = draw.count if isinstance(draw, AtLeast) else draw
    finite_moment(whole, _HIGH_ORDER)
    return sp.expand(exact_mean((whole.symbol - finite_moment(whole, 1)) ** _HIGH_ORDER, [whole]))


def _has_moment(draws: Sequence[Draw], order: int) -> bool:
    try:
        return all(finite_moment(draw, order) is not None for draw in draws)
    except NoMomentError:
        return False


def _peeled(case: Case, draw: Draw, values: int) -> Iterator[Case]:
    """A case for each of a count's first values, and one for all the others."""
    count = draw.count if isinstance(draw, AtLeast) else draw
    assert isinstance(count, Count)
    others = tuple(other for other in case.draws if other != draw)
    for value in (draw.lower + k for k in range(values)):
        yield Case(case.weight * count.mass(value), case.landing.subs(draw.symbol, value), others)
    yield case._replace(draws=(*others, AtLeast(draw.symbol, (), count, draw.lower + values)))


def cases_on(case: Case, level: sp.Symbol, span: Span, depth: int = _MOST_PEELED) -> Iterator[Case]:
    """The case, split until no condition is left that holds only counts, such as that none arrives."""
    landing = resolved(case.landing, supports(case.draws, level, span), span.arithmetic())
    tested = {
        symbol for node in landing.atoms(*SWITCHED) if not node.has(level) for symbol in node.free_symbols
    }
    counts = [draw for draw in case.draws if draw.symbol in tested and isinstance(draw, Count | AtLeast)]
    if not counts or depth <= 0:
        yield case._replace(landing=landing)
        return
    for part in _peeled(case._replace(landing=landing), min(counts, key=lambda draw: draw.lower), 1):
        yield from cases_on(part, level, span, depth - len(counts) ** 2)


class JumpMeans:
    """Bounds on V(after) - V(before) for starts on one span. Every landing is among the ``levels``."""

    def __init__(self, level: sp.Symbol, span: Span, levels: Range) -> None:
        self._level, self._span, self._levels, self._arithmetic = level, span, levels, span.arithmetic()

    def total(self, parts: Sequence[Bounded]) -> Bounded:
        errors = reduce(self._arithmetic.add, (part.error for part in parts), between(0, 0))
        return Bounded(sp.Add(*(part.formula for part in parts)), errors)

    def change(self, case: Case, before: sp.Expr, after: sp.Expr) -> Bounded:
        """The case's share of ΔV."""
        weight = on_span(case.weight, self._level, self._span)
        if weight == 0:
            return Bounded(sp.S.Zero)
        parts, after = [], resolved(after, {self._level: self._levels}, Ranges())
        for part in cases_on(case._replace(weight=weight), self._level, self._span):
            parts += self._shares(part, on_span(before, self._level, self._span), after)
        return self.total(parts)

    def _shares(self, case: Case, before: sp.Expr, after: sp.Expr) -> list[Bounded]:
        known = supports(case.draws, self._level, self._span)
        with suppress(NoMomentError):
            return [
                self._weighted(case, Bounded(exact_mean(self._at(after, case, known), case.draws)), before)
            ]
        heavy = [draw for draw in case.draws if isinstance(draw, Count) and not _has_moment([draw], 2)]
        if len(heavy) == 1:
            parts = _peeled(case, heavy[0], _MOST_PEELED)
            return [share for part in parts for share in self._shares(part, before, after)]
        for bound in (self._near_means, self._on_supports, self._crude):
            with suppress(NoMomentError):
                return [self._weighted(case, bound(case, after), before)]
        return [Bounded(sp.S.Zero, EVERYTHING)]

    def _weighted(self, case: Case, mean: Bounded, before: sp.Expr) -> Bounded:
        formula = case.weight * (mean.formula - before * exact_mean(sp.S.One, case.draws))
        return Bounded(formula, self._arithmetic.multiply(self._range(case.weight), mean.error))

    def _range(self, formula: sp.Expr) -> Range:
        return range_on(formula, self._level, self._span)

    def _at(self, function: sp.Expr, case: Case, known: dict[sp.Symbol, Range]) -> sp.Expr:
        return resolved(function.subs(self._level, case.landing), known, self._arithmetic)

    def _mean_landing(self, case: Case) -> sp.Expr:
        means = {draw.symbol: _mean(draw) for draw in case.draws}
        return on_span(case.landing.subs(means), self._level, self._span)

    def _near_means(self, case: Case, function: sp.Expr) -> Bounded:
        arithmetic, known = self._arithmetic, supports(case.draws, self._level, self._span)
        moments = [self._range(_high_central_moment(draw)) for draw in case.draws]
        distance = arithmetic.absolute(self._range(self._mean_landing(case) / (8 * len(case.draws))))
        if not distance.low[0] > 0:
            raise NoMomentError("the jump may land near 0")
        radius = Range(distance.low, distance.low)
        for draw in case.draws:
            near = arithmetic.add(self._range(_mean(draw)), arithmetic.hull(radius, negated(radius)))
            known[draw.symbol] = meet(near, known[draw.symbol], arithmetic)
        polynomial, remainder = self._taylor(case, function, known, 4)
        far_chance = arithmetic.multiply(reduce(arithmetic.add, moments), self._power(radius, -_HIGH_ORDER))
        gap = majorant_after(function, self._level, self._levels, case) + majorant(polynomial, case.draws)
        cost = arithmetic.multiply(self._power(far_chance, sp.S.Half), self._norm(gap, case.draws))
        error = arithmetic.add(remainder, arithmetic.hull(cost, negated(cost)))
        return Bounded(exact_mean(polynomial, case.draws), error)

    def _on_supports(self, case: Case, function: sp.Expr) -> Bounded:
        order = next((order for order in (4, 2) if _has_moment(case.draws, order)), 1)
        polynomial, remainder = self._taylor(
            case, function, supports(case.draws, self._level, self._span), order
        )
        return Bounded(exact_mean(polynomial, case.draws), remainder)

    def _crude(self, case: Case, function: sp.Expr) -> Bounded:
        most = self._range(exact_mean(majorant_after(function, self._level, self._levels, case), case.draws))
        return Bounded(sp.S.Zero, self._arithmetic.hull(most, negated(most)))

    def _taylor(
        self, case: Case, function: sp.Expr, known: dict[sp.Symbol, Range], order: int
    ) -> tuple[sp.Expr, Range]:
        """A formula in the draws, and the range of its mean error while they are within what is known."""
        arithmetic, level = self._arithmetic, self._level
        if monomials(plain := self._at(function, case, known), case.draws) is not None:
            return plain, between(0, 0)
        landing = resolved(case.landing, known, arithmetic)
        centre = level if order == 1 else self._centre(case)
        landed = meet(range_of(landing, known, arithmetic), self._levels, arithmetic)
        passed = arithmetic.hull(self._range(centre), landed)
        smooth = resolved(function, {level: passed}, arithmetic)
        if not is_smooth(smooth, [level], shown_on(level, passed, arithmetic)):
            raise NoMomentError(f"{function} is not known to be smooth wherever the jump passes")
        *coefficients, last = (smooth.diff(level, k) / math.factorial(k) for k in range(order + 1))
        step = sp.expand_mul(landing - centre)
        polynomial = sp.Add(*(c.subs(level, centre) * step**k for k, c in enumerate(coefficients)))
        size = range_of(step, known, arithmetic)
        # The remainder's mean is within the slope's range times this mean, if the power keeps its sign.
        if order > 1 or (size.low[0] >= 0 and _has_moment(case.draws, 1)):
            size = self._range(exact_mean(step**order, case.draws))
        slope = arithmetic.function(last, (level,))((passed,))
        return polynomial, arithmetic.hull(arithmetic.multiply(slope, size), between(0, 0))

    def _centre(self, case: Case) -> sp.Expr:
        """The start, so that V cancels there, unless the jump is on average a good part of the level."""
        mean, arithmetic = self._mean_landing(case), self._arithmetic
        is_short = arithmetic.supremum(arithmetic.absolute(self._range(mean / self._level - 1))) <= 0.25
        return self._level if is_short else mean

    def _power(self, x: Range, exponent: sp.Expr | int) -> Range:
        return self._arithmetic.function(self._level**exponent, (self._level,))((x,))

    def _norm(self, bound: sp.Expr, draws: Sequence[Draw]) -> Range:
        """A range above the root mean square of a majorant, by Minkowski's inequality."""
        if (terms := monomials(bound, draws)) is None:
            raise NoMomentError(f"the mean of {bound} has no closed form")
        total = between(0, 0)
        for coefficient, factors in terms:
            square = sp.Mul(
                *(finite_moment(x, 2 * r, z**2) for x, (r, z) in zip(draws, factors, strict=True))
            )
            size = self._arithmetic.function(coefficient, (self._level,))((self._span.range(),))
            root = self._power(self._range(square), sp.S.Half)
            total = self._arithmetic.add(total, self._arithmetic.multiply(size, root))
        return total


def _mean(draw: Draw) -> sp.Expr:
    return finite_moment(draw.count if isinstance(draw, AtLeast) else draw, 1)
