"""A formula as one rational function on a cell. Where it has several cases there, the cell is split."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce
from operator import add, mul

import sympy as sp
from flint import fmpq
from sympy.core.relational import Relational

from markovdecon.checks.networks.polyhedra import Polyhedron, axis
from markovdecon.checks.networks.polynomials import (
    CONSTANTS,
    Polynomial,
    Ratio,
    is_never_negative,
    rational,
    ring,
)
from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import constant_ball, exact_value
from markovdecon.symbolic.exponentials import Held
from markovdecon.symbolic.unknowns import Unknown

# A function that is not rational is taken value by value, if its argument has no more than these.
_MOST_VALUES = 64
# Higher powers have too many coefficients on a cell.
_HIGHEST_POWER = 16
_TINY = fmpq(1, 2**200)


class Algebra:
    """The rational functions in so many variables, and the irrational constants met so far."""

    def __init__(self, variables: int) -> None:
        self.ring = ring(1 + variables + CONSTANTS)
        self._constants: dict[sp.Basic, Ratio] = {}

    def number(self, value: int | Fraction | sp.Rational) -> Ratio:
        return Ratio.of(self.ring.constant(rational(value)))

    def constant(self, number: sp.Basic) -> Ratio:
        if number not in self._constants:
            if isinstance(number, Unknown) and number.lower.is_Rational and number.upper.is_Rational:
                low, high = rational(number.lower), rational(number.upper)
            elif (
                number.is_finite is not False
                and number != sp.nan
                and (ball := constant_ball(number)).is_finite()
            ):
                low, high = rational(exact_value(ball.lower())), rational(exact_value(ball.upper()))
            else:
                raise AnalysisError(f"a formula takes the value {number}, which has no finite bounds")
            if len(self._constants) == CONSTANTS:
                raise AnalysisError(f"the formulas have over {CONSTANTS} irrational constants")
            error = self.ring.gens()[-1 - len(self._constants)]
            self._constants[number] = Ratio.of((low + high) / 2 + (high - low) / 2 * error)
        return self._constants[number]


class Scope:
    """Formulas on one cell, where ``meaning`` gives the value of each symbol."""

    def __init__(
        self, algebra: Algebra, cell: Polyhedron, meaning: Callable[["Scope", sp.Symbol], Ratio]
    ) -> None:
        self.algebra, self.cell, self._meaning = algebra, cell, meaning
        self._values: dict[sp.Basic, Ratio] = {}

    def after(self, updates: Mapping[sp.Symbol, sp.Expr]) -> "Scope":
        """The scope in which each symbol stands for its next value."""
        return Scope(self.algebra, self.cell, lambda _, symbol: self.value(updates[symbol]))

    def variable(self, index: int) -> Ratio:
        fixed = self.cell.fixed.get(index)
        return Ratio.of(self.algebra.ring.gen(index)) if fixed is None else self.algebra.number(fixed)

    def value(self, node: sp.Basic) -> Ratio:
        if (found := self._values.get(node)) is None:
            found = self._values[node] = self._computed(node)
        return found

    def _computed(self, node: sp.Basic) -> Ratio:
        number, values = self.algebra.number, map(self.value, node.args)
        match node:
            case sp.Rational():
                return number(node)
            case sp.Symbol():
                return self._meaning(self, node)
            case sp.Add() | sp.Mul():
                return reduce(add if node.is_Add else mul, values)
            case Held():
                return next(values)
            case sp.Piecewise():
                return self.value(next((value for value, when in node.args if self.is_true(when)), sp.nan))
            case sp.Pow() if node.exp.is_Integer and (node.base.is_number or abs(node.exp) <= _HIGHEST_POWER):
                base, power = next(values), int(node.exp)
                base = base if power > 0 else self._inverse(base)
                return Ratio(base.top ** abs(power), base.bottom ** abs(power))
            case sp.Max() | sp.Min():
                is_max = isinstance(node, sp.Max)
                return reduce(lambda a, b: a if self._is_larger(a, b) == is_max else b, values)
            case _ if node.is_number:
                return self.algebra.constant(node)
            case sp.Abs():
                return value if self._is_larger(value := next(values), -value) else -value
            case sp.sign():
                return number(self.sign(next(values)))
            case sp.Heaviside():
                return self.value((sp.S.Zero, node.args[1], sp.S.One)[1 + self.sign(next(values))])
            case sp.KroneckerDelta():
                return number(int(self.sign(next(values) - next(values)) == 0))
            case sp.floor():
                return self._floor(next(values))
            case sp.ceiling():
                return -self._floor(-next(values))
            case sp.frac() | sp.Mod():
                value, modulus = next(values), next(values, number(1))
                return value - modulus * self._floor(value * self._inverse(modulus))
            case sp.Pow() if node.base == -1 and node.exp.is_integer:
                return self.value(1 - 2 * sp.Mod(node.exp, 2, evaluate=False))
            case sp.Pow() | sp.Function():
                return self.value(
                    node.func(
                        *(x if x.is_number else self.only_value(self.value(x), node) for x in node.args)
                    )
                )
        raise AnalysisError(f"{node} is not a rational function of the state on polyhedral cells")

    def is_true(self, condition: sp.Basic) -> bool:
        truths = map(self.is_true, condition.args)
        match condition:
            case sp.And() | sp.Or():
                return (all if isinstance(condition, sp.And) else any)(truths)
            case sp.Not():
                return not next(truths)
            case sp.Xor():
                return sum(truths) % 2 == 1
            case sp.ITE():
                return self.is_true(condition.args[1 if next(truths) else 2])
            case Relational():
                gap, test = self.value(condition.lhs) - self.value(condition.rhs), condition.rel_op
                if test in ("==", "!="):
                    return (self.sign(gap) == 0) == (test == "==")
                return self.is_nonnegative(gap if test in (">=", "<") else -gap) == ("=" in test)
            case sp.true | sp.false:
                return bool(condition)
        raise AnalysisError(f"the condition {condition} is not made of comparisons")

    def is_nonnegative(self, value: Ratio) -> bool:
        linear = value.linear()
        return self.sign(value) >= 0 if linear is None else self.cell.holds(linear)

    def _is_larger(self, first: Ratio, second: Ratio) -> bool:
        """Either answer will do for a tie, so no cell is split for one."""
        gap = first - second
        if linear := gap.linear():
            low, high = self.cell.ends(linear)
            if low >= 0 or high <= 0:
                return low >= 0
        return (
            self.is_nonnegative(gap) if gap.top.leading_coefficient() > 0 else not self.is_nonnegative(-gap)
        )

    def sign(self, value: Ratio) -> int:
        both = value.top * value.bottom
        if both.is_constant():
            return 0 if both.is_zero() else 1 if both.leading_coefficient() > 0 else -1
        content, factors = both.factor()
        return math.prod(
            (self._sign_of_factor(f) ** int(n) for f, n in factors), start=1 if content > 0 else -1
        )

    def _sign_of_factor(self, factor: Polynomial) -> int:
        if (value := Ratio.of(factor)).linear():
            return self.is_nonnegative(value) - self.is_nonnegative(-value)
        for sign in (1, -1):
            if is_never_negative(sign * factor - _TINY, self.cell.generators):
                return sign
        for k in self._variables_in(factor):
            self._split_few(k)
            # Such a zero as that of i² + j² lies on an axis.
            self.cell.holds(axis(k, 1, 1))
            self.cell.holds(axis(k, -1, -1))
        raise AnalysisError("a condition is not linear in the state, or the sign of a rate was not found")

    def _variables_in(self, polynomial: Polynomial) -> list[int]:
        return [k for k, power in enumerate(polynomial.degrees()[:-CONSTANTS]) if power > 0]

    def _split_few(self, index: int) -> None:
        low, high = self.cell.ends(axis(index))
        if high - low < _MOST_VALUES:
            self.cell.holds(axis(index, -1, math.floor((low + high) / 2)))

    def only_value(self, value: Ratio, within: object) -> sp.Rational:
        """The one value on the cell. ``within`` is the formula that needs it."""
        if (linear := value.linear()) and (ends := self.cell.ends(linear))[0] == ends[1]:
            return sp.Rational(ends[0])
        for k in self._variables_in(value.top * value.bottom):
            self._split_few(k)
        raise AnalysisError(f"{within} is not a rational function of the state on few enough cells")

    def _inverse(self, value: Ratio) -> Ratio:
        if self.sign(value) == 0:
            raise AnalysisError("a formula divides by 0 at some state")
        return Ratio.of(value.bottom, value.top)

    def _floor(self, value: Ratio) -> Ratio:
        if (linear := value.linear()) is None:
            return self.algebra.number(math.floor(self.only_value(value, "a whole part")))
        low, high = self.cell.ends(linear)
        if high - low < 4:
            # On a ring, a cell for each turn is far fewer than one for each residue.
            whole = math.floor(high)
            while not self.cell.holds((linear[0] - whole, *linear[1:])):
                whole -= 1
            return self.algebra.number(whole)
        return value - self.algebra.number(self.cell.fractional_part(linear))

    def with_positive_bottom(self, value: Ratio) -> Ratio:
        return value if self.sign(Ratio.of(value.bottom)) > 0 else Ratio(-value.top, -value.bottom)
