"""Formulas in the level, simplified and bounded on a span of levels."""

import math
from contextlib import suppress
from functools import lru_cache, reduce

import sympy as sp
from sympy.core.relational import Relational

from markovdecon.errors import AnalysisError
from markovdecon.intervals.asymptotics import expanded_range
from markovdecon.intervals.balls import proved_sign
from markovdecon.intervals.ranges import Range, Ranges, between
from markovdecon.intervals.resolving import resolved
from markovdecon.markov.spans import Span, Tail
from markovdecon.symbolic import functions
from markovdecon.symbolic.functions import KINKS, Holds, accepted_signs, declared_signs
from markovdecon.symbolic.substitution import substituted

_KINKS = (Relational, *KINKS)
_POSITIVE = frozenset({1})
# Each residue class is bounded apart. This many serve for all periods up to 6 at once.
_LONGEST_PATTERN = 60


def _periodic_parts(expression: sp.Basic, level: sp.Symbol) -> dict[sp.Expr, int]:
    """The subexpressions Mod(a·d + b, m) and (-1)^(a·d + b), with their periods."""

    def is_whole_linear(argument: sp.Expr) -> bool:
        polynomial = argument.as_poly(level)
        return polynomial is not None and polynomial.degree() == 1 and polynomial.domain.is_ZZ

    remainders = [node for node in expression.atoms(sp.Mod) if node.args[1].is_Integer]
    parts = {node: abs(int(node.args[1])) for node in remainders if is_whole_linear(node.args[0])}
    return parts | {
        node: 2 for node in expression.atoms(sp.Pow) if node.base == -1 and is_whole_linear(node.exp)
    }


def pattern_length(expressions: list[sp.Basic], level: sp.Symbol) -> int:
    """The number of residue classes of the level that the expressions tell apart."""
    length = math.lcm(*(period for e in expressions for period in _periodic_parts(e, level).values()))
    return length if length <= _LONGEST_PATTERN else 1


def in_class(expression: sp.Basic, level: sp.Symbol, residue: int, length: int) -> sp.Basic:
    """The expression on the levels that are ``residue`` modulo ``length``."""
    parts = [node for node, period in _periodic_parts(expression, level).items() if length % period == 0]
    return expression.xreplace({node: node.subs(level, residue) for node in parts})


def on_span(expression: sp.Basic, level: sp.Symbol, span: Span) -> sp.Basic:
    """The expression without the conditions that are constant on the span."""
    plain = resolved(expression, {level: span.range()}, span.arithmetic())
    if not isinstance(span, Tail) or not plain.has(*_KINKS):
        return plain
    return plain.replace(lambda node: isinstance(node, _KINKS), lambda node: _by_expansion(node, level, span))


def _by_expansion(node: sp.Basic, level: sp.Symbol, tail: Tail) -> sp.Basic:
    """A comparison of formulas that are alike far out, as in Min(1, √d / √(d + 1)), decided if it can be."""
    gap = node.args[0] - (0 if isinstance(node, sp.Abs) else node.args[1])
    if len(node.args) > 2 or gap.free_symbols != {level} or gap.is_polynomial() or gap.has(*_KINKS, sp.Mod):
        return node
    signs = tail.arithmetic().signs(expanded_range(gap, level, tail.side, tail.arithmetic()))
    if isinstance(node, Relational):
        truths = {node.func(sign, 0) for sign in signs}
        is_settled = len(truths) == 1 and is_defined(node, level, tail.range(), tail.arithmetic())
        return truths.pop() if is_settled else node
    if {-1, 1} <= signs:
        return node
    if isinstance(node, sp.Abs):
        return -gap if -1 in signs else gap
    return node.args[(-1 in signs) == isinstance(node, sp.Max)]


def on_side(expression: sp.Expr, level: sp.Symbol, first: int, side: int) -> sp.Expr:
    """The expression on the levels from ``first`` outward."""
    return resolved(expression, {level: between(*(first, side * math.inf)[::side])}, Ranges())


def exactly_at(expression: sp.Expr, level: sp.Symbol, number: int) -> sp.Expr | None:
    """The exact value on one level, or NaN if it has none. None if it is too long, or a case is undecided."""
    value = substituted(expression, {level: sp.Integer(number)}, proved_sign)
    return None if value.has(level) else value


