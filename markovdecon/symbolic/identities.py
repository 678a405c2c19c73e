"""Proofs that an expression is 0 for all values of its symbols. A failure proves nothing."""

from collections.abc import Callable
from contextlib import suppress

import sympy as sp
from sympy.functions.elementary.hyperbolic import HyperbolicFunction

from markovdecon.errors import AnalysisError
from markovdecon.symbolic.conditions import innermost_relation, known_sign, with_conditions
from markovdecon.symbolic.direct import Point, constant
from markovdecon.symbolic.exponentials import factored
from markovdecon.symbolic.functions import STEPS, declared_signs
from markovdecon.symbolic.time_limits import sympy_may_fail
from markovdecon.symbolic.unknowns import sample_values

# Seven conditions with three signs each come to about this many.
_MOST_CASES = 2000


def _by_exponentials(expression: sp.Expr) -> sp.Expr:
    spelled = expression.rewrite(HyperbolicFunction, sp.exp).replace(sp.erfc, lambda x: 1 - sp.erf(x))
    return sp.expand(sp.numer(sp.together(sp.expand(spelled))))


def _by_simplify(expression: sp.Expr) -> sp.Expr:
    """sympy's ``simplify`` tries many rules, not all of them sound, so one point can overrule it."""
    with suppress(AnalysisError):
        for values in sample_values(expression.free_symbols):
            if Point({symbol: constant(value) for symbol, value in values.items()}).sign(expression):
                return expression
    return sp.simplify(expression)


_SIMPLIFIERS: tuple[Callable[[sp.Expr], sp.Expr], ...] = (sp.expand_mul, _by_exponentials, _by_simplify)


@sympy_may_fail()
def is_zero(expression: sp.Expr) -> bool:
    """Whether the expression is shown to vanish wherever it is defined. It may take long.

    >>> u, v = sp.symbols("u v", positive=True)
    >>> is_zero(u * sp.Min(1, v / u) - v * sp.Min(1, u / v))
    True
    """
    # Min, Max and Abs are continuous, so what holds on both sides of a tie holds at the tie.
    signs = (1, -1, 0) if expression.has(sp.Piecewise, *STEPS) else (1, -1)
    pending: list[tuple[sp.Expr, dict[sp.Expr, int]]] = [(with_conditions(expression), {})]
    for _ in range(_MOST_CASES):
        if not pending:
            return True
        case, assumed = pending.pop()
        if (relation := innermost_relation((case,))) is None:
            ties = [quantity for quantity, sign in assumed.items() if not sign]
            if not any(simplify(_at_ties(case, ties)) == 0 for simplify in _SIMPLIFIERS):
                return False
            continue
        quantity, factor = _sign_carrier(relation.lhs - relation.rhs)
        known = assumed.get(quantity, known_sign(quantity))
        for sign in signs if known is None else (known,):
            decided = case.xreplace({relation: relation.func(factor * sign, 0)})
            pending.append((decided, assumed | {quantity: sign}))
    return False


def _sign_carrier(difference: sp.Expr) -> tuple[sp.Expr, int]:
    """A quantity, and ±1, whose product has the sign of the difference. Opposite differences share it."""
    factors = sp.Mul.make_args(factored(sp.together(sp.expand(difference))))
    signs = [declared_signs(factor) for factor in factors]
    flips = signs.count({-1})
    quantity = sp.Mul(*(x for x, found in zip(factors, signs, strict=True) if found not in ({-1}, {1})))
    if quantity.could_extract_minus_sign():
        quantity, flips = -quantity, flips + 1
    return quantity, (-1) ** flips


def _at_ties(expression: sp.Expr, ties: list[sp.Expr]) -> sp.Expr:
    """The expression where some quantities are 0. Each that is linear in a symbol removes that symbol."""
    while ties:
        tie, *ties = ties
        for symbol in sorted(tie.free_symbols, key=str):
            if (slope := tie.diff(symbol)).is_Rational and slope != 0:
                root = {symbol: sp.expand(symbol - tie / slope)}
                if not root[symbol].has(symbol):
                    expression, ties = expression.subs(root), [other.subs(root) for other in ties]
                    break
    return expression
