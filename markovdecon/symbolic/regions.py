"""Cut a real axis into the intervals on which piecewise expressions are plain ones.

The limits stay symbolic. Where their order depends on a parameter they hold Min and Max, and where
their existence does the region has guards, so the result is right for every value of the parameters.
Single points of the axis are ignored: the variable is noise, and has a density.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, permutations

import sympy as sp
from sympy.core.relational import Relational

from markovdecon.errors import AnalysisError
from markovdecon.symbolic.conditions import (
    Ranges,
    assuming,
    innermost_relation,
    known_sign,
    with_conditions,
    without_extremes,
)
from markovdecon.symbolic.exponentials import collected, exponential_terms, factored, fraction
from markovdecon.symbolic.inexact import sign_changes
from markovdecon.symbolic.time_limits import remembered, within
from markovdecon.symbolic.unknowns import Unknown

MOST_REGIONS = 500
# Seconds that sympy may spend on one condition.
SECONDS_FOR_A_CLOSED_FORM = 10


class Unsolved(AnalysisError):
    """There is no closed form; with numbers for the parameters there may be a numerical one."""


# Increasing functions: inverse, infimum, supremum.
_INCREASING = {
    sp.exp: (sp.log, 0, sp.oo),
    sp.log: (sp.exp, -sp.oo, sp.oo),
    sp.tanh: (sp.atanh, -1, 1),
    sp.atan: (sp.tan, -sp.pi / 2, sp.pi / 2),
    sp.sinh: (sp.asinh, -sp.oo, sp.oo),
    sp.asinh: (sp.sinh, -sp.oo, sp.oo),
    sp.erf: (sp.erfinv, -1, 1),
}


@dataclass(frozen=True)
class Region:
    """Between ``lower`` and ``upper``, while the guards hold, the expressions equal ``values``.

    A guard may be meaningless unless those before it hold. Limits in the wrong order mean no interval.
    """

    guards: tuple[sp.Basic, ...] = ()
    lower: sp.Expr = -sp.oo
    upper: sp.Expr = sp.oo
    values: tuple[sp.Basic, ...] = ()
    # False if a condition was decided by a numerical scan.
    is_exact: bool = True

    def subs(self, values: dict[sp.Symbol, sp.Expr]) -> "Region | None":
        """The region at the given values of its parameters, or None if a guard rules it out."""
        guards = []
        for guard in self.guards:
            guard = guard.subs(values)
            if guard == sp.false:
                return None
            guards += [guard] * (guard != sp.true)
        unknown = [symbol for symbol, value in values.items() if sp.S(value).has(Unknown)]
        lower, upper = (
            (without_extremes(x, unknown) if unknown else x).subs(values) for x in (self.lower, self.upper)
        )
        return Region(
            tuple(guards), lower, upper, tuple(value.subs(values) for value in self.values), self.is_exact
        )


@remembered(512)
def partition(
    expressions: tuple[sp.Basic, ...], variable: sp.Symbol, ranges: Ranges = ()
) -> tuple[Region, ...]:
    """Regions of ``variable`` that cover the axis, on each of which no expression has a condition left.

    >>> r = sp.Symbol("r", real=True)
    >>> [(part.lower, part.upper, *part.values) for part in partition((abs(r) < 1,), r)]
    [(-oo, -1, False), (-1, 1, True), (1, oo, False)]
    """
    regions = []
    for region in _Cutter(variable, ranges).split(Region(values=tuple(map(with_conditions, expressions)))):
        regions.append(region)
        if len(regions) > MOST_REGIONS:
            raise AnalysisError(f"the conditions cut the axis of {variable} in over {MOST_REGIONS} regions")
    return _merged(regions)


Signed = Iterator[tuple[Region, int]]


@dataclass(frozen=True)
class _Cutter:
    variable: sp.Symbol
    ranges: Ranges

    def split(self, region: Region) -> Iterator[Region]:
        relation = innermost_relation(region.values)
        if relation is None:
            yield region
            return
        for part, holds in self._truths(relation, region):
            values = tuple(assuming(value, relation, holds) for value in region.values)
            yield from self.split(replace(part, values=values))

    def _truths(self, relation: Relational, region: Region) -> Iterator[tuple[Region, sp.Basic]]:
        difference = relation.lhs - relation.rhs
        if difference.has(self.variable) or self._sign(difference) is not None:
            for part, sign in self._found_signs(difference, region):
                yield part, relation.func(sign, 0)
        else:
            yield replace(region, guards=(*region.guards, relation)), sp.true
            yield replace(region, guards=(*region.guards, ~relation)), sp.false

    def _found_signs(self, expression: sp.Expr, region: Region) -> list[tuple[Region, int]]:
        """In closed form if sympy finds that in time, and otherwise numerically."""
        with contextlib.suppress(Unsolved):
            if (
                found := within(SECONDS_FOR_A_CLOSED_FORM, lambda: list(self.signs(expression, region)))
            ) is not None:
                return found
        scanned = {self.variable, *(symbol for symbol, _, _ in self.ranges)}
        if expression.has(Unknown) or not expression.free_symbols <= scanned:
            raise self._unsolved(expression)
        roots = sign_changes(expression, self.variable, self.ranges)
        if len(roots) > MOST_REGIONS // 10:
            raise AnalysisError(f"{expression} changes sign too often ({len(roots)} times or more)")
        found = []
        for k, (left, right) in enumerate(pairwise([-sp.oo, *roots, sp.oo])):
            lower, upper = sp.Max(left, region.lower), sp.Min(right, region.upper)
            if not self._at_most(upper, lower):
                found.append((replace(region, lower=lower, upper=upper, is_exact=False), 1 if k % 2 else -1))
        return found

    def _sign(self, expression: sp.Expr) -> int | None:
        sign = known_sign(expression, self.ranges)
        if sign is None and expression.has(sp.exp) and len(terms := exponential_terms(expression)) == 2:
            (e, c), (f, k) = terms.items()
            first, second = known_sign(c, self.ranges), known_sign(k, self.ranges)
            if first and second == -first:
                order = known_sign(e - f + sp.log(factored(-c / k)), self.ranges)
                return None if order is None else first * order
        return sign

    def signs(self, expression: sp.Expr, region: Region) -> Signed:
        """Split ``region`` by the sign of ``expression``."""
        if not expression.has(self.variable):
            yield from self._constant_signs(expression, region)
            return
        top, bottom = fraction(expression)
        for part, below in self._nonzero_signs(bottom, region):
            for piece, above in self._sum_signs(top, part):
                yield piece, above * below

    def _nonzero_signs(self, expression: sp.Expr, region: Region) -> Signed:
        if all(self._sign(c) == 1 for c in exponential_terms(expression).values()):
            yield region, 1
        else:
            yield from ((part, sign) for part, sign in self.signs(expression, region) if sign)

    def _constant_signs(self, expression: sp.Expr, region: Region) -> Signed:
        sign = self._sign(expression)
        if sign is not None:
            yield region, sign
            return
        cases = {1: sp.Gt(expression, 0), 0: sp.Eq(expression, 0), -1: sp.Lt(expression, 0)}
        settled = [sign for sign, guard in cases.items() if guard in region.guards]
        for sign in settled or [sign for sign, guard in cases.items() if guard != sp.false]:
            yield replace(region, guards=tuple(dict.fromkeys((*region.guards, cases[sign])))), sign

    def _sum_signs(self, expression: sp.Expr, region: Region) -> Signed:
        split = [
            (e.as_independent(self.variable, as_Add=True), c)
            for e, c in exponential_terms(expression).items()
        ]
        common = min((fixed for (fixed, _), _ in split), key=sp.count_ops, default=0)
        terms = collected([(moving, c * sp.exp(fixed - common)) for (fixed, moving), c in split])
        if len(terms) <= 1:
            return self._product_signs(sp.Mul.make_args(sp.Add(*terms.values())), region)
        for sign in (1, -1):
            if all(self._sign(c) == sign for c in terms.values()):
                return iter([(region, sign)])
        if len(terms) <= 3 and not any(c.has(self.variable) for c in terms.values()):
            for order in permutations(sorted(terms, key=sp.default_sort_key)):
                step = sp.expand(order[1] - order[0])
                if len(order) == 2 or sp.expand(order[2] - order[1] - step) == 0:
                    if step.could_extract_minus_sign():
                        continue
                    coefficients = [terms[exponent] for exponent in reversed(order)]
                    return self._polynomial_signs(coefficients, sp.exp(step, evaluate=False), region)
        raise self._unsolved(expression)

    def _product_signs(self, factors: tuple[sp.Expr, ...], region: Region) -> Signed:
        if not factors:
            yield region, 1
            return
        base, power = factors[0].as_base_exp()
        if not power.is_Integer:
            base, power = factors[0], 1
        for part, sign in self._factor_signs(base, region):
            for piece, rest in self._product_signs(factors[1:], part):
                yield piece, sign ** abs(int(power)) * rest

    def _factor_signs(self, factor: sp.Expr, region: Region) -> Signed:
        if not factor.has(self.variable):
            return self._constant_signs(factor, region)
        if sign := self._sign(factor):
            return iter([(region, sign)])
        curved = [f for f in factor.atoms(sp.Function, sp.Pow) if not f.is_polynomial(self.variable)]
        inner = max(curved, key=sp.count_ops, default=self.variable)
        stand_in = sp.Dummy()
        polynomial = factor.xreplace({inner: stand_in}).as_poly(stand_in)
        if polynomial is None or polynomial.has(self.variable):
            raise self._unsolved(factor)
        return self._polynomial_signs(polynomial.all_coeffs(), inner, region)

    def _polynomial_signs(self, coefficients: list[sp.Expr], inner: sp.Expr, region: Region) -> Signed:
        """Split by the sign of a polynomial in ``inner``, highest power first."""
        for part, leading in self._constant_signs(coefficients[0], region):
            if len(coefficients) == 1:
                yield part, leading
            elif leading == 0:
                yield from self._polynomial_signs(coefficients[1:], inner, part)
            else:
                for piece, roots in self._roots([leading * c for c in coefficients], inner, part):
                    for cell, sign in self._root_signs(roots, inner, piece):
                        yield cell, leading * sign

    def _roots(
        self, coefficients: list[sp.Expr], inner: sp.Expr, region: Region
    ) -> Iterator[tuple[Region, list[sp.Expr]]]:
        """The values of ``inner`` where a polynomial with a positive leading term changes sign."""
        if len(coefficients) == 2:
            yield region, [factored(-coefficients[1] / coefficients[0])]
        elif len(coefficients) == 3:
            common = sp.Mul(*(f for f in sp.Mul.make_args(coefficients[1]) if f.is_positive))
            a, b, c = (sp.powsimp(x / common) for x in coefficients)
            root = sp.sqrt(b**2 - 4 * a * c)
            if isinstance(inner, sp.exp) and self._sign(c) == -1:
                # Each form of the one positive root is free of cancellation on its own side.
                for part, holds in self._truths(sp.Ge(b, 0, evaluate=False), region):
                    yield part, [_Positive(-2 * c / (root + b) if holds else (root - b) / (2 * a))]
                return
            for part, sign in self._constant_signs(b**2 - 4 * a * c, region):
                yield part, [(-b - root) / (2 * a), (root - b) / (2 * a)] if sign > 0 else []
        elif all(c.is_Rational for c in coefficients):
            yield region, sp.Poly(coefficients, sp.Dummy()).real_roots()
        else:
            raise self._unsolved(sp.Poly(coefficients, sp.Dummy()).as_expr(inner))

    def _root_signs(self, roots: list[sp.Expr], inner: sp.Expr, region: Region) -> Signed:
        if not roots:
            yield region, 1
            return
        for part, sign in self._above(inner, roots[0], region):
            for piece, rest in self._root_signs(roots[1:], inner, part):
                yield piece, sign * rest

    def _above(self, inner: sp.Expr, level: sp.Expr, region: Region) -> Signed:
        """Split by the sign of ``inner - level``, where ``level`` is free of the variable."""
        if inner == self.variable:
            yield from self._cut(level, region)
        elif isinstance(level, _Positive):
            logarithm = self._log(level.args[0])
            stand_in = sp.Dummy(real=True)
            for part, sign in self.signs(inner.args[0] - stand_in, region):
                placed = part.subs({stand_in: logarithm})
                yield from [(replace(placed, values=region.values), sign)] if placed else []
        elif inner.is_Pow and inner.exp.is_positive and inner.exp.is_integer is not False:
            yield from self._power_above(inner, level, region)
        else:
            yield from self._above_through(inner, level, region)

    def _power_above(self, power: sp.Pow, level: sp.Expr, region: Region) -> Signed:
        """A power rises with its base only while that is positive; below 0 the exponent's parity decides."""
        base, exponent = power.args
        even = sp.Eq(sp.Mod(exponent, 2), 0)
        for part, side in self.signs(base, region):
            if side >= 0:
                yield from self._above_through(power, level, part)
                continue
            mirrored = sp.Pow(-base, exponent, evaluate=False)
            for guard, factor in ((even, 1), (~even, -1)):
                if guard != sp.false:
                    case = replace(part, guards=(*part.guards, *[guard] * (guard != sp.true)))
                    for piece, sign in self._above_through(mirrored, factor * level, case):
                        yield piece, factor * sign

    def _above_through(self, inner: sp.Expr, level: sp.Expr, region: Region) -> Signed:
        if inner.is_Pow and inner.exp.is_positive and not inner.exp.has(self.variable):
            inverse, least, most = (lambda x: x ** (1 / inner.exp)), 0, sp.oo
        elif inner.func in _INCREASING:
            inverse, least, most = _INCREASING[inner.func]
        else:
            raise self._unsolved(inner - level)
        for part, over in self._constant_signs(level - least if least != -sp.oo else sp.S.One, region):
            if over <= 0:
                yield part, 1
                continue
            for piece, under in self._constant_signs(most - level if most != sp.oo else sp.S.One, part):
                if under <= 0:
                    yield piece, -1
                else:
                    yield from self.signs(
                        inner.args[0] - (self._log(level) if inverse is sp.log else inverse(level)), piece
                    )

    def _log(self, positive: sp.Expr) -> sp.Expr:
        """The logarithm, with exponentials taken out and factors such as α - 1 turned positive."""
        product = (
            positive
            if any(p.exp == sp.S.Half and p.base.is_Add for p in positive.atoms(sp.Pow))
            else factored(positive)
        )
        exponent, factors = sp.S.Zero, []
        for factor in sp.Mul.make_args(product):
            base, power = factor.as_base_exp()
            if isinstance(factor, sp.exp):
                exponent += power
            elif base.is_Add and power.is_Integer and self._sign(base) == -1:
                factors += [sp.S.NegativeOne**power, (-base) ** power]
            else:
                factors.append(factor)
        return exponent + sp.log(sp.Mul(*factors))

    def _cut(self, point: sp.Expr, region: Region) -> Signed:
        point = sp.expand_mul(point, deep=False)
        lowers = region.lower.args if isinstance(region.lower, sp.Max) else (region.lower,)
        uppers = region.upper.args if isinstance(region.upper, sp.Min) else (region.upper,)
        if any(self._at_most(point, lower) for lower in lowers):
            yield region, 1
        elif any(self._at_most(upper, point) for upper in uppers):
            yield region, -1
        else:
            tighter = [upper for upper in uppers if not self._at_most(point, upper)]
            yield replace(region, upper=sp.Min(point, *tighter)), -1
            tighter = [lower for lower in lowers if not self._at_most(lower, point)]
            yield replace(region, lower=sp.Max(point, *tighter)), 1

    def _at_most(self, left: sp.Expr, right: sp.Expr) -> bool:
        if left in (sp.oo, -sp.oo) or right in (sp.oo, -sp.oo):
            return bool(left == -sp.oo or right == sp.oo)
        return left == right or self._sign(right - left) in (0, 1)

    def _unsolved(self, expression: sp.Expr) -> AnalysisError:
        return Unsolved(f"cannot solve {expression} = 0 for {self.variable} in closed form")


class _Positive(sp.Function):
    """Marks a root that is known to be positive."""


def _merged(regions: list[Region]) -> tuple[Region, ...]:
    """Join neighbours with equal values, where no parameter can turn either inside out."""
    for first in regions:
        for second in regions:
            alike = first is not second and (first.guards, first.values) == (second.guards, second.values)
            if alike and first.upper == second.lower and is_ordered(first) and is_ordered(second):
                joined = replace(first, upper=second.upper, is_exact=first.is_exact and second.is_exact)
                return _merged([joined if r is first else r for r in regions if r is not second])
    numeric = all(region.lower.is_number and not region.lower.has(Unknown) for region in regions)
    return tuple(sorted(regions, key=lambda region: float(region.lower)) if numeric else regions)


def is_ordered(region: Region) -> bool:
    """Whether the limits are in order for all values of the parameters."""
    unbounded = region.lower == -sp.oo or region.upper == sp.oo
    return unbounded or known_sign(region.upper - region.lower) in (0, 1)