@lru_cache(maxsize=1024)
def _forms(expression: sp.Expr) -> tuple[sp.Expr, ...]:
    """Equal expressions. Which of them interval arithmetic bounds well depends on what cancels."""
    if expression.has(sp.Piecewise):
        return (expression,)
    tidy = expression.replace(lambda node: node.is_Add and node.is_polynomial(), sp.expand)
    expanded = sp.expand(tidy, func=False, log=False, power_exp=not expression.has(sp.exp))
    forms = [tidy, expanded, sp.factor_terms(expanded)]
    if expression.has(sp.exp):
        forms.append(sp.factor_terms(sp.expand(tidy, func=False, log=False)))
    if expression.is_rational_function():
        forms.append(sp.cancel(expression))
    return tuple(dict.fromkeys(forms))


def ranges_on(expression: sp.Expr, level: sp.Symbol, span: Span) -> list[Range]:
    """Ranges that each contain the expression on the span, wherever it is defined."""
    plain, arithmetic = on_span(expression, level, span), span.arithmetic()
    ranges = [arithmetic.function(form, (level,))((span.range(),)) for form in _forms(plain)]
    if isinstance(span, Tail) and not any(map(_is_sharp, ranges)):
        ranges.append(expanded_range(plain, level, span.side, arithmetic))
    return ranges


def _is_sharp(found: Range) -> bool:
    """Whether a range tells the sign and the order of growth."""
    (low, lowest_power), (high, highest_power) = found
    is_finite = low.is_finite() and high.is_finite()
    return is_finite and lowest_power == highest_power and bool(low * high > 0 or low == high)


def range_on(expression: sp.Expr, level: sp.Symbol, span: Span) -> Range:
    """One range, with the ends that are best far out."""
    return reduce(lambda x, y: meet(x, y, span.arithmetic()), ranges_on(expression, level, span))


def meet(x: Range, y: Range, arithmetic: Ranges) -> Range:
    """A range for a value that lies in both."""
    return Range(arithmetic.maximum(x, y).low, arithmetic.minimum(x, y).high)


def shown_on(symbol: sp.Symbol, values: Range, arithmetic: Ranges) -> Holds:
    """The test of a condition on a range, for ``is_smooth`` and its kin in ``symbolic.functions``."""

    def keeps_sign(node: sp.Expr, allowed: frozenset[int]) -> bool:
        if 1 in allowed and (
            declared_signs(node) == _POSITIVE or (node.is_Pow and keeps_sign(node.base, _POSITIVE))
        ):
            return True
        if 1 in allowed and node.is_Mul and all(keeps_sign(factor, allowed) for factor in node.args):
            return True
        forms = (arithmetic.function(form, (symbol,))((values,)) for form in _forms(node))
        return any(arithmetic.signs(found) <= allowed for found in forms)

    def holds(condition: sp.Basic) -> bool:
        if not condition.free_symbols <= {symbol}:
            return False
        with suppress(AnalysisError):
            if not isinstance(condition, Relational):
                return arithmetic.function(condition, (symbol,))((values,)) is True
            quantity = resolved(condition.lhs - condition.rhs, {symbol: values}, arithmetic)
            return keeps_sign(quantity, accepted_signs(condition.func))
        return False

    return holds


def is_defined(expression: sp.Expr, symbol: sp.Symbol, values: Range, arithmetic: Ranges) -> bool:
    """Whether the expression is shown to have a value all over a range.

    A range bounds a formula only where that has a value: atan(1/x) is bounded, and yet it jumps at 0.
    """
    return functions.is_defined(expression, shown_on(symbol, values, arithmetic))


def is_defined_on_levels(expression: sp.Expr, level: sp.Symbol, values: Range, arithmetic: Ranges) -> bool:
    """As ``is_defined``, at whole numbers alone. A user need not declare the level whole for (-1)**d."""
    whole = level if level.is_integer else sp.Symbol(level.name, integer=True)
    return is_defined(expression.xreplace({level: whole}), whole, values, arithmetic)
