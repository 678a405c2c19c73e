"""The conditions inside an expression, and the signs that sympy can vouch for."""

from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

import sympy as sp
from sympy.core.relational import Relational

from markovdecon.errors import AnalysisError
from markovdecon.symbolic.direct import Point
from markovdecon.symbolic.exponentials import factored
from markovdecon.symbolic.functions import KINKS, STEPS, step_values, switches, without_inverse_angles
from markovdecon.symbolic.inexact import Inexact
from markovdecon.symbolic.time_limits import sympy_may_fail
from markovdecon.symbolic.unknowns import Unknown

# Symbols known to lie strictly between two numbers.
Ranges = tuple[tuple[sp.Symbol, sp.Expr, sp.Expr], ...]


@sympy_may_fail()
def with_conditions(expression: sp.Basic, only: sp.Symbol | None = None) -> sp.Basic:
    """Spell out the kinks and steps, such as Abs and sign, as Piecewise: all, or those in ``only`` alone."""

    def extreme(compare: type, first: sp.Expr, *others: sp.Expr) -> sp.Expr:
        rest = extreme(compare, *others) if others else first
        return _choice(compare(first, rest, evaluate=False), first, rest) if others else first

    def spelled(node: sp.Expr) -> sp.Expr:
        x = node.args[0]
        if isinstance(node, sp.Max | sp.Min):
            return extreme(sp.Gt if isinstance(node, sp.Max) else sp.Lt, *node.args)
        return _choice(x < 0, -x, x) if isinstance(node, sp.Abs) else with_step_spelled(node)

    return expression.replace(
        lambda node: node.func in (*KINKS, *STEPS) and (only is None or node.free_symbols == {only}), spelled
    )


def with_step_spelled(step: sp.Expr) -> sp.Expr:
    """One of the ``STEPS`` as a Piecewise."""
    (x,), values = switches(step), step_values(step)
    return _choice(x > 0, values[1], _choice(x < 0, values[-1], values[0]))


def without_extremes(expression: sp.Basic, symbols: Iterable[sp.Symbol]) -> sp.Basic:
    """Spell out each Min and Max that holds one of the symbols. sympy's refuse an unknown constant."""
    held = tuple(symbols)
    return expression.replace(
        lambda node: isinstance(node, sp.Min | sp.Max) and node.has(*held), with_conditions
    )


def _choice(condition: sp.Basic, yes: sp.Expr, no: sp.Expr) -> sp.Expr:
    return sp.Piecewise((yes, condition), (no, True))


@lru_cache(maxsize=4096)
def known_sign(expression: sp.Expr, ranges: Ranges = ()) -> int | None:
    """The sign that ``expression`` has for all values of its symbols, or None if sympy cannot tell."""
    if expression.has(sp.Piecewise, sp.nan):
        return None
    if expression.is_number and expression.has(Inexact) and abs(expression.evalf()) < 1e-13:
        return 0
    odds = [(symbol, lower, upper, sp.Dummy(positive=True)) for symbol, lower, upper in ranges]
    placed = expression.xreplace({s: _inside(lower, upper, x) for s, lower, upper, x in odds})
    inside = without_inverse_angles(_without_lost_digits(placed))
    for form in (lambda: inside, lambda: factored(inside), lambda: sp.expand(inside)):
        candidate = form()
        if candidate.is_zero:
            return 0
        if candidate.is_extended_positive or candidate.is_extended_negative:
            return 1 if candidate.is_extended_positive else -1
    return 0 if expression.is_number and expression.is_finite and sp.simplify(expression) == 0 else None


def _inside(lower: sp.Expr, upper: sp.Expr, positive: sp.Symbol) -> sp.Expr:
    """A formula that takes each value between the ends."""
    if lower == -sp.oo:
        return sp.Dummy(real=True) if upper == sp.oo else upper - positive
    return lower + positive if upper == sp.oo else (lower + upper * positive) / (1 + positive)


def _without_lost_digits(expression: sp.Expr) -> sp.Expr:
    """Hide arguments that cancel beyond all digits. sympy would take their rounding's sign for theirs."""
    point, hidden = Point({}), {}
    for argument in (x for call in expression.atoms(sp.Function) for x in call.args):
        if argument.args and argument.is_number and not argument.has(Unknown):
            with suppress(AnalysisError):
                if point.value(argument) == 0:
                    hidden[argument] = sp.Dummy(real=True)
    return expression.xreplace(hidden)


def innermost_relation(values: tuple[sp.Basic, ...]) -> Relational | None:
    """The first relation that would be evaluated, were the expressions run as a program."""
    for node in values:
        if isinstance(node, sp.Piecewise):
            found = innermost_relation((node.args[0].cond,))
        else:
            found = innermost_relation(node.args)
        if found is not None or isinstance(node, Relational):
            return node if found is None else found
    return None


def assuming(node: sp.Basic, relation: Relational, holds: sp.Basic) -> sp.Basic:
    return node.xreplace({relation: holds, ~relation: ~holds})
