"""An interval, cut into cells on which polynomial conditions are constant."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import sympy as sp
from sympy.core.relational import Relational

from markovdecon.errors import AnalysisError
from markovdecon.symbolic.conditions import with_conditions
from markovdecon.symbolic.functions import KINKS, STEPS
from markovdecon.symbolic.substitution import FACTORIALS, is_too_long
from markovdecon.symbolic.unknowns import Unknown


@dataclass(frozen=True)
class Cell:
    """An open interval of ``symbol``, or a single point if its ends are equal."""

    symbol: sp.Symbol
    lower: sp.Expr
    upper: sp.Expr

    @property
    def is_point(self) -> bool:
        return bool(self.lower == self.upper)

    def resolve(self, expression: sp.Basic) -> sp.Basic:
        """An expression that is equal on this cell, without the conditions that are constant on it."""
        return _on_cell(self, expression)

    def roots(self, relation: sp.Basic) -> list[sp.Expr] | None:
        """Where a relation changes inside the cell, or None if that is not known exactly."""
        roots = polynomial_roots(relation, self.symbol)
        return roots and [root for root in roots if self.lower < root < self.upper]


def _at_point(expression: sp.Basic, symbol: sp.Symbol, point: sp.Expr) -> sp.Basic:
    """Limits meet exactly where a condition switches, and sympy's Min and Max then need them simplified."""
    for node in sp.postorder_traversal(expression):
        may_grow = isinstance(node, FACTORIALS) or (node.is_Pow and not node.exp.is_number)
        if may_grow and is_too_long(node, [part.subs(symbol, point) for part in node.args]):
            raise AnalysisError(f"{node} has too many digits at {symbol} = {point}")

    def settled(node: sp.Expr) -> sp.Expr:
        parts = [part.subs(symbol, point) for part in node.args]
        return node.func(*(sp.simplify(x) if x.is_number and not x.is_comparable else x for x in parts))

    try:
        return expression.replace(lambda node: isinstance(node, sp.Min | sp.Max), settled).subs(symbol, point)
    except ZeroDivisionError:
        raise AnalysisError(f"{expression} has a remainder modulo 0 at {symbol} = {point}") from None


@lru_cache(maxsize=4096)
def _on_cell(cell: Cell, expression: sp.Basic) -> sp.Basic:
    if cell.is_point:
        return _at_point(expression, cell.symbol, cell.lower)
    middle = (cell.lower + cell.upper) / 2
    if expression.has(*KINKS, *STEPS):
        expression = with_conditions(expression, only=cell.symbol)
    return expression.replace(
        lambda node: cell.roots(node) == [], lambda node: node.subs(cell.symbol, middle)
    )


@lru_cache(maxsize=4096)
def polynomial_roots(relation: sp.Basic, symbol: sp.Symbol) -> list[sp.Expr] | None:
    """All real points where the sides of a relation in ``symbol`` alone meet, if it is polynomial."""
    if (
        not isinstance(relation, Relational)
        or relation.free_symbols != {symbol}
        or relation.has(sp.Piecewise, Unknown)
    ):
        return None
    polynomial = (relation.lhs - relation.rhs).as_poly(symbol)
    if polynomial is None or polynomial.is_zero:
        return None
    if polynomial.degree() == 1:
        return [-polynomial.nth(0) / polynomial.nth(1)]
    return polynomial.real_roots() if all(c.is_Rational for c in polynomial.coeffs()) else None


def cells(expressions: Sequence[sp.Basic], symbol: sp.Symbol, lower: sp.Expr, upper: sp.Expr) -> list[Cell]:
    """[lower, upper] as points and open intervals, in order, cut where a polynomial condition changes."""

    def inside(cell: Cell) -> Iterator[Cell]:
        relations = {
            node for expression in expressions for node in cell.resolve(expression).atoms(Relational)
        }
        cuts = {root for relation in relations for root in cell.roots(relation) or []}
        if not cuts:
            yield cell
            return
        ordered = sorted(cuts)
        for left, right in pairwise([cell.lower, *ordered, cell.upper]):
            yield from inside(Cell(symbol, left, right))
            if right != cell.upper:
                yield Cell(symbol, right, right)

    return [Cell(symbol, lower, lower), *inside(Cell(symbol, lower, upper)), Cell(symbol, upper, upper)]
