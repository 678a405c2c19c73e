"""Conditions replaced by their truth, on sets where that is constant."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import sympy as sp
from sympy.core.relational import Relational

from markovdecon.numerics.conditions import with_conditions
from markovdecon.numerics.ranges import Range, Ranges


def resolved(node: sp.Basic, known: dict[sp.Symbol, Range], arithmetic: Ranges) -> sp.Basic:
    """An equal expression for symbols in the given ranges, without the kinks that lie outside them."""
    if not node.has(Relational, sp.Abs, sp.Max, sp.Min, sp.sign, sp.Heaviside, sp.KroneckerDelta):
        return node

    def signs(expression: sp.Expr) -> set[int]:
        if not expression.free_symbols <= known.keys():
            return {-1, 0, 1}
        return arithmetic.signs(arithmetic.function(expression, tuple(known))(tuple(known.values())))

    if isinstance(node, sp.Piecewise):
        cases = []
        for value, condition in node.args:
            condition = resolved(condition, known, arithmetic)
            if condition != sp.false:
                cases.append((resolved(value, known, arithmetic), condition))
            if condition == sp.true:
                break
        return sp.Piecewise(*cases) if cases else sp.nan
    if isinstance(node, sp.sign | sp.Heaviside | sp.KroneckerDelta):
        return resolved(node.rewrite(sp.Piecewise), known, arithmetic)
    parts = [resolved(argument, known, arithmetic) for argument in node.args]
    if isinstance(node, Relational):
        truths = {
            node.func(sign, 0) for sign in signs(sp.expand(parts[0] - parts[1]).as_content_primitive()[1])
        }
        if len(truths) == 1:
            return truths.pop()
    if isinstance(node, sp.Abs) and not {-1, 1} <= (possible := signs(parts[0])):
        return -parts[0] if -1 in possible else parts[0]
    if isinstance(node, sp.Max | sp.Min):
        losing = -1 if isinstance(node, sp.Max) else 1
        for part in parts:
            if all(other is part or losing not in signs(sp.expand(part - other)) for other in parts):
                return part
    return node.func(*parts)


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

    def _roots(self, relation: sp.Basic) -> list[sp.Expr] | None:
        """Where a relation changes inside the cell, or None if that is not known exactly."""
        roots = polynomial_roots(relation, self.symbol)
        return roots and [root for root in roots if self.lower < root < self.upper]


def _at_point(expression: sp.Basic, symbol: sp.Symbol, point: sp.Expr) -> sp.Basic:
    """Limits meet exactly where a condition switches, and sympy's Min and Max then need them simplified."""

    def settled(node: sp.Expr) -> sp.Expr:
        parts = [part.subs(symbol, point) for part in node.args]
        return node.func(*(sp.simplify(x) if x.is_number and not x.is_comparable else x for x in parts))

    return expression.replace(lambda node: isinstance(node, sp.Min | sp.Max), settled).subs(symbol, point)


@lru_cache(maxsize=4096)
def _on_cell(cell: Cell, expression: sp.Basic) -> sp.Basic:
    if cell.is_point:
        return _at_point(expression, cell.symbol, cell.lower)
    middle = (cell.lower + cell.upper) / 2
    if expression.has(sp.Abs, sp.Max, sp.Min, sp.sign, sp.Heaviside):
        expression = with_conditions(expression, only=cell.symbol)
    return expression.replace(
        lambda node: cell._roots(node) == [], lambda node: node.subs(cell.symbol, middle)
    )


@lru_cache(maxsize=4096)
def polynomial_roots(relation: sp.Basic, symbol: sp.Symbol) -> list[sp.Expr] | None:
    """All real points where the sides of a relation in ``symbol`` alone meet, if it is polynomial."""
    if (
        not isinstance(relation, Relational)
        or relation.free_symbols != {symbol}
        or relation.has(sp.Piecewise)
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
        cuts = {root for relation in relations for root in cell._roots(relation) or []}
        if not cuts:
            yield cell
            return
        ordered = sorted(cuts)
        for left, right in pairwise([cell.lower, *ordered, cell.upper]):
            yield from inside(Cell(symbol, left, right))
            if right != cell.upper:
                yield Cell(symbol, right, right)

    return [Cell(symbol, lower, lower), *inside(Cell(symbol, lower, upper)), Cell(symbol, upper, upper)]
