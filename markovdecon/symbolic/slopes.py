"""When a derivative tells a formula's shape.

It does not across a jump or a pole: atan(tan(x)) has the derivative 1, and is bounded.
"""

import sympy as sp

from markovdecon.symbolic.functions import Clause, Shape, requirements, shape_in


def clauses_on(formula: sp.Basic, symbol: sp.Symbol, smooth: bool = False) -> list[Clause]:
    """What must hold for no pole to be met as one symbol moves; with ``smooth``, no root of 0 either."""
    clauses = requirements(formula, frozenset([symbol] if smooth else []))
    return [clause for clause in clauses if not clause or sp.Tuple(*clause).has(symbol)]


def is_analytic_in(formula: sp.Basic, symbol: sp.Symbol) -> bool:
    """For all values that the symbol's assumptions allow, wherever the other symbols give it a value."""
    return shape_in(formula, [symbol]) == Shape.ANALYTIC and not clauses_on(formula, symbol, smooth=True)


def constant_slope(formula: sp.Expr, symbol: sp.Symbol) -> sp.Expr | None:
    """The slope of a formula that is affine in a symbol. It may hold other symbols.

    >>> x, y = sp.symbols("x y", real=True)
    >>> constant_slope(y + sp.exp(y) * x, x), constant_slope(sp.atan(sp.tan(x)), x)
    (exp(y), None)
    """
    if not is_analytic_in(formula, symbol):
        return None
    slope = formula.diff(symbol)
    slope = sp.expand(slope) if slope.has(symbol) else slope
    return None if slope.has(symbol) else slope
