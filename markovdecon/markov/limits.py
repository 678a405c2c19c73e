"""Limits of formulas far out, from their ranges and the continuity of their parts.

Bounds c·nᵏ alone do not show them: they put a logarithm above a constant, and atan(n) only near π/2.
"""

from contextlib import suppress

import sympy as sp

from markovdecon.errors import AnalysisError
from markovdecon.intervals.ranges import EVERYTHING, Range, Ranges
from markovdecon.intervals.resolving import resolved
from markovdecon.markov.on_spans import on_span, ranges_on
from markovdecon.markov.spans import Tail
from markovdecon.symbolic.functions import Shape, by_assumptions, facts_of, own_requirements

# Functions that tend to ∞ with their argument, and those that have a finite limit each way.
_UNBOUNDED = (sp.log, sp.exp, sp.sinh, sp.asinh, sp.cosh, sp.Abs, sp.floor, sp.ceiling)
_SATURATING = (sp.erf, sp.erfc, sp.tanh, sp.atan)


def tends_to_infinity(formula: sp.Expr, known: dict[sp.Symbol, Range], arithmetic: Ranges) -> bool:
    """Whether it is proved to tend to +∞ with the n of the ranges, uniformly in all the symbols.

    >>> d, tail = sp.Symbol("d", integer=True), Tail(1, 100)
    >>> [tends_to_infinity(x, {d: tail.range()}, tail.arithmetic()) for x in (sp.log(sp.log(d)), sp.atan(d))]
    [True, False]
    """

    def values(node: sp.Expr) -> Range:
        with suppress(AnalysisError):
            return arithmetic.function(node, tuple(known))(tuple(known.values()))
        return EVERYTHING

    def grows(node: sp.Expr) -> bool:
        size, power = values(node).low
        if size > 0 and power > 0:
            return True
        if isinstance(node, sp.Piecewise):
            return all(grows(value) for value, _ in node.args)
        if isinstance(node, sp.Min | sp.Max):
            return (all if isinstance(node, sp.Min) else any)(map(grows, node.args))
        if node.is_Add or node.is_Mul:
            floors = [arithmetic.infimum(values(part)) for part in node.args if not grows(part)]
            return len(floors) < len(node.args) and all(
                x > 0 if node.is_Mul else x.is_finite() for x in floors
            )
        if node.is_Pow:
            base, exponent = (arithmetic.infimum(values(part)) for part in node.args)
            return (exponent > 0 and grows(node.base)) or (base > 1 and grows(node.exp))
        return isinstance(node, _UNBOUNDED) and grows(node.args[0])

    return grows(resolved(formula, known, arithmetic))


def vanishes(found: Range) -> bool:
    """Whether both ends of a range tend to 0."""
    return all(size.is_zero() or (size.is_finite() and power < 0) for size, power in found)


def tends_to(formula: sp.Expr, value: sp.Expr, symbol: sp.Symbol, tail: Tail) -> bool:
    """Whether a formula in one symbol is proved to have a given finite limit along a tail.

    >>> x = sp.Symbol("x", real=True)
    >>> [tends_to(f(x), sp.pi / 2, x, Tail(1, 10)) for f in (sp.atan, sp.tanh)]
    [True, False]
    """

    def is_negligible(node: sp.Expr) -> bool:
        return any(map(vanishes, ranges_on(node, symbol, tail)))

    def limit(node: sp.Expr) -> sp.Expr | None:
        if not node.has(symbol):
            return node
        if is_negligible(node):
            return sp.S.Zero
        for side in (1, -1) if isinstance(node, _SATURATING) else ():
            if tends_to_infinity(side * node.args[0], {symbol: tail.range()}, tail.arithmetic()):
                return node.func(side * sp.oo)
        facts = facts_of(node)
        if facts is None or facts.shape > Shape.KINKED or None in (parts := list(map(limit, node.args))):
            return None
        clauses = own_requirements(node.func(*parts, evaluate=False), in_interior=True)
        return node.func(*parts) if all(any(map(by_assumptions, clause)) for clause in clauses) else None

    if is_negligible(formula - value):
        return True
    found = limit(on_span(formula, symbol, tail))
    return found is not None and sp.expand(found - value) == 0
